"""Errors as RFC 9457 problem documents."""

import json
import logging
from http import HTTPStatus
from typing import Any

import redis
import sqlalchemy as sa
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.explain import explain
from models.errors import Unsuitable
from store.errors import Refused
from workers.logs import brief

log = logging.getLogger(__name__)

RETRY_AFTER = "2"


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, **more: Any) -> Response:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": RETRY_AFTER}}.get(status)
    content = json.dumps(body | {"detail": detail} | more)
    return Response(content, status, headers, "application/problem+json")


async def _answer(request: Request, error: Exception) -> Response:
    if isinstance(error, Refused):
        return problem(error.status, str(error))
    if isinstance(error, Unsuitable):
        return problem(422, str(error))
    if isinstance(error, RequestValidationError | ValidationError):
        return problem(422, explain(error.errors()))
    if isinstance(error, HTTPException):
        if isinstance(error.__cause__, Refused):  # raised while FastAPI was reading the body
            return await _answer(request, error.__cause__)
        hint = "; /docs lists the routes" if error.status_code in (404, 405) else ""
        response = problem(error.status_code, f"{error.detail}{hint}")
        response.headers.update(error.headers or {})
        return response
    if isinstance(error, ClientDisconnect):
        return problem(400, "the connection closed before the body had arrived")
    part = "queue" if isinstance(error, redis.RedisError) else "database"
    log.warning("the %s is unavailable: %s", part, brief(error))
    return problem(503, f"the {part} is unavailable; send this again soon")


async def _crash(request: Request, error: Exception) -> Response:
    return problem(500, "this is a fault in Algedonic; its log has the details")


_MENDABLE = (Refused, Unsuitable, RequestValidationError, ValidationError, HTTPException)
_OUTAGES = (redis.RedisError, sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)
HANDLERS = dict.fromkeys((*_MENDABLE, *_OUTAGES, sa.exc.InternalError, ClientDisconnect), _answer)


def install(app: FastAPI) -> None:
    for kind, handler in HANDLERS.items():
        app.add_exception_handler(kind, handler)
    app.add_exception_handler(Exception, _crash)
