"""Find the rows in a JSON document, whatever wraps them and however they are laid out.

A document may hold several groups of rows, such as one for each series of a Prometheus query. Each
`_from_...` function recognises one layout, and returns its rows as objects, or None.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from app.ingest.field_names import SERIES_NAMES, TIME_NAMES, normalize
from app.ingest.json import wide_objects
from app.ingest.key_template import KeyTemplate
from app.ingest.times import timestamps

Json = dict[str, Any]
_MAX_DEPTH = 8
_ROW_LIST_NAMES = ("observations", "items", "data")  # always lists of rows, even without times
_TOP_LEVEL_PATHS = [(), *((name,) for name in _ROW_LIST_NAMES)]
_GENERIC_LIST_NAMES = (
    *_ROW_LIST_NAMES,
    "value",
    "values",
    "datapoints",
    "points",
    "results",
    "rows",
    "Items",
)
_MIN_TIME_KEYS, _RECENT_EPOCH = 20, re.compile(r"[12]\d{9}(?:\d{3}){0,3}")
_TAG_TEMPLATE = KeyTemplate("", "{name}/{tags}", ("name",))


class LabelledRow(NamedTuple):
    """A row, with the name that the surrounding document gives to its series."""

    label: str
    row: Any


class _RowGroup(NamedTuple):
    rows: list[Any]
    name: str
    tags: dict[str, str]
    path: tuple[str, ...]  # the names of the members that lead to it from the document's root


def _is_time(value: Any) -> bool:
    if isinstance(value, str):
        number = timestamps.as_number(value)
        return timestamps.looks_like_date(value) if number is None else number >= 10**8
    return type(value) in (int, float) and value >= 10**8


def _first_item(member: Any) -> Any:
    return member[0] if isinstance(member, list) and member else None


def _from_pairs(member: Any) -> list[Any] | None:
    """[[time, value], ...] or [[value, time], ...]"""
    if not isinstance(first := _first_item(member), list) or len(first) != 2:
        return None
    if not any(map(_is_time, first)):
        return None
    names = ("time", "value") if _is_time(first[0]) else ("value", "time")
    return [
        dict(zip(names, pair, strict=False)) if isinstance(pair, list) else pair for pair in member
    ]


def _from_named_columns(node: Json) -> list[Any] | None:
    """{"columns": [...], "data": [[...], ...]}, perhaps with an index of times."""
    names = node.get("columns")
    rows = next((node[n] for n in ("data", "values", "rows") if _first_item(node.get(n))), None)
    if not isinstance(names, list) or not isinstance(_first_item(rows), list):
        return None
    found = [
        dict(zip(map(str, names), row, strict=False)) if isinstance(row, list) else {}
        for row in rows or ()
    ]
    if _is_time(_first_item(index := node.get("index", []))):
        return [{"time": time, **row} for time, row in zip(index, found, strict=False)]
    return found


def _from_parallel_arrays(node: Json) -> list[Any] | None:
    """{"time": [...], "flow": [...]}"""
    for name, times in node.items():
        if _is_time(_first_item(times)) and normalize(name).removesuffix("s") in (
            "t",
            *TIME_NAMES,
        ):
            columns = {
                "value" if other == "values" else other: member
                for other, member in node.items()
                if isinstance(member, list) and len(member) == len(times) and other != name
            }
            rows = zip(times, *columns.values(), strict=True)
            return [dict(zip(("time", *columns), row, strict=True)) for row in rows]
    return None


def _from_time_keys(node: Json) -> list[Any] | None:
    """{"2025-03-04": 1.5} or {"2025-03-04": {"flow": 1.5}}"""
    if not node or not all(map(_is_time, (next(iter(node)), next(reversed(node))))):
        return None
    first = next(iter(node))
    if len(node) < _MIN_TIME_KEYS and first.isdigit() and not _RECENT_EPOCH.fullmatch(first):
        return None  # the keys are more likely serial numbers of devices
    return [
        {"time": time, **(member if isinstance(member, dict) else {"value": member})}
        for time, member in node.items()
    ]


def _from_column_objects(node: Json) -> list[Any] | None:
    """{"flow": {"0": 1.5}}, where the inner names are row numbers or times."""
    if not node or not all(isinstance(member, dict) and member for member in node.values()):
        return None
    is_timed = all(map(_from_time_keys, node.values()))
    is_numbered = any(normalize(name) in TIME_NAMES for name in node)
    if not (is_timed or is_numbered):
        return None
    rows: dict[str, Json] = defaultdict(dict)
    for name, member in node.items():
        for index, cell in member.items():
            rows[index][name] = cell
    if is_timed:
        return [{"time": time, **row} for time, row in rows.items()]
    return list(rows.values()) if all(map(str.isdigit, rows)) else None


def _row_lists(node: Json, depth: int) -> dict[str, list[Any]]:
    """Return the members that are lists of rows: pairs, or objects that each have a time."""
    found = {}
    for name, member in node.items():
        if rows := _from_pairs([member] if name == "value" else member):
            found[name] = rows
        elif isinstance(first := _first_item(member), dict) and not _contains_groups(first, depth):
            if name in _ROW_LIST_NAMES and (time := wide_objects.time_field(node)):
                found[name] = [_with_time(row, node[time]) for row in member]
            elif name in _ROW_LIST_NAMES or wide_objects.time_field(first):
                found[name] = member
    return next(({name: found[name]} for name in _ROW_LIST_NAMES if name in found), found)


def _is_device_message(node: Json, groups: list[_RowGroup]) -> bool:
    """Whether the object is itself a row with a few timed details, and not a wrapper of rows."""

    def has_numbers(member: Any, depth: int = 0) -> bool:
        children = member.values() if isinstance(member, dict) and depth < _MAX_DEPTH else ()
        return any(type(each) in (int, float) or has_numbers(each, depth + 1) for each in children)

    is_small = all(
        len(group.rows) <= wide_objects.MAX_LIST_LENGTH and group.path[:1] not in _TOP_LEVEL_PATHS
        for group in groups
    )
    is_timed = is_small and wide_objects.time_field(node) is not None
    return is_timed and any(type(each) is float or has_numbers(each) for each in node.values())


def _with_time(row: Any, time: Any) -> Any:
    return (
        {**row, "time": time} if isinstance(row, dict) and not wide_objects.time_field(row) else row
    )


def _contains_groups(node: Json, depth: int) -> bool:
    if not any(isinstance(member, dict | list) for member in node.values()):
        return False
    groups = list(_find_groups(node, (), depth + 2))
    return bool(groups) and not _is_device_message(node, groups)


_LAYOUTS: list[Callable[[Json], list[Any] | None]] = [
    _from_named_columns, _from_parallel_arrays, _from_time_keys, _from_column_objects
]  # fmt: skip


def _name_and_tags(node: Json) -> tuple[str, dict[str, str]]:
    tags = {
        name: str(value)
        for member in ("metric", "tags", "labels")
        if isinstance(node.get(member), dict)
        for name, value in node[member].items()
    }
    names = [
        value
        for name, value in node.items()
        if isinstance(value, str) and (name == "target" or wide_objects.is_label(name))
    ]
    return tags.pop("__name__", "") or "/".join(names), tags


def _find_groups(node: Any, path: tuple[str, ...], depth: int) -> Iterator[_RowGroup]:
    if depth > _MAX_DEPTH:
        return
    if isinstance(node, list):
        for member in node if isinstance(_first_item(node), dict) else ():
            yield from _find_groups(member, path, depth + 1)
    elif isinstance(node, dict):
        if rows := next(filter(None, (layout(node) for layout in _LAYOUTS)), None):
            yield _RowGroup(rows, *_name_and_tags(node), path)
            return
        row_lists = _row_lists(node, depth)
        for name, rows in row_lists.items():
            label, tags = _name_and_tags(node)
            is_named_by_member = (
                isinstance(rows[0], dict) and "value" in rows[0] and name not in _GENERIC_LIST_NAMES
            )
            yield _RowGroup(
                rows,
                label or name * (is_named_by_member and len(row_lists) == 1),
                tags,
                (*path, name),
            )
        for name, member in () if row_lists else node.items():
            if isinstance(member, dict | list):
                yield from _find_groups(member, (*path, name), depth + 1)


def _label_rows(groups: list[_RowGroup], is_whole_document: bool) -> list[Any]:
    """Join the groups' rows, labelled with whatever distinguishes each group from the others."""
    shared = (
        set.intersection(*(set(group.tags.items()) for group in groups))
        if is_whole_document
        else set()
    )
    has_several_paths = len({group.path for group in groups}) > 1
    found: list[Any] = []
    for group in groups:
        tags = dict(group.tags.items() - (shared if group.name or len(groups) > 1 else set()))
        tag_text = _TAG_TEMPLATE.key({"name": "x"}, tags)[2:]
        label = "/".join(
            filter(None, ("".join(group.path[-1:]) * has_several_paths, group.name, tag_text))
        )
        is_named = isinstance(group.rows[0], dict) and "series" in group.rows[0]
        found += (
            group.rows if is_named or not label else [LabelledRow(label, row) for row in group.rows]
        )
    return found


def extract_rows(document: Any, is_whole_document: bool = True) -> list[Any]:
    """Return the document's rows.

    `is_whole_document` is false for a line of NDJSON. Then tags that all its groups share are kept,
    because they may distinguish it from other lines.
    """
    if isinstance(document, list):
        first = _first_item(document)
        if isinstance(_first_item(first), dict):  # a list for each series
            return [
                row
                for member in document
                for row in (member if isinstance(member, list) else [member])
            ]
        if not (isinstance(first, dict) and "series" not in first and _contains_groups(first, 0)):
            return _from_pairs(document) or document
    elif not isinstance(document, dict) or ("value" in document and "metric" not in document):
        return [document]
    elif not any(isinstance(member, dict | list) for member in document.values()):
        return (next(iter(document), "")[:1].isdigit() and _from_time_keys(document)) or [document]
    groups = list(_find_groups(document, (), 0))
    if groups and not (isinstance(document, dict) and _is_device_message(document, groups)):
        return _label_rows(groups, is_whole_document)
    if isinstance(document, dict) and not any(normalize(n) in SERIES_NAMES for n in document):
        for name in _ROW_LIST_NAMES:
            if isinstance(document.get(name), list) and wide_objects.time_field(document) is None:
                return document[name]
    return document if isinstance(document, list) else [document]
