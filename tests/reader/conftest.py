import pandas as pd
import pytest

from mosaik_digmm.reader.importing import import_files


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file and return its path."""

    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def imported(tmp_path):
    """Import power, and return its table and what was said about it."""

    def run(actual, **options):
        said = import_files(tmp_path / "imported", actual=actual, overwrite=True, **options)
        return pd.read_csv(tmp_path / "imported" / "actual.csv", index_col="time"), said

    return run
