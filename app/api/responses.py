"""Building HTTP responses.

A JSON route declares its response with `response_model=` and returns one of the responses built
here:

    @router.post("/v1/things", status_code=201, response_model=ThingView)
    def create_thing(...) -> Response:
        return responses.json_response(things.create(...), 201)

FastAPI then shows the model in /openapi.json, but does not validate or convert the body. That
would be slow for large bodies, and would silently drop undeclared fields. Instead, mypy checks the
code that builds the body, and the tests check the responses against /openapi.json.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import orjson
import pydantic_core
from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from app.api.csv_export import as_csv

ALSO_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}
"""The `responses=` of a route that can return `csv_download` instead of JSON."""


def json_response(
    body: Mapping[str, object], status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """JSON, with null for NaN and infinity. The route's `status_code` does not apply to it."""
    content = pydantic_core.to_json(body, inf_nan_mode="null")
    return Response(content, status, headers, "application/json")


def json_with_etag(request: Request, body: Mapping[str, object]) -> Response:
    """JSON with an ETag, or 304 if the client already has it. `body` may hold NumPy arrays."""
    content = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    etag = f'"{hashlib.sha1(content, usedforsecurity=False).hexdigest()[:20]}"'
    headers = {"ETag": etag, "Cache-Control": "private, no-cache"}
    if etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type="application/json")


def csv_download(name: str, columns: list[str], pages: Iterable[list[Any]]) -> Response:
    """Stream `name`.csv. Each page is a list of records that have the columns as keys."""
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(as_csv(columns, pages), headers=headers, media_type="text/csv")
