"""A whole column of times at once, if all are in one of the two commonest forms.

Each function gives just what `times` would for every cell, or else None.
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
    """The instants, and whether each named no zone."""
    shapes = "\n".join([*cells, ""]).translate(_DIGITS_TO_ZEROS)
    if not (shape := _ISO_SHAPE.match(shapes)) or shapes != shape[0] * len(cells):
        return None
    width = len(shape[1])
    try:
        clocks = list(map(itemgetter(slice(width)), cells)) if shape[2] else cells
        instants = np.array(clocks, "datetime64[us]").view(np.int64)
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
    """From whole numbers since 1970. With no `unit`, their size tells it."""
    ends = epochs if isinstance(epochs, list) else (int(epochs.min()), int(epochs.max()))
    least, most = min(ends), max(ends)
    if not 0 < least <= most < 10**17:
        return None
    units = {unit or timestamps.epoch_unit(count) for count in (least, most)}
    scale = _MICROSECONDS.get(units.pop())
    return None if units or not scale or most * scale > LATEST else np.array(epochs) * scale


def from_digits(cells: list[str], unit: str) -> tuple[Ints, Bools] | None:
    text, width = "\n".join([*cells, ""]), len(cells[0]) if cells else 0
    if not 0 < width < 19 or text.translate(_DIGITS_TO_ZEROS) != ("0" * width + "\n") * len(cells):
        return None
    digits = np.frombuffer(text.encode(), np.uint8).reshape(len(cells), -1)[:, :-1] - ord("0")
    instants = from_epochs(digits @ 10 ** np.arange(width)[::-1], unit)
    return None if instants is None else (instants, np.zeros(len(cells), bool))
