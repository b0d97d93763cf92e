"""Finding a series' cycles: those of the clock, and periods of its own.

>>> y = np.sin(2 * np.pi * np.arange(3000) / 700) + np.random.default_rng(0).normal(0, 0.2, 3000)
>>> abs(find(y) - 700) <= 3
True
"""

import numpy as np
from scipy import fft, signal

from models.arrays import Floats, Ints
from models.forecast.preprocessing import jumps, seasonal_profiles
from models.forecast.preprocessing.seasonal_profiles import MIN_CYCLES, Cycle
from models.forecast.preprocessing.transforms import fill_gaps, standardise
from models.forecast.task import Task
from models.zone_offsets import utc_offsets

DAY = 86_400_000_000  # microseconds
CALENDAR_CYCLES = {"day": DAY, "week": 7 * DAY, "year": round(365.2425 * DAY)}
COMMON_PERIODS = (4, 7, 12, 24)  # periods to expect of values that have no times
SEARCH_WINDOW = 20_000  # the newest steps, in which a period of the series' own is looked for
# Log Bayes factors. A period that was picked from the data needs more than one that was expected.
WEAK_EVIDENCE, STRONG_EVIDENCE, DATA_DRIVEN_EVIDENCE = 2.0, 5.0, 9.0
MIN_EXPLAINED_SHARE = 0.15  # of the variance, for a period that nothing led one to expect
PERIOD_TOLERANCE = 0.03  # periods that differ by less than this share are one
MIN_NESTED_CYCLES = (
    5  # turns of one cycle in another, as shifts in a week; fewer are just its shape
)


def median_step(times: Ints) -> float:
    return float(np.median(np.diff(times)))


def calendar_cycles(task: Task) -> list[Cycle]:
    """The day, the week and the year, as far as the times can show them. Phases follow the local
    clock, so a shift stays at 06:00 when summer time begins."""
    if task.times is None or len(task.times) < 2:
        return []
    step, n = median_step(task.times), len(task.y)
    local = task.times + 1_000_000 * utc_offsets(task.settings.timezone, task.times) * (step < DAY)
    found = []
    for name, length in CALENDAR_CYCLES.items():
        period = int(length / step + (0.5 if step > 20 * DAY else 0.01))  # months are uneven
        if period >= 2 and task.count >= max(MIN_CYCLES * period, period + 4):
            phase = np.rint((local - local[n - 1]) / length * period).astype(np.int64) % period
            found.append(Cycle(name, period, phase))
    return found


def _fixed_cycle(period: int, steps: int) -> Cycle:
    return Cycle("other", period, np.arange(steps) % period)


def _autocorrelation_peaks(values: Floats, most: int) -> Ints:
    """The lags at which the autocorrelation has its most prominent peaks."""
    size = fft.next_fast_len(2 * len(values), real=True)
    correlation = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2)[: most + 2]
    lags, found = signal.find_peaks(correlation, height=0, prominence=0)
    return lags[np.argsort(-found["prominences"])[:3]]


def _refine_period(values: Floats, period: int) -> int:
    """Noise blurs a long period's peak: take the one nearby whose means leave the least."""
    t, reach = np.arange(len(values)), period // 25
    departures = values - seasonal_profiles.moving_mean(values, period)

    def variance(trial: int) -> float:
        explained = np.bincount(t % trial, departures) ** 2 / np.bincount(t % trial)
        return float(departures @ departures - explained.sum()) / (len(t) - trial)

    while reach:
        stride = max(reach // 4, 1)
        period = min(range(period - reach, period + reach + 1, stride), key=variance)
        reach = stride - 1
    return period


def _periods_in_data(y: Floats) -> set[int]:
    values = fill_gaps(y[-SEARCH_WINDOW:])
    if len(values) < 12:
        return set()
    t, most = np.linspace(-1, 1, len(values)), len(values) // 3
    level = values - np.polyval(np.polyfit(t, values, 3 if len(t) < 100 else 1), t)
    lags = {
        *_autocorrelation_peaks(level, most).tolist(),
        *_autocorrelation_peaks(np.diff(values), most).tolist(),
    }
    return {_refine_period(values, lag) for lag in lags if lag > 1}


def _explained_share(departures: Floats, cycle: Cycle) -> float:
    """Of their variance that the cycle's means explain, beyond what any would by chance."""
    left = (
        departures
        - seasonal_profiles.phase_means(departures, cycle)[cycle.phase[: len(departures)]]
    )
    dof = np.isfinite(departures).sum() - cycle.period
    return float(1 - np.nansum(left**2) / max(dof, 1) / (np.nanvar(departures) + 1e-300))


def _best_cycle(y: Floats, expected: list[Cycle], least: float, steps: int) -> Cycle | None:
    """Of those with enough evidence, the shortest that explains nearly as much as any."""
    real = [cycle for cycle in expected if seasonal_profiles.log_bayes_factor(y, cycle) > least]
    for period in _periods_in_data(y):
        if all(abs(period - cycle.period) > PERIOD_TOLERANCE * cycle.period for cycle in expected):
            cycle = _fixed_cycle(period, steps)
            is_large = (
                _explained_share(y - seasonal_profiles.moving_mean(y, period), cycle)
                > MIN_EXPLAINED_SHARE
            )
            real += [cycle] * (
                is_large and seasonal_profiles.log_bayes_factor(y, cycle) > DATA_DRIVEN_EVIDENCE
            )
    if not real:
        return None
    real.sort(key=lambda cycle: cycle.period)
    departures = y - seasonal_profiles.moving_mean(y, real[-1].period)
    shares = [_explained_share(departures, cycle) for cycle in real]
    best = real[int(np.argmax(shares))]
    parts = (
        cycle
        for cycle, share in zip(real, shares, strict=True)
        if _is_multiple(best, cycle)
        and share >= (0.5 if best.period >= MIN_NESTED_CYCLES * cycle.period else 0.9) * max(shares)
    )
    return next(parts, best)


def _is_multiple(long: Cycle, short: Cycle) -> bool:
    turns = long.period / short.period
    return abs(turns - round(turns)) <= PERIOD_TOLERANCE * turns


def find_cycles(
    task: Task, period: int | None = None, min_evidence: float = STRONG_EVIDENCE
) -> list[Cycle]:
    """Up to two cycles, the shorter first. `given` is a period that the user chose, 0 for none;
    `least` is the evidence that an expected cycle needs."""
    if period is not None:
        same = [cycle for cycle in calendar_cycles(task) if cycle.period == period]
        return same or [_fixed_cycle(period, len(task.y) + task.horizon)] * (period > 1)
    y = standardise(task.y)[0]
    found = _search(y, task, min_evidence)
    sizes = jumps.find(y, found)
    if sizes.any() and not jumps.is_switching(sizes):  # refills can pass for a cycle, or hide one
        return _search(jumps.remove(y, sizes), task, min_evidence)
    return found


def _search(y: Floats, task: Task, least: float) -> list[Cycle]:
    clock, n, steps = calendar_cycles(task), len(y), len(y) + task.horizon
    if task.count < 8 or np.nanstd(y) < 1e-9:
        return []
    usual = [_fixed_cycle(period, steps) for period in COMMON_PERIODS if task.count >= 3 * period]
    if not (first := _best_cycle(y, clock or usual, least, steps)):
        return []
    y = (
        y
        - seasonal_profiles.phase_means(y - seasonal_profiles.moving_mean(y, first.period), first)[
            first.phase[:n]
        ]
    )
    expected = [cycle for cycle in clock if cycle is not first] or implied_week(first, task)
    expected += [cycle for cycle in usual if not clock and cycle.period > first.period]
    second = (
        _best_cycle(y, expected, max(least, STRONG_EVIDENCE), steps)
        if np.nanstd(y) > 1e-9
        else None
    )
    if not second:
        return [first]
    short, long = sorted((first, second), key=lambda cycle: cycle.period)
    if not _is_multiple(long, short) or "other" not in (short.name, long.name):
        return [short, long]
    if long.period % short.period or short is second:
        return [first]  # the other is an echo of it
    return [long] if long.period < MIN_NESTED_CYCLES * short.period else [short, long]


def implied_week(day: Cycle, task: Task) -> list[Cycle]:
    """Seven turns of a period that may be a day, for values without times, if they span it."""
    is_seen = day.name == "other" and day.period > 12 and task.count >= 14 * day.period
    return [_fixed_cycle(7 * day.period, len(day.phase))] if is_seen else []


def shortest_period(y: Floats) -> int:
    """The series' shortest period; 0 if it has none."""
    found = find_cycles(Task(y, 0))
    return found[0].period if found else 0


def profile(values: Floats, period: int) -> Floats:
    """The mean departure from a centred moving average at each phase."""
    departures = values - seasonal_profiles.moving_mean(values, period)
    means = seasonal_profiles.phase_means(departures, _fixed_cycle(period, len(values)))
    return means - means.mean()
