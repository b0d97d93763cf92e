"""The route for the alarm load report."""

from fastapi import APIRouter, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.fields import From, To, UnitQuery
from store.alerts import alarm_metrics
from store.clock import DAY
from store.errors import Refused

router = APIRouter(tags=["incidents"])

DEFAULT_SPAN = 30 * DAY


@router.get("/v1/report", response_model=alarm_metrics.AlarmReport)
def get_report(
    context: ContextDep, caller: Reader, unit: UnitQuery = "", start: From = None, to: To = None
) -> Response:
    """Get the alarm load report, with the metrics of ISA-18.2. By default it covers 30 days."""
    now = context.clock()
    end = now if to is None else to
    if start is not None and start > end:
        raise Refused("from: must be before `to`, which is now by default")
    start = min(end, now) - DEFAULT_SPAN if start is None else start
    with context.read() as connection:
        report = alarm_metrics.measure(connection, caller.restrict_unit(unit), start, end, now)
    return responses.json_response(report)
