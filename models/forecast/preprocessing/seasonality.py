"""Detects a series' cycles: calendar cycles (day, week, year), and other periods in the data.

Calendar cycles and common periods are "expected", and need only a moderate Bayes factor. Other
periods come from peaks of the autocorrelation, and need more evidence.

>>> y = np.sin(2 * np.pi * np.arange(3000) / 700) + np.random.default_rng(0).normal(0, 0.2, 3000)
>>> abs(shortest_period(y) - 700) <= 3
True
"""

import numpy as np
from scipy import fft, signal

from models.arrays import Floats, Ints
from models.forecast.preprocessing import jumps, seasonal_profiles
from models.forecast.preprocessing.seasonal_profiles import (
    MIN_CYCLES,
    Cycle,
    log_bayes_factor,
    moving_mean,
)
from models.forecast.preprocessing.transforms import fill_gaps, standardise
from models.forecast.task import Task
from models.zone_offsets import utc_offsets

DAY = 86_400_000_000  # microseconds
CALENDAR_CYCLES = {"day": DAY, "week": 7 * DAY, "year": round(365.2425 * DAY)}
COMMON_PERIODS = (4, 7, 12, 24)  # expected periods for values that have no times
SEARCH_WINDOW = 20_000  # the autocorrelation uses this many of the newest steps
# Thresholds for the log Bayes factor. The last is for periods that were not expected.
WEAK_EVIDENCE, STRONG_EVIDENCE, DATA_DRIVEN_EVIDENCE = 2.0, 5.0, 9.0
MIN_EXPLAINED_SHARE = 0.15  # of the variance, which an unexpected period must explain
PERIOD_TOLERANCE = 0.03  # periods that differ by less than this share count as equal
# A short cycle is separate from a long one if it repeats this often within it, as days do in a
# week. With fewer repeats it is just part of the long cycle's profile.
MIN_NESTED_CYCLES = 5


def median_step(times: Ints) -> float:
    return float(np.median(np.diff(times)))


def calendar_cycles(task: Task) -> list[Cycle]:
    """The calendar cycles that the series is long and dense enough to show. Phases follow local
    time, so a work shift stays at 06:00 when daylight saving time begins."""
    if task.times is None or len(task.times) < 2:
        return []
    step, n = median_step(task.times), len(task.y)
    local = task.times + 1_000_000 * utc_offsets(task.settings.timezone, task.times) * (step < DAY)
    cycles = []
    for name, length in CALENDAR_CYCLES.items():
        period = int(length / step + (0.5 if step > 20 * DAY else 0.01))  # months are uneven
        if period >= 2 and task.count >= max(MIN_CYCLES * period, period + 4):
            phase = np.rint((local - local[n - 1]) / length * period).astype(np.int64) % period
            cycles.append(Cycle(name, period, phase))
    return cycles


def _fixed_cycle(period: int, steps: int) -> Cycle:
    return Cycle("other", period, np.arange(steps) % period)


def _autocorrelation_peaks(values: Floats, max_lag: int) -> Ints:
    """The lags at which the autocorrelation has its most prominent peaks."""
    size = fft.next_fast_len(2 * len(values), real=True)
    correlation = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2)[: max_lag + 2]
    lags, peaks = signal.find_peaks(correlation, height=0, prominence=0)
    return lags[np.argsort(-peaks["prominences"])[:3]]


def _refine_period(values: Floats, period: int) -> int:
    """Choose the nearby period with the lowest residual variance. Noise blurs the autocorrelation
    peak of a long period."""
    t, radius = np.arange(len(values)), period // 25
    detrended = values - moving_mean(values, period)

    def variance(trial: int) -> float:
        explained = np.bincount(t % trial, detrended) ** 2 / np.bincount(t % trial)
        return float(detrended @ detrended - explained.sum()) / (len(t) - trial)

    while radius:
        stride = max(radius // 4, 1)
        period = min(range(period - radius, period + radius + 1, stride), key=variance)
        radius = stride - 1
    return period


def _periods_in_data(y: Floats) -> set[int]:
    values = fill_gaps(y[-SEARCH_WINDOW:])
    if len(values) < 12:
        return set()
    t, max_lag = np.linspace(-1, 1, len(values)), len(values) // 3
    detrended = values - np.polyval(np.polyfit(t, values, 3 if len(t) < 100 else 1), t)
    lags = {
        *_autocorrelation_peaks(detrended, max_lag).tolist(),
        *_autocorrelation_peaks(np.diff(values), max_lag).tolist(),
    }
    return {_refine_period(values, lag) for lag in lags if lag > 1}


def _seasonal_part(detrended: Floats, cycle: Cycle) -> Floats:
    """The mean of each step's phase."""
    return seasonal_profiles.phase_means(detrended, cycle)[cycle.phase[: len(detrended)]]


def _explained_share(detrended: Floats, cycle: Cycle) -> float:
    """The share of the variance that the cycle's phase means explain (the adjusted R squared)."""
    residuals = detrended - _seasonal_part(detrended, cycle)
    dof = np.isfinite(detrended).sum() - cycle.period
    return float(1 - np.nansum(residuals**2) / max(dof, 1) / (np.nanvar(detrended) + 1e-300))


def _best_cycle(y: Floats, expected: list[Cycle], min_evidence: float, steps: int) -> Cycle | None:
    """Among the cycles with enough evidence, the shortest that explains nearly the most."""
    accepted = [cycle for cycle in expected if log_bayes_factor(y, cycle) > min_evidence]
    for period in _periods_in_data(y):
        if all(abs(period - cycle.period) > PERIOD_TOLERANCE * cycle.period for cycle in expected):
            cycle = _fixed_cycle(period, steps)
            is_large = _explained_share(y - moving_mean(y, period), cycle) > MIN_EXPLAINED_SHARE
            if is_large and log_bayes_factor(y, cycle) > DATA_DRIVEN_EVIDENCE:
                accepted.append(cycle)
    if not accepted:
        return None
    accepted.sort(key=lambda cycle: cycle.period)
    detrended = y - moving_mean(y, accepted[-1].period)
    shares = [_explained_share(detrended, cycle) for cycle in accepted]
    best = accepted[int(np.argmax(shares))]
    for cycle, share in zip(accepted, shares, strict=True):
        is_nested = best.period >= MIN_NESTED_CYCLES * cycle.period
        if _is_multiple(best, cycle) and share >= (0.5 if is_nested else 0.9) * max(shares):
            return cycle
    return best


def _is_multiple(long: Cycle, short: Cycle) -> bool:
    ratio = long.period / short.period
    return abs(ratio - round(ratio)) <= PERIOD_TOLERANCE * ratio


def find_cycles(
    task: Task, period: int | None = None, min_evidence: float = STRONG_EVIDENCE
) -> list[Cycle]:
    """Detect up to two cycles, and return the shorter first.

    If the user gave a `period`, it is used instead; 0 means no cycle. `min_evidence` is the log
    Bayes factor that an expected cycle needs.
    """
    if period is not None:
        same = [cycle for cycle in calendar_cycles(task) if cycle.period == period]
        return same or [_fixed_cycle(period, len(task.y) + task.horizon)] * (period > 1)
    y = standardise(task.y)[0]
    cycles = _search(y, task, min_evidence)
    sizes = jumps.find(y, cycles)
    # Refills can look like a cycle, or hide one, so search again without them.
    if sizes.any() and not jumps.is_switching(sizes):
        return _search(jumps.remove(y, sizes), task, min_evidence)
    return cycles


def _search(y: Floats, task: Task, min_evidence: float) -> list[Cycle]:
    """Find the best cycle, subtract it, and look for a second one in what remains."""
    calendar, steps = calendar_cycles(task), len(y) + task.horizon
    if task.count < 8 or np.nanstd(y) < 1e-9:
        return []
    common = [_fixed_cycle(period, steps) for period in COMMON_PERIODS if task.count >= 3 * period]
    if not (first := _best_cycle(y, calendar or common, min_evidence, steps)):
        return []
    y = y - _seasonal_part(y - moving_mean(y, first.period), first)
    expected = [cycle for cycle in calendar if cycle is not first] or implied_week(first, task)
    expected += [cycle for cycle in common if not calendar and cycle.period > first.period]
    second = None
    if np.nanstd(y) > 1e-9:
        second = _best_cycle(y, expected, max(min_evidence, STRONG_EVIDENCE), steps)
    if not second:
        return [first]
    short, long = sorted((first, second), key=lambda cycle: cycle.period)
    if not _is_multiple(long, short) or "other" not in (short.name, long.name):
        return [short, long]
    if long.period % short.period or short is second:
        return [first]  # the second is only a harmonic or a near multiple of the first
    return [long] if long.period < MIN_NESTED_CYCLES * short.period else [short, long]


def implied_week(day: Cycle, task: Task) -> list[Cycle]:
    """For values without times: a cycle of seven periods, if `day` could be a day and the series
    covers two such weeks."""
    is_plausible = day.name == "other" and day.period > 12 and task.count >= 14 * day.period
    return [_fixed_cycle(7 * day.period, len(day.phase))] if is_plausible else []


def shortest_period(y: Floats) -> int:
    """The series' shortest period; 0 if it has none."""
    cycles = find_cycles(Task(y, 0))
    return cycles[0].period if cycles else 0


def profile(values: Floats, period: int) -> Floats:
    """The mean difference from a centred moving average at each phase, centred on 0."""
    detrended = values - moving_mean(values, period)
    means = seasonal_profiles.phase_means(detrended, _fixed_cycle(period, len(values)))
    return means - means.mean()
