"""The decorators that compile kernels with Numba, and the cache of their machine code.

Numba's own cache notices an edit to a kernel's file, but not to the kernels and constants that
the file imports. So each file's kernels are cached in a folder whose name has a digest of that
file and of everything that it imports from `models`, directly or indirectly. Editing any other
file, such as a rule or a forecaster, does not recompile them.

Imports from other packages are not followed. A kernel in `app`, `workers` or `store` must not use
a kernel or a constant from another file outside `models`.
"""

import hashlib
import os
import re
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
# This runs at every start, and a pattern is much faster than parsing the files.
_IMPORT = re.compile(r"^ *(?:from|import) (models[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


@cache
def _imported_files(file: Path) -> set[Path]:
    """The files of `models` that `file` imports directly."""
    found = set()
    for module, names in _IMPORT.findall(re.sub("#.*", "", file.read_text("utf-8"))):
        path = _PACKAGE.parent.joinpath(*module.split("."))
        if not path.is_dir():
            found.add(path.with_suffix(".py"))
            continue
        for name in re.findall(r"(?:^|[(,])\s*(\w+)", names):
            candidates = (path / f"{name}.py", path / name / "__init__.py", path / "__init__.py")
            found.add(next(filter(Path.is_file, candidates), candidates[-1]))
    return set(filter(Path.is_file, found))


def kernel_sources(file: Path) -> list[Path]:
    """The files whose contents can end up in the machine code of the kernels in `file`."""
    found, pending = {file}, [file]
    while pending:
        new = _imported_files(pending.pop()) - found
        found |= new
        pending += new
    return sorted(found)


def _cache_roots() -> Iterator[Path]:
    """Possible places for the cache, best first. Each installation has its own."""
    name = "algedonic-" + hashlib.sha256(bytes(_PACKAGE)).hexdigest()[:8]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, name)
    yield _PACKAGE / "__pycache__" / "kernels"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), name)
    yield Path(tempfile.gettempdir(), f"{name}-{os.getuid()}")


@cache
def cache_root() -> Path | None:
    """The folder that holds this installation's cache, or None if no place is writable."""
    for root in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.is_symlink() or root.stat().st_uid != os.getuid():
                continue  # the cache holds code, so never use one that another user owns
            tempfile.TemporaryFile(dir=root).close()
            return root
    return None


@cache
def _module_cache(module: str, file: Path) -> Path | None:
    """The folder for the current version of a module's kernels. Older versions are deleted."""
    if not (root := cache_root()):
        return None
    try:
        sources = b"\0".join(path.read_bytes() for path in kernel_sources(file))
        folder = root / f"{module}-{hashlib.sha256(sources).hexdigest()[:16]}"
        folder.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    for other in root.iterdir():
        if other != folder and other.name.rpartition("-")[0] in (module, ""):
            shutil.rmtree(other, ignore_errors=True)
    return folder


def _compile(function: F, **options: Any) -> F:
    folder = _module_cache(function.__module__, Path(function.__code__.co_filename))
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # Numba reads it when a function is decorated
    try:
        return cast(F, numba.njit(cache=bool(folder), error_model="numpy", **options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, including NaN and infinity."""
    return _compile(function, nogil=True)


def checked_kernel(function: F) -> F:
    """Compile a function that reads untrusted bytes. An index out of range raises, as in Python."""
    return _compile(function, boundscheck=True)


def inline_kernel(function: F) -> F:
    """Compile a short function into its callers. Divisions may share one reciprocal."""
    return _compile(function, fastmath={"arcp", "nsz", "contract"}, forceinline=True)


def vector_kernel(function: F) -> F:
    """Compile a loop over finite numbers, whose sums may be reordered to use SIMD."""
    return _compile(function, nogil=True, fastmath=True)
