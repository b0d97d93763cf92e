"""Keyset pagination for lists that show the newest row first."""

from typing import Any, TypeAlias, TypeVar

import sqlalchemy as sa

Position: TypeAlias = tuple[int, str]
"""The time and the id of the last row of the previous page."""

SelectT = TypeVar("SelectT", bound="sa.Select[*tuple[Any, ...]]")


def newest_first(
    query: SelectT, time: sa.ColumnElement[int], id_: sa.ColumnElement[str], after: Position | None
) -> SelectT:
    """Sort by time and id, both descending, and keep only the rows that come after `after`."""
    if after is not None:
        last_time, last_id = after
        query = query.where(time <= last_time, sa.or_(time < last_time, id_ < last_id))
    return query.order_by(time.desc(), id_.desc())
