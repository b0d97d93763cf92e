from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import fields, pagination
from app.api.schemas.fields import EXAMPLE_UNIT, Cursor, Json, Limit, UnitQuery
from app.api.schemas.settings import SettingsPatch
from app.ingest.read_options import UnitPath
from app.services.context import Context
from app.services.settings import apply_overrides
from store.paths import natural_sort_key

router = APIRouter(tags=["units"])

UnitInPath = Annotated[
    UnitPath, Path(description="Empty for the root", **fields.parameter_example(EXAMPLE_UNIT))
]


def _describe(context: Context, path: str) -> Json:
    with context.read() as connection:
        own, _ = context.unit_tree.describe(connection, path)
        tree = context.settings(connection)
    return own | {"settings": tree.effective("unit", path), "own_settings": tree.own("unit", path)}


@router.get("/v1/units")
def list_units(
    request: Request,
    context: ContextDep,
    caller: Reader,
    unit: UnitQuery = "",
    limit: Limit = 1000,
    cursor: Cursor = None,
) -> Response:
    """The units directly below one, each with the state of its worst series."""
    after = pagination.decode_cursor(cursor, str)[0] if cursor else ""
    with context.read() as connection:
        _, below = context.unit_tree.describe(connection, caller.restrict_unit(unit))
    rest = [
        item
        for item in below
        if not after or natural_sort_key(item["path"]) > natural_sort_key(after)
    ]
    return responses.json_with_etag(
        request, pagination.build_page(rest, limit, list, lambda item: (item["path"],))
    )


@router.get("/v1/units/{path:path}")
def get_unit(request: Request, context: ContextDep, caller: Reader, path: UnitInPath) -> Response:
    """One unit, with its settings as inherited and as chosen."""
    return responses.json_with_etag(request, _describe(context, caller.require_access(path)))


@router.patch("/v1/units/{path:path}")
def change_unit(
    context: ContextDep, caller: Operator, path: UnitInPath, changes: SettingsPatch
) -> Json:
    """Choose settings for every series and unit within, except those that choose their own."""
    with context.write() as connection:
        apply_overrides(connection, caller, "unit", path, changes)
    return _describe(context, path)
