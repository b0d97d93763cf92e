import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import models
from models.jit.compiler import kernel_sources

PACKAGE = Path(models.__file__).parent

CALLER = """
from models.callee import answer
from models.jit.compiler import kernel

@kernel
def ask():
    return answer()
"""
CALLEE = "from models.jit.compiler import kernel\n\n@kernel\ndef answer():\n    return {}\n"
ASK = "from models.caller import ask; print(ask(), sum(ask.stats.cache_hits.values()))"


@pytest.mark.parametrize("is_writable", [True, False])
def test_an_edit_to_a_called_kernel_recompiles_the_caller_once(tmp_path, is_writable):
    package = tmp_path / "models"
    package.mkdir()
    shutil.copytree(PACKAGE / "jit", package / "jit")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    if not is_writable:
        (package / "__pycache__").touch()  # permissions would not stop root
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = kept | {"XDG_CACHE_HOME": str(tmp_path / "home"), "PYTHONPATH": ""}

    def ask():
        command = [sys.executable, "-B", "-c", ASK]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    (package / "callee.py").write_text(CALLEE.format(1))
    assert ask() == ["1", "0"]
    (package / "callee.py").write_text(CALLEE.format(2))
    assert [ask(), ask()] == [["2", "0"], ["2", "1"]]
    [index] = tmp_path.rglob("caller.ask*.nbi")
    assert index.is_relative_to(package if is_writable else tmp_path / "home")


def test_only_an_edit_to_an_imported_file_recompiles_a_kernel(tmp_path):
    package = tmp_path / "models"
    shutil.copytree(PACKAGE / "jit", package / "jit")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text("from models import limits\n" + CALLEE.format("limits.MAX"))
    (package / "limits.py").write_text("MAX = 1")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": ""}

    def result_and_cache_hits():
        command = [sys.executable, "-B", "-c", ASK]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert result_and_cache_hits() == ["1", "0"]
    (package / "rules.py").write_text("from models import limits")
    (package / "__init__.py").write_text('"""Reworded."""')
    assert result_and_cache_hits() == ["1", "1"]
    (package / "limits.py").write_text("MAX = 2")
    assert result_and_cache_hits() == ["2", "0"]


def kernel_files():
    return [
        path for path in PACKAGE.rglob("*.py") if re.search(r"\n@\w*kernel\n", path.read_text())
    ]


def test_no_kernel_depends_on_the_rules_the_pipeline_or_the_wording():
    sources = {source for file in kernel_files() for source in kernel_sources(file)}
    detector = PACKAGE / "detector"
    plain_python = {
        *detector.glob("rules/*.py"),
        *detector.glob("pipeline*"),
        detector / "wording.py",
    }
    assert not sources & plain_python
    assert detector / "constants.py" in kernel_sources(detector / "filter" / "batch_loop.py")


def test_the_digest_follows_every_import_that_python_sees():
    for file in {source for path in kernel_files() for source in kernel_sources(path)}:
        sources = kernel_sources(file)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import, which is not followed"
                module = PACKAGE.parent.joinpath(*node.module.split("."))
                for path in (module, *(module / alias.name for alias in node.names)):
                    imported = path.with_suffix(".py")
                    assert imported in sources or not imported.is_file()


def test_nothing_else_in_models_imports_the_forecasts():
    others = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "forecast" not in path.parents]
    assert others
    assert not [path for path in others if "models.forecast" in path.read_text()]
