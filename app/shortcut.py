"""Taking observations straight to their route: FastAPI's dispatch costs as much as a small POST."""

from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from app import problems
from app.routes.ingest import post_observations


async def _ingest(scope: Scope, receive: Receive, send: Send) -> None:
    response = await post_observations(Request(scope, receive))
    await response(scope, receive, send)


class Shortcut:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._ingest = app, ExceptionMiddleware(_ingest, problems.HANDLERS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_ingest = scope.get("method") == "POST" and scope["path"] == "/v1/observations"
        await (self._ingest if is_ingest else self._app)(scope, receive, send)
