from fastapi import APIRouter

from app.api.dependencies import ContextDep, Reader
from app.api.schemas.fields import From, Json, To, UnitQuery
from store.alerts import alarm_metrics
from store.clock import DAY
from store.errors import Refused

router = APIRouter(tags=["incidents"])

DEFAULT_SPAN = 30 * DAY


@router.get("/v1/report")
def get_report(
    context: ContextDep, caller: Reader, unit: UnitQuery = "", start: From = None, to: To = None
) -> Json:
    """What the alerts ask of people, by ISA-18.2's measures. By default, over the last 30 days."""
    now = context.clock()
    end = now if to is None else to
    if start is not None and start > end:
        raise Refused("from: must be before `to`, which is now if absent")
    start = min(end, now) - DEFAULT_SPAN if start is None else start
    with context.read() as connection:
        return alarm_metrics.measure(connection, caller.restrict_unit(unit), start, end, now)
