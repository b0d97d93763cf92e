"""Reading whole columns. What one cell leaves in doubt, the rest of the file may settle."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from app.formats import numbers, times
from app.formats.layout import Layout
from app.formats.numbers import COMMA, EITHER, POINT
from app.formats.parsed import BadCell, Notes, Options, option, quoted
from models.arrays import Floats
from store.clock import rfc3339
from store.errors import Refused

# The given columns of every row of the file.
Survey: TypeAlias = Callable[[list[int]], Iterator[list[str]]]
_UNITS = {
    "s": "seconds since 1970",
    "ms": "milliseconds since 1970",
    "us": "microseconds since 1970",
    "ns": "nanoseconds since 1970",
    "excel": "Excel serial dates",
    "year": "years",
    "digits": "year, month, day and so on, run together",
}


class ValueColumns:
    def __init__(
        self,
        layout: Layout,
        sample: list[list[str]],
        delimiter: str,
        options: Options,
        survey: Survey,
    ) -> None:
        self._layout, self._survey, self._delimiter = layout, survey, delimiter
        shown = {i: Counter(map(numbers.style_of, sample[i][:200])) for i in layout.values}
        self._styles = {i: options.decimal or _majority(counts) for i, counts in shown.items()}
        self._usual = options.decimal or _majority(sum(shown.values(), Counter()))

    def _settle(self, cell: str, column: int) -> str:
        """The decimal mark, when a cell such as 1,234 needs it and the first lines lack it."""
        has_small = False
        for cells in self._survey(self._layout.values):
            for each in cells:
                if (style := numbers.style_of(each)) in (POINT, COMMA):
                    return style
                has_small |= each.strip().isdigit()
        # A point is decimal, unless semicolons and 987 beside 1.234 suggest otherwise.
        if "," not in cell and not (has_small and self._delimiter == ";"):
            return POINT
        plain = cell.strip().replace(",", ".")
        raise Refused(
            f"column {quoted(self._layout.names[column])}: {quoted(cell)} could be {plain} or "
            f"{plain.replace('.', '')}, and no other number says which; "
            f"set {option('decimal', POINT, COMMA)}"
        )

    def read(self, column: int, cells: list[str]) -> tuple[Floats, dict[int, str]]:
        """The values, NaN where missing or bad, and why each bad one is."""
        style = self._styles[column] or self._usual
        if style == POINT or (not style and self._delimiter in (",", "")):
            try:
                if "_" not in "".join(cells):
                    return np.array([float(cell) if cell else np.nan for cell in cells]), {}
            except ValueError:
                pass
        values, problems = np.full(len(cells), np.nan), {}
        for i, cell in enumerate(cells):
            if not style and (shown := numbers.style_of(cell)):
                style = self._usual = self._settle(cell, column) if shown == EITHER else shown
            try:
                values[i] = numbers.parse(cell, style or POINT)
            except BadCell as error:
                problems[i] = f"{self._layout.names[column]}: {error}"
        return values, problems


def _majority(counts: Counter[str | None]) -> str | None:
    return max(
        (style for style in (POINT, COMMA) if counts[style]), key=counts.__getitem__, default=None
    )


class TimeColumns:
    def __init__(
        self,
        layout: Layout,
        sample: list[list[str]],
        options: Options,
        survey: Survey,
        notes: Notes,
    ) -> None:
        self._columns, self._survey, self._notes = layout.time, survey, notes
        self._order: str | None = options.date_order
        self._is_in_parts = layout.is_in_parts
        self._cache: dict[str, times.Time] = {}
        first = sample[layout.time[0]]
        # A report may write each date once, beside the first of that day's times.
        self._fills_down = len(layout.time) > 1 and 2 * first.count("") > len(first)
        self._date = ""
        self.unit = options.time_unit or self._find_unit(first, layout.names[layout.time[0]])
        if not self._order:
            shown = Counter(filter(None, map(times.order_shown, first)))
            if len(shown) > 1:
                mend = option("date_order", "dmy", "mdy", "ymd")
                raise Refused(
                    f"some dates are day first and some month first; mend them or set {mend}"
                )
            self._adopt(next(iter(shown), None))

    def _adopt(self, order: str | None) -> None:
        self._order = order
        if order:
            self._notes.add(
                f"dates were read {'day' if order == 'dmy' else 'month'} first, year last"
            )

    def _find_unit(self, cells: list[str], name: str) -> str | None:
        found = sorted(n for n in map(times.as_number, cells) if n is not None)
        if 2 * len(found) <= sum(bool(cell.strip()) for cell in cells) or self._is_in_parts:
            return None
        units = Counter(map(times.unit_of, found))
        unit = units.most_common(1)[0][0]
        is_elapsed = re.search(r"[(\[](s|ms|sec|min|h)[)\]]|elapsed|step", name.lower())
        if unit in ("year", "excel", "digits") and (is_elapsed or units[unit] < 0.95 * len(found)):
            unit = times.COUNT if found[0] < 1e8 else times.epoch_unit(found[0])
        if unit != times.COUNT:
            mend = option("time_unit", "s", "ms", "excel")
            self._notes.add(
                f"column {quoted(name)} was read as {_UNITS[unit]}; {mend} changes that"
            )
        return unit

    def read(self, parts: list[str]) -> times.Time:
        if self._fills_down:
            self._date = parts[0] = parts[0] or self._date
        text = parts[0] if len(parts) == 1 else "\n".join(parts)
        if (found := self._cache.get(text)) is None:
            if len(self._cache) > 10_000:
                self._cache.clear()
            found = self._cache[text] = self._parse([part.strip() for part in parts])
        return found

    def _parse(self, parts: list[str]) -> times.Time:
        if not all(parts):
            raise BadCell("is empty")
        if self._is_in_parts:
            year, month, day, hour, minute, second = [
                *parts,
                *("", "", "1", "0", "0", "0")[len(parts) :],
            ]
            return times.parse(f"{year}-{month}-{day} {hour}:{minute}:{second}")
        if (number := times.as_number(parts[0])) is not None and self.unit:
            found = times.from_number(number, self.unit)
            if len(parts) == 1:
                return found
            parts[0] = rfc3339(found.instant)
        if len(parts) > 1:  # a workbook's date has a midnight attached
            parts[0] = times.MIDNIGHT.sub("", parts[0])
            if parts[1].isdigit():
                parts[1:] = [":".join([*parts[1:], "00"])]
        try:
            return times.parse(" ".join(parts), self._order)
        except times.AmbiguousDate as error:
            shown = (times.order_shown(cells[0]) for cells in self._survey(self._columns[:1]))
            if self._order or not (order := next(filter(None, shown), None)):
                raise Refused(f"no date in the file has a day over 12, so {error}") from None
            self._adopt(order)
            return times.parse(" ".join(parts), order)
