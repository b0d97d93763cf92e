"""What the `algedonic` command loads before it runs a subcommand."""

import json
import os
import subprocess
import sys

SCRIPT = """
import json, os, sys

threads_when_numpy_loaded = []

def on_event(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        threads_when_numpy_loaded.append(os.environ.get("OPENBLAS_NUM_THREADS"))

sys.addaudithook(on_event)
import app.cli.main, numpy
print(json.dumps([threads_when_numpy_loaded[0], list(sys.modules)]))
"""


def test_blas_is_limited_before_numpy_loads_and_slow_libraries_are_not_imported():
    env = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    threads, modules = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=env))
    assert threads == "1"
    assert not {"alembic", "apprise", "fastapi", "numba", "pyarrow", "scipy"} & set(modules)
