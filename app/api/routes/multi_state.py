"""The route that runs the multi-state filter on several series at once."""

from typing import Any

from fastapi import APIRouter, Response
from starlette.concurrency import run_in_threadpool
from typing_extensions import TypedDict

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.forecasts import MultiStateRequest, extract_options
from app.services.forecasts import build_multi_state_input
from models.forecast.options import MultiStateOptions
from workers.runtime import forecasting

router = APIRouter()


class MultiStateForecastPoint(TypedDict):
    """The forecast of each series for one step ahead."""

    step: int
    mean: dict[str, float]
    time: str | None


class FilteredPeriod(TypedDict):
    """The filter's estimates for one observed period. `revised` has the state probabilities after
    the next observation, so it is null for the last period."""

    period: int
    forecast: dict[str, float]
    parameters: dict[str, float]
    probabilities: dict[str, float]
    revised: dict[str, float] | None
    time: str | None


class StateChange(TypedDict):
    """A period in which a state other than the steady one has a probability over 0.5."""

    period: int
    state: str
    probability: float
    time: str | None


class MultiStateResponse(TypedDict):
    """`model` has the names, the matrices, the log likelihood and each series' RMSE."""

    method: str
    forecast: list[MultiStateForecastPoint]
    filtered: list[FilteredPeriod]
    changes: list[StateChange]
    model: dict[str, Any]
    warnings: list[str]


@router.post("/v1/forecasts/multi-state", response_model=MultiStateResponse)
async def filter_by_multi_state(
    context: ContextDep, caller: Reader, asked: MultiStateRequest
) -> Response:
    """Run the Harrison-Stevens filter on several series, with Hiradate's model or your own."""
    data, columns = await run_in_threadpool(build_multi_state_input, context, caller, asked)
    options = extract_options(asked, MultiStateOptions)
    result = await context.process_pool.run(forecasting.multi_state, data, columns, options)
    return responses.json_response(result)
