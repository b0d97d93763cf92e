"""What a dry run shows: each series' count, span and first values, and what is there already."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from store.clock import rfc3339
from store.queue.batch import Batch
from store.timeseries.points import runs

FIRST_VALUES = 5


class PreviewValue(BaseModel):
    time: str
    value: float


class SeriesPreview(BaseModel):
    key: str
    count: int
    first: str
    last: str
    values: list[PreviewValue] = Field(description=f"The earliest {FIRST_VALUES}")
    exists: bool
    newest_stored: str | None = Field(description="Anything earlier than this will be late")


@dataclass
class _SeriesTotals:
    count: int = 0
    last: int = 0
    earliest: list[tuple[int, float]] = field(default_factory=list)


def _list_keys(keys: list[str]) -> str:
    named = ", ".join(map(repr, keys[:3]))
    return f"{named} and {len(keys) - 3:,} more" if len(keys) > 3 else named


class Preview:
    def __init__(self) -> None:
        self._totals: dict[str, _SeriesTotals] = {}
        self.existing: dict[str, int | None] = {}  # with the newest stored time, if it is known

    def add(self, batch: Batch) -> None:
        order = np.lexsort((batch.times, batch.codes))
        times, values = batch.times[order], batch.values[order]
        for code, at in runs(batch.codes[order]) if len(batch) else ():
            last = int(times[at][-1])
            seen = self._totals.setdefault(batch.keys[code], _SeriesTotals(last=last))
            seen.count, seen.last = seen.count + len(times[at]), max(seen.last, last)
            own = (column[at][:FIRST_VALUES].tolist() for column in (times, values))
            both = [*seen.earliest, *zip(*own, strict=True)]
            seen.earliest = sorted(both, key=lambda pair: pair[0])[:FIRST_VALUES]

    def _describe_series(self, key: str) -> dict[str, Any]:
        seen, newest = self._totals[key], self.existing.get(key)
        return {
            "key": key,
            "count": seen.count,
            "first": rfc3339(seen.earliest[0][0]),
            "last": rfc3339(seen.last),
            "values": [{"time": rfc3339(time), "value": value} for time, value in seen.earliest],
            "exists": key in self.existing,
            "newest_stored": None if newest is None else rfc3339(newest),
        }

    def _warnings(self) -> list[str]:
        existing = sorted(self.existing.keys() & self._totals.keys())
        behind = [
            key
            for key in existing
            if (newest := self.existing[key]) is not None
            and self._totals[key].earliest[0][0] <= newest
        ]
        found = []
        if existing:
            verb = "exists" if len(existing) == 1 else "exist"
            found.append(f"{_list_keys(existing)} already {verb}, and would be added to")
        if behind:
            found.append(
                f"values of {_list_keys(behind)} are no newer than those stored: at a time that has "
                "one they would be dropped, and otherwise stored as late, which raises no alert"
            )
        return found

    def summary(self, max_series: int) -> dict[str, Any]:
        seen = self._totals.values()
        return {
            "series": [self._describe_series(key) for key in sorted(self._totals)[:max_series]],
            "series_count": len(seen),
            "first": rfc3339(min(own.earliest[0][0] for own in seen)) if seen else None,
            "last": rfc3339(max(own.last for own in seen)) if seen else None,
            "warnings": self._warnings(),
        }
