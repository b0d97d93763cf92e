"""The filters of many series, stepped together.

>>> values = np.random.default_rng(1).normal(size=200) + 6 * (np.arange(200) >= 150)
>>> [change] = detect(np.arange(200) * 60_000_000, values).changes
>>> change.kind, change.onset // 60_000_000, round(change.magnitude)
('step', 150, 6)
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints, Records
from models.filter import state
from models.filter.settings import FilterSettings
from models.filter.stepping import step_rows
from models.zones import utc_offsets

FORMAT = 1
KINDS = {state.STEP: "step", state.SLOPE: "slope"}
_PRESETS = {
    "auto": state.AUTO,
    "harrison-stevens": state.HARRISON_STEVENS,
    "hiradate": state.HIRADATE,
}
_ENDINGS = {state.RETURNED: "returned", state.SUPERSEDED: "superseded"}
_DIRECTIONS = {"both": 0, "up": 1, "down": -1}


@dataclass
class Change:
    """A step's `before` and `after` are levels; a slope's are rises in `interval` seconds."""

    slot: int
    kind: str
    onset: int
    detected: int
    probability: float
    before: float
    after: float
    interval: float
    is_new: bool
    undoes: int | None  # when the change was detected that this one is the way back from

    @property
    def magnitude(self) -> float:
        return self.after - self.before


class Ending(NamedTuple):
    """The change found at `detected` is over: `returned` from, or `superseded` by later ones."""

    slot: int
    detected: int
    resolution: str


class Stepped(NamedTuple):
    views: Records
    changes: list[Change]  # each once, as last refined, in order of first mention
    endings: list[Ending]
    offsets: Ints  # of each observation's time zone from UTC, in seconds


class Bank:
    def __init__(self, size: int = 0) -> None:
        self.heads = np.zeros(size, state.HEAD)
        self.tuned = np.zeros(size, state.SELF_TUNING)
        self.classics = np.zeros(size, state.CLASSIC)
        self._packed = np.zeros(size, state.SETTINGS)
        self._zone_of = np.zeros(size, np.int32)
        self._zones = {"UTC": 0}
        self.settings: list[FilterSettings] = []

    def add(self, settings: FilterSettings) -> int:
        """Add a series that has seen nothing; return its slot."""
        slot = len(self.settings)
        if slot == len(self.heads):
            for name in ("heads", "tuned", "classics", "_packed", "_zone_of"):
                old = getattr(self, name)
                grown = np.zeros(2 * slot + 16, old.dtype)  # untouched pages cost no memory
                grown[:slot].view(np.uint8)[:] = old.view(np.uint8)
                setattr(self, name, grown)
        self.settings.append(settings)
        self.configure(slot, settings)
        return slot

    def configure(self, slot: int, settings: FilterSettings) -> None:
        if settings.needs_restart(self.settings[slot]):
            for array in (self.heads, self.tuned, self.classics):
                array[slot : slot + 1].view(np.uint8)[:] = 0
        self.settings[slot] = settings
        self._zone_of[slot] = self._zones.setdefault(settings.timezone, len(self._zones))
        self._packed[slot] = (
            settings.threshold,
            settings.min_change,
            settings.variance or 0.0,
            _DIRECTIONS[settings.direction],
            settings.counter,
            _PRESETS[settings.preset],
        )

    def step(self, slots: Ints, times: Ints, values: Floats) -> Stepped:
        """Take observations in the order given, in which each slot's times must rise."""
        slots, times = np.array(slots, np.int64), np.array(times, np.int64)
        values = np.array(values, np.float64)
        offsets = np.zeros(len(times), np.int64)
        for zone, number in self._zones.items():
            if number:
                there = self._zone_of[slots] == number
                offsets[there] = utc_offsets(zone, times[there])
        views, out = np.zeros(len(times), state.VIEW), np.zeros(256, state.EVENT)
        arrays = (self.heads, self.tuned, self.classics, self._packed)
        found, row = [], 0
        while row < len(times):
            out["row"][0] = 0
            row = step_rows(*arrays, slots, times, offsets, values, views, out, row)
            found += out[1 : out["row"][0] + 1].tolist()
        changes: dict[tuple[int, int], Change] = {}
        endings = []
        for row, onset, detected, undoes, before, after, interval, probability, what, kind in found:
            slot = int(slots[row])
            if what in _ENDINGS:
                endings.append(Ending(slot, detected, _ENDINGS[what]))
                continue
            facts = (KINDS[kind], onset, detected, probability, before, after, interval)
            if earlier := changes.get((slot, detected)):
                origin = (earlier.is_new, earlier.undoes)
            else:
                origin = (what == state.RAISED, None if undoes == state.NEVER else undoes)
            changes[slot, detected] = Change(slot, *facts, *origin)
        return Stepped(views, list(changes.values()), endings, offsets)

    def _own(self, slot: int) -> Records:
        return self.tuned if self.settings[slot].preset == "auto" else self.classics

    def save(self, slot: int) -> bytes:
        """A checkpoint: the format's number, the state, and a CRC-32 of both."""
        body = bytes([FORMAT]) + self.heads[slot].tobytes() + self._own(slot)[slot].tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    def load(self, slot: int, checkpoint: bytes) -> None:
        """Restore a slot that has the settings under which `checkpoint` was saved."""
        body, crc = checkpoint[:-4], checkpoint[-4:]
        if zlib.crc32(body).to_bytes(4, "little") != crc or not body:
            raise DamagedCheckpoint("the checkpoint fails its checksum")
        if body[0] != FORMAT:
            raise ValueError(f"checkpoint format {body[0]} needs a newer release")
        data, split = np.frombuffer(body, np.uint8, offset=1), state.HEAD.itemsize
        self.heads[slot : slot + 1].view(np.uint8)[:] = data[:split]
        self._own(slot)[slot : slot + 1].view(np.uint8)[:] = data[split:]


class DamagedCheckpoint(ValueError):
    pass


def detect(times: Ints, values: Floats, settings: FilterSettings | None = None) -> Stepped:
    """Run a new filter over one series whose times rise."""
    bank = Bank(1)
    slot = bank.add(settings or FilterSettings())
    return bank.step(np.full(len(times), slot), times, values)
