import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from app.api.dependencies import ContextDep, require_scope
from app.api.problems import problem_response
from app.api.request_body import decompress_body, parse_body
from app.api.routes import influx_probes
from app.api.schemas.fields import parameter_example
from app.ingest.compression import UnsupportedEncoding
from app.ingest.parsed import Parsed
from app.ingest.prometheus import remote_write
from app.ingest.prometheus.counter_classifier import CounterClassifier
from app.ingest.read_options import UnitPath
from app.services.access import Forbidden
from app.services.context import Context
from store.errors import Refused

router = APIRouter(tags=["protocols"])
router.include_router(influx_probes.router)
log = logging.getLogger(__name__)

HANDLER_SCOPE_KEY = "algedonic.way"
BoundHandler = Callable[[Request], Awaitable[Response]]
UnitPrefix = Annotated[UnitPath, Query(description="Put every series under this unit")]
_LINE_PROTOCOL_BODY = {
    "text/plain": {"schema": {"type": "string"}, "example": "kiln,line=1 temperature=850.5"}
}
_REMOTE_WRITE_BODY = {
    "application/octet-stream": {"schema": {"type": "string", "format": "binary"}}
}


async def _run_and_remember(request: Request, way: BoundHandler) -> Response:
    """Go this way, and leave it for `app.api.middleware.ingest_fast_path`."""
    request.scope[HANDLER_SCOPE_KEY] = way
    return await way(request)


def _put_under(unit: str, found: Parsed, counters: set[str]) -> set[str]:
    if unit:
        found.batch.keys = found.batch.keys.with_prefix(unit)
    found.reject_series(found.batch.keys.problems, "series")
    return {f"{unit}/{key}" for key in counters} if unit else counters


def _response(found: Parsed) -> Response:
    """A sender resends or drops the whole batch on an error, so partial success is success."""
    if not found.rejected:
        return Response(status_code=204)
    detail = f"{len(found.rejected)} rejected; the first is {min(found.rejected).detail}"
    if not len(found.batch):
        # On 400 a sender discards its batch, though with the right key it would be taken.
        if outside := [each for each in found.rejected if each.reason == "forbidden"]:
            raise Forbidden(f"{len(outside)} rejected; the first is {min(outside).detail}")
        return problem_response(400, detail, code="invalid", message=detail, error=detail)
    log.warning("%s", detail)
    return Response(status_code=204, headers={"Algedonic-Rejected": str(len(found.rejected))})


@router.post(
    "/api/v2/write",
    status_code=204,
    openapi_extra={"requestBody": {"content": _LINE_PROTOCOL_BODY}},
)
async def write_influx(
    request: Request,
    context: ContextDep,
    bucket: Annotated[str, Query(max_length=200, **parameter_example("plant"))] = "",
    precision: Literal["ns", "us", "ms", "s"] = "ns",
    unit: UnitPrefix = "",
    notify: bool = True,
) -> Response:
    """InfluxDB line protocol, as Telegraf's `influxdb_v2` output sends it."""
    return await _run_and_remember(
        request, partial(_write_lines, context, bucket, precision, unit, notify)
    )


@router.post(
    "/write", status_code=204, openapi_extra={"requestBody": {"content": _LINE_PROTOCOL_BODY}}
)
async def write_influx_1(
    request: Request,
    context: ContextDep,
    db: Annotated[str, Query(max_length=200, **parameter_example("plant"))] = "",
    precision: Literal["", "n", "ns", "u", "us", "ms", "s", "m", "h"] = "ns",
    unit: UnitPrefix = "",
    notify: bool = True,
) -> Response:
    """The same for clients of InfluxDB 1. The database is the bucket, and the key the password."""
    return await _run_and_remember(
        request, partial(_write_lines, context, db, precision or "ns", unit, notify)
    )


async def _write_lines(
    context: Context, bucket: str, precision: str, unit: str, notify: bool, request: Request
) -> Response:
    caller, config = require_scope(request, "ingest"), context.config
    await request.body()
    now = context.clock()

    def parse(body: bytes) -> tuple[Parsed, set[str]]:
        text = decompress_body(request, body, config)
        return context.fast_parsers.parse_line_protocol(
            text, bucket, precision, now, config.max_rows
        )

    found, counters = await parse_body(request, parse)
    counters = _put_under(unit, found, counters)
    await context.intake.accept(found, caller, "influx", now, notify, counters)
    return _response(found)


@router.post(
    "/api/v1/write", status_code=204, openapi_extra={"requestBody": {"content": _REMOTE_WRITE_BODY}}
)
async def write_prometheus(
    request: Request, context: ContextDep, unit: UnitPrefix = "", notify: bool = True
) -> Response:
    """Prometheus remote write 1.0. An empty body is an empty request."""
    return await _run_and_remember(request, partial(_write_samples, context, unit, notify))


async def _write_samples(context: Context, unit: str, notify: bool, request: Request) -> Response:
    caller, config = require_scope(request, "ingest"), context.config
    if "write.v2" in request.headers.get("content-type", ""):
        raise UnsupportedEncoding("remote write 2.0 is not supported; use prometheus.WriteRequest")

    def parse(body: bytes) -> remote_write.DecodedWrite:
        return context.fast_parsers.decode_remote_write(
            body or b"\x00", config.max_body_bytes, config.max_rows
        )

    try:
        size = remote_write.decompressed_size(await request.body() or b"\x00")
        found, names, declared, ends = await parse_body(request, parse, size)
    except Refused as error:
        return problem_response(400 if error.status == 422 else error.status, str(error))
    _put_under(unit, found, set())
    if ends and unit:
        ends.keys = ends.keys.with_prefix(unit)
    own = {f"{unit}/{key}": name for key, name in names.items()} if unit else names
    own = {key: name for key, name in own.items() if caller.can_access(key)} if caller.unit else own
    state, source = request.app.state, f"{caller.unit}\n{unit}"
    judge = state.counters = getattr(state, "counters", None) or CounterClassifier(context.services)
    counters, left = (set[str](), own) if declared else judge.classify_from_cache(source, own)
    if left or declared:
        counters |= await asyncio.to_thread(judge.classify, source, found.batch, left, declared)
    await context.intake.accept(
        found, caller, "prometheus", context.clock(), notify, counters, ends
    )
    return _response(found)
