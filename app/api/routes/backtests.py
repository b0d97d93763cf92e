from fastapi import APIRouter
from starlette.concurrency import run_in_threadpool

from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.backtests import Backtest
from app.api.schemas.fields import Json, time_range
from app.services import replay
from app.services.backtests import MAX_OBSERVATIONS
from models.arrays import Records
from store.settings.effective_settings import filter_settings_of
from store.timeseries import points, series_registry

router = APIRouter(tags=["series"])


@router.post("/v1/backtests")
async def run_backtest(context: ContextDep, caller: Reader, asked: Backtest) -> Json:
    """Replay a series' stored history under other settings, changing nothing.

    Settings that are left out stay as they are; null means as inherited.
    """

    def read() -> tuple[Records, Json]:
        with context.read() as connection:
            row, tree = (
                series_registry.get(connection, caller.require_access(asked.series)),
                context.settings(connection),
            )
            found = context.history.read(
                connection, row, MAX_OBSERVATIONS, *time_range(asked.start, asked.to), newest=True
            )
        inherited = tree.effective("unit", row.key, row.sent_as_counter)
        own = tree.own("series", row.key) | asked.settings.model_dump(exclude_unset=True)
        return found.compress(found["flags"] & points.IDLE == 0), inherited | {
            k: v for k, v in own.items() if v is not None
        }

    found, effective = await run_in_threadpool(read)
    settings = filter_settings_of(effective)
    observed = found["time"].copy(), found["value"].copy()
    items = await context.process_pool.run(
        replay.alerts, asked.series, *observed, settings, effective
    )
    return pagination.single_page(items) | {"observations": len(found), "settings": vars(settings)}
