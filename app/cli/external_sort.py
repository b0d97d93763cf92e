"""Putting any number of observations in order of time, with little of them in memory."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from models.arrays import Records

ROW = np.dtype([("time", "i8"), ("row", "i8"), ("code", "i8"), ("value", "f8")])
RUN = 2**21  # rows that are sorted in memory


def _sorted(pieces: list[Records]) -> Records:
    rows = np.frombuffer(b"".join(piece.tobytes() for piece in pieces), ROW)
    return rows.take(np.argsort(rows["time"], kind="stable"))


class ExternalSorter(ExitStack):
    """Sorted runs in temporary files. Rows of one time stay in the order in which they came."""

    def __init__(self) -> None:
        super().__init__()
        self._runs: list[Records] = []
        self._loose: list[Records] = []

    def add(self, rows: Records) -> None:
        self._loose.append(rows)
        if sum(map(len, self._loose)) >= RUN:
            file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.write(_sorted(self._loose).tobytes())
            file.flush()
            self._runs.append(np.memmap(file, ROW, "r"))
            self._loose = []

    def sorted_batches(self, size: int) -> Iterator[Records]:
        """At most `size` rows at a time."""
        runs = [*self._runs, _sorted(self._loose)]
        while runs := [run for run in runs if len(run)]:
            heads = [run[:size] for run in runs]
            # Nothing can still come before the end of the head that ends first.
            until, first = min((head["time"].item(-1), n) for n, head in enumerate(heads))
            taken = [
                head[: head["time"].searchsorted(until, "right" if n <= first else "left")]
                for n, head in enumerate(heads)
            ]
            runs, rows = [r[len(t) :] for r, t in zip(runs, taken, strict=True)], _sorted(taken)
            yield from (rows[start : start + size] for start in range(0, len(rows), size))
