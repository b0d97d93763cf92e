"""Series that leave the others of their unit, which used to predict them.

Each is predicted from the rest by a fit on older rows, and what is left over is compared with its
own record. One bad sensor upsets every prediction that uses it, but its own standardised residual
is the largest, so that is the one accused. It then predicts nobody until it is back.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.detector import checkpoints
from models.detector import constants as K
from models.detector.filter.history import peaks
from models.detector.findings import Change, Ending, Findings
from models.detector.incidents import unit_of
from models.detector.relations import residuals
from models.detector.relations.linear_fit import LinearFit
from models.detector.relations.time_grid import Observed, TimeGrid
from models.detector.rules import reporting
from models.detector.rules.alert_state import AlertState
from models.detector.settings import FilterSettings

FORMAT = 1
MAX_RELATED_NAMED = 3
_HELD = 2 * K.REFIT_EVERY_ROWS  # rows


def is_eligible(settings: FilterSettings) -> bool:
    return settings.preset == "auto" and not settings.counter and not settings.wraps


def groups(keys: Iterable[str]) -> list[list[str]]:
    """Each unit's series, in order of key, cut into nearly equal groups if there are many."""
    units: dict[str, list[str]] = {}
    for key in sorted(keys):
        units.setdefault(unit_of(key), []).append(key)
    found = []
    for own in units.values():
        count = -(-len(own) // K.MAX_GROUP_SIZE)
        found += [own[a:b] for a, b in pairwise(len(own) * i // count for i in range(count + 1))]
    return [group for group in found if len(group) > 1]


def _state(count: int) -> Records:
    kind = [
        ("rows", "<i8"),
        ("unit", "<f8", (count,)),  # each residual's, fixed once the series is known
        ("astray_since", "<u4", (count,)),  # a row, or 0
        ("excused_until", "<u4", (count,)),  # a row, before which the fit is catching up with it
        ("detected", "<i8", (count,)),
        ("times", "<i8", (_HELD,)),
        ("held", "<f8", (_HELD, count)),  # the rows that are not yet in the fit, in a ring
    ]
    return np.zeros(1, kind)


class RelationModel:
    def __init__(self, intervals: Sequence[int]) -> None:
        count = len(intervals)
        self.grid, self.fit = TimeGrid.new(intervals), LinearFit.new(count)
        self._state, self._members = _state(count), np.zeros(count, residuals.RESIDUAL)
        self._fitted: tuple[bytes, Floats, Floats] | None = None

    @property
    def rows(self) -> int:
        return int(self._state["rows"][0])

    @cached_property
    def _kept_for(self) -> int:
        return peaks.retention_rows(self.grid.step / 1e6)

    def _arrays(self) -> list[Records]:
        held = (*vars(self.grid).values(), *vars(self.fit).values(), self._state, self._members)
        return [array.reshape(-1) for array in held]

    def save(self) -> bytes:
        return checkpoints.pack(FORMAT, self._arrays(), AlertState())

    def load(self, checkpoint: bytes) -> None:
        """Fill a new group of as many series."""
        checkpoints.unpack(FORMAT, checkpoints.verify(checkpoint), self._arrays())

    def deviating(self) -> dict[int, int]:
        """The series that are accused, with when each was."""
        s = self._state[0]
        return {j: int(s["detected"][j]) for j in np.flatnonzero(s["astray_since"]).tolist()}

    def set_detected(self, member: int, detected: int) -> None:
        """Let a series' return end the alert that was raised at this time."""
        self._state[0]["detected"][member] = detected

    def advance(self, series: Sequence[Observed], until: int) -> Findings:
        """Take each series' observations since `grid.last_times`, complete up to `until`."""
        findings, s, at = Findings(), self._state[0], 0
        stamps, rows = self.grid.rows(series, until)
        while at < len(rows):
            end = at + K.REFIT_EVERY_ROWS - self.rows % K.REFIT_EVERY_ROWS
            at += self._take(stamps[at:end], rows[at:end], findings)
            if self.rows % K.REFIT_EVERY_ROWS == 0 and self.rows >= _HELD:
                self.fit.learn(s["held"][self.rows % _HELD :][: K.REFIT_EVERY_ROWS])
                self._fitted, is_new = None, self.fit.is_known & (s["unit"] == 0)
                s["unit"][is_new] = self.fit.spread[is_new]
                # A difference that lasts is the new relation. Its alert is left to expire.
                has_lasted = (s["astray_since"] > 0) & (
                    s["astray_since"] + K.NEW_NORMAL_ROWS < self.rows
                )
                s["excused_until"][has_lasted] = self.rows + K.FIT_MEMORY
                self._trust(has_lasted)
        return findings

    def _trust(self, which: Bools | int) -> None:
        self._state[0]["astray_since"][which] = self._members["back_within"][which] = 0

    def _coefficients(self, trusted: Bools) -> tuple[Floats, Floats]:
        if not self._fitted or self._fitted[0] != trusted.tobytes():
            self._fitted = (trusted.tobytes(), *self.fit.coefficients(trusted))
        return self._fitted[1:]

    def _take(self, stamps: Ints, rows: Floats, findings: Findings) -> int:
        """Take rows while the same series are present and none is unusual; return how many."""
        s, is_there = self._state[0], ~np.isnan(rows)
        count = int(np.append((is_there != is_there[0]).any(axis=1), True).argmax())
        is_known, rows = self.fit.is_known, rows[:count]
        trusted = is_known & is_there[0] & (s["astray_since"] == 0)
        learned = rows
        if trusted.any():
            slopes, errors = self._coefficients(trusted)
            z, spread = self.fit.standardise(rows), self.fit.spread
            expected = np.where(trusted, z, 0.0) @ slopes.T
            scale = spread / np.where(is_known, s["unit"], np.nan)
            if self.rows % K.REFIT_EVERY_ROWS == 0:
                missed = np.maximum(errors, np.sqrt(self._members["variance"]) / scale)
                is_judged = (missed < K.MAX_RESIDUAL_SHARE) & (self.rows >= s["excused_until"])
                self._members["least"] = np.where(is_judged, K.RETURN_SHARE * scale, np.inf)
            left = np.ascontiguousarray((z - expected) * scale)
            count = residuals.scan(self._members, left, self.rows, self._kept_for)
            expected = self.fit.mean + spread * expected
            learned = np.where(is_known & ~trusted, expected, rows)
        places = (self.rows + np.arange(count)) % _HELD
        s["held"][places], s["times"][places] = learned[:count], stamps[:count].max(axis=1)
        s["rows"] += count
        if self._members["crossed"].any():
            last = count - 1
            self._judge(stamps[last], rows[last], slopes, errors * scale, findings)
        return count

    def _judge(
        self, times: Ints, row: Floats, slopes: Floats, errors: Floats, findings: Findings
    ) -> None:
        s, members = self._state[0], self._members
        crossed = members["crossed"].copy()
        members["crossed"] = 0
        for j in np.flatnonzero(crossed < 0).tolist():
            findings.endings.append(Ending(j, int(s["detected"][j]), "returned"))
            self._trust(j)
            members["smooth"][j] = 0.0
        for j in np.flatnonzero(crossed > 0).tolist():
            w = int(crossed[j]) - 1
            left = members["smooth"][:, w]
            p = members["peaks"][j, 2 * w + int(left[j] < 0)]
            sizes = np.where(s["astray_since"] == 0, np.nan_to_num(np.abs(left) / errors), 0)
            suspects = np.flatnonzero(
                (sizes >= K.RESIDUAL_TIE_RATIO * sizes.max()) & ~np.isnan(row)
            )
            if j not in suspects:
                p["wake_above"] = p["size"] * K.RECHECK_GROWTH
                continue
            # Of two that only have each other, blame the one that has moved the way it is wrong.
            moved = (
                np.sign(left) * (row - s["held"][self.rows % _HELD]) / self.fit.spread.clip(1e-300)
            )
            accused = int(suspects[np.nan_to_num(moved[suspects]).argmax()])
            seconds = min(members["rows"][j], self._kept_for) * self.grid.step / 1e6
            unusual = reporting.compare_with_history(
                p["size"],
                p["sizes"][0],
                seconds,
                "its largest difference from them",
                "its first difference from them",
            )
            change = self._accuse(accused, w, int(times[accused]), row, slopes[accused], unusual)
            findings.add(
                change.set_reference_size(
                    float(p["size"] / p["sizes"][0]) if p["sizes"][0] else None
                )
            )
            return

    def _accuse(
        self, j: int, w: int, time: int, row: Floats, slopes: Floats, unusual: str
    ) -> Change:
        s, members = self._state[0], self._members
        left = float(members["smooth"][j, w])
        began = max(members["calm_at"][j] - K.MAX_SPIKE_ROWS + 1, self.rows - _HELD + 1)
        onset, before = int(s["times"][began % _HELD]), s["held"][(began - 1) % _HELD, j]
        s["astray_since"][j], s["detected"][j] = self.rows, time
        size = max(abs(left), abs(float(members["smooth"][j, 0])))
        members["back_within"][j] = min(
            size / 2,
            max(K.RETURN_SHARE * size, K.SIMILAR_SIZE_RATIO * members["variance"][j] ** 0.5),
        )
        # What it did to the others' predictions was no doing of theirs.
        members["peaks"]["peak"] = members["peaks"]["wake_above"] = 0.0
        is_innocent = s["astray_since"] == 0
        members["smooth"][is_innocent] = members["latest"][is_innocent] = 0.0
        members["smooth"][j, residuals.MAGNITUDE_WINDOW] = size
        weights = np.abs(slopes)
        related = [
            i
            for i in np.argsort(-weights)[:MAX_RELATED_NAMED].tolist()
            if weights[i] > K.NEGLIGIBLE_SHARE * weights.max()
        ]
        levels = (float(row[j] if np.isnan(before) else before), float(row[j]))
        facts = ("relation", min(onset, time), time, 1.0, *levels, self.grid.step / 1e6, True, None)
        return Change(
            j,
            *facts,
            unusual,
            0 if w == residuals.MAGNITUDE_WINDOW else 1 if left > 0 else -1,
            related=tuple(related),
            size=size * float(s["unit"][j]),
        )


def is_already_alerted(change: Change, own_alerts: Iterable[int]) -> bool:
    """Whether the series' own filter, which raised alerts at these times, got there first."""
    since = change.onset - K.EPISODE_ROWS * 1e6 * change.interval
    return any(since <= detected <= change.detected for detected in own_alerts)


def matches_direction(change: Change, settings: FilterSettings) -> bool:
    return not change.side or settings.direction != ("down" if change.side > 0 else "up")
