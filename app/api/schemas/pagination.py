import base64
import binascii
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import orjson
import sqlalchemy as sa

from app.api.schemas.fields import Json
from store.errors import Refused

T = TypeVar("T")


def encode_cursor(*parts: int | str) -> str:
    return base64.urlsafe_b64encode(orjson.dumps(parts)).decode().rstrip("=")


def decode_cursor(cursor: str, *kinds: type) -> list[Any]:
    try:
        parts = orjson.loads(base64.urlsafe_b64decode(cursor + "=="))
        is_whole = [type(part) for part in parts] == list(kinds)
        if is_whole and all(
            abs(p) < 2**62 if isinstance(p, int) else "\x00" not in p for p in parts
        ):
            return list(parts)
    except (binascii.Error, ValueError, TypeError):
        pass
    raise Refused("cursor: is not the `next` of a page of this list")


def latest_first(query: Any, time: sa.Column[int], id_: sa.Column[str], cursor: str | None) -> Any:
    """Order a list by time and id, and go on from a cursor that holds the two."""
    if cursor:
        at, last = decode_cursor(cursor, int, str)
        query = query.where(time <= at, sa.or_(time < at, id_ < last))
    return query.order_by(time.desc(), id_.desc())


def build_page(
    rows: Sequence[T],
    limit: int,
    view: Callable[[Sequence[T]], list[Json]],
    place: Callable[[T], tuple[Any, ...]],
) -> Json:
    """`rows` were fetched with one to spare, which shows whether there is a next page."""
    more = len(rows) > limit
    return {
        "items": view(rows[:limit]),
        "next": encode_cursor(*place(rows[limit - 1])) if more else None,
    }


def single_page(items: list[Json]) -> Json:
    return {"items": items, "next": None}
