from typing import Self

from fastapi import APIRouter
from pydantic import Field, model_validator
from starlette.concurrency import run_in_threadpool

from app.api.dependencies import ContextDep, Reader
from app.api.schemas import fields
from app.api.schemas.fields import Instant, Json, Name, RequestBody
from app.api.schemas.forecasts import Values, extract_options
from app.ingest.read_options import SeriesKey
from app.services import forecast_inputs
from app.services.forecasts import MAX_REGRESSOR_OBSERVATIONS, parse_posted, read_stored
from models.forecast.options import MAX_HORIZON, MAX_JOINT_SERIES, MAX_VALUES, MultiStateOptions
from models.forecast.preprocessing.time_grid import DEFAULT_HISTORY
from workers.runtime import forecasting
from workers.runtime.forecasting import ForecastInput

router = APIRouter()

_SPOT = [132.4, 132.3, 132.6, 132.2, 132.3, 132.1, 128.4, 128.2, 127.8]


class MultiStateRequest(RequestBody, MultiStateOptions):
    model_config = fields.body_example(
        {"values": {"spot": _SPOT, "forward": [round(x - 0.4, 1) for x in _SPOT]}, "horizon": 2}
    )

    series: list[SeriesKey] | None = Field(
        None,
        min_length=1,
        max_length=MAX_JOINT_SERIES,
        description="Stored; the first gives the times",
    )
    values: dict[Name, Values] | None = Field(None, min_length=1, max_length=MAX_JOINT_SERIES)
    times: list[Instant] | None = Field(None, max_length=MAX_VALUES)
    history: int = Field(DEFAULT_HISTORY, ge=2, le=MAX_VALUES)
    horizon: int = Field(10, ge=1, le=MAX_HORIZON, description="Steps ahead")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.series is None) == (self.values is None):
            raise ValueError("give either `series` or `values`")
        lengths = {len(each) for each in (self.values or {}).values()}
        if len(lengths) > 1 or (self.times is not None and lengths != {len(self.times)}):
            raise ValueError("each of `values`, and `times`, must have the same length")
        return self


@router.post("/v1/forecasts/multi-state")
async def filter_by_multi_state(
    context: ContextDep, caller: Reader, asked: MultiStateRequest
) -> Json:
    """Harrison and Stevens' filter on several series, with Hiradate's model or your own."""

    def gather() -> tuple[ForecastInput, dict[str, list[float | None]]]:
        if asked.values and asked.times is None:
            return ForecastInput(
                next(iter(asked.values.values())), asked.horizon, 0.9
            ), asked.values
        if asked.values:
            found = {
                name: parse_posted(asked.times or [], own) for name, own in asked.values.items()
            }
        else:
            first, *others = asked.series or []
            found = {first: read_stored(context, caller, first, asked.history)[:2]}
            start = int(found[first][0][0]) if len(found[first][0]) else 0
            for key in others:
                found[key] = read_stored(context, caller, key, MAX_REGRESSOR_OBSERVATIONS, start)[
                    :2
                ]
        order, grid = forecast_inputs.from_observations(
            *next(iter(found.values())), asked.horizon, 0.9, "UTC"
        )
        placed = {name: grid.resample(*own, 1 - len(order.y), 1) for name, own in found.items()}
        return order, {name: forecast_inputs.to_nullable_list(own) for name, own in placed.items()}

    options = extract_options(asked, MultiStateOptions)
    return await context.process_pool.run(
        forecasting.multi_state, *await run_in_threadpool(gather), options
    )
