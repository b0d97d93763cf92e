"""Routes about the service itself: probes, status, metrics and failed queue entries."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.api import responses
from app.api.dependencies import Admin, ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.health import Liveness, Readiness, ServiceStatus, SetAsideEntry
from app.api.schemas.pagination import ResultPage
from app.services import set_aside, status

router = APIRouter(tags=["service"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", response_model=Liveness)
async def is_alive() -> Response:
    """Liveness probe: check that this process responds."""
    return responses.json_response(Liveness(status="ok"))


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", response_model=Readiness)
def is_ready(request: Request, context: ContextDep) -> Response:
    """Readiness probe: 503 if observations cannot be accepted or, under `serve`, processed.

    Smaller problems give 200 with the status `degraded`, because a load balancer that stopped
    sending would only lose data.
    """
    has_own_worker = getattr(request.app.state, "has_own_worker", False)
    return responses.json_response(status.check_readiness(context.services, has_own_worker))


@router.get("/v1/status", response_model=ServiceStatus)
def get_status(context: ContextDep, caller: Reader) -> Response:
    """Get observation counts, the live workers, delivery counts and current health problems."""
    return responses.json_response(status.service_status(context.services, caller.unit))


@router.get("/metrics", response_class=Response)
def get_metrics(context: ContextDep, caller: Reader) -> Response:
    """Get the status as Prometheus metrics."""
    return Response(generate_latest(context.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/v1/set-aside", response_model=ResultPage[SetAsideEntry])
def list_set_aside(context: ContextDep, caller: Admin) -> Response:
    """List the first 1,000 queue entries that always failed. They stay until retried or deleted."""
    caller.require_access("")
    return responses.json_response(pagination.single_page(set_aside.list_entries(context)))


@router.post("/v1/set-aside/{id}/retry", status_code=204)
def retry_set_aside(context: ContextDep, caller: Admin, id: int) -> None:
    """Queue an entry again, after the cause of its failure has been fixed."""
    caller.require_access("")
    set_aside.retry(context, id)


@router.delete("/v1/set-aside/{id}", status_code=204)
def delete_set_aside(context: ContextDep, caller: Admin, id: int) -> None:
    """Discard an entry and its observations."""
    caller.require_access("")
    set_aside.delete(context, id)
