"""The two web pages, the dashboard and /docs, and the route that the dashboard polls."""

from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.fields import UnitQuery
from app.api.schemas.overview import Overview
from app.services.overview import build_overview

router = APIRouter(tags=["service"])

STATIC_DIR = Path(__file__).parents[2] / "static"
CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; "
    "form-action 'self'"
)


class _RevalidatedFiles(StaticFiles):
    """Browsers must revalidate these files, or an upgrade could mix old and new scripts."""

    def file_response(self, *arguments: Any, **keywords: Any) -> Response:
        response = super().file_response(*arguments, **keywords)
        response.headers["Cache-Control"] = "no-cache"
        return response


def mount_static_files(app: FastAPI) -> None:
    app.mount("/static", _RevalidatedFiles(directory=STATIC_DIR))


@router.get("/", include_in_schema=False)
def page() -> Response:
    headers = {"Content-Security-Policy": CONTENT_SECURITY_POLICY, "Cache-Control": "no-cache"}
    return FileResponse(STATIC_DIR / "index.html", headers=headers)


@router.get("/docs", include_in_schema=False)
def docs(request: Request) -> Response:
    """Swagger UI. Its URLs are relative, so that it works under a reverse proxy's path prefix."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title=request.app.title,
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="static/icon.svg",
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )


@router.get("/v1/overview", response_model=Overview)
def overview(
    request: Request, context: ContextDep, caller: Reader, unit: UnitQuery = ""
) -> Response:
    """Get what needs attention now. The dashboard polls this, and gets 304 if nothing changed."""
    body = build_overview(context, caller, caller.restrict_unit(unit))
    return responses.json_with_etag(request, body)
