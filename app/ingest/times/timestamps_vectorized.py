"""The fast version of timestamps.py, for a column that is all ISO 8601 or all Unix times.

Each function returns exactly what timestamps.py would give for every cell. If it cannot, it returns
None, and the caller parses the cells one by one.
"""

import re
from operator import itemgetter

import numpy as np

from app.ingest.parsed import InvalidValue
from app.ingest.times import timestamps
from models.arrays import Bools, Ints
from store.clock import EARLIEST, LATEST

_ISO_SHAPE = re.compile(r"(0000-00-00[T ]00:00(?::00(?:\.0{1,6})?)?)(Z|[+-]00:00)?\n")
_DIGITS_TO_ZEROS = str.maketrans("123456789", "0" * 9)
_MICROSECONDS = {
    unit: int(count) for unit, count in timestamps.MICROSECONDS_PER_UNIT.items() if count >= 1
}


def from_iso(cells: list[str]) -> tuple[Ints, Bools] | None:
    """Return the times, and whether each names no zone. All cells must have the same format."""
    shapes = "\n".join([*cells, ""]).translate(_DIGITS_TO_ZEROS)
    if not (shape := _ISO_SHAPE.match(shapes)) or shapes != shape[0] * len(cells):
        return None
    width = len(shape[1])
    try:
        without_zones = list(map(itemgetter(slice(width)), cells)) if shape[2] else cells
        instants = np.array(without_zones, "datetime64[us]").view(np.int64)
        if shape[2] not in (None, "Z"):
            zones = list(map(itemgetter(slice(width, None)), cells))
            shifts = {
                zone: timestamps.parse(f"1970-01-01T00:00{zone}").instant for zone in set(zones)
            }
            instants += np.fromiter(map(shifts.__getitem__, zones), np.int64, len(zones))
    except (ValueError, InvalidValue):
        return None
    if not EARLIEST <= instants.min() <= instants.max() <= LATEST:
        return None
    return instants, np.full(len(cells), not shape[2])


def from_epochs(epochs: list[int] | Ints, unit: str | None) -> Ints | None:
    """Convert integer Unix times. With no `unit`, it is guessed from their size."""
    ends = epochs if isinstance(epochs, list) else (int(epochs.min()), int(epochs.max()))
    smallest, largest = min(ends), max(ends)
    if not 0 < smallest <= largest < 10**17:
        return None
    units = {unit or timestamps.epoch_unit(count) for count in (smallest, largest)}
    scale = _MICROSECONDS.get(units.pop())
    return None if units or not scale or largest * scale > LATEST else np.array(epochs) * scale


def from_digits(cells: list[str], unit: str) -> tuple[Ints, Bools] | None:
    """Like `from_iso`, for cells that are Unix times with the same number of digits."""
    text, width = "\n".join([*cells, ""]), len(cells[0]) if cells else 0
    if not 0 < width < 19 or text.translate(_DIGITS_TO_ZEROS) != ("0" * width + "\n") * len(cells):
        return None
    digits = np.frombuffer(text.encode(), np.uint8).reshape(len(cells), -1)[:, :-1] - ord("0")
    instants = from_epochs(digits @ 10 ** np.arange(width)[::-1], unit)
    return None if instants is None else (instants, np.zeros(len(cells), bool))
