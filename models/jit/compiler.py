"""How kernels are compiled, and where their machine code is kept.

Numba's cache notices an edit to a kernel's own file, but not to the kernels and constants that it
takes from others. So the cache's folder is named by a digest of all their sources. Nothing
else in `models` imports the forecasts, so their kernels have a folder apart, and an edit to them
leaves the filter compiled.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_PLAIN_PYTHON = _PACKAGE / "detector" / "rules"  # no kernel reads anything from here
_FORECASTS = _PACKAGE / "forecast"


@cache
def _digest(with_forecasts: bool) -> str:
    left_out = {_PLAIN_PYTHON} if with_forecasts else {_PLAIN_PYTHON, _FORECASTS}
    sources = sorted(path for path in _PACKAGE.rglob("*.py") if left_out.isdisjoint(path.parents))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _homes() -> Iterator[Path]:
    """Where a cache may go, best first. Each installation has its own, and may empty it."""
    name = "algedonic-" + hashlib.sha256(bytes(_PACKAGE)).hexdigest()[:8]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, name)
    yield _PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), name)
    yield Path(tempfile.gettempdir(), f"{name}-{os.getuid()}")


@cache
def cache_folder(for_forecasts: bool = False) -> Path | None:
    """The folder for today's sources, or None if nowhere can be written to."""
    digest = _digest(for_forecasts)
    for home in _homes():
        with suppress(OSError):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if home.is_symlink() or home.stat().st_uid != os.getuid():
                continue  # a cache is code, so never run somebody else's
            (home / digest).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=home / digest).close()
            for stale in set(home.iterdir()) - {home / _digest(False), home / _digest(True)}:
                shutil.rmtree(stale, ignore_errors=True)
            return home / digest
    return None


def _compile(function: F, **options: Any) -> F:
    is_forecast = _FORECASTS in Path(function.__code__.co_filename).parents
    folder, others = cache_folder(is_forecast), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # read once, when a function is decorated
    try:
        return cast(F, numba.njit(cache=bool(folder), error_model="numpy", **options)(function))
    finally:
        numba.config.CACHE_DIR = others


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, NaN and infinity included."""
    return _compile(function, nogil=True)


def checked_kernel(function: F) -> F:
    """Compile what reads a sender's bytes: an index out of range raises, as in Python.

    Outside `models` no digest covers it, so it may take nothing from another file.
    """
    return _compile(function, boundscheck=True)


def inline_kernel(function: F) -> F:
    """Compile a few lines of a hot loop into their caller, letting divisions share a reciprocal."""
    return _compile(function, fastmath={"arcp", "nsz", "contract"}, forceinline=True)


def vector_kernel(function: F) -> F:
    """Compile a loop over finite numbers whose sums may be reordered into SIMD lanes."""
    return _compile(function, nogil=True, fastmath=True)
