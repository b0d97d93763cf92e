import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import models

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
def test_an_upgrade_of_a_called_kernel_is_compiled_and_then_cached(tmp_path, is_writable):
    package = tmp_path / "models"
    package.mkdir()
    shutil.copytree(Path(models.__file__).with_name("jit"), package / "jit")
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


def test_an_edit_to_the_forecasts_compiles_only_their_kernels_again(tmp_path):
    package, forecasts = tmp_path / "models", tmp_path / "models" / "forecast"
    forecasts.mkdir(parents=True)
    shutil.copytree(Path(models.__file__).with_name("jit"), package / "jit")
    (package / "__init__.py").touch()
    (package / "callee.py").write_text(CALLEE.format(1))
    for folder in (package, forecasts):
        (folder / "caller.py").write_text(CALLER)
    both = f"{ASK}; {ASK.replace('models.', 'models.forecast.')}"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": ""}

    def ask():
        command = [sys.executable, "-B", "-c", both]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert ask() == ["1", "0", "1", "0"]
    (forecasts / "other.py").write_text("LIMIT = 1")
    assert ask() == ["1", "1", "1", "0"]
    (package / "callee.py").write_text(CALLEE.format(2))
    assert ask() == ["2", "0", "2", "0"]


def test_nothing_else_in_models_imports_the_forecasts():
    package = Path(models.__file__).parent
    others = [path for path in package.rglob("*.py") if package / "forecast" not in path.parents]
    assert others
    assert not [path for path in others if "models.forecast" in path.read_text()]
