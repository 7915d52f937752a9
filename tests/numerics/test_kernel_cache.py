"""A compiled kernel is never stale, and its cache is never a reason to fail."""

import ast
import shutil
import sys
from pathlib import Path

import pytest

import cpm_dask
from cpm_dask import source_digest
from tests.processes import Process

PACKAGE = Path(cpm_dask.__file__).parent
KERNEL = "from cpm_dask.numerics.compiler import compiled\n{}\n@compiled\ndef {}(): return {}\n"
CALL = "from cpm_dask.outer import outer; print(outer(), len(outer.stats.cache_hits))"
FULL_DISK = """
import resource
from cpm_dask.outer import outer
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
print(outer())
"""


def test_a_digest_follows_every_import_that_python_would():
    for file in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        found = {
            ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            for path in source_digest._imports(file)
        }
        for module in modules:
            assert not module.startswith("cpm_dask") or {module, f"{module}.__init__"} & found


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs setrlimit")
def test_an_edit_recompiles_the_kernels_that_reach_it_and_no_others(tmp_path):
    def run(code):
        settings = {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        return Process(tmp_path, "-c", code, NUMBA_CACHE_DIR="", **settings).finish().split()

    copy = shutil.copytree(PACKAGE, tmp_path / "cpm_dask", ignore=lambda *_: ["__pycache__"])
    (copy / "inner.py").write_text(KERNEL.format("", "inner", 1))
    (copy / "outer.py").write_text(
        KERNEL.format("from cpm_dask.inner import inner", "outer", "inner()")
    )
    assert run(CALL) == ["1", "0"]
    (copy / "result.py").write_text("unrelated = True")
    assert run(CALL) == ["1", "1"]

    (copy / "inner.py").write_text(KERNEL.format("", "inner", 2))
    assert run(FULL_DISK) == ["2"]
    assert run(CALL) == ["2", "0"]
    (cached,) = copy.glob("__pycache__/outer.*.nbc")
    cached.write_bytes(cached.read_bytes()[:100])
    assert run(CALL) == ["2", "0"]
