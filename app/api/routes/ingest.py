import asyncio
import io
from contextlib import suppress
from typing import Any

import orjson
import sqlalchemy as sa
from fastapi import APIRouter, Request, Response

from app.api.dependencies import get_context, require_scope
from app.api.problems import problem_response
from app.api.request_body import decompress_body, parse_body
from app.api.schemas.fields import EXAMPLE_SERIES, Json
from app.api.schemas.ingest import MAX_LISTED, Accepted, DryRunResult, IngestOptions
from app.ingest import parsed, preview, reader
from app.ingest.parsed import Notes, Parsed
from app.ingest.read_options import ReadOptions
from app.services import status
from app.services.access import Caller
from app.services.context import Context
from store.clock import SECOND
from store.errors import Refused, TooLarge
from store.settings.config import Config
from store.timeseries import series_registry

router = APIRouter(tags=["observations"])


_DEFAULT_OPTIONS = IngestOptions()
_OBSERVATION = {
    "type": "object",
    "required": ["series", "value"],
    "properties": {
        "series": {"type": "string"},
        "value": {"type": ["number", "boolean", "string", "null"]},
        "time": {"type": ["string", "number"], "description": "Now, if absent"},
    },
}
_WIDE = {
    "type": "object",
    "description": "A field for each series, under `unit`. Nested objects make longer keys.",
    "properties": {"time": {"type": ["string", "number"], "description": "Now, if absent"}},
}
_ROW = {"anyOf": [_OBSERVATION, _WIDE]}
# The route reads its own query and body, which is several times quicker than FastAPI's way.
_DOCUMENT: Json = {
    "parameters": [
        {
            "name": name,
            "in": "query",
            "schema": schema,
            "description": schema.get("description", ""),
        }
        for name, schema in IngestOptions.model_json_schema()["properties"].items()
    ],
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [_ROW, {"type": "array", "items": _ROW}]},
                "example": [
                    {"series": EXAMPLE_SERIES, "time": f"2025-03-04T06:{i:02}:00Z", "value": value}
                    for i, value in enumerate(
                        [850.2, 849.6, 850.4, 850.1, 849.8] * 6 + [871.3, 870.6] * 3
                    )
                ],
            },
            "text/csv": {
                "schema": {"type": "string"},
                "example": "time,plant/kiln/pressure\n2025-03-04 06:00,1.25\n",
            },
        },
    },
}


def _read(body: bytes, options: ReadOptions, notes: Notes, now: int, config: Config) -> Parsed:
    reading = reader.read(io.BytesIO(body), options, notes, now, 4 * config.max_body_bytes)
    chunks, size = [], 0
    for chunk in reading.chunks():
        chunks.append(chunk)
        size += len(chunk.batch) + len(chunk.rejected) + chunk.missing
        if size > config.max_rows:
            raise TooLarge(
                f"the body holds over {config.max_rows:,} observations; use `algedonic send`"
            )
    found = parsed.join(chunks)
    if not reading.has_times and len(found.batch):
        found.batch.times = now + (found.batch.times - found.batch.times.min()) // SECOND
    return found


def _rehearse(context: Context, found: Parsed, caller: Caller, now: int) -> Json:
    known = context.intake.dry_run(found, caller, now)
    shown = preview.Preview()
    shown.add(found.batch)
    with context.read() as connection:
        rows = series_registry.by_keys(connection, found.batch.keys)
        summaries = context.history.summaries(connection, rows[:MAX_LISTED], keep=1)
    shown.existing = dict.fromkeys(known | {row.key for row in rows})
    for row in rows[:MAX_LISTED]:
        if len(tail := summaries[row.id].tail):
            shown.existing[row.key] = int(tail["time"].max())
    return {"dry_run": True, **shown.summary(MAX_LISTED)}


async def _wait(request: Request, context: Context) -> bool:
    """Return whether they were filtered. Only the worker of `serve` is sure to be on its way."""

    def has_worker() -> bool:
        with suppress(sa.exc.SQLAlchemyError), context.read() as connection:
            return bool(status.live_workers(context.services, connection))
        return False

    is_own = getattr(request.app.state, "has_own_worker", False)
    return (
        is_own or await asyncio.to_thread(has_worker)
    ) and await context.intake.wait_until_processed()


@router.post(
    "/v1/observations",
    status_code=202,
    response_model=Accepted,
    responses={200: {"model": DryRunResult, "description": "A dry run"}},
    openapi_extra=_DOCUMENT,
)
async def post_observations(request: Request) -> Any:
    """Queue JSON, NDJSON, CSV, TSV, xlsx or Parquet, told apart by content. 202 means durable."""
    caller, context = require_scope(request, "ingest"), await get_context(request)
    options = (
        IngestOptions(**request.query_params) if request.scope["query_string"] else _DEFAULT_OPTIONS
    )
    notes, config = Notes(), context.config
    await request.body()
    now = context.clock()
    found = await parse_body(
        request, lambda b: _read(decompress_body(request, b, config), options, notes, now, config)
    )
    rehearsal: Json = {}
    if options.dry_run:
        rehearsal = await asyncio.to_thread(_rehearse, context, found, caller, now)
    else:
        await context.intake.accept(found, caller, "http", now, options.notify)
        if options.wait and len(found.batch) and not await _wait(request, context):
            notes.add("they are queued, but not yet filtered; /v1/status says why")
    named = [{"index": r.row, "detail": r.detail} for r in sorted(found.rejected)[:MAX_LISTED]]
    answer: Json = {"accepted": len(found.batch), "rejected": named, **rehearsal}
    if len(found.rejected) > MAX_LISTED:
        answer["rejected_count"] = len(found.rejected)
    if found.missing:
        answer["missing"] = found.missing
    if notes:
        answer["notes"] = list(notes)
    if len(found.batch) or (found.missing and not named):
        return Response(
            orjson.dumps(answer), 200 if rehearsal else 202, media_type="application/json"
        )
    if not named:
        raise Refused("the body holds no observations")
    status = 403 if all(rejection.reason == "forbidden" for rejection in found.rejected) else 422
    return problem_response(
        status, f"no row was accepted; row {named[0]['index']}: {named[0]['detail']}", **answer
    )
