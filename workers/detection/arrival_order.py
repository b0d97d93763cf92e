"""Sorting queued observations into on time, late and repeated."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.jit.compiler import kernel
from store.queue.batch import Entry
from store.timeseries.points import runs


class Arrivals(NamedTuple):
    slots: Ints
    times: Ints
    values: Floats
    received: Ints
    notify: Bools

    def take(self, which: Bools | Ints) -> "Arrivals":
        return Arrivals(*(column[which] for column in self))  # type: ignore[arg-type]


class ClassifiedArrivals(NamedTuple):
    """Both sets of rows are in order of slot, and `on_time` then in order of time."""

    on_time: Arrivals
    late: Arrivals
    repeated: int
    conflicting: int


def from_entries(entries: list[Entry], slots_of_keys: list[Ints]) -> Arrivals:
    """Order rows by series, then request, then time: within a request, order is irrelevant."""
    batches = [entry.batch for entry in entries]
    slots = np.concatenate(slots_of_keys)
    request = np.repeat(np.arange(len(entries)), [len(batch) for batch in batches])
    first_keys = np.cumsum([0, *map(len, slots_of_keys)])
    slots = slots[np.concatenate([batch.codes for batch in batches]) + first_keys[request]]
    rows = Arrivals(
        slots,
        np.concatenate([batch.times for batch in batches]),
        np.concatenate([batch.values for batch in batches]),
        np.array([entry.received for entry in entries])[request],
        np.array([entry.notify for entry in entries])[request],
    )
    return rows.take(np.lexsort((rows.times, request, slots)))


@kernel
def _advance(slots: Ints, times: Ints, last_times: Ints) -> Bools:
    on_time = np.zeros(len(slots), np.bool_)
    for i in range(len(slots)):
        if times[i] > last_times[slots[i]]:
            on_time[i], last_times[slots[i]] = True, times[i]
    return on_time


def classify(
    rows: Arrivals,
    last_times: Ints,
    stored: Callable[[list[tuple[int, int, int]]], Iterable[Records]],
) -> ClassifiedArrivals:
    """Move `last_times` on. `stored` gives the points in each (slot, first time, last time)."""
    is_on_time = _advance(rows.slots, rows.times, last_times)
    if is_on_time.all():
        return ClassifiedArrivals(rows, rows.take(~is_on_time), 0, 0)
    on_time, behind = rows.take(is_on_time), rows.take(~is_on_time)
    groups = list(runs(behind.slots))
    spans = [
        (slot, int(behind.times[at].min()), int(behind.times[at].max())) for slot, at in groups
    ]
    is_late, conflicting = np.zeros(len(behind.slots), bool), 0
    for (slot, at), old in zip(groups, stored(spans), strict=True):
        fresh = slice(*np.searchsorted(on_time.slots, [slot, slot + 1]))
        times = np.concatenate([old["time"], on_time.times[fresh], behind.times[at]])
        values = np.concatenate([old["value"], on_time.values[fresh], behind.values[at]])
        _, firsts, which = np.unique(times, return_index=True, return_inverse=True)
        own = np.arange(len(times) - (at.stop - at.start), len(times))
        standing = firsts[which[own]]  # the first value for a time stands
        is_late[at] = standing == own
        conflicting += int((values[standing] != values[own]).sum())
    repeated = int((~is_late).sum()) - conflicting
    return ClassifiedArrivals(on_time, behind.take(is_late), repeated, conflicting)
