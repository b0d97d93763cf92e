from typing import Annotated, Any, Self, cast

import numpy as np
from fastapi import APIRouter, Query
from pydantic import Field, create_model, model_validator
from starlette.concurrency import run_in_threadpool

from app import orders
from app.access import Caller, Reader
from app.context import Context, Shared
from app.formats.parsed import Key
from app.routes import shapes
from app.routes.observations import watched
from app.routes.shapes import EXAMPLE_SERIES, Body, Instant, Json, Name
from models.arrays import Floats, Ints
from models.forecast.options import METHODS, MOST_HORIZON, MOST_VALUES, Number, Options
from store import points, series
from store.clock import EARLIEST, LATEST
from store.errors import NotFound, Refused
from workers import forecasting
from workers.forecasting import Order

router = APIRouter(tags=["forecasts"])

Values = Annotated[list[Number | None], Field(max_length=MOST_VALUES)]
Level = Annotated[float, Field(gt=0, le=0.9999, description="The interval's probability")]
MOST_OF_A_REGRESSOR = 500_000
_RISING = [12, 20, 31, 47, 68, 90, 109, 121, 119, 104, 83, 60, 41, 26, 17, 10]
_EXAMPLES: dict[str, Json] = {"bass": {"values": _RISING, "horizon": 4}}


class Source(Body):
    series: Key | None = Field(None, description="A stored series; or `values`")
    values: Values | None = Field(None, description="Evenly spaced, unless `times` says otherwise")
    times: list[Instant] | None = Field(None, max_length=MOST_VALUES)
    history: int = Field(2000, ge=2, le=MOST_VALUES, description="The newest this many of `series`")
    horizon: int = Field(10, ge=1, le=MOST_HORIZON, description="Steps ahead")
    level: Level = 0.9

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.series is None) == (self.values is None):
            raise ValueError("give either `series` or `values`")
        if self.times is not None and len(self.times) != len(self.values or ()):
            raise ValueError("times: give one for each of `values`")
        return self


def _stored(
    context: Context,
    caller: Caller,
    key: str,
    limit: int,
    start: int = EARLIEST,
    end: int = LATEST,
    newest: bool = True,
) -> tuple[Ints, Floats, str]:
    with context.read() as connection:
        row = series.get(connection, caller.check(key))
        found = context.history.read(connection, row, limit, start, end, newest)
        settings = context.settings(connection).effective("series", key)
    found = points.unmarked(found, settings["missing"])
    found = watched(found) if (found["flags"] & points.RATE).any() else found
    return found["time"].copy(), found["value"].copy(), settings["timezone"]


def order_for(context: Context, caller: Caller, asked: Source, options: Options) -> Order:
    if asked.series:
        times, values, zone = _stored(context, caller, asked.series, asked.history)
        order, grid = orders.from_timed(times, values, asked.horizon, asked.level, zone)
        if len(times) == asked.history:
            order.notes.append(
                f"only the newest {asked.history} observations were used; see `history`"
            )
    elif asked.times is None:
        order, grid = Order(asked.values or [], asked.horizon, asked.level), None
    else:
        times, values = np.array(asked.times, np.int64), np.array(asked.values, float)
        if (np.diff(times) <= 0).any():
            raise Refused("times: must rise")
        known = np.isfinite(values)
        order, grid = orders.from_timed(
            times[known], values[known], asked.horizon, asked.level, "UTC"
        )

    def lookup(key: str, start: int, end: int) -> tuple[Ints, Floats]:
        return _stored(context, caller, key, MOST_OF_A_REGRESSOR, start, end)[:2]

    orders.fill_regressors(options, order, grid, lookup)
    return order


def options_in(asked: Source, kind: type[Options]) -> Any:
    return kind.model_construct(**{name: getattr(asked, name) for name in kind.model_fields})


def _add_routes(method: str, kind: type[Options]) -> None:
    name = kind.__name__.removesuffix("Options")
    sample = _EXAMPLES.get(method, {"series": EXAMPLE_SERIES, "horizon": 5})
    posted: Any = create_model(f"{name}Request", __base__=(Source, kind))
    posted.model_config["json_schema_extra"] = {"examples": [sample]}
    simple: Any = {
        field: (info.annotation, info)
        for field, info in posted.model_fields.items()
        if field == "lags" or "list" not in str(info.annotation)
    }
    simple["series"] = (Key, Field(examples=[EXAMPLE_SERIES]))
    queried: Any = create_model(f"{name}Query", __base__=Body, **simple)

    async def post(context: Shared, caller: Reader, asked: posted) -> Json:
        source = cast(Source, asked)
        options = options_in(source, kind)
        order = await run_in_threadpool(order_for, context, caller, source, options)
        return await context.pool.run(forecasting.forecast, method, order, options)

    async def get(context: Shared, caller: Reader, asked: Annotated[queried, Query()]) -> Json:
        return await post(context, caller, posted(**asked.model_dump(exclude_unset=True)))

    path = f"/v1/forecasts/{method}"
    router.post(path, name=f"forecast by {method}")(post)
    router.get(path, name=f"forecast a stored series by {method}")(get)


for _method, _kind in METHODS.items():
    _add_routes(_method, _kind)


@router.api_route("/v1/forecasts/{method}", methods=["GET", "POST"], include_in_schema=False)
async def unknown_method(caller: Reader, method: str) -> None:
    raise NotFound(f"there is no forecast method {method!r}; choose from {', '.join(METHODS)}")


class Analogues(Source):
    model_config = shapes.example(
        {
            "values": [10, 22, 31],
            "analogues": {"fax": [9, 20, 30, 46, 70], "pager": [14, 25, 39, 50, 58]},
            "horizon": 2,
        }
    )

    analogues: dict[Name, Values | Key] = Field(
        min_length=1, max_length=100, description="Demand from each one's launch, or a series' key"
    )
    degree: int = Field(1, ge=0, le=2, description="Of the polynomial fitted to the first periods")


@router.post("/v1/analogues")
async def forecast_from_analogues(context: Shared, caller: Reader, asked: Analogues) -> Json:
    """Forecast a new service from its first periods and from how older ones went on."""

    def gather() -> tuple[Order, dict[str, list[float | None]]]:
        order, others = order_for(context, caller, asked, Options()), {}
        for name, given in asked.analogues.items():
            if isinstance(given, str):
                times, values, zone = _stored(
                    context, caller, given, len(order.y) + asked.horizon, newest=False
                )
                given = orders.from_timed(times, values, 1, asked.level, zone)[0].y
            others[name] = given
        return order, others

    return await context.pool.run(
        forecasting.from_analogues, *await run_in_threadpool(gather), asked.degree
    )
