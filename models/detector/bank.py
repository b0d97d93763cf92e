"""The filters of many series, stepped together.

>>> values = np.random.default_rng(1).normal(size=200) + 6 * (np.arange(200) >= 150)
>>> [change] = detect(np.arange(200) * 60_000_000, values).changes
>>> change.kind, change.onset // 60_000_000, round(change.magnitude)
('step', 150, 6)
"""

from typing import Any, NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.detector import checkpoints, legacy_checkpoints
from models.detector.filter import state
from models.detector.filter.batch_loop import step_rows
from models.detector.findings import Change, Ending, Findings
from models.detector.rules import struct_views
from models.detector.rules.alert_state import AlertState
from models.detector.rules.evaluation import evaluate
from models.detector.rules.evidence import Evidence
from models.detector.rules.rule_context import RuleContext
from models.detector.settings import FilterSettings
from models.zone_offsets import utc_offsets

FORMAT = 2
_ARRAYS = ("heads", "self_tuning_filters", "histories", "classic_filters", "_packed", "_zone_of")
_PRESETS = {
    "auto": state.AUTO,
    "harrison-stevens": state.HARRISON_STEVENS,
    "hiradate": state.HIRADATE,
}


class StepResult(NamedTuple):
    views: Records
    changes: list[Change]  # each once, as last refined, in order of first mention
    endings: list[Ending]
    offsets: Ints  # of each observation's time zone from UTC, in seconds


class Bank:
    def __init__(self, size: int = 0) -> None:
        self.heads = np.zeros(size, state.HEAD)
        self.self_tuning_filters = np.zeros(size, state.SELF_TUNING)
        self.histories = np.zeros(size, state.HISTORY)
        self.classic_filters = np.zeros(size, state.CLASSIC)
        self.alert_states: dict[int, AlertState] = {}  # of the slots that have ever woken the judge
        self.findings = Findings()  # of the latest step, with the changes that were not told
        self._partial: set[int] = set()
        self._packed = np.zeros(size, state.SETTINGS)
        self._zone_of = np.zeros(size, np.int32)
        self._zones = {"UTC": 0}
        self.settings: list[FilterSettings] = []
        self._fields: list[Any] = []  # the heads, filters and records as the judge reads them

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading this bank's memory."""
        return vars(self) | {"_fields": []}

    def add(self, settings: FilterSettings) -> int:
        """Add a series that has seen nothing; return its slot."""
        slot = len(self.settings)
        if slot == len(self.heads):
            for name in _ARRAYS:
                old = getattr(self, name)
                grown = np.zeros(2 * slot + 16, old.dtype)  # untouched pages cost no memory
                grown[:slot].view(np.uint8)[:] = old.view(np.uint8)
                setattr(self, name, grown)
            self._fields = []
        self.settings.append(settings)
        self.configure(slot, settings)
        return slot

    def configure(self, slot: int, settings: FilterSettings) -> None:
        if settings.needs_restart(self.settings[slot]):
            self.clear(slot)
        self.settings[slot] = settings
        self._zone_of[slot] = self._zones.setdefault(settings.timezone, len(self._zones))
        self._packed[slot] = (
            settings.threshold,
            settings.variance or 0.0,
            settings.wraps or 0.0,
            settings.missing + (0.0,) * (state.MAX_MISSING_MARKERS - len(settings.missing)),
            settings.counter,
            _PRESETS[settings.preset],
            len(settings.missing),
        )

    def clear(self, slot: int) -> None:
        """Forget all that a slot has seen."""
        for array in (self.heads, self.self_tuning_filters, self.histories, self.classic_filters):
            array[slot : slot + 1].view(np.uint8)[:] = 0
        self.alert_states.pop(slot, None)
        self._partial.discard(slot)

    def step(self, slots: Ints, times: Ints, values: Floats) -> StepResult:
        """Take observations in the order given, in which each slot's times must rise."""
        self.findings = findings = Findings()
        slots, times = np.array(slots, np.int64), np.array(times, np.int64)
        values, order = np.array(values, np.float64), None
        offsets = np.zeros(len(times), np.int64)
        for zone, number in self._zones.items():
            if number:
                there = self._zone_of[slots] == number
                offsets[there] = utc_offsets(zone, times[there])
        columns: list[Records] = [slots, times, offsets, values]
        if (slots[1:] < slots[:-1]).any():
            order = np.argsort(slots, kind="stable")
            columns = [column[order] for column in columns]
        views = self._run(columns, findings)
        if order is not None:
            views[order] = views.copy()
        return StepResult(views, list(findings.changes.values()), findings.endings, offsets)

    def _run(self, columns: list[Records], findings: Findings) -> Records:
        """Step rows that are in order of slot. A filter that wakes the judge waits for it."""
        slots, views = columns[0], np.zeros(len(columns[0]), state.VIEW)
        starts = np.flatnonzero(np.diff(slots, prepend=-1))
        ends, active = np.append(starts[1:], len(slots)), slots[starts]
        arrays = (
            self.heads,
            self.self_tuning_filters,
            self.histories,
            self.classic_filters,
            self._packed,
        )
        wakes = self.heads["wake"]
        while len(starts):
            step_rows(*arrays, *columns, views, starts, ends)  # type: ignore[call-arg]
            for slot in active[wakes[active] > 0].tolist():
                self._evaluate_rules(slot, findings)
            if not (has_more := starts < ends).all():
                starts, ends, active = starts[has_more], ends[has_more], active[has_more]
        return views

    def rule_context(self, slot: int, findings: Findings) -> RuleContext:
        if slot not in self.alert_states:
            self.alert_states[slot] = AlertState()
        if not self._fields:
            self._fields = [
                struct_views.view_all(own)
                for own in (self.heads, self.self_tuning_filters, self.histories)
            ]
        heads, tuned, records = self._fields
        evidence = Evidence(heads[slot], tuned[slot], records[slot], self.settings[slot])
        return RuleContext(slot, self.alert_states[slot], evidence, findings)

    def _evaluate_rules(self, slot: int, findings: Findings, wake: int = 0) -> None:
        sitting = self.rule_context(slot, findings)
        head = sitting.evidence.head
        wake, head.wake = wake | head.wake, 0
        evaluate(sitting, wake)

    def pending_outliers(self) -> tuple[Ints, Ints]:
        """Slots whose last reading is an outlier, and how long it may stand before it is a step."""
        standing = self.heads["standing"][: len(self.settings)]
        slots = np.flatnonzero(standing["due"])
        return slots, standing["due"][slots] - standing["time"][slots]

    def evaluate_pending_outliers(self, slots: Ints) -> Findings:
        """These slots' last readings have stood for that long, and no other has come."""
        findings = Findings()
        for slot in slots.tolist():
            self._evaluate_rules(slot, findings, state.OUTLIER_HELD)
        return findings

    def are_missing_markers(self, slots: Ints, values: Floats) -> Bools:
        """Which values their series' setting `missing` says are no readings."""
        found, counts = np.zeros(len(slots), bool), self._packed["mark_count"][slots]
        for i in range(counts.max(initial=0)):
            found |= (i < counts) & (values == self._packed["marks"][slots, i])
        return found

    def is_complete(self, slot: int) -> bool:
        """False if it was loaded from a checkpoint of release 0.1, with no record or ledger."""
        return slot not in self._partial

    def _parts(self, slot: int) -> list[Records]:
        is_auto = self.settings[slot].preset == "auto"
        own = (self.self_tuning_filters, self.histories) if is_auto else (self.classic_filters,)
        return [array[slot : slot + 1] for array in (self.heads, *own)]

    def save(self, slot: int) -> bytes:
        """A checkpoint; see `checkpoints`."""
        return checkpoints.pack(
            FORMAT, self._parts(slot), self.alert_states.get(slot) or AlertState()
        )

    def load(self, slot: int, checkpoint: bytes) -> None:
        """Restore a slot that has the settings under which `checkpoint` was saved."""
        body, parts = checkpoints.verify(checkpoint), self._parts(slot)
        if legacy_checkpoints.is_format_1(body):
            self.clear(slot)
            self._partial.add(slot)
            legacy_checkpoints.unpack_format_1(body, parts)
        elif (ledger := checkpoints.unpack(FORMAT, body, parts)) != AlertState():
            self.alert_states[slot] = ledger
        else:
            self.alert_states.pop(slot, None)


def detect(times: Ints, values: Floats, settings: FilterSettings | None = None) -> StepResult:
    """Run a new filter over one series whose times rise."""
    bank = Bank(1)
    slot = bank.add(settings or FilterSettings())
    return bank.step(np.full(len(times), slot), times, values)
