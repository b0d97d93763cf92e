"""Finding a table's data among the titles, settings and statistics that may stand above it."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby

from app.ingest import numbers
from app.ingest.tables.cell_types import CLOCK, DATE, EMPTY, NUMBER, TEXT, cell_kind, column_kind
from app.ingest.tables.grid import Line, is_comment, to_columns

_LINES_EXAMINED = 60  # lines, spread over the sample
_SETTING_WEIGHT = 0.2  # of a line such as "Interval, 60", against one that begins as data does
_CONFIRMING_RUN = 5  # lines


@dataclass
class DataBlock:
    kinds: list[str]  # of each column
    start: int = 1  # the first line of the sample that looks like data
    run_start: int = 1  # the first of a good run of them

    @property
    def time_column(self) -> int | None:
        return next((i for i, kind in enumerate(self.kinds) if kind in (DATE, CLOCK)), None)

    def is_data_line(self, line: Line) -> bool:
        cells, time = line.cells, self.time_column
        if is_comment(line) and self.kinds[0] != TEXT:
            return False
        if time is not None:
            return len(cells) > max(time, 1) and cell_kind(cells[time]) == self.kinds[time]
        pairs = [
            (kind, cell_kind(cell)) for kind, cell in zip(self.kinds[:50], cells, strict=False)
        ]
        seen = {found for wanted, found in pairs if wanted == NUMBER}
        is_whole = 2 * len(cells) > len(self.kinds) and not is_comment(line)
        return is_whole and seen - {EMPTY} == {NUMBER} and pairs[0] != (EMPTY, TEXT)


def _typical_lines(sample: list[Line]) -> list[Line]:
    """Those shaped as most lines with numbers are: of one width, with the time in one place."""
    lines = [line for line in sample if not is_comment(line)] or sample
    shapes: dict[tuple[int, int | None, bool], list[Line]] = defaultdict(list)
    for line in lines[
        :: -max(len(lines) // _LINES_EXAMINED, 1)
    ]:  # from the end, which so wins a tie
        if any(numbers.decimal_style(cell) is not None for cell in line.cells[:200]):
            kinds = map(cell_kind, line.cells[:12])
            time = next((i for i, kind in enumerate(kinds) if kind in (DATE, CLOCK)), None)
            lead = next((cell for cell in line.cells if cell.strip()), "")
            shapes[len(line.cells), time, time is None and cell_kind(lead) == TEXT].append(line)
    if not shapes:
        return lines[len(lines) // 2 :]
    # Settings stand above the data, however many they are.
    end = max((own[0].number for s, own in shapes.items() if not s[2] and len(own) > 4), default=0)
    weights = {
        shape: len(own) * (_SETTING_WEIGHT * (own[0].number > end) if shape[2] else 1)
        for shape, own in shapes.items()
    }
    return shapes[max(weights, key=weights.__getitem__)]


def find(sample: list[Line]) -> DataBlock:
    body = _typical_lines(sample)
    block = DataBlock([column_kind(column) for column in to_columns(body, len(body[0].cells))])
    runs: list[tuple[int, int]] = []
    for is_data, run in groupby(range(len(sample)), lambda i: block.is_data_line(sample[i])):
        if is_data:
            first = next(run)
            runs.append(
                (first, 1 + sum(1 for _ in zip(range(_CONFIRMING_RUN - 1), run, strict=False)))
            )
            if runs[-1][1] == _CONFIRMING_RUN:
                break
    if runs:
        block.start, block.run_start = runs[0][0], max(runs, key=lambda run: run[1])[0]
    return block
