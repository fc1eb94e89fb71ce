import os
import subprocess
import sys

from support import ROOT

KERNEL = """
from mosaik_digmm._plumbing.kernel import kernel
from mosaik_digmm.helper import FACTOR

@kernel
def scaled(value):
    return FACTOR * value
"""


def test_an_edit_in_another_file_never_runs_a_stale_kernel(tmp_path):
    (package := tmp_path / "mosaik_digmm").mkdir()
    (package / "__init__.py").write_text(f"__path__.append({str(ROOT / 'mosaik_digmm')!r})")
    (package / "compiled.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    code = "from mosaik_digmm.compiled import scaled; print(scaled(1))"
    for factor in (2, 3):
        (package / "helper.py").write_text(f"FACTOR = {factor}")
        line = [sys.executable, "-B", "-c", code]
        assert int(subprocess.check_output(line, cwd=tmp_path, env=environment)) == factor
        assert list((tmp_path / "cache").rglob("*.nbc"))
