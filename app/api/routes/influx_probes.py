"""The routes that InfluxDB's clients call before they write. No observations can be read here.

They imitate InfluxDB's own API, so they are left out of /openapi.json.
"""

from typing import Any
from urllib.parse import parse_qs

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from app.api.dependencies import ContextDep, require_scope
from app.services import influx_probes
from store.settings.api_keys import GRANTED_SCOPES

router = APIRouter(include_in_schema=False)

VERSION = "1.8.10"  # the InfluxDB version that is imitated; clients choose their dialect by it
_HEADERS = {"X-Influxdb-Version": VERSION, "X-Influxdb-Build": "OSS"}


@router.api_route("/ping", methods=["GET", "HEAD"])
async def ping(verbose: str = "") -> Response:
    if verbose not in ("", "0", "false"):
        return JSONResponse({"version": VERSION}, headers=_HEADERS)
    return Response(status_code=204, headers=_HEADERS)


@router.get("/health")
def health(context: ContextDep) -> Response:
    is_up = context.services.queue.is_up()
    body: dict[str, Any] = {
        "name": "influxdb",
        "status": "pass" if is_up else "fail",
        "message": "ready for writes" if is_up else "the queue is unavailable",
        "checks": [],
        "version": VERSION,
    }
    return JSONResponse(body, 200 if is_up else 503, _HEADERS)


@router.api_route("/query", methods=["GET", "POST"])
async def query(request: Request, context: ContextDep) -> Response:
    scope = "read" if "read" in GRANTED_SCOPES[request.scope["caller"].scope] else "ingest"
    caller = require_scope(request, scope)
    form = parse_qs((await request.body()).decode(errors="replace"))
    parameters = {name: values[0] for name, values in form.items()} | dict(request.query_params)
    text, database = parameters.get("q", ""), parameters.get("db", "")
    results = await run_in_threadpool(influx_probes.run_query, context, caller, text, database)
    return JSONResponse({"results": results}, headers=_HEADERS)
