from pathlib import Path

import sqlalchemy as sa
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.fields import UnitQuery
from app.services import incidents, status
from app.services.alerts import alert_views
from store.alerts import alerts
from store.db import tables
from store.db.key_filters import within_unit
from workers.runtime.health_checks import find_problems

router = APIRouter(tags=["service"])

STATIC_DIR = Path(__file__).parents[2] / "static"
CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; "
    "form-action 'self'"
)
MAX_OVERVIEW_ALERTS = 50
_A = tables.alerts.c
_URGENCY = sa.case((_A.tone == "pleasure", 2), (_A.status == alerts.OPEN, 0), else_=1)


class _RevalidatedFiles(StaticFiles):
    def file_response(self, *arguments, **keywords) -> Response:  # type: ignore[no-untyped-def]
        response = super().file_response(*arguments, **keywords)
        response.headers["Cache-Control"] = (
            "no-cache"  # or an upgrade would mix old scripts and new
        )
        return response


def mount_static_files(app: FastAPI) -> None:
    app.mount("/static", _RevalidatedFiles(directory=STATIC_DIR))


@router.get("/", include_in_schema=False)
def page() -> Response:
    headers = {"Content-Security-Policy": CONTENT_SECURITY_POLICY, "Cache-Control": "no-cache"}
    return FileResponse(STATIC_DIR / "index.html", headers=headers)


@router.get("/docs", include_in_schema=False)
def docs(request: Request) -> Response:
    """With relative addresses, so that it works under a proxy's prefix."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title=request.app.title,
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="static/icon.svg",
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )


@router.get("/v1/overview")
def overview(
    request: Request, context: ContextDep, caller: Reader, unit: UnitQuery = ""
) -> Response:
    """What needs attention now: the dashboard's poll. It answers 304 while nothing changes."""
    unit = caller.restrict_unit(unit)
    query = tables.alerts.select().where(alerts.UNRESOLVED, within_unit(_A.series, unit))
    query = query.order_by(_URGENCY, _A.escalations.desc(), _A.detected_at.desc(), _A.id).limit(
        MAX_OVERVIEW_ALERTS
    )
    found = [
        each["detail"]
        for each in status.visible_problems(find_problems(context.services), caller.unit)
    ]
    with context.read() as connection:
        own, _ = context.unit_tree.describe(connection, unit)
        urgent = alert_views(context, connection, connection.execute(query).all())
        leading = incidents.most_urgent_incidents(context, connection, unit)
    sentences = [f"{text[0].upper()}{text[1:]}." for text in found]
    who = {"name": caller.name, "scope": caller.scope, "unit": caller.unit}
    return responses.json_with_etag(
        request, {"unit": own, **leading, "alerts": urgent, "troubles": sentences, "caller": who}
    )
