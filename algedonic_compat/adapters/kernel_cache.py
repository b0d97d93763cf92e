"""The released way to find the cache of compiled kernels."""

from pathlib import Path

from models.jit.compiler import cache_root


def cache_folder(for_forecasts: bool = False) -> Path | None:
    """The folder that holds all compiled kernels, including those of the forecasts."""
    return cache_root()
