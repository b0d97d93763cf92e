"""Choosing and combining names from the lines that are stacked above a table's data."""

import re
from itertools import accumulate

from app.ingest.field_names import SERIES_NAMES, TIME_NAMES, VALUE_NAMES, mentions_time, normalize
from app.ingest.tables.cell_types import CLOCK, DATE, EMPTY, NUMBER, TEXT, cell_kind
from app.ingest.tables.data_block import DataBlock
from app.ingest.tables.grid import Line, is_comment

# What the other lines of a header hold: units, types, and how a value was summarised.
UNIT_OR_TYPE = re.compile(
    r"[(\[].*[)\]]|.*[°%º℃].*|[\w^²³]{1,7}/[\w^²³/]{1,7}|\d+[sdn]|[ACFKNlmsgh]"
    r"|[kMGmuµ]?(?:Wh?|VAr?h?|varh?|V|Ah?|Hz|Pa|J|Nm)|[kcmuµ]m|[km]g|hPa|m?bar[ag]?|m[3³]|pp[mb]"
    r"|(?i:deg(?:rees?)? ?[cf]?|volts?|amps?|psi[ag]?|rpm|ntu|lux|gpm|cfs|ft|sec|unitless"
    r"|analog|digital|counter|status|float|double|real|u?d?int\d*|long|bool(?:ean)?|string"
    r"|avg|smp|tot|min|max|std)"
)


def _is_word(cell: str) -> bool:
    has_letters = any(map(str.isalpha, cell[:80]))
    return has_letters and (cell.strip().isalpha() or cell_kind(cell) in (TEXT, EMPTY))


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _fill_from_left(left: str, cell: str) -> str:
    return cell or left


class HeaderCandidates:
    """The lines above the data, each with its cells set over the data's columns."""

    def __init__(self, sample: list[Line], block: DataBlock) -> None:
        self._block, self._lines, kinds = block, sample[: block.run_start], block.kinds
        numeric = [i for i, kind in enumerate(kinds) if kind == NUMBER]
        self._value_columns = [i for i in numeric if i > (block.time_column or -1)] or numeric
        self._width = _filled_width(["" if kind == EMPTY else kind for kind in kinds])
        self.rows = {
            i: self._clean_cells(line)
            for i, line in enumerate(self._lines)
            if self._is_candidate(line)
        }
        self._align()

    def _is_candidate(self, line: Line) -> bool:
        least = self._width - 1 if is_comment(line) else self._width / 2
        pairs = zip(self._block.kinds, line.cells, strict=False)
        # A line with a date where the data has dates is a bad row.
        is_dated = any(kind == DATE == cell_kind(cell) for kind, cell in pairs)
        return len(line.cells) >= least and not is_dated and not self._block.is_data_line(line)

    def _clean_cells(self, line: Line) -> list[str]:
        cells = [cell.strip().strip("\x00") for cell in line.cells]
        cells[0] = cells[0].lstrip("\ufeff")
        is_named_hash = self._block.time_column and mentions_time(
            "".join(cells[self._block.time_column :][:1])
        )
        if (
            cells[0] == "#"
            and _filled_width(cells) == len(self._block.kinds) + 1
            and not is_named_hash
        ):
            cells = cells[1:]  # a comment's mark, where spaces separate
        cells[0] = cells[0].removeprefix("# ").strip()
        return cells

    def _adjacent_lines(self, main: int) -> list[int]:
        """The lines that touch this one, and it."""
        first = last = main
        while first - 1 in self.rows and self._is_adjacent_to_next(first - 1):
            first -= 1
        while last + 1 in self.rows and self._is_adjacent_to_next(last):
            last += 1
        return list(range(first, last + 1))

    def _is_adjacent_to_next(self, upper: int) -> bool:
        return self._lines[upper + 1].number == self._lines[upper].number + 1

    def _align(self) -> None:
        """A header falls short if one name covers date and clock, or none covers row numbers."""
        time, kinds = self._block.time_column, self._block.kinds
        if time is None or not self.rows:
            return
        rows = [self.rows[i] for i in self._adjacent_lines(max(self.rows))]

        def is_named(column: int) -> bool:
            return any(mentions_time("".join(row[column : column + 1])) for row in rows)

        timed = [row for row in rows if any(map(mentions_time, row[: time + 1]))]
        short = self._width - max(
            map(_filled_width, rows[rows.index(timed[-1]) :] if timed else rows)
        )
        has_clock = kinds[time : time + 2] == [DATE, CLOCK] and not is_named(time + 1)
        if has_clock and 0 < short <= 1 + (kinds[time + 2 : time + 3] == [TEXT]):
            at = time + 1
        elif short == 1 and time and is_named(time - 1) and not is_named(time):
            at = 0
        else:
            return
        for row in self.rows.values():
            row[at:at] = [""] * short

    def _cells_at(self, line: int, columns: list[int]) -> list[str]:
        row = self.rows[line]
        return [row[i] if i < len(row) else "" for i in columns]

    def _share_of_units(self, line: int) -> float:
        cells = list(filter(None, self._cells_at(line, self._value_columns[:50])))
        return sum(bool(UNIT_OR_TYPE.fullmatch(cell[:80])) for cell in cells) / max(len(cells), 1)

    def _known_name_score(self, line: int) -> int:
        """2 if it calls the time a time, 1 if it has another name that headers have."""
        row, time = self.rows[line], self._block.time_column
        if time is None:
            names_time = any(mentions_time(c) and normalize(c) in TIME_NAMES for c in row[:50])
        else:
            names_time = mentions_time(self._cells_at(line, [time])[0])
        if names_time:
            return 2
        return any(normalize(cell) in TIME_NAMES + SERIES_NAMES + VALUE_NAMES for cell in row[:50])

    def best_line(self) -> int | None:
        """The line that best names the columns of numbers."""
        familiar = {
            i: self._known_name_score(i) for i, r in self.rows.items() if any(map(_is_word, r))
        }
        lines = [
            i
            for i, level in familiar.items()
            if (i < self._block.start or level)
            and (_filled_width(self.rows[i]) > 1 or self._width < 2 or self._names_only_time(i))
            and (
                any(self._cells_at(i, self._value_columns))
                or not self._value_columns
                or self._names_only_time(i)
            )
        ]
        if self._block.time_column is not None and any(familiar[i] == 2 for i in lines):
            lines = [
                i
                for i in lines
                if familiar[i] or not self._cells_at(i, [self._block.time_column])[0]
            ]
        elif self._block.time_column is None:
            # With no dates to give them away, settings under a header would pass for its data.
            numeric = (i for i in self.rows if i < self._block.start and self._has_numbers(i))
            last = max(numeric, default=-1)
            lines = [i for i in lines if i >= last] or lines

        def merit(line: int) -> tuple[float, ...]:
            names, row = self._cells_at(line, self._value_columns), self.rows[line]
            # "Time, 09:00" is a setting, but many such cells are times that run across.
            moments = {cell for cell in row[:50] if cell_kind(cell) in (DATE, CLOCK)}
            has_colon = any(cell.endswith((":", "=")) for cell in row[: _filled_width(row) - 1])
            is_setting = has_colon or 0 < len(moments) <= 2
            is_full = all(names) or (
                all(names[1:]) and self._value_columns[0] == 0 and len(names) > 1
            )
            return (
                not is_setting,
                is_full and self._share_of_units(line) <= 0.5,
                familiar[line],
                is_full,
                len(set(names)) / max(len(names), 1) - self._share_of_units(line),
                sum(map(_is_word, names[:50])),
                not is_comment(self._lines[line]),
                line,
            )

        best = max(lines, key=merit, default=None)
        # Of a header that each page repeats, the first.
        return next(
            (i for i in lines if best is not None and self.rows[i] == self.rows[best]), None
        )

    def _has_numbers(self, line: int) -> bool:
        cells = self._cells_at(line, self._value_columns[:50])
        return any(cell_kind(cell) == NUMBER and not _is_word(cell) for cell in cells)

    def _names_only_time(self, line: int) -> bool:
        """A header that names its time alone, unlike a title that mentions one."""
        return len(self.rows[line]) > 1 and normalize(self.rows[line][0]) in TIME_NAMES

    def column_names(self, main: int) -> tuple[list[str], list[str]]:
        """The line's names, completed and told apart by the lines that touch it."""
        others = [i for i in self._adjacent_lines(main) if i != main]
        columns = list(range(len(self.rows[main])))
        rows = {i: self._cells_at(i, columns) for i in others}
        names = self.rows[main].copy()
        for other in sorted(others, key=lambda i: -self._known_name_score(i)):
            if self._known_name_score(other) == 2 and not is_comment(self._lines[other]):
                names = [name or cell for name, cell in zip(names, rows[other], strict=True)]
        heads = [
            rows[i] for i in others if _filled_width(self.rows[i]) > 1 or i > main
        ]  # and no titles
        said = [" ".join([names[c], *(row[c] for row in heads)]) for c in columns]
        kinds = dict(enumerate(self._block.kinds))
        measured = [c for c in columns if names[c] and kinds.get(c) in (NUMBER, EMPTY)]
        if len({names[c] for c in measured}) == len(measured):
            return names, said
        for other in sorted(others, key=self._share_of_units):
            longer = names.copy()
            # A heading over several columns is written in the first of them.
            spread = list(accumulate(rows[other], _fill_from_left))
            for c in (
                [c for c in measured if c >= self._value_columns[0]] if self._value_columns else ()
            ):
                if other > main:
                    longer[c] = f"{names[c]} {rows[other][c]}".strip()
                elif spread[c]:
                    longer[c] = f"{spread[c]}/{names[c]}"
            if len({longer[c] for c in measured}) == len(measured):
                return longer, said
        return names, said
