"""Sorting the observations from the queue into on-time, late and duplicate ones.

An observation is on time if it is later than every earlier observation of its series. Otherwise it
is late, unless the series already has a value for that time: the first value for a time is kept.
late_data.py describes what happens to late observations.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.jit.compiler import kernel
from store.queue.batch import Entry
from store.timeseries.points import runs


class Arrivals(NamedTuple):
    """Observations, as columns of equal length."""

    slots: Ints
    times: Ints
    values: Floats
    received: Ints  # when the API received the request
    notify: Bools  # False if the request was a backfill

    def take(self, which: Bools | Ints) -> "Arrivals":
        return Arrivals(*(column[which] for column in self))  # type: ignore[arg-type]


class ClassifiedArrivals(NamedTuple):
    on_time: Arrivals  # sorted by slot, then by time
    late: Arrivals  # sorted by slot
    repeated: int  # how many had the time and the value of an earlier observation
    conflicting: int  # how many had the time of an earlier observation, and another value


def from_entries(entries: list[Entry], slots_of_keys: list[Ints]) -> Arrivals:
    """Join entries, and sort by slot, request and time. The order within a request is ignored.

    `slots_of_keys` has, for each entry, the slot of each of its series keys.
    """
    batches = [entry.batch for entry in entries]
    request = np.repeat(np.arange(len(entries)), [len(batch) for batch in batches])
    key_offsets = np.cumsum([0, *map(len, slots_of_keys)])
    key_indexes = np.concatenate([batch.codes for batch in batches]) + key_offsets[request]
    slots = np.concatenate(slots_of_keys)[key_indexes]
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
    """Return which observations are on time, and update `last_times` with them."""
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
    """Classify the result of `from_entries`, and update `last_times`, which is indexed by slot.

    `stored` returns the stored points for each (slot, first time, last time) that it is given.
    """
    is_on_time = _advance(rows.slots, rows.times, last_times)
    if is_on_time.all():
        return ClassifiedArrivals(rows, rows.take(~is_on_time), 0, 0)
    on_time, behind = rows.take(is_on_time), rows.take(~is_on_time)
    groups = list(runs(behind.slots))
    spans = [
        (slot, int(behind.times[part].min()), int(behind.times[part].max()))
        for slot, part in groups
    ]
    is_late, conflicting = np.zeros(len(behind.slots), bool), 0
    for (slot, part), old in zip(groups, stored(spans), strict=True):
        new = slice(*np.searchsorted(on_time.slots, [slot, slot + 1]))
        times = np.concatenate([old["time"], on_time.times[new], behind.times[part]])
        values = np.concatenate([old["value"], on_time.values[new], behind.values[part]])
        _, first_indexes, inverse = np.unique(times, return_index=True, return_inverse=True)
        indexes = np.arange(len(times) - (part.stop - part.start), len(times))  # of `behind`
        first_with_same_time = first_indexes[inverse[indexes]]
        is_late[part] = first_with_same_time == indexes
        conflicting += int((values[first_with_same_time] != values[indexes]).sum())
    repeated = int((~is_late).sum()) - conflicting
    return ClassifiedArrivals(on_time, behind.take(is_late), repeated, conflicting)
