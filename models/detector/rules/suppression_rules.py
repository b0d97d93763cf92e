"""Why a step or slope change that the filter believes in may still not be told.

Each rule is named for the reason that it gives, and the first that holds is the verdict.
"""

import math
import statistics
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from models.detector import constants as K
from models.detector.filter import state
from models.detector.rules.alert_state import AlertState, PendingChange
from models.detector.rules.evidence import Candidate, Evidence

ON_ITS_WAY_BACK = "on_its_way_back"  # given by `moves`, which knows the open alerts


class Case(NamedTuple):
    change: Candidate
    pending: PendingChange
    alert_state: AlertState
    evidence: Evidence

    @property
    def history_overstates_noise(self) -> bool:
        """Whether the raw record overstates the noise: by a cycle, a trend or an earlier upset."""
        c = self.change
        is_as_quiet = (
            c.noise / K.SIMILAR_SIZE_RATIO
            < self.alert_state.stable_noise
            < c.noise * K.SIMILAR_SIZE_RATIO
        )
        return (
            self.evidence.has_cycle
            or bool(c.trend)
            or is_as_quiet
            or self.evidence.noise_has_dropped
        )

    @property
    def is_jump_in_random_walk(self) -> bool:
        """Whether a random walk has jumped. Beside how far one strays, any jump is small."""
        c = self.change
        is_sudden = c.kind == "step" and abs(c.move) > 2 * K.SIGNIFICANT_ERRORS * c.noise
        return is_sudden and 0 < self.evidence.random_walk_step() * K.SIGNIFICANT_ERRORS**2 < abs(
            c.move
        )


Rule = Callable[[Case], bool]


def other_direction(case: Case) -> bool:
    return case.evidence.settings.direction == ("down" if case.change.move > 0 else "up")


def under_min_change(case: Case) -> bool:
    c = case.change
    is_finite = math.isfinite(c.move + c.after_slope - c.before_slope)
    return not (is_finite and abs(c.move) >= case.evidence.settings.min_change)


def already_over(case: Case) -> bool:
    """A coarse time scale has only now seen an upset that was told, and has ended."""
    c, _, ledger, e = case
    old = ledger.last_returned
    if not (c.block and old and old.ended is not None and c.onset <= old.ended):
        return False
    is_back = abs(e.level - old.normal_at(e.now)) < abs(c.move) / 2
    return is_back or 0 < c.move / old.peak < 2


def within_noise_alert(case: Case) -> bool:
    noise = case.alert_state.open_of_kind("noise")
    return noise is not None and abs(case.change.move) < K.SIGNIFICANT_ERRORS * noise.peak


def held_reading(case: Case) -> bool:
    """One ordinary reading, repeated, looks like a precise step. If it goes on, it is frozen."""
    c, _, _, e = case
    if abs(
        c.move
    ) >= K.SIGNIFICANT_ERRORS * c.noise or e.history.hold_began > c.onset + e.microseconds(
        K.MAX_SPIKE_ROWS
    ):
        return False
    held, usual = e.history.peaks[state.HOLD].size, e.peak_sizes(state.HOLD)[1]
    return bool(usual > 0 and held > max(usual, K.MAX_SPIKE_ROWS * e.reading_interval))


def back_to_normal(case: Case) -> bool:
    c, hand, ledger, e = case
    if any(entry.peak * c.move < 0 for entry in ledger.level_alerts):
        return False  # what is normal is then that alert's to say
    centre = e.centre_before(c)
    if abs(c.level - centre) >= K.RETURN_SHARE * abs(c.before - centre) or c.trend:
        return False
    if hand.exceedance and hand.exceedance.measure.startswith(
        "edge"
    ):  # unless it never jumped away
        return any((after - before) / c.move < -0.5 for before, after in e.earlier_changes(c))
    return True


def random_walk(case: Case) -> bool:
    """A walk sets new records for ever, so only its pace can show a change."""
    c = case.change
    is_gradual = c.block > 0 or c.kind == "slope"
    return is_gradual and abs(
        c.move
    ) < K.WALK_ERRORS * case.evidence.random_walk_step() * math.sqrt(c.rows)


def min_reportable_move(change: Candidate, evidence: Evidence) -> float:
    return max(
        K.MIN_CHANGE_SPREADS * max(evidence.scatter, evidence.expected_wander(change)),
        K.RETURN_SHARE * evidence.free_cycle_move(),
    )


def within_wander(case: Case) -> bool:
    return abs(case.change.move) < min_reportable_move(case.change, case.evidence)


def noise_grew(case: Case) -> bool:
    c = case.change
    return (
        abs(c.move) < 2 * c.new_noise and c.new_noise > K.SIGNIFICANT_ERRORS * case.evidence.scatter
    )


def restless(case: Case) -> bool:
    return case.alert_state.changes_often(case.evidence)


def habit(case: Case) -> bool:
    c = case.change
    earlier = case.evidence.earlier_changes(c)
    return (
        sum((after - before) / c.move > 1 / K.SIMILAR_SIZE_RATIO for before, after in earlier)
        >= K.RECURRENCE_COUNT
    )


def within_record(case: Case) -> bool:
    c, _, _, e = case
    if (
        case.history_overstates_noise
        or e.interval > K.DAY_SECONDS / 2
        or case.is_jump_in_random_walk
    ):
        return False
    return (
        abs(c.move)
        < K.STABLE_SERIES_MARGINS[not c.has_white_noise]
        * e.largest_moves(c.rows)[K.RECURRENCE_COUNT]
    )


def could_be_chance(case: Case) -> bool:
    """A series that is polled more often has more chances, so it must show more."""
    c, hand, _, e = case
    spread = max(e.expected_wander(c), 0.0 if e.noise_has_dropped else e.scatter)
    spread = spread if case.history_overstates_noise else max(spread, hand.spread)
    independent = 1.0
    if c.has_white_noise and spread < K.SIMILAR_SIZE_RATIO * max(c.noise, c.new_noise):
        rows = c.rows if c.kind == "step" else c.rows / 2
        independent = 1 / (1 / max(rows, 1) + 1 / K.MAX_INDEPENDENT_ROWS)
    elif case.history_overstates_noise:
        spread *= 2  # the filter's own account of a real cycle is a rough one
    needed = min(
        K.ERRORS_PER_RATE_DOUBLING * e.rate_doublings(K.DAY_SECONDS / 4), K.MAX_ERRORS_NEEDED
    )
    needed *= 1 + K.DOUBLE_EVIDENCE_ROWS / max(e.rows - c.rows, 1)
    needed /= K.SIMILAR_SIZE_RATIO if e.has_proven_cycle else 1
    return (
        abs(c.move) * math.sqrt(independent) < needed * spread and not case.is_jump_in_random_walk
    )


def is_new_level(case: Case) -> bool:
    """Whether a series that steps between exact levels, as a pump does, now rests at another."""
    c, _, _, e = case
    if c.kind != "step" or c.rows < K.NEW_LEVEL_ROWS or c.block:
        return False
    if len(earlier := e.earlier_changes(c)) < K.RECURRENCE_COUNT:
        return False
    size = statistics.median(abs(after - before) for before, after in earlier)
    levels, close = sorted(level for pair in earlier for level in pair), K.NEGLIGIBLE_SHARE * size
    twins = [b - a for a, b in pairwise(levels) if b - a < close]
    is_exact = sum(twins) < len(twins) * K.NEGLIGIBLE_SHARE * (close + c.noise)
    gap = sorted(abs(level - c.after) for level in levels)[1]  # once may be this very trouble
    is_apart = (
        gap > max(close, K.SIGNIFICANT_ERRORS * c.new_noise)
        and e.scatter < K.SIMILAR_SIZE_RATIO * c.noise
    )
    is_large = abs(c.move) > max(
        K.RETURN_SHARE * max(size, e.spread(-1)), K.SIGNIFICANT_ERRORS * c.noise
    )
    return is_exact and is_apart and is_large and abs(e.level - c.level) < close


CHOSEN: tuple[Rule, ...] = (other_direction, under_min_change)
ALWAYS: tuple[Rule, ...] = (
    *CHOSEN,
    already_over,
    within_noise_alert,
    held_reading,
    back_to_normal,
    random_walk,
)
# A change that breaks the series' record, or leads to a new level, need not pass these.
ORDINARY: tuple[Rule, ...] = (
    within_wander,
    noise_grew,
    restless,
    habit,
    within_record,
    could_be_chance,
)


def first_match(case: Case) -> Rule | None:
    """The rule that drops a change, if any does. The classic presets heed only the settings."""
    rules = (
        CHOSEN
        if case.evidence.is_classic
        else ALWAYS
        if case.pending.exceedance
        else ALWAYS + ORDINARY
    )
    rule = next((rule for rule in rules if rule(case)), None)
    return None if rule in (back_to_normal, *ORDINARY) and is_new_level(case) else rule
