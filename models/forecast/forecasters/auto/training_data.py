"""A series as `auto`'s rivals see it: whole, and as it stood at each origin of the backtest."""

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

RECENT_STEPS = 2000  # steps that a model of the level and slope learns from
MIN_VALUES_AFTER_JUMP = 20  # values since a jump, before they alone are enough
PROFILE_MEMORY = 4.0  # turns, over which a recent profile forgets
MIN_STEP_DEVIATIONS = (
    2.5  # deviations of the values on each side, for a young step to be a new level
)
LOG_MARGIN = 1.1  # cycles of a positive series are taken as factors unless they fit this much worse


class PreparedSeries:
    """A series made ready for the rivals: without gaps, of about unit size, with its cycles."""

    def __init__(self, task: Task, period: int | None) -> None:
        self.task, self.scale = task, float(np.nanmax(np.abs(task.y)))
        found = seasonality.find_cycles(task, period, seasonality.WEAK_EVIDENCE)
        self.detected_cycles = [cycle for cycle in found if task.count >= MIN_CYCLES * cycle.period]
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
        if not self.detected_cycles:
            return float(np.diff(adjusted).std())
        return float(
            (
                adjusted - seasonal_profiles.moving_mean(adjusted, self.detected_cycles[0].period)
            ).std()
        )

    def _cycles_to_try(self) -> list[Cycle]:
        """The day and the week are tried even on little evidence: the backtest judges them."""
        found = self.detected_cycles
        clock = [cycle for cycle in seasonality.calendar_cycles(self.task) if cycle.name != "year"]
        if clock and all(cycle.name in ("day", "week") for cycle in found):
            return clock
        if len(found) == 1 and not clock:
            return found + seasonality.implied_week(found[0], self.task)
        return found

    def _add_recent_step(self, adjusted: Task) -> None:
        """The alert filter finds steps too small for `jumps`, and too young for the backtest."""
        own = live_filter.forecast(adjusted)
        if live_filter.follows_recent_step(own, adjusted):
            onset = -1 - own.model["last_change"]["steps_ago"]
            before, after = (
                fill_gaps(adjusted.y)[:onset][-live_filter.RECENT_CHANGE_STEPS :],
                fill_gaps(adjusted.y)[onset:],
            )
            size = after.mean() - before.mean()
            if len(after) >= jumps.MIN_DURATION and abs(size) > MIN_STEP_DEVIATIONS * max(
                before.std(), after.std()
            ):
                self.jumps[onset] = size


@dataclass
class TrainingWindow:
    series: PreparedSeries
    n: int
    horizon: int

    @cached_property
    def y(self) -> Floats:
        return jumps.remove(self.series.y[: self.n], self.series.jumps)

    @cached_property
    def cycles(self) -> list[Cycle]:
        return [cycle for cycle in self.series.cycles if self.n >= MIN_CYCLES * cycle.period]

    @cached_property
    def transformed(self) -> Floats:
        """On the scale where cycles add."""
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
        """The recent series without its cycles. A jump may bring a new slope, so it begins at the
        last one, or at the one before while there are few values since."""
        starts = np.append(0, np.flatnonzero(self.series.jumps[: self.n]))
        start = max(
            starts[starts <= max(self.n - MIN_VALUES_AFTER_JUMP, 0)][-1], self.n - RECENT_STEPS
        )
        return self.inverse_transform(self.transformed - self.recent_effects[: self.n])[start:]

    def reseasonalise(self, adjusted: Floats) -> Floats:
        ahead = self.recent_effects[self.n :]
        return adjusted * np.exp(ahead) if self.series.is_log else adjusted + ahead

    def task(self, y: Floats) -> Task:
        """For a forecaster of its own, on the newest values `y`."""
        whole, end = self.series.task, self.n + self.horizon
        times = None if whole.times is None else whole.times[self.n - len(y) : end]
        return replace(whole, y=y, horizon=self.horizon, times=times, means_only=True)
