import os

# The tests run side by side, and their matrices are small.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def blank_plots(monkeypatch):
    """Drawing a report's plots takes seconds, which a test of something else can spare."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
