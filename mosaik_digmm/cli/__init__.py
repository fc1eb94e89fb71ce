"""The digmm command. Each subcommand imports what it needs, so that --help stays quick."""

import atexit
import gc
import io
import sys
import warnings
from typing import Any

from mosaik_digmm.cli import studies, tools
from mosaik_digmm.cli.options import app
from mosaik_digmm.errors import DigmmError, DigmmWarning, note_warning

__all__ = ["app", "main", "studies", "tools"]

_OBJECTS_PER_COLLECTION = 100_000
_shown: set[str] = set()  # Python forgets them whenever a library touches the filters


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    note_warning(text := str(message))  # another library's, too
    if text not in _shown:
        _shown.add(text)
        print(f"Warning: {text}", file=sys.stderr)


def main() -> None:
    """Run the command, and end on a user's mistake with one line and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console's code page may lack a site's letters
            stream.reconfigure(errors="backslashreplace")
    # Searching the libraries' many lasting objects for cycles would take a seventh of a backtest.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("default", DigmmWarning)
        warnings.showwarning = _show_warning
        _shown.clear()
        try:
            app(prog_name="digmm")
        except DigmmError as error:
            sys.exit(f"Error: {error}")
        except OSError as error:
            sys.exit(f"Error: {error}. Check the path, its permissions and the free space.")
        except MemoryError:
            sys.exit("Error: Out of memory. Use fewer sites, hours or draws.")
