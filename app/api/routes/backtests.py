"""POST /v1/backtests: the alerts that other settings would have raised."""

from fastapi import APIRouter, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.backtests import Backtest, BacktestResult
from app.services import backtests

router = APIRouter(tags=["series"])


@router.post("/v1/backtests", response_model=BacktestResult)
async def run_backtest(context: ContextDep, caller: Reader, asked: Backtest) -> Response:
    """Replay a series' stored history under other settings. Nothing is changed or stored.

    A setting that is left out keeps its saved value. Null gives it the inherited value.
    """
    return responses.json_response(await backtests.run(context, caller, asked))
