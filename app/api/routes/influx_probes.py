"""What InfluxDB's clients ask before they write. Nothing can be read through these."""

import re
from urllib.parse import parse_qs

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from starlette.concurrency import run_in_threadpool

from app.api.dependencies import ContextDep, require_scope
from app.api.schemas.fields import Json
from app.services.access import Caller
from app.services.context import Context
from store.errors import Refused
from store.settings.api_keys import GRANTED_SCOPES

router = APIRouter(include_in_schema=False)

VERSION = "1.8.10"  # whose routes these are; clients choose their dialect by it
_HEADERS = {"X-Influxdb-Version": VERSION, "X-Influxdb-Build": "OSS"}
_QUOTED_NAME = r'"(?:[^"\\]|\\.)*+"'
_STATEMENT = re.compile(rf"(?:[^;\"]|{_QUOTED_NAME})++")
_NO_OP_STATEMENT = re.compile(
    r"(?:create (?:database|retention policy)|alter retention policy"
    r"|show (?:measurements|series|tag keys|tag values|field keys))\b"
)
_RETENTION_POLICY = {
    "columns": ["name", "duration", "shardGroupDuration", "replicaN", "default"],
    "values": [["autogen", "0s", "168h0m0s", 1, True]],
}


@router.api_route("/ping", methods=["GET", "HEAD"])
async def ping(verbose: str = "") -> Response:
    if verbose not in ("", "0", "false"):
        return JSONResponse({"version": VERSION}, headers=_HEADERS)
    return Response(status_code=204, headers=_HEADERS)


@router.get("/health")
def health(context: ContextDep) -> Response:
    is_up = context.services.queue.is_up()
    body: Json = {
        "name": "influxdb",
        "status": "pass" if is_up else "fail",
        "message": "ready for writes" if is_up else "the queue is unavailable",
        "checks": [],
        "version": VERSION,
    }
    return JSONResponse(body, 200 if is_up else 503, _HEADERS)


def _databases(context: Context, caller: Caller, asked: str) -> list[str]:
    """Any name can be written to. These are the one asked about, and the top units."""
    tops = [caller.unit.partition("/")[0]]
    if not caller.unit and "read" in GRANTED_SCOPES[caller.scope]:
        with context.read() as connection:
            tops = [unit["path"] for unit in context.unit_tree.describe(connection, "")[1]]
    return sorted({*tops, asked} - {""})


def _result(context: Context, caller: Caller, statement: str, database: str) -> Json:
    words = " ".join(statement.lower().split())
    if words == "show databases":
        names = [[name] for name in _databases(context, caller, database)]
        return {"series": [{"name": "databases", "columns": ["name"], "values": names}]}
    if words.startswith("show retention policies"):
        return {"series": [_RETENTION_POLICY]}
    if _NO_OP_STATEMENT.match(words):
        return {}
    raise Refused("only writes and clients' first checks are served; read /v1/observations instead")


@router.api_route("/query", methods=["GET", "POST"])
async def query(request: Request, context: ContextDep) -> Response:
    scope = "read" if "read" in GRANTED_SCOPES[request.scope["caller"].scope] else "ingest"
    caller = require_scope(request, scope)
    form = parse_qs((await request.body()).decode(errors="replace"))
    given = {name: values[0] for name, values in form.items()} | dict(request.query_params)
    statements = [text for text in _STATEMENT.findall(given.get("q", "")[:4000]) if text.strip()]
    if not statements:
        raise Refused("q: is missing; give a statement such as SHOW DATABASES")
    results = [
        {"statement_id": i}
        | await run_in_threadpool(_result, context, caller, text, given.get("db", ""))
        for i, text in enumerate(statements)
    ]
    return JSONResponse({"results": results}, headers=_HEADERS)
