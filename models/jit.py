"""How kernels are compiled.

Numba's cache notices an edit to a kernel's own file but not to the kernels that it calls.
`make` clears the cache when any file in this package changes; an install rewrites them all.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with IEEE arithmetic, NaN and infinity included."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inline_kernel(function: F) -> F:
    """Compile a few lines of a hot loop into their caller, letting divisions share a reciprocal."""
    options = {"fastmath": {"arcp", "nsz", "contract"}, "forceinline": True}
    return cast(F, numba.njit(cache=True, error_model="numpy", **options)(function))


def vector_kernel(function: F) -> F:
    """Compile a loop over finite numbers whose sums may be reordered into SIMD lanes."""
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
    return cast(F, compiler(function))
