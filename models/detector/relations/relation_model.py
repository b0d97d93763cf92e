"""Finds a series that stops agreeing with the other series of its unit.

Each member of a group is predicted from the others by a fit on older rows. Its residual (the
prediction error) is compared with the history of that residual. One bad sensor disturbs every
prediction that uses it, but its own standardised residual is the largest, so it gets the alert. It
is then not used to predict others until it is back to normal.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from models.arrays import Bools, Floats, Ints, Records
from models.detector import checkpoints, constants
from models.detector.filter.history import peaks
from models.detector.findings import Change, Ending, Findings
from models.detector.incidents import unit_of
from models.detector.relations import residuals
from models.detector.relations.linear_fit import LinearFit
from models.detector.relations.time_grid import Observed, TimeGrid
from models.detector.rules import reporting
from models.detector.rules.alert_state import AlertState
from models.detector.settings import FilterSettings

FORMAT = 1  # of the checkpoints
MAX_RELATED_NAMED = 3  # predictors that an alert names
_RECENT_ROWS = 2 * constants.REFIT_EVERY_ROWS
_PHRASES = ("its largest difference from them", "its first difference from them")


def is_eligible(settings: FilterSettings) -> bool:
    """Whether a series with these settings can be in a group."""
    return settings.preset == "auto" and not settings.counter and not settings.wraps


def groups(keys: Iterable[str]) -> list[list[str]]:
    """Each unit's series in key order. A large unit is split into groups of nearly equal size."""
    units: dict[str, list[str]] = {}
    for key in sorted(keys):
        units.setdefault(unit_of(key), []).append(key)
    found = []
    for members in units.values():
        count = -(-len(members) // constants.MAX_GROUP_SIZE)
        bounds = (len(members) * i // count for i in range(count + 1))
        found += [members[start:end] for start, end in pairwise(bounds)]
    return [group for group in found if len(group) > 1]


def _new_state(count: int) -> Records:
    fields = [
        ("rows", "<i8"),
        ("unit", "<f8", (count,)),  # each residual's scale, fixed when the series is first fitted
        ("deviating_since", "<u4", (count,)),  # a row, or 0 if the series has no alert
        ("ignored_until", "<u4", (count,)),  # a row; until then the fit learns a new relation
        ("detected", "<i8", (count,)),
        # A ring buffer of the rows that are not in the fit yet.
        ("recent_times", "<i8", (_RECENT_ROWS,)),
        ("recent_values", "<f8", (_RECENT_ROWS, count)),
    ]
    return np.zeros(1, fields)


class RelationModel:
    """One group of series. In its findings, `slot` and `related` are indexes into the group."""

    def __init__(self, intervals: Sequence[int]) -> None:
        count = len(intervals)
        self.grid, self.fit = TimeGrid.new(intervals), LinearFit.new(count)
        self._state, self._members = _new_state(count), np.zeros(count, residuals.RESIDUAL)
        self._cached_coefficients: tuple[bytes, Floats, Floats] | None = None

    @property
    def rows(self) -> int:
        return int(self._state["rows"][0])

    @cached_property
    def _retention_rows(self) -> int:
        return peaks.retention_rows(self.grid.step / 1e6)

    def _arrays(self) -> list[Records]:
        arrays = (*vars(self.grid).values(), *vars(self.fit).values(), self._state, self._members)
        return [array.reshape(-1) for array in arrays]

    def save(self) -> bytes:
        return checkpoints.pack(FORMAT, self._arrays(), AlertState())

    def load(self, checkpoint: bytes) -> None:
        """Restore a checkpoint into a new model with the same number of series."""
        checkpoints.unpack(FORMAT, checkpoints.verify(checkpoint), self._arrays())

    def deviating(self) -> dict[int, int]:
        """The members that have an alert, and the detection time of each."""
        state = self._state[0]
        members = np.flatnonzero(state["deviating_since"]).tolist()
        return {member: int(state["detected"][member]) for member in members}

    def set_detected(self, member: int, detected: int) -> None:
        """Make this member's return end the alert that was detected at this time."""
        self._state[0]["detected"][member] = detected

    def advance(self, series: Sequence[Observed], until: int) -> Findings:
        """Process each series' observations since `grid.last_times`, complete up to `until`."""
        findings, start, period = Findings(), 0, constants.REFIT_EVERY_ROWS
        times, rows = self.grid.rows(series, until)
        while start < len(rows):
            end = start + period - self.rows % period
            start += self._process(times[start:end], rows[start:end], findings)
            if self.rows % period == 0 and self.rows >= _RECENT_ROWS:
                self._refit()
        return findings

    def _refit(self) -> None:
        """Add the older half of the recent rows to the fit."""
        state, oldest = self._state[0], self.rows % _RECENT_ROWS
        self.fit.learn(state["recent_values"][oldest:][: constants.REFIT_EVERY_ROWS])
        self._cached_coefficients = None
        is_new = self.fit.is_known & (state["unit"] == 0)
        state["unit"][is_new] = self.fit.spread[is_new]
        # A difference that lasts becomes the new relation. Its alert is left to expire.
        since = state["deviating_since"]
        has_lasted = (since > 0) & (since + constants.NEW_NORMAL_ROWS < self.rows)
        state["ignored_until"][has_lasted] = self.rows + constants.FIT_MEMORY
        self._trust(has_lasted)

    def _trust(self, which: Bools | int) -> None:
        """Use these members as predictors again."""
        self._state[0]["deviating_since"][which] = self._members["return_size"][which] = 0

    def _coefficients(self, trusted: Bools) -> tuple[Floats, Floats]:
        if not self._cached_coefficients or self._cached_coefficients[0] != trusted.tobytes():
            self._cached_coefficients = (trusted.tobytes(), *self.fit.coefficients(trusted))
        return self._cached_coefficients[1:]

    def _process(self, times: Ints, rows: Floats, findings: Findings) -> int:
        """Process rows until one is unusual or has other members present. Return how many."""
        state, members, is_present = self._state[0], self._members, ~np.isnan(rows)
        count = int(np.append((is_present != is_present[0]).any(axis=1), True).argmax())
        is_known, rows = self.fit.is_known, rows[:count]
        trusted = is_known & is_present[0] & (state["deviating_since"] == 0)
        to_learn = rows
        if trusted.any():
            slopes, errors = self._coefficients(trusted)
            standardised, spread = self.fit.standardise(rows), self.fit.spread
            predicted = np.where(trusted, standardised, 0.0) @ slopes.T
            scale = spread / np.where(is_known, state["unit"], np.nan)
            if self.rows % constants.REFIT_EVERY_ROWS == 0:
                unexplained = np.maximum(errors, np.sqrt(members["variance"]) / scale)
                is_predictable = unexplained < constants.MAX_RESIDUAL_SHARE
                is_watched = is_predictable & (self.rows >= state["ignored_until"])
                members["min_size"] = np.where(is_watched, constants.RETURN_SHARE * scale, np.inf)
            scaled_residuals = np.ascontiguousarray((standardised - predicted) * scale)
            count = residuals.scan(members, scaled_residuals, self.rows, self._retention_rows)
            # The fit learns the prediction in place of a missing or deviating value.
            to_learn = np.where(is_known & ~trusted, self.fit.mean + spread * predicted, rows)
        indexes = (self.rows + np.arange(count)) % _RECENT_ROWS
        state["recent_values"][indexes] = to_learn[:count]
        state["recent_times"][indexes] = times[:count].max(axis=1)
        state["rows"] += count
        if members["crossed"].any():
            self._evaluate(times[count - 1], rows[count - 1], slopes, errors * scale, findings)
        return count

    def _evaluate(
        self, times: Ints, row: Floats, slopes: Floats, errors: Floats, findings: Findings
    ) -> None:
        """End the alerts of members that are back to normal, and open at most one new alert."""
        state, members = self._state[0], self._members
        crossed = members["crossed"].copy()
        members["crossed"] = 0
        for member in np.flatnonzero(crossed < 0).tolist():
            findings.endings.append(Ending(member, int(state["detected"][member]), "returned"))
            self._trust(member)
            members["smoothed"][member] = 0.0
        for member in np.flatnonzero(crossed > 0).tolist():
            window = int(crossed[member]) - 1
            smoothed = members["smoothed"][:, window]
            measure = members["peaks"][member, 2 * window + int(smoothed[member] < 0)]
            sizes = np.nan_to_num(np.abs(smoothed) / errors)
            sizes = np.where(state["deviating_since"] == 0, sizes, 0)
            is_largest = sizes >= constants.RESIDUAL_TIE_RATIO * sizes.max()
            suspects = np.flatnonzero(is_largest & ~np.isnan(row))
            if member not in suspects:
                measure["trigger_above"] = measure["size"] * constants.RECHECK_GROWTH
                continue
            # Two series that predict only each other have equal residuals. Choose the one that
            # has moved in the direction of its residual.
            oldest = state["recent_values"][self.rows % _RECENT_ROWS]
            moves = np.sign(smoothed) * (row - oldest) / self.fit.spread.clip(1e-300)
            chosen = int(suspects[np.nan_to_num(moves[suspects]).argmax()])
            size, largest = measure["size"], measure["sizes"][0]
            seconds = min(members["rows"][member], self._retention_rows) * self.grid.step / 1e6
            change = self._open_alert(chosen, window, int(times[chosen]), row, slopes[chosen])
            change.unusual = reporting.compare_with_history(size, largest, seconds, *_PHRASES)
            change.medium_at = change.detected if size >= 2.5 * largest else None
            findings.add(change)
            return

    def _open_alert(
        self, member: int, window: int, time: int, row: Floats, slopes: Floats
    ) -> Change:
        state, members = self._state[0], self._members
        residual = float(members["smoothed"][member, window])
        first_row = max(
            members["last_normal_row"][member] - constants.MAX_SPIKE_ROWS + 1,
            self.rows - _RECENT_ROWS + 1,
        )
        onset = int(state["recent_times"][first_row % _RECENT_ROWS])
        before = state["recent_values"][(first_row - 1) % _RECENT_ROWS, member]
        state["deviating_since"][member], state["detected"][member] = self.rows, time
        size = max(abs(residual), abs(float(members["smoothed"][member, 0])))
        noise = constants.SIMILAR_SIZE_RATIO * members["variance"][member] ** 0.5
        members["return_size"][member] = min(size / 2, max(constants.RETURN_SHARE * size, noise))

        # This member disturbed the others' predictions. Keep that out of their histories.
        members["peaks"]["peak"] = members["peaks"]["trigger_above"] = 0.0
        is_trusted = state["deviating_since"] == 0
        members["smoothed"][is_trusted] = members["latest"][is_trusted] = 0.0
        members["smoothed"][member, residuals.MAGNITUDE_WINDOW] = size

        weights = np.abs(slopes)
        strongest = np.argsort(-weights)[:MAX_RELATED_NAMED].tolist()
        min_weight = constants.NEGLIGIBLE_SHARE * weights.max()
        return Change(
            slot=member,
            kind="relation",
            onset=min(onset, time),
            detected=time,
            probability=1.0,
            before=float(row[member] if np.isnan(before) else before),
            after=float(row[member]),
            interval=self.grid.step / 1e6,
            is_new=True,
            undoes=None,
            side=0 if window == residuals.MAGNITUDE_WINDOW else 1 if residual > 0 else -1,
            related=tuple(other for other in strongest if weights[other] > min_weight),
            size=size * float(state["unit"][member]),
        )


def is_already_alerted(change: Change, own_alerts: Iterable[int]) -> bool:
    """Whether the series' own filter, which raised alerts at these times, found the fault first."""
    since = change.onset - constants.EPISODE_ROWS * 1e6 * change.interval
    return any(since <= detected <= change.detected for detected in own_alerts)


def matches_direction(change: Change, settings: FilterSettings) -> bool:
    """Whether the setting `direction` allows this alert."""
    return not change.side or settings.direction != ("down" if change.side > 0 else "up")
