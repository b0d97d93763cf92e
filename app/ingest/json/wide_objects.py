"""JSON objects with a field for each series, as devices and data frames send them."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from app.ingest import field_names, numbers
from app.ingest.field_names import normalize as _plain
from app.ingest.parsed import InvalidValue, Notes, quoted
from app.ingest.read_options import ReadOptions, option_hint
from app.ingest.times import timestamps
from store.paths import MAX_KEY_DEPTH

Json = dict[str, Any]
MAX_LIST_LENGTH = 16  # phases or channels; a longer one is a waveform, and no set of series
_MIN_EPOCH = 1e8  # a smaller time counts from the device's start
_OWN_VALUE_NAMES = ("value", "val", "reading", "wert", "valor", "valeur")
_VALIDITY_NAMES = ("valid", "isvalid", "good")
_ROW_COUNTER_NAMES = ("index", "seq", "sequence", "unnamed0")

normalize_cached = lru_cache(maxsize=4096)(_plain)


class Field(NamedTuple):
    path: tuple[str, ...]  # empty for the object's own value
    time: Any
    value: float


def is_label(name: str) -> bool:
    return (
        normalize_cached(name) in field_names.SERIES_NAMES
        or normalize_cached(name) in field_names.DEVICE_NAMES
    )


@lru_cache(maxsize=4096)
def _is_metadata(name: str) -> bool:
    words = field_names.split_words(name)
    is_gas = words == ["no"]
    is_level = words[-1:] in (["site"], ["station"], ["channel"]) and len(words) > 1
    return normalize_cached(name) in _ROW_COUNTER_NAMES or (
        field_names.is_identifier(name) and not (is_gas or is_level)
    )


def _is_epoch(given: Any) -> bool:
    return type(given) in (int, float) and given >= _MIN_EPOCH


def time_field(row: Json) -> str | None:
    """The field that says when, by its name."""
    if "time" in row and not isinstance(row["time"], dict | list):
        return "time"
    named = [
        name
        for name, given in row.items()
        if (normalize_cached(name) in field_names.TIME_NAMES and not isinstance(given, dict | list))
        or (name in ("t", "dt", "index") and _is_epoch(given))
    ]
    return min(
        named, key=lambda name: normalize_cached(name) in ("date", "datum", "fecha"), default=None
    )


def parse_value(given: Any, decimal: str | None) -> float:
    """NaN for a missing value."""
    if given is None:
        return math.nan
    if isinstance(given, str):
        shown = numbers.decimal_style(given)
        if shown == numbers.AMBIGUOUS and "," in given and not decimal:
            raise InvalidValue(
                f"value: {quoted(given)} is ambiguous; set {option_hint('decimal', 'point', 'comma')}"
            )
        try:
            return numbers.parse(
                given, decimal or (numbers.COMMA if shown == numbers.COMMA else numbers.POINT)
            )
        except InvalidValue as error:
            raise InvalidValue(f"value: {error}") from None
    if isinstance(given, int | float):
        return float(given) if abs(given) < 1e300 else given if given != given else math.inf
    raise InvalidValue(f"value: is {quoted(given)}; give a number, or null for a missing one")


def _is_date(given: Any) -> bool:
    return isinstance(given, str) and timestamps.looks_like_date(given)


def _unnamed_time(rows: list[Json]) -> str | None:
    """The field whose dates change from row to row."""
    for name, given in rows[0].items():
        is_first_number = _is_epoch(given) and given >= 1e9 and name == next(iter(rows[0]))
        is_time = _is_date(given) or (_is_epoch(given) and field_names.mentions_time(name))
        if (is_time or (is_first_number and given >= 1e12)) and rows[-1].get(name) != given:
            return name
    return None


class Flattener:
    """`sample` is a batch's first rows, which may show a time or a label that has no known name."""

    def __init__(self, options: ReadOptions, notes: Notes, sample: list[Any]) -> None:
        self._options, self._notes = options, notes
        rows = [row for row in sample[:1000] if isinstance(row, dict)]
        self._time_field, self._is_batch = options.time_column, len(rows) > 1
        if self._time_field is None and len(rows) > 1 and time_field(rows[0]) is None:
            self._time_field = _unnamed_time(rows)
        chosen = options.series_column
        self._chosen_labels = None if chosen is None else list(filter(None, chosen.split(",")))
        self._inferred_labels = self._infer_labels(rows) if chosen is None and len(rows) > 1 else []

    def _infer_labels(self, rows: list[Json]) -> list[str]:
        """Those whose text tells apart rows of one time."""
        if not (when := self._time_field or time_field(rows[0])):
            return []

        def distinct(names: list[str]) -> int:
            return len({(*(repr(row.get(n)) for n in names), *row) for row in rows})

        used, found = [when, "date", *filter(is_label, rows[0])], list[str]()
        for name, given in list(rows[0].items())[:50]:
            is_text = isinstance(given, str) and numbers.decimal_style(given) is None
            if name not in used and (is_text or _is_metadata(name)):
                repeats = len({repr(row.get(name)) for row in rows}) < len(rows) or len(rows) < 10
                if repeats and distinct([*used, *found, name]) >= 1.25 * distinct(used + found):
                    found.append(name)
        if found:
            mend = option_hint("series_column", "NAME")
            self._notes.add(
                f"rows were split into series by {quoted(', '.join(found))}; see {mend}"
            )
        return found

    def _own_time(self, row: Json, is_top: bool) -> tuple[Any, list[str]]:
        """The object's own time, if it has one, and the fields that hold it."""
        name = self._time_field if is_top and self._time_field is not None else time_field(row)
        if not name:
            return None, []
        if (given := row.get(name)) is None and (name not in row or self._is_batch):
            raise InvalidValue(f"time: the field {quoted(name)} is missing")
        if isinstance(given, str) and timestamps.is_clock(given):
            for other, date in row.items():
                if _is_date(date):
                    return f"{timestamps.MIDNIGHT.sub('', date)} {given}", [name, other]
        is_small = type(given) in (int, float) and not _is_epoch(given)
        if is_small and not self._options.time_unit:
            if timestamps.is_compact_date(str(given)):
                return str(given), [name]
            self._notes.add(f"the field {quoted(name)} holds no date, and was ignored")
            return None, [name]
        return given, [name]

    def _label_fields(self, row: Json, is_top: bool) -> list[str]:
        if is_top and self._chosen_labels is not None:
            if absent := [name for name in self._chosen_labels if row.get(name) is None]:
                raise InvalidValue(f"series: the field {quoted(absent[0])} is missing")
            return self._chosen_labels
        return [
            name
            for name, given in row.items()
            if (is_top and name in self._inferred_labels and given is not None)
            or (is_label(name) and isinstance(given, str) and self._is_text(name, given))
            or (is_label(name) and type(given) is int and normalize_cached(name).endswith("id"))
        ]

    @staticmethod
    def _is_text(name: str, given: str) -> bool:
        """A `signal` or a `measurement` may be a number written as a string."""
        return bool(given) and (
            normalize_cached(name).endswith("id") or numbers.decimal_style(given) is None
        )

    def flatten(self, row: Json) -> tuple[list[str], list[Field]]:
        """The labels that say whose the object is, and its numbers."""
        names = self._label_fields(row, True)
        return [str(row[name]) for name in names], list(self._walk_object(row, (), None, names))

    def _walk_object(
        self, row: Json, path: tuple[str, ...], when: Any, used: list[str]
    ) -> Iterator[Field]:
        own, taken = self._own_time(row, not path)
        when = when if own is None else own
        flags = [
            name
            for name in row
            if normalize_cached(name) in _VALIDITY_NAMES and type(row[name]) is bool
        ]
        is_bad = not all(row[name] for name in flags) or any(
            isinstance(given, str)
            and field_names.is_bad_quality(given)
            and field_names.QUALITY_NAME.search(normalize_cached(name))
            for name, given in row.items()
        )
        if is_bad:
            self._notes.add("values whose quality is Bad were taken as missing")
        is_entity = any(normalize_cached(name).startswith("entity") for name in used)
        own_names = (*_OWN_VALUE_NAMES, "state") if is_entity else _OWN_VALUE_NAMES
        for name, given in row.items():
            if name in taken or name in used or name in flags:
                continue
            is_time = (
                normalize_cached(name) in field_names.TIME_NAMES
                or normalize_cached(name) == "quality"
            )
            if (is_time or _is_metadata(name)) and not isinstance(given, dict | list):
                self._note_ignored((*path, name))
                continue
            is_own = normalize_cached(name) in own_names and not isinstance(given, dict)
            for field in self._walk_value(given, path if is_own else (*path, name), when):
                yield field._replace(value=math.nan) if is_bad else field

    def _walk_value(self, given: Any, path: tuple[str, ...], when: Any) -> Iterator[Field]:
        if len(path) > MAX_KEY_DEPTH:
            raise InvalidValue(f"row: is nested over {MAX_KEY_DEPTH} deep")
        if isinstance(given, dict):
            yield from self._walk_object(given, path, when, [])
        elif isinstance(given, list):
            yield from self._walk_list(given, path, when)
        elif isinstance(given, str) and numbers.decimal_style(given) is None:
            if given.strip() and numbers.is_missing(given):
                yield Field(path, when, math.nan)
            else:
                self._note_ignored(path)
        else:
            yield Field(path, when, parse_value(given, self._options.decimal))

    def _walk_list(self, items: list[Any], path: tuple[str, ...], when: Any) -> Iterator[Field]:
        if when is None and len(items) > 1 and all(_is_epoch(n) and n > 1e9 for n in items[:3]):
            raise InvalidValue(
                f"time: {quoted('/'.join(path))} seems to list times, but not as `time`"
            )
        labels = [
            self._label_fields(item, False) if isinstance(item, dict) else [] for item in items
        ]
        if len(items) > MAX_LIST_LENGTH and not all(labels):
            self._note_ignored(path)
            return
        for place, (item, names) in enumerate(zip(items, labels, strict=True)):
            if names and len(path) < MAX_KEY_DEPTH:
                yield from self._walk_object(
                    item, (*path, *(str(item[n]) for n in names)), when, names
                )
            else:
                yield from self._walk_value(item, (*path, str(place)), when)

    def _note_ignored(self, path: tuple[str, ...]) -> None:
        self._notes.add(f"the field {quoted('/'.join(path) or 'value')} was ignored")
