"""A filter bank: the filters and rules of many series, updated together.

Each series has a slot, which is its index in the bank's arrays. Times are microseconds since 1970.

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

FORMAT = 2  # of the checkpoints
_PER_SLOT_ARRAYS = (
    "heads",
    "self_tuning_filters",
    "histories",
    "classic_filters",
    "_packed_settings",
    "_zone_numbers",
)
_PRESETS = {
    "auto": state.AUTO,
    "harrison-stevens": state.HARRISON_STEVENS,
    "hiradate": state.HIRADATE,
}


class StepResult(NamedTuple):
    views: Records  # a `state.VIEW` for each observation
    changes: list[Change]  # each once, in its latest estimate, in order of first report
    endings: list[Ending]
    offsets: Ints  # each observation's offset from UTC, in seconds


class Bank:
    """Holds the state of each series. `size` only reserves space; `add` creates a series."""

    def __init__(self, size: int = 0) -> None:
        self.heads = np.zeros(size, state.HEAD)
        self.self_tuning_filters = np.zeros(size, state.SELF_TUNING)
        self.histories = np.zeros(size, state.HISTORY)
        self.classic_filters = np.zeros(size, state.CLASSIC)
        self.alert_states: dict[int, AlertState] = {}  # only slots whose rules have run
        self.findings = Findings()  # of the latest step, including suppressed changes
        self._incomplete: set[int] = set()
        self._packed_settings = np.zeros(size, state.SETTINGS)
        self._zone_numbers = np.zeros(size, np.int32)
        self._zones = {"UTC": 0}
        self.settings: list[FilterSettings] = []
        self._struct_views: list[Any] = []  # of the heads, filters and histories, for the rules

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the struct views, or a copy would keep reading this bank's memory."""
        return vars(self) | {"_struct_views": []}

    def add(self, settings: FilterSettings) -> int:
        """Add a new series, and return its slot."""
        slot = len(self.settings)
        if slot == len(self.heads):
            for name in _PER_SLOT_ARRAYS:
                old = getattr(self, name)
                grown = np.zeros(2 * slot + 16, old.dtype)  # untouched pages cost no memory
                grown[:slot].view(np.uint8)[:] = old.view(np.uint8)
                setattr(self, name, grown)
            self._struct_views = []
        self.settings.append(settings)
        self.configure(slot, settings)
        return slot

    def configure(self, slot: int, settings: FilterSettings) -> None:
        """Change a series' settings. Its state is cleared if the new settings invalidate it."""
        if settings.needs_restart(self.settings[slot]):
            self.clear(slot)
        self.settings[slot] = settings
        self._zone_numbers[slot] = self._zones.setdefault(settings.timezone, len(self._zones))
        self._packed_settings[slot] = (
            settings.threshold,
            settings.variance or 0.0,
            settings.wraps or 0.0,
            settings.missing + (0.0,) * (state.MAX_MISSING_MARKERS - len(settings.missing)),
            settings.counter,
            _PRESETS[settings.preset],
            len(settings.missing),
        )

    def clear(self, slot: int) -> None:
        """Forget everything that a series has learned."""
        for array in (self.heads, self.self_tuning_filters, self.histories, self.classic_filters):
            array[slot : slot + 1].view(np.uint8)[:] = 0
        self.alert_states.pop(slot, None)
        self._incomplete.discard(slot)

    def step(self, slots: Ints, times: Ints, values: Floats) -> StepResult:
        """Process observations, and run the rules when needed. Each slot's times must increase."""
        self.findings = findings = Findings()
        slots, times = np.array(slots, np.int64), np.array(times, np.int64)
        values, order = np.array(values, np.float64), None
        offsets = np.zeros(len(times), np.int64)
        for zone, number in self._zones.items():
            if number:
                is_in_zone = self._zone_numbers[slots] == number
                offsets[is_in_zone] = utc_offsets(zone, times[is_in_zone])
        columns: list[Records] = [slots, times, offsets, values]
        if (slots[1:] < slots[:-1]).any():
            order = np.argsort(slots, kind="stable")
            columns = [column[order] for column in columns]
        views = self._run(columns, findings)
        if order is not None:
            views[order] = views.copy()
        return StepResult(views, list(findings.changes.values()), findings.endings, offsets)

    def _run(self, columns: list[Records], findings: Findings) -> Records:
        """Process rows sorted by slot. A filter that triggers the rules pauses for them."""
        slots, views = columns[0], np.zeros(len(columns[0]), state.VIEW)
        starts = np.flatnonzero(np.diff(slots, prepend=-1))
        ends, active = np.append(starts[1:], len(slots)), slots[starts]
        arrays = (
            self.heads,
            self.self_tuning_filters,
            self.histories,
            self.classic_filters,
            self._packed_settings,
        )
        triggers = self.heads["triggers"]
        while len(starts):
            step_rows(*arrays, *columns, views, starts, ends)  # type: ignore[call-arg]
            for slot in active[triggers[active] > 0].tolist():
                self._evaluate_rules(slot, findings)
            if not (has_more := starts < ends).all():
                starts = starts[has_more]
                ends = ends[has_more]
                active = active[has_more]
        return views

    def rule_context(self, slot: int, findings: Findings) -> RuleContext:
        if slot not in self.alert_states:
            self.alert_states[slot] = AlertState()
        if not self._struct_views:
            self._struct_views = [
                struct_views.view_all(arrays)
                for arrays in (self.heads, self.self_tuning_filters, self.histories)
            ]
        heads, models, histories = self._struct_views
        evidence = Evidence(heads[slot], models[slot], histories[slot], self.settings[slot])
        return RuleContext(slot, self.alert_states[slot], evidence, findings)

    def _evaluate_rules(self, slot: int, findings: Findings, triggers: int = 0) -> None:
        context = self.rule_context(slot, findings)
        head = context.evidence.head
        triggers, head.triggers = triggers | head.triggers, 0
        evaluate(context, triggers)

    def pending_outliers(self) -> tuple[Ints, Ints]:
        """The slots whose last reading is an outlier, and the microseconds that make it a step."""
        outliers = self.heads["pending_outlier"][: len(self.settings)]
        slots = np.flatnonzero(outliers["due"])
        return slots, outliers["due"][slots] - outliers["time"][slots]

    def evaluate_pending_outliers(self, slots: Ints) -> Findings:
        """Run the rules for slots that got no reading in the time given by `pending_outliers`."""
        findings = Findings()
        for slot in slots.tolist():
            self._evaluate_rules(slot, findings, state.OUTLIER_HELD)
        return findings

    def are_missing_markers(self, slots: Ints, values: Floats) -> Bools:
        """Which values are listed in their series' setting `missing`."""
        found = np.zeros(len(slots), bool)
        counts = self._packed_settings["missing_marker_count"][slots]
        for i in range(counts.max(initial=0)):
            found |= (i < counts) & (values == self._packed_settings["missing_markers"][slots, i])
        return found

    def is_complete(self, slot: int) -> bool:
        """False if the slot came from an earlier release's checkpoint, and so has no history."""
        return slot not in self._incomplete

    def _parts(self, slot: int) -> list[Records]:
        """The records that go into a checkpoint."""
        is_auto = self.settings[slot].preset == "auto"
        arrays = (self.self_tuning_filters, self.histories) if is_auto else (self.classic_filters,)
        return [array[slot : slot + 1] for array in (self.heads, *arrays)]

    def save(self, slot: int) -> bytes:
        """Return a checkpoint of one series; see `checkpoints`."""
        return checkpoints.pack(
            FORMAT, self._parts(slot), self.alert_states.get(slot) or AlertState()
        )

    def load(self, slot: int, checkpoint: bytes) -> None:
        """Restore a series. It must have the settings under which `checkpoint` was saved."""
        body, parts = checkpoints.verify(checkpoint), self._parts(slot)
        is_classic = self.settings[slot].preset != "auto"
        if legacy_checkpoints.is_format_1(body):
            self.clear(slot)
            self._incomplete.add(slot)
            legacy_checkpoints.unpack_format_1(body, parts)
        elif legacy_checkpoints.is_from_0_3(body, is_classic):
            self.clear(slot)
            packed_alerts = legacy_checkpoints.unpack_0_3(body, parts, is_classic)
            self.alert_states[slot] = checkpoints.unpack_alert_state(packed_alerts)
            if not is_classic:
                self._incomplete.add(slot)
        elif (alert_state := checkpoints.unpack(FORMAT, body, parts)) != AlertState():
            self.alert_states[slot] = alert_state
        else:
            self.alert_states.pop(slot, None)


def detect(times: Ints, values: Floats, settings: FilterSettings | None = None) -> StepResult:
    """Run a new filter and its rules over one series, whose times must increase."""
    bank = Bank(1)
    slot = bank.add(settings or FilterSettings())
    return bank.step(np.full(len(times), slot), times, values)
