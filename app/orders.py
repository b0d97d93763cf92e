"""Turning a series, stored, posted or read from a file, into an order for a forecaster."""

from collections.abc import Callable

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.grid import Grid, regularise
from models.forecast.options import Options, RegressionOptions
from store.errors import Refused
from workers.forecasting import Order

# A named series' times and values from the first instant to the second.
Lookup = Callable[[str, int, int], tuple[Ints, Floats]]


def listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def from_timed(
    times: Ints, values: Floats, horizon: int, level: float, timezone: str
) -> tuple[Order, Grid]:
    grid, y, notes = regularise(times, values)
    instants = grid.times(np.arange(1 - len(y), horizon + 1)).tolist()
    return Order(listed(y), horizon, level, instants, timezone, notes), grid


def fill_regressors(options: Options, order: Order, grid: Grid | None, lookup: Lookup) -> None:
    """Give each regressor that names a series its values, on the forecast series' grid."""
    for regressor in options.regressors if isinstance(options, RegressionOptions) else ():
        if regressor.values is None and regressor.series:
            if grid is None:
                raise Refused(
                    f"regressor {regressor.series!r}: "
                    f"posted `values` need `times` to be matched to it"
                )
            first, end = 1 - len(order.y), order.horizon + 1
            span = (grid.last + (first - 1) * grid.step, grid.last + end * grid.step)
            regressor.values = list(
                listed(grid.place(*lookup(regressor.series, *span), first, end))
            )
