"""`POST /v1/observations`, which takes observations as JSON or as a file."""

from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from app.api.dependencies import get_context, require_scope
from app.api.problems import problem_response
from app.api.request_body import decompress_body, parse_body
from app.api.schemas.fields import EXAMPLE_SERIES
from app.api.schemas.ingest import Accepted, DryRunResult, IngestOptions
from app.ingest.parsed import Notes, Parsed
from app.services import ingest
from store.errors import Refused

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
_WIDE_OBJECT = {
    "type": "object",
    "description": "A field for each series, under `unit`. Nested objects make longer keys.",
    "properties": {"time": {"type": ["string", "number"], "description": "Now, if absent"}},
}
_ROW = {"anyOf": [_OBSERVATION, _WIDE_OBJECT]}
# The route reads its own query and body, which is several times faster than FastAPI's parsing.
# So FastAPI cannot describe them, and they are described here.
_OPENAPI_REQUEST: dict[str, Any] = {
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


@router.post(
    "/v1/observations",
    status_code=202,
    response_model=Accepted,
    responses={200: {"model": DryRunResult, "description": "A dry run"}},
    openapi_extra=_OPENAPI_REQUEST,
)
async def post_observations(request: Request) -> Response:
    """Queue observations from JSON, NDJSON, CSV, TSV, xlsx or Parquet.

    The format is detected from the content. 202 means that the observations are durably queued.
    """
    caller, context = require_scope(request, "ingest"), await get_context(request)
    has_query = request.scope["query_string"]
    options = IngestOptions(**request.query_params) if has_query else _DEFAULT_OPTIONS
    notes, config = Notes(), context.config
    await request.body()  # `now` is the time at which the whole body has arrived
    now = context.clock()

    def parse(body: bytes) -> Parsed:
        return ingest.read_body(decompress_body(request, body, config), options, notes, now, config)

    parsed = await parse_body(request, parse)
    has_own_worker = options.wait and getattr(request.app.state, "has_own_worker", False)
    result = await ingest.submit(context, caller, parsed, options, notes, now, has_own_worker)
    return _response(parsed, result, 200 if options.dry_run else 202)


def _response(parsed: Parsed, result: dict[str, Any], success_status: int) -> Response:
    """A request succeeds if it has an accepted observation, or nothing but missing values."""
    if len(parsed.batch) or (parsed.missing and not parsed.rejected):
        return Response(orjson.dumps(result), success_status, media_type="application/json")
    if not parsed.rejected:
        raise Refused("the body holds no observations")
    first = min(parsed.rejected)
    status = 403 if all(rejection.reason == "forbidden" for rejection in parsed.rejected) else 422
    detail = f"no row was accepted; row {first.row}: {first.detail}"
    return problem_response(status, detail, **result)
