"""Middleware that skips FastAPI's dispatch for writes, because it costs as much as parsing them.

`POST /v1/observations` reads its own query, so it is always called directly. The InfluxDB and
Prometheus routes have their query validated by FastAPI. A sender always uses the same query, so the
first request goes through FastAPI, and its route leaves a handler with the parameters bound. Later
requests to the same URL call that handler.
"""

from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api import problems
from app.api.routes.ingest import post_observations
from app.api.routes.write_protocols import HANDLER_SCOPE_KEY, BoundHandler
from store.bounded_cache import BoundedCache

MAX_CACHE_BYTES = 2**20


async def _call_handler(scope: Scope, receive: Receive, send: Send) -> None:
    response = await scope[HANDLER_SCOPE_KEY](Request(scope, receive))
    await response(scope, receive, send)


class IngestFastPath:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._call_handler = ExceptionMiddleware(_call_handler, problems.EXCEPTION_HANDLERS)
        self._handlers = BoundedCache[tuple[str, bytes], BoundHandler](MAX_CACHE_BYTES)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST":
            return await self._app(scope, receive, send)
        url = path, query = scope["path"], scope["query_string"]
        if handler := post_observations if path == "/v1/observations" else self._handlers.get(url):
            scope[HANDLER_SCOPE_KEY] = handler
            return await self._call_handler(scope, receive, send)
        await self._app(scope, receive, send)
        if HANDLER_SCOPE_KEY in scope:
            self._handlers.put(url, scope[HANDLER_SCOPE_KEY], 1000 + len(query))
