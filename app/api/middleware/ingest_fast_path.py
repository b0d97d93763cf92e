"""Taking observations straight to their route: FastAPI's dispatch costs as much as reading them.

The other protocols' routes have their query checked by FastAPI. A sender always gives the same
one, so the route leaves what it made of it, and the next such request goes straight there.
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
        self._app, self._call_handler = (
            app,
            ExceptionMiddleware(_call_handler, problems.EXCEPTION_HANDLERS),
        )
        self._handlers: BoundedCache[tuple[str, bytes], BoundHandler] = BoundedCache(
            MAX_CACHE_BYTES
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST":
            return await self._app(scope, receive, send)
        asked = path, query = scope["path"], scope["query_string"]
        if way := post_observations if path == "/v1/observations" else self._handlers.get(asked):
            scope[HANDLER_SCOPE_KEY] = way
            return await self._call_handler(scope, receive, send)
        await self._app(scope, receive, send)
        if HANDLER_SCOPE_KEY in scope:
            self._handlers.put(asked, scope[HANDLER_SCOPE_KEY], 1000 + len(query))
