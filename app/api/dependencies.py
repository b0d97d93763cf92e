"""FastAPI dependencies: the shared `Context`, and a `Caller` whose key has the required scope.

A route states the scope that it needs by the type of its `caller` parameter: `Reader`, `Operator`
or `Admin`. It must still check the unit, with `caller.require_access` or `caller.restrict_unit`.
"""

from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, Request

from app.services.access import Caller, Forbidden
from app.services.context import Context
from store.settings import api_keys


def require_scope(request: Request, scope: str) -> Caller:
    """The caller that `RequestGuard` identified. Raises `Forbidden` if its key lacks the scope."""
    caller: Caller = request.scope["caller"]
    if scope not in api_keys.GRANTED_SCOPES[caller.scope]:
        raise Forbidden(f"this route needs the scope {scope}, but the key has {caller.scope}")
    return caller


def _scope_dependency(scope: str) -> Callable[[Request], Awaitable[Caller]]:
    async def dependency(request: Request) -> Caller:
        return require_scope(request, scope)

    return dependency


Reader = Annotated[Caller, Depends(_scope_dependency("read"))]
Operator = Annotated[Caller, Depends(_scope_dependency("operate"))]
Admin = Annotated[Caller, Depends(_scope_dependency("admin"))]


async def get_context(request: Request) -> Context:
    return request.app.state.context


ContextDep = Annotated[Context, Depends(get_context)]
