"""The series as the candidates of `auto` see it: prepared once, and cut off at each origin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arrays import Floats
from models.forecast.forecasters import live_filter
from models.forecast.preprocessing import jumps, seasonal_profiles, seasonality
from models.forecast.preprocessing.seasonal_lags import SeasonalLags
from models.forecast.preprocessing.seasonal_profiles import MIN_CYCLES, Cycle
from models.forecast.preprocessing.transforms import fill_gaps
from models.forecast.task import Task

RECENT_STEPS = 2000  # models of the level and slope are fitted to this many of the newest steps
MIN_VALUES_AFTER_JUMP = 20  # with this many values since a jump, the earlier ones are not needed
PROFILE_MEMORY = 4.0  # the time constant of the recent seasonal profile, in cycles
MIN_STEP_DEVIATIONS = 2.5  # a recent step is a jump if it is this many standard deviations
LOG_MARGIN = 1.1  # a positive series is modelled in logs, unless that fits worse by this factor


class PreparedSeries:
    """A series with its gaps filled, and with its cycles and jumps detected.

    `y` is the series divided by `scale`. `cycles` are the cycles to try, which may be more than
    `detected_cycles`. `jumps` has the size of the jump at each step, or 0. If `is_log` is true, the
    cycles are multiplicative.
    """

    def __init__(self, task: Task, period: int | None) -> None:
        self.task, self.scale = task, float(np.nanmax(np.abs(task.y)))
        cycles_found = seasonality.find_cycles(task, period, seasonality.WEAK_EVIDENCE)
        self.detected_cycles = [
            cycle for cycle in cycles_found if task.count >= MIN_CYCLES * cycle.period
        ]
        self.cycles = cycles = self.detected_cycles if period is not None else self._cycles_to_try()
        self.seasonal_lags = [SeasonalLags(cycle) for cycle in cycles]
        y, n = task.y / self.scale, len(task.y)
        self.jumps = jumps.find(y, self.detected_cycles)
        if is_switching := jumps.is_switching(self.jumps):
            self.jumps = np.zeros(n)
        effects = (
            seasonal_profiles.seasonal_effects(jumps.remove(y, self.jumps), cycles)[:n]
            if cycles
            else 0.0
        )
        adjusted = fill_gaps(y - effects)
        self.y = np.where(np.isfinite(y), y, (adjusted + effects).clip(np.nanmin(y), np.nanmax(y)))
        if task.count >= jumps.MIN_VALUES and not (
            is_switching or self.jumps[-live_filter.RECENT_CHANGE_STEPS :].any()
        ):
            self._add_recent_step(replace(task, y=y - effects, until=None).newest(RECENT_STEPS))
        self.is_log = bool(self.y.min() > 0) and not self.jumps.any()
        if self.is_log:
            logs = np.log(self.y)
            rest = logs - (seasonal_profiles.seasonal_effects(logs, cycles)[:n] if cycles else 0.0)
            misfit = self._roughness(rest) * np.exp(logs.mean())
            self.is_log = misfit < LOG_MARGIN * self._roughness(adjusted)

    def _roughness(self, adjusted: Floats) -> float:
        """The size of the noise in a seasonally adjusted series."""
        if not self.detected_cycles:
            return float(np.diff(adjusted).std())
        trend = seasonal_profiles.moving_mean(adjusted, self.detected_cycles[0].period)
        return float((adjusted - trend).std())

    def _cycles_to_try(self) -> list[Cycle]:
        """The day and the week are tried even without evidence, because the backtest tests them."""
        detected = self.detected_cycles
        calendar = [
            cycle for cycle in seasonality.calendar_cycles(self.task) if cycle.name != "year"
        ]
        if calendar and all(cycle.name in ("day", "week") for cycle in detected):
            return calendar
        if len(detected) == 1 and not calendar:
            return detected + seasonality.implied_week(detected[0], self.task)
        return detected

    def _add_recent_step(self, adjusted: Task) -> None:
        """Add a step that the change detector finds. It can find steps that are too small for
        `jumps.find` and too recent for the backtest."""
        live = live_filter.forecast(adjusted)
        if not live_filter.follows_recent_step(live, adjusted):
            return
        onset, y = -1 - live.model["last_change"]["steps_ago"], fill_gaps(adjusted.y)
        before, after = y[:onset][-live_filter.RECENT_CHANGE_STEPS :], y[onset:]
        size, deviation = after.mean() - before.mean(), max(before.std(), after.std())
        if len(after) >= jumps.MIN_DURATION and abs(size) > MIN_STEP_DEVIATIONS * deviation:
            self.jumps[onset] = size


@dataclass
class TrainingWindow:
    """The first `n` steps of a series, from which a candidate forecasts `horizon` steps."""

    series: PreparedSeries
    n: int
    horizon: int

    @cached_property
    def y(self) -> Floats:
        """The values, with the jumps removed."""
        return jumps.remove(self.series.y[: self.n], self.series.jumps)

    @cached_property
    def cycles(self) -> list[Cycle]:
        """The cycles that this window is long enough to estimate."""
        return [cycle for cycle in self.series.cycles if self.n >= MIN_CYCLES * cycle.period]

    @cached_property
    def transformed(self) -> Floats:
        """`y` on the scale where the cycles are additive."""
        return np.log(self.y) if self.series.is_log else self.y

    def inverse_transform(self, values: Floats) -> Floats:
        return np.exp(values) if self.series.is_log else values

    def seasonal_effects(self, memory: float) -> Floats:
        steps = self.n + self.horizon
        if not self.cycles:
            return np.zeros(steps)
        return seasonal_profiles.seasonal_effects(self.transformed, self.cycles, memory)[:steps]

    @cached_property
    def recent_effects(self) -> Floats:
        return self.seasonal_effects(PROFILE_MEMORY)

    @cached_property
    def adjusted(self) -> Floats:
        """The recent values, seasonally adjusted. A jump may change the slope, so they start at the
        last jump that has at least MIN_VALUES_AFTER_JUMP values after it."""
        starts = np.append(0, np.flatnonzero(self.series.jumps[: self.n]))
        start = max(
            starts[starts <= max(self.n - MIN_VALUES_AFTER_JUMP, 0)][-1], self.n - RECENT_STEPS
        )
        return self.inverse_transform(self.transformed - self.recent_effects[: self.n])[start:]

    def reseasonalise(self, adjusted: Floats) -> Floats:
        """Add the cycles to a forecast of the seasonally adjusted values."""
        ahead = self.recent_effects[self.n :]
        return adjusted * np.exp(ahead) if self.series.is_log else adjusted + ahead

    def task(self, y: Floats) -> Task:
        """A task for a complete forecaster. `y` must end where this window ends."""
        full_task, end = self.series.task, self.n + self.horizon
        times = None if full_task.times is None else full_task.times[self.n - len(y) : end]
        return replace(full_task, y=y, horizon=self.horizon, times=times, means_only=True)
