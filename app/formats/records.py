"""JSON and NDJSON observations."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from typing import Any

import msgspec
import numpy as np
import orjson

from app.formats import numbers, times, vocabulary
from app.formats.parsed import BadCell, Notes, Options, Parsed, Rejection, option, quoted
from app.formats.wall_clock import WallClock
from models.arrays import Bools
from store.batch import Batch
from store.errors import Refused
from store.roster import Roster

CHUNK_ROWS = 100_000
_EXAMPLE = '{"series": "plant/kiln", "value": 20.5}'
_ALIASES = {
    **dict.fromkeys(vocabulary.TIME_NAMES, "time"),
    **dict.fromkeys(vocabulary.SERIES_NAMES, "series"),
    **dict.fromkeys(vocabulary.VALUE_NAMES, "value"),
}


class Unreadable(str):
    """Stands for a line of NDJSON that is not JSON; the text says why."""


class Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """The usual row, which needs no mending and so is read several times faster."""

    series: str
    time: str | int | float
    value: float


_PLAIN_ARRAY = msgspec.json.Decoder(list[Plain])


def from_bytes(body: bytes) -> list[Any] | None:
    """The rows of one document in strict JSON and UTF-8, if that is what this is."""
    with suppress(ValueError):
        return _PLAIN_ARRAY.decode(body)
    with suppress(ValueError):
        return unwrapped(orjson.loads(body))
    return None


def _loads(text: str | bytes) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        try:
            return json.loads(text)  # slower, but it takes the NaN that Python's clients send
        except RecursionError:
            raise ValueError("nested too deeply; observations are flat objects") from None


def from_lines(lines: Iterable[str]) -> Iterator[Any]:
    for line in lines:
        if line.strip():
            try:
                yield from unwrapped(_loads(line))
            except ValueError as error:
                yield Unreadable(f"the line is not JSON ({error})")


def unwrapped(document: Any) -> list[Any]:
    if isinstance(document, dict) and "value" not in document:
        for name in ("observations", "items", "data"):
            if isinstance(document.get(name), list):
                return document[name]
    return document if isinstance(document, list) else [document]


def from_document(text: str | bytes) -> list[Any]:
    try:
        return unwrapped(_loads(text))
    except ValueError as error:
        raise Refused(f"the body is not JSON ({error}); send {_EXAMPLE}") from None


def _value(given: Any, decimal: str | None) -> float:
    if given is None:
        return math.nan
    if isinstance(given, str):
        shown = numbers.style_of(given)
        if shown == numbers.EITHER and "," in given and not decimal:
            raise BadCell(
                f"value: {quoted(given)} is ambiguous; set {option('decimal', 'point', 'comma')}"
            )
        try:
            return numbers.parse(
                given, decimal or (numbers.COMMA if shown == numbers.COMMA else numbers.POINT)
            )
        except BadCell as error:
            raise BadCell(f"value: {error}") from None
    if isinstance(given, int | float):
        return float(given) if abs(given) < 1e300 else given if given != given else math.inf
    raise BadCell(f"value: is {quoted(given)}; give a number, or null for a missing one")


class Records:
    """Rows with no time are stamped `now`, a microsecond apart within a series."""

    has_times = True

    def __init__(
        self, rows: Iterable[Any], options: Options, notes: Notes, now: int | None
    ) -> None:
        self._rows, self._options, self._notes, self._now = iter(rows), options, notes, now
        self._clock = WallClock(options.timezone, notes, now=now)
        self._order: str | None = options.date_order
        self._untimed: dict[str, int] = {}

    def chunks(self) -> Iterator[Parsed]:
        first = 0
        while rows := list(islice(self._rows, CHUNK_ROWS)):
            yield self._parse(rows, first)
            first += len(rows)

    def _time(self, given: Any) -> times.Time:
        unit = self._options.time_unit
        try:
            if isinstance(given, str):
                return times.parse_any(given, self._order, unit)
            if type(given) in (int, float) and abs(given) < 1e30:
                return times.from_number(Decimal(repr(given)), unit or times.epoch_unit(given))
        except BadCell as error:
            raise BadCell(f"time: {error}") from None
        raise BadCell(f"time: is {quoted(given)}; give an RFC 3339 string or seconds since 1970")

    def _fields(self, row: Any) -> tuple[str, Any, float]:
        if isinstance(row, Unreadable):
            raise BadCell(f"row: {row}")
        if isinstance(row, Plain):
            return row.series, row.time, _value(row.value, None)
        if not isinstance(row, dict):
            raise BadCell(f"row: is {quoted(row)}; give an object such as {_EXAMPLE}")
        fields = {name: row[name] for name in ("series", "time", "value") if name in row}
        is_bad = False
        for name in [name for name in row if name not in fields]:
            meant = _ALIASES.get(vocabulary.plain(name))
            if meant and meant not in fields:
                fields[meant] = row[name]
            elif (
                vocabulary.QUALITY.search(vocabulary.plain(name))
                and isinstance(row[name], str)
                and vocabulary.is_bad_quality(row[name])
            ):
                self._notes.add("values whose quality is Bad were taken as missing")
                is_bad = True
            else:
                self._notes.add(f"the field {quoted(name)} was ignored")
        key = fields.get("series", self._options.series)
        if not isinstance(key, str):
            found = "is missing" if key is None else f"is {quoted(key)}"
            raise BadCell(f"series: {found}; give a path such as plant/kiln-1/temperature")
        if "value" not in fields:
            raise BadCell("value: is missing; give a number, or null for a missing one")
        return (
            key,
            fields.get("time"),
            _value(None if is_bad else fields["value"], self._options.decimal),
        )

    def _stamp(self, key: str) -> times.Time:
        count = self._untimed[key] = self._untimed.get(key, -1) + 1
        if self._now is None:
            self.has_times = False
            return times.Time(count * 1_000_000, False)
        return times.Time(self._now + count, False)

    def _all_at_once(self, rows: list[Any], first: int) -> tuple[Parsed, Bools] | None:
        """If every row is plain, and has a good time."""
        try:
            plain = rows if isinstance(rows[0], Plain) else msgspec.convert(rows, list[Plain])
            whens = [row.time for row in plain]
            is_one_poll = whens[-1] == whens[0] and whens.count(whens[0]) == len(whens)
            stamps = {when: self._time(when) for when in (whens[:1] if is_one_poll else set(whens))}
        except (ValueError, OverflowError):
            return None
        own = stamps.values() if is_one_poll else [stamps[when] for when in whens]
        instants, is_local = np.empty(len(rows), np.int64), np.empty(len(rows), bool)
        instants[:], is_local[:] = (
            [stamp.instant for stamp in own],
            [stamp.is_local for stamp in own],
        )
        values = np.fromiter([row.value for row in plain], np.float64, len(rows))
        batch = Batch(*Roster.of([row.series for row in plain]), instants, values)
        return Parsed(batch, np.arange(first, first + len(rows))), is_local

    def _one_by_one(self, rows: list[Any], first: int) -> tuple[Parsed, Bools]:
        keys, stamps, values, places, rejected = [], [], [], [], []
        for place, row in enumerate(rows, first):
            try:
                key, when, value = self._fields(row)
                stamps.append(self._stamp(key) if when is None else self._time(when))
            except BadCell as error:
                rejected.append(Rejection(place, str(error).partition(":")[0], str(error)))
                continue
            keys.append(key)
            values.append(value)
            places.append(place)
        batch = Batch.of(keys, [stamp.instant for stamp in stamps], values)
        is_local = np.array([stamp.is_local for stamp in stamps], bool)
        return Parsed(batch, np.array(places, np.int64), rejected), is_local

    def _parse(self, rows: list[Any], first: int) -> Parsed:
        parsed, is_local = self._all_at_once(rows, first) or self._one_by_one(rows, first)
        parsed.batch.keys = parsed.batch.keys.under(self._options.unit)
        self._clock.convert(parsed, is_local)
        parsed.drop_series(parsed.batch.keys.problems, "series")
        parsed.drop_unstorable()
        return parsed
