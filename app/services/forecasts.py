"""Where a forecast's series comes from: the store, or the request itself."""

import numpy as np

from app.api.schemas.forecasts import ForecastRequest
from app.services import forecast_inputs
from app.services.access import Caller
from app.services.context import Context
from models.arrays import Floats, Ints
from models.forecast.options import MAX_VALUES, Options
from models.forecast.preprocessing.time_grid import DEFAULT_HISTORY, history_length
from store.clock import EARLIEST, LATEST
from store.errors import Refused
from store.timeseries import points, series_registry
from store.timeseries.points import with_counter_rates
from workers.runtime.forecasting import ForecastInput

MAX_REGRESSOR_OBSERVATIONS = 500_000


def read_stored(
    context: Context,
    caller: Caller,
    key: str,
    limit: int,
    start: int = EARLIEST,
    end: int = LATEST,
    newest: bool = True,
) -> tuple[Ints, Floats, str]:
    with context.read() as connection:
        row = series_registry.get(connection, caller.require_access(key))
        found = context.history.read(connection, row, limit, start, end, newest)
        settings = context.settings(connection).effective("series", key)
    found = points.without_missing(found, settings["missing"])
    found = with_counter_rates(found) if (found["flags"] & points.RATE).any() else found
    return found["time"].copy(), found["value"].copy(), settings["timezone"]


def parse_posted(instants: list[int], given: list[float | None]) -> tuple[Ints, Floats]:
    times, values = np.array(instants, np.int64), np.array(given, float)
    if (np.diff(times) <= 0).any():
        raise Refused("times: must rise")
    return times[np.isfinite(values)], values[np.isfinite(values)]


def build_input(
    context: Context, caller: Caller, asked: ForecastRequest, options: Options
) -> ForecastInput:
    if asked.series:
        times, values, zone = read_stored(context, caller, asked.series, DEFAULT_HISTORY)
        history = history_length(times, options, asked.history)
        if history != DEFAULT_HISTORY:
            times, values, _ = read_stored(context, caller, asked.series, history)
        zone = asked.timezone or zone
        order, grid = forecast_inputs.from_observations(
            times, values, asked.horizon, asked.level, zone
        )
        order.recent = min(asked.history or DEFAULT_HISTORY, MAX_VALUES)
        if len(times) == history:
            order.notes.append(f"only the newest {history} observations were used; see `history`")
    elif asked.times is None:
        order, grid = ForecastInput(asked.values or [], asked.horizon, asked.level), None
    else:
        order, grid = forecast_inputs.from_observations(
            *parse_posted(asked.times, asked.values or []),
            asked.horizon,
            asked.level,
            asked.timezone or "UTC",
        )
    order.set_limits(asked)

    def lookup(key: str, start: int, end: int) -> tuple[Ints, Floats]:
        return read_stored(context, caller, key, MAX_REGRESSOR_OBSERVATIONS, start, end)[:2]

    forecast_inputs.fill_regressors(options, order, grid, lookup)
    return order
