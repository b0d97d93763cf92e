"""An external merge sort: orders any number of observations by time, in limited memory."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from models.arrays import Records

# `row` is the row number in the file, and `code` is an index into the list of series keys.
ROW = np.dtype([("time", "i8"), ("row", "i8"), ("code", "i8"), ("value", "f8")])
RUN = 2**21  # the number of rows that are sorted in memory before they are written to disk


def _sorted(pieces: list[Records]) -> Records:
    rows = np.frombuffer(b"".join(piece.tobytes() for piece in pieces), ROW)
    return rows.take(np.argsort(rows["time"], kind="stable"))


class ExternalSorter(ExitStack):
    """Keeps sorted runs in temporary files, which are deleted at the end of the `with` block.

    The sort is stable: rows with equal times stay in the order in which they were added.
    """

    def __init__(self) -> None:
        super().__init__()
        self._runs: list[Records] = []
        self._unsorted: list[Records] = []

    def add(self, rows: Records) -> None:
        self._unsorted.append(rows)
        if sum(map(len, self._unsorted)) >= RUN:
            file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.write(_sorted(self._unsorted).tobytes())
            file.flush()
            self._runs.append(np.memmap(file, ROW, "r"))
            self._unsorted = []

    def sorted_batches(self, size: int) -> Iterator[Records]:
        """Merge the runs, and yield at most `size` rows at a time."""
        runs = [*self._runs, _sorted(self._unsorted)]
        while runs := [run for run in runs if len(run)]:
            heads = [run[:size] for run in runs]
            # Rows up to the end of the head that ends first are final: no run has an earlier row
            # beyond its head. Later runs keep their rows at exactly that time, for stability.
            until, first = min((head["time"].item(-1), index) for index, head in enumerate(heads))
            final = [
                head[: head["time"].searchsorted(until, "right" if index <= first else "left")]
                for index, head in enumerate(heads)
            ]
            runs = [run[len(taken) :] for run, taken in zip(runs, final, strict=True)]
            rows = _sorted(final)
            yield from (rows[start : start + size] for start in range(0, len(rows), size))
