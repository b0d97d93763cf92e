from typing import Annotated, Any, cast

from fastapi import APIRouter, Query
from pydantic import Field, create_model
from starlette.concurrency import run_in_threadpool

from app.api.dependencies import ContextDep, Reader
from app.api.routes import multi_state
from app.api.schemas import fields
from app.api.schemas.fields import EXAMPLE_SERIES, Json, Name, RequestBody
from app.api.schemas.forecasts import ForecastRequest, Values, extract_options
from app.ingest.read_options import SeriesKey
from app.services import forecast_inputs
from app.services.forecasts import build_input, read_stored
from models.forecast.options import METHODS, Options
from store.errors import NotFound
from workers.runtime import forecasting
from workers.runtime.forecasting import ForecastInput

router = APIRouter(tags=["forecasts"])
router.include_router(multi_state.router)

_RISING = [12, 20, 31, 47, 68, 90, 109, 121, 119, 104, 83, 60, 41, 26, 17, 10]
_EXAMPLES: dict[str, Json] = {"bass": {"values": _RISING, "horizon": 4}}


def _add_routes(method: str, kind: type[Options]) -> None:
    name = kind.__name__.removesuffix("Options")
    sample = _EXAMPLES.get(method, {"series": EXAMPLE_SERIES, "horizon": 5})
    posted: Any = create_model(f"{name}Request", __base__=(ForecastRequest, kind))
    posted.model_config["json_schema_extra"] = {"examples": [sample]}
    simple: Any = {
        field: (info.annotation, info)
        for field, info in posted.model_fields.items()
        if field == "lags" or "list" not in str(info.annotation)
    }
    simple["series"] = (SeriesKey, Field(examples=[EXAMPLE_SERIES]))
    queried: Any = create_model(f"{name}Query", __base__=RequestBody, **simple)

    async def post(context: ContextDep, caller: Reader, asked: posted) -> Json:
        source = cast(ForecastRequest, asked)
        options = extract_options(source, kind)
        order = await run_in_threadpool(build_input, context, caller, source, options)
        return await context.process_pool.run(forecasting.forecast, method, order, options)

    async def get(context: ContextDep, caller: Reader, asked: Annotated[queried, Query()]) -> Json:
        return await post(context, caller, posted(**asked.model_dump(exclude_unset=True)))

    path = f"/v1/forecasts/{method}"
    router.post(path, name=f"forecast by {method}")(post)
    router.get(path, name=f"forecast a stored series by {method}")(get)


for _method, _kind in METHODS.items():
    _add_routes(_method, _kind)


@router.api_route("/v1/forecasts/{method}", methods=["GET", "POST"], include_in_schema=False)
async def unknown_method(caller: Reader, method: str) -> None:
    raise NotFound(f"there is no forecast method {method!r}; choose from {', '.join(METHODS)}")


class AnaloguesRequest(ForecastRequest):
    model_config = fields.body_example(
        {
            "values": [10, 22, 31],
            "analogues": {"fax": [9, 20, 30, 46, 70], "pager": [14, 25, 39, 50, 58]},
            "horizon": 2,
        }
    )

    analogues: dict[Name, Values | SeriesKey] = Field(
        min_length=1, max_length=100, description="Demand from each one's launch, or a series' key"
    )
    degree: int = Field(1, ge=0, le=2, description="Of the polynomial fitted to the first periods")


@router.post("/v1/analogues")
async def forecast_from_analogues(
    context: ContextDep, caller: Reader, asked: AnaloguesRequest
) -> Json:
    """Forecast a new service from its first periods and from how older ones went on."""

    def gather() -> tuple[ForecastInput, dict[str, list[float | None]]]:
        order, others = build_input(context, caller, asked, Options()), {}
        for name, given in asked.analogues.items():
            if isinstance(given, str):
                times, values, zone = read_stored(
                    context, caller, given, len(order.y) + asked.horizon, newest=False
                )
                given = forecast_inputs.from_observations(times, values, 1, asked.level, zone)[0].y
            others[name] = given
        return order, others

    return await context.process_pool.run(
        forecasting.from_analogues, *await run_in_threadpool(gather), asked.degree
    )
