"""A stage imports only from earlier stages and the shared modules."""

import ast
from pathlib import Path

import pytest

from mosaik_digmm import reader

ROOT = Path(reader.__file__).parent
SHARED = ("limits", "names", "options", "zones")
STAGES = ("bytes", "cells", "times", "sites", "fleet")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                if name.startswith("mosaik_digmm.reader."):
                    yield name.split(".")[2]


def test_every_folder_is_a_stage():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(STAGES)


@pytest.mark.parametrize("part", [*SHARED, *STAGES])
def test_imports_point_to_earlier_stages(part):
    if part in SHARED:
        paths, allowed = [ROOT / f"{part}.py"], SHARED
    else:
        paths, allowed = (ROOT / part).glob("*.py"), (*SHARED, *STAGES[: STAGES.index(part) + 1])
    for path in paths:
        assert set(imported_parts(path)) <= set(allowed), path.name
