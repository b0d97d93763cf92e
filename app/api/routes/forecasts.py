"""Forecast routes: a GET and a POST for each method in `METHODS`, and forecasts from analogues."""

from typing import Annotated, Any, cast

from fastapi import APIRouter, Query, Response
from pydantic import Field, create_model
from starlette.concurrency import run_in_threadpool

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.routes import multi_state
from app.api.schemas.fields import EXAMPLE_SERIES, RequestBody
from app.api.schemas.forecasts import (
    AnaloguesRequest,
    ForecastRequest,
    ForecastResponse,
    extract_options,
)
from app.ingest.read_options import SeriesKey
from app.services.forecasts import build_analogues_input, build_input
from models.forecast.options import METHODS, Options
from store.errors import NotFound
from workers.runtime import forecasting

router = APIRouter(tags=["forecasts"])
router.include_router(multi_state.router)  # before `unknown_method`, whose path would match it

_ADOPTIONS = [12, 20, 31, 47, 68, 90, 109, 121, 119, 104, 83, 60, 41, 26, 17, 10]
_EXAMPLES: dict[str, Any] = {"bass": {"values": _ADOPTIONS, "horizon": 4}}


def _add_routes(method: str, options_type: type[Options]) -> None:
    """Add a method's POST and GET. The GET has the same fields, but no list except `lags`."""
    name = options_type.__name__.removesuffix("Options")
    example = _EXAMPLES.get(method, {"series": EXAMPLE_SERIES, "horizon": 5})
    body_model: Any = create_model(f"{name}Request", __base__=(ForecastRequest, options_type))
    body_model.model_config["json_schema_extra"] = {"examples": [example]}
    query_fields: Any = {
        field: (info.annotation, info)
        for field, info in body_model.model_fields.items()
        if field == "lags" or "list" not in str(info.annotation)
    }
    query_fields["series"] = (SeriesKey, Field(examples=[EXAMPLE_SERIES]))
    query_model: Any = create_model(f"{name}Query", __base__=RequestBody, **query_fields)

    async def post(context: ContextDep, caller: Reader, asked: body_model) -> Response:
        request = cast(ForecastRequest, asked)
        options = extract_options(request, options_type)
        data = await run_in_threadpool(build_input, context, caller, request, options)
        result = await context.process_pool.run(forecasting.forecast, method, data, options)
        return responses.json_response(result)

    async def get(
        context: ContextDep, caller: Reader, asked: Annotated[query_model, Query()]
    ) -> Response:
        return await post(context, caller, body_model(**asked.model_dump(exclude_unset=True)))

    path, response = f"/v1/forecasts/{method}", ForecastResponse
    router.post(path, name=f"forecast by {method}", response_model=response)(post)
    router.get(path, name=f"forecast a stored series by {method}", response_model=response)(get)


for _method, _options_type in METHODS.items():
    _add_routes(_method, _options_type)


@router.api_route("/v1/forecasts/{method}", methods=["GET", "POST"], include_in_schema=False)
async def unknown_method(caller: Reader, method: str) -> None:
    raise NotFound(f"there is no forecast method {method!r}; choose from {', '.join(METHODS)}")


@router.post("/v1/analogues", response_model=ForecastResponse)
async def forecast_from_analogues(
    context: ContextDep, caller: Reader, asked: AnaloguesRequest
) -> Response:
    """Forecast demand for a new service from its first periods and from how older services grew."""
    data, analogues = await run_in_threadpool(build_analogues_input, context, caller, asked)
    result = await context.process_pool.run(
        forecasting.from_analogues, data, analogues, asked.degree
    )
    return responses.json_response(result)
