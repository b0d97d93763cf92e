import hashlib
from collections.abc import Iterable

import orjson
from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from app.api.csv_export import as_csv
from app.api.schemas.fields import Json


def json_with_etag(request: Request, body: Json) -> Response:
    """JSON with an ETag, or 304 if the caller already has it."""
    content = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    tag = f'"{hashlib.sha1(content, usedforsecurity=False).hexdigest()[:20]}"'
    headers = {"ETag": tag, "Cache-Control": "private, no-cache"}
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type="application/json")


def csv_download(name: str, columns: list[str], pages: Iterable[list[Json]]) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(as_csv(columns, pages), headers=headers, media_type="text/csv")
