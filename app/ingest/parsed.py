"""What a reader is told, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Ints
from store.queue.batch import Batch
from store.queue.key_list import SeriesKeyList

MAX_MAGNITUDE = 1e100  # its square, and sums of many squares, are still finite


def quoted(value: object) -> str:
    """A user's value inside a message: short, and free of unpaired surrogates."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class Rejection(NamedTuple):
    row: int  # counted from 0 among the data rows
    reason: str  # one of a few words, for /metrics
    detail: str


class InvalidValue(ValueError):
    """One value cannot be read; its row is rejected and the others go on."""


@dataclass
class Parsed:
    batch: Batch
    rows: Ints  # each observation's data row
    rejected: list[Rejection] = field(default_factory=list)
    missing: int = 0

    def reject(self, mask: Bools, reason: str, details: list[str]) -> None:
        pairs = zip(self.rows[mask].tolist(), details, strict=True)
        self.rejected += [Rejection(row, reason, detail) for row, detail in pairs]
        self.batch, self.rows = self.batch.select(~mask), self.rows[~mask]

    def reject_series(self, problems: dict[str, str], reason: str) -> None:
        if problems:
            batch = self.batch
            which = batch.belongs_to(problems)
            self.reject(
                which, reason, [problems[batch.keys[c]] for c in batch.codes[which].tolist()]
            )

    def drop_unstorable(self) -> None:
        """Leave out missing values, and reject those that no arithmetic can use."""
        if not len(self.batch) or np.abs(self.batch.values).max() <= MAX_MAGNITUDE:
            return
        absent = np.isnan(self.batch.values)
        self.missing += int(absent.sum())
        self.batch, self.rows = self.batch.select(~absent), self.rows[~absent]
        huge = np.abs(self.batch.values) > MAX_MAGNITUDE
        mend = f"is beyond ±{MAX_MAGNITUDE:g}; send null for a missing value"
        self.reject(
            huge, "value", [f"value: {v:g} {mend}" for v in self.batch.values[huge].tolist()]
        )


def join(chunks: list[Parsed]) -> Parsed:
    if len(chunks) == 1:
        return chunks[0]
    index: dict[str, int] = {}
    codes = [np.zeros(0, np.int32)]
    for chunk in chunks:
        own = np.array([index.setdefault(key, len(index)) for key in chunk.batch.keys], np.int32)
        codes.append(own[chunk.batch.codes])
    empty = np.zeros(0, np.int64)
    times = np.concatenate([empty, *(chunk.batch.times for chunk in chunks)])
    values = np.concatenate([np.zeros(0), *(chunk.batch.values for chunk in chunks)])
    return Parsed(
        Batch(SeriesKeyList(index), np.concatenate(codes), times, values),
        np.concatenate([empty, *(chunk.rows for chunk in chunks)]),
        [rejection for chunk in chunks for rejection in chunk.rejected],
        sum(chunk.missing for chunk in chunks),
    )


class Notes(dict[str, None]):
    """What was assumed or skipped, each said once."""

    MAX_NOTES = 100

    def add(self, note: str) -> None:
        if len(self) < self.MAX_NOTES:
            self[note] = None
