"""Builds a `ForecastInput` from observations. The API and the command line share this code."""

from collections.abc import Callable

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.options import Options, RegressionOptions
from models.forecast.preprocessing.time_grid import Grid, regularise
from store.errors import Refused
from workers.runtime.forecasting import Columns, ForecastInput

# Given a series' name, a start and an end, returns the series' times and values in that range.
Lookup = Callable[[str, int, int], tuple[Ints, Floats]]


def to_nullable_list(values: Floats) -> list[float | None]:
    """Convert to a list in which NaN becomes None."""
    return [None if value != value else value for value in values.tolist()]


def from_observations(
    times: Ints, values: Floats, horizon: int, level: float, timezone: str
) -> tuple[ForecastInput, Grid]:
    """Resample the observations to an evenly spaced grid, and return that grid too."""
    grid, y, notes = regularise(times, values)
    instants = grid.times(np.arange(1 - len(y), horizon + 1)).tolist()
    return ForecastInput(to_nullable_list(y), horizon, level, instants, timezone, notes), grid


def fill_regressors(
    options: Options, data: ForecastInput, grid: Grid | None, lookup: Lookup
) -> None:
    """Look up each regressor that names a series, and resample it to the forecast's grid."""
    for regressor in options.regressors if isinstance(options, RegressionOptions) else ():
        if regressor.values is None and regressor.series:
            if grid is None:
                raise Refused(
                    f"regressor {regressor.series!r}: "
                    f"posted `values` need `times` to be matched to it"
                )
            first, end = 1 - len(data.y), data.horizon + 1
            span = (grid.last + (first - 1) * grid.step, grid.last + end * grid.step)
            regressor.values = list(
                to_nullable_list(grid.resample(*lookup(regressor.series, *span), first, end))
            )


def align_series(
    observations: dict[str, tuple[Ints, Floats]], data: ForecastInput, grid: Grid
) -> Columns:
    """Resample each series' times and values to the steps of `data`."""
    return {
        name: to_nullable_list(grid.resample(times, values, 1 - len(data.y), 1))
        for name, (times, values) in observations.items()
    }
