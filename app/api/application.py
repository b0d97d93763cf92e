"""The HTTP application."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version
from typing import Any

import redis
from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app.api import problems
from app.api.middleware.ingest_fast_path import IngestFastPath
from app.api.middleware.request_guard import PROTECTED_PREFIXES, RequestGuard
from app.api.routes import (
    alarm_metrics,
    alerts,
    backtests,
    configuration,
    dashboard,
    deliveries,
    equation_searches,
    forecasts,
    health,
    incidents,
    indices,
    ingest,
    joints,
    not_a_fault,
    observations,
    quantification,
    series,
    silences,
    suppressed_changes,
    units,
    webhooks,
    write_protocols,
)
from app.services.access import ApiKeyCache
from app.services.context import Context
from store.services import Services

log = logging.getLogger(__name__)

DESCRIPTION = (
    "Post observations; get an alert when a series does what its own record says it should not. "
    "The examples run as they stand, from the top down, but for ids, which come from the lists."
)
# In the order of /docs, whose examples build on each other.
ROUTE_MODULES = (
    ingest,
    observations,
    series,
    units,
    incidents,
    alerts,
    not_a_fault,
    suppressed_changes,
    alarm_metrics,
    webhooks,
    deliveries,
    silences,
    joints,
    backtests,
    indices,
    forecasts,
    quantification,
    equation_searches,
    write_protocols,
    configuration,
    health,
    dashboard,
)


async def _record_listening_forever(app: FastAPI, services: Services) -> None:
    while True:
        with suppress(redis.RedisError):
            await asyncio.to_thread(services.queue.record_listening, services.clock())
            app.state.series_count = await asyncio.to_thread(services.queue.series_count)
        await asyncio.sleep(1)


def create_app(services: Services, may_be_open: bool) -> FastAPI:
    """`may_be_open` says whether to let anyone in while there are no API keys."""
    context = Context(services)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.series_count = 0
        announcing = asyncio.create_task(_record_listening_forever(app, services))
        yield
        announcing.cancel()
        context.process_pool.close()
        context.fast_parsers.close()

    content = {"application/problem+json": {"schema": problems.Problem.model_json_schema()}}
    app: FastAPI = FastAPIOffline(
        title="Algedonic",
        version=version("algedonic"),
        description=DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        docs_url=None,
        servers=[{"url": "."}],  # beside this document, under whatever prefix that is
        responses={"4XX": {"description": "A problem document", "content": content}},
    )
    app.state.context = context
    problems.install_handlers(app)
    app.add_middleware(IngestFastPath)  # added first, so it is behind the gate
    app.add_middleware(
        RequestGuard,
        keyring=ApiKeyCache(services.database),
        config=services.config,
        may_be_open=may_be_open,
    )
    for resource in ROUTE_MODULES:
        app.include_router(resource.router)
    dashboard.mount_static_files(app)
    generate = app.openapi
    app.openapi = lambda: _add_security_scheme(generate())  # type: ignore[method-assign]
    return app


def _add_security_scheme(document: dict[str, Any]) -> dict[str, Any]:
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for operation in operations.values() if path.startswith(PROTECTED_PREFIXES) else ():
            operation["security"] = [{"key": []}, {}]
    return document
