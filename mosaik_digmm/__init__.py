"""Wind forecast-error distributions learnt by consensus, and the reserve they call for.

__init__.pyi lists the public names. Each is imported on first use, to keep `digmm --help` quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
