from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.api.dependencies import Admin, ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Json
from app.services import status
from store.clock import rfc3339
from store.db import tables
from store.errors import NotFound, Refused, Unavailable
from store.paths import SHARDS
from store.queue import partitioning
from store.queue.batch import Entry
from workers.runtime.health_checks import CAUSES, find_problems

router = APIRouter(tags=["service"])

_ASIDE = tables.set_aside


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def is_alive() -> Json:
    """Whether this process answers."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def is_ready(request: Request, context: ContextDep) -> Json:
    """503 if observations cannot be taken or, under `serve`, watched. Lesser troubles are listed.

    They leave it at 200, as `degraded`: a balancer that stopped sending would only lose data.
    """
    has_worker = getattr(request.app.state, "has_own_worker", False)
    found, fatal = (
        find_problems(context.services),
        ("ingest", "watching") if has_worker else ("ingest",),
    )
    if grave := [trouble for trouble in found if CAUSES[trouble.cause].stops in fatal]:
        raise Unavailable(
            "; ".join(each["detail"] for each in status.visible_problems(grave, None))
        )
    if has_worker:
        with context.read() as connection:
            workers = status.live_workers(context.services, connection)
        if sum(worker["shards"] for worker in workers) < SHARDS:
            raise Unavailable("the worker is starting, and has yet to take every shard")
    if found:
        return {"status": "degraded", "troubles": status.visible_problems(found, None)}
    return {"status": "ready"}


@router.get("/v1/status")
def get_status(context: ContextDep, caller: Reader) -> Json:
    """Observation counts, workers, the outbox, and whatever keeps it from watching or telling."""
    return status.service_status(context.services, caller.unit)


@router.get("/metrics", response_class=Response)
def get_metrics(context: ContextDep, caller: Reader) -> Response:
    """The same, for Prometheus."""
    return Response(generate_latest(context.metrics.registry), media_type=CONTENT_TYPE_LATEST)


def _entry(data: bytes) -> Entry | None:
    try:
        return Entry.decode(data)
    except ValueError:
        return None


@router.get("/v1/set-aside")
def list_set_aside(context: ContextDep, caller: Admin) -> Json:
    """The first 1,000 queue entries that always failed. They are kept until retried or deleted."""
    caller.require_access("")
    with context.read() as connection:
        rows = connection.execute(_ASIDE.select().order_by(_ASIDE.c.id).limit(1000)).all()
    return pagination.single_page(
        [
            {"id": row.id, "at": rfc3339(row.at), "observations": row.size, "error": row.error}
            | {"series": entry.batch.keys if (entry := _entry(row.entry)) else None}
            for row in rows
        ]
    )


def _take(context: ContextDep, id_: int, requeue: bool) -> None:
    with context.write() as connection:
        taken = _ASIDE.delete().where(_ASIDE.c.id == id_).returning(_ASIDE.c.entry)
        if not 0 < id_ < 2**62 or (data := connection.scalar(taken)) is None:
            raise NotFound(f"nothing is set aside as {id_}")
        if requeue:
            if not (entry := _entry(data)):
                raise Refused("this entry cannot be decoded, so it cannot be queued again")
            context.services.queue.push(partitioning.partition_by_shard(entry))


@router.post("/v1/set-aside/{id}/retry", status_code=204)
def retry_set_aside(context: ContextDep, caller: Admin, id: int) -> None:
    """Queue an entry again, after its cause has been mended."""
    caller.require_access("")
    _take(context, id, requeue=True)


@router.delete("/v1/set-aside/{id}", status_code=204)
def delete_set_aside(context: ContextDep, caller: Admin, id: int) -> None:
    caller.require_access("")
    _take(context, id, requeue=False)
