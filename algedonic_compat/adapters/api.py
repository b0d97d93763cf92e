"""Parts of the HTTP layer that earlier releases had."""

from operator import attrgetter
from typing import Any, TypeAlias

from app.api.schemas.pagination import decode_position
from store.db.paging import newest_first

Json: TypeAlias = dict[str, Any]

influx_keys = property(attrgetter("fast_parsers.influx_keys"))
prometheus_keys = property(attrgetter("fast_parsers.prometheus_keys"))


def latest_first(query: Any, time: Any, id_: Any, cursor: str | None) -> Any:
    return newest_first(query, time, id_, decode_position(cursor))
