"""Blending the `rivals` by a rolling-origin backtest.

A few origins rank methods only roughly, so each rival starts with a prior weight, which its errors
move further the more independent trials there were. The answer is the mean of the middle half of
the weight, which one rival running wild cannot move. Its intervals come from its own errors, and
from how far the rivals disagree.

>>> y = np.arange(40) + np.random.default_rng(0).normal(0, 0.1, 40)
>>> round(forecast(Task(y, 5), AutoOptions()).mean[-1])
44
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.errors import Unsuitable
from models.forecast import bounds
from models.forecast.forecasters.auto import candidate_selection
from models.forecast.forecasters.auto.candidate_selection import Candidate
from models.forecast.forecasters.auto.training_data import (
    MIN_VALUES_AFTER_JUMP,
    PreparedSeries,
    TrainingWindow,
)
from models.forecast.numerics import error_model, rolling_origin
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import AutoOptions
from models.forecast.preprocessing import seasonal_adjustment
from models.forecast.task import PATHS, Forecast, Task

LEARNING_RATE = 0.4  # the log weight lost, in each independent trial, for twice the best error
FORGETTING = 2.0  # the oldest trial counts e to the minus this, beside the newest
TRIM_SHARE = 0.25  # of the weight, at each end
MIN_WEIGHT_SHARE = 0.02  # of the largest weight
MAX_DISAGREEMENT = 2.0  # standard errors, on average over the horizon, from the most central rival
DISAGREEMENT_SHARE = (
    0.7  # of the rivals' disagreement now, which is added to the errors of the past
)
MAX_WORK, MIN_ORIGINS = 600_000, 3  # steps times origins


class _CandidateResult(NamedTuple):
    candidate: Candidate
    trials: Floats  # (origins, leads)
    forecast: Floats
    error: float


def _blend(forecasts: Floats, weights: Floats) -> Floats:
    """The weighted, trimmed mean along the first axis."""
    order = np.argsort(forecasts, axis=0)
    own = (weights / weights.sum())[order]
    reached = own.cumsum(axis=0)
    kept = (reached.clip(max=1 - TRIM_SHARE) - (reached - own).clip(TRIM_SHARE)).clip(0)
    return (np.take_along_axis(forecasts, order, 0) * kept).sum(axis=0) / kept.sum(axis=0)


class _Backtest:
    def __init__(self, task: Task, options: AutoOptions) -> None:
        self.series = record = PreparedSeries(task, options.season)
        n, self.skipped = len(task.y), list[dict[str, str]]()
        self.lead = max(min(task.horizon, task.count // 3), 1)
        count = min(options.origins, max(MAX_WORK // n, MIN_ORIGINS))
        span = 2 * record.cycles[-1].period if record.cycles else 0
        self.origins = rolling_origin.choose_origins(task.y, self.lead, count, span)
        self.outcomes = rolling_origin.actuals(task.y / record.scale, self.origins, self.lead)
        if (is_fair := self._fair()).any():
            self.outcomes[~is_fair] = np.nan
        self.trials = rolling_origin.effective_trials(self.origins, self.lead)
        pasts = [TrainingWindow(record, origin, self.lead) for origin in self.origins.tolist()]
        now = TrainingWindow(record, n, task.horizon)
        self.bounds = np.divide(bounds.floor_and_ceiling(task), record.scale)
        self.results: list[_CandidateResult] = []
        for rival in candidate_selection.candidates_for(record, options.seed):
            try:
                trials = np.array([rival.method(past) for past in pasts])
                ahead = rival.method(now)
            except Unsuitable as reason:
                self.skipped.append({"method": rival.name, "reason": str(reason)})
                continue
            if np.isfinite(trials).all() and np.isfinite(ahead).all():
                self.results.append(_CandidateResult(rival, trials, ahead, self._error(trials)))
        self.results.sort(key=lambda each: each.error)

    def _error(self, trials: Floats) -> float:
        misses = np.abs(trials.clip(*self.bounds) - self.outcomes)
        weights = np.exp(np.linspace(-FORGETTING, 0, len(trials)))[:, None] * np.isfinite(misses)
        return float(np.nansum(weights * misses) / weights.sum())

    def _fair(self) -> Bools:
        """The outcomes to score. Nobody could foresee a jump, so a trial ends at the first; and
        one that begins just after a jump tells of the present only if that does too."""
        jumps = self.series.jumps
        is_young = np.array(
            [jumps[:end][-MIN_VALUES_AFTER_JUMP:].any() for end in (*self.origins, len(jumps))]
        )
        is_before = (
            rolling_origin.actuals(np.abs(jumps), self.origins, self.lead).cumsum(axis=1) == 0
        )
        return is_before & (is_young[-1] | ~is_young[:-1, None])

    def weights(self) -> Floats:
        priors, errors = np.transpose([(each.candidate.prior, each.error) for each in self.results])
        if not priors.any():
            raise Unsuitable("the series is too short or has too many gaps to be backtested")
        excess = ((errors + 1e-12) / (errors[priors > 0].min() + 1e-12) - 1).clip(0)
        weights = priors * np.exp(-LEARNING_RATE * self.trials * excess)
        return np.where(weights >= MIN_WEIGHT_SHARE * weights.max(), weights, 0.0)

    def mean(self, weights: Floats) -> Floats:
        """Left beyond a bound only as far as every rival goes: a tank is then surely empty."""
        forecasts = np.array([each.forecast for each in self.results])
        inside = forecasts.clip(*self.bounds)
        beyond = (forecasts - inside)[weights > 0]
        return _blend(inside, weights) + beyond.min(0).clip(min=0) + beyond.max(0).clip(max=0)

    def doubts(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """Paths of how far the rivals are from their blend: some days are harder than most."""
        forecasts = np.clip([each.forecast for each in self.results], *self.bounds)
        chosen = forecasts[rng.choice(len(weights), PATHS // 2, p=weights)]
        found = (
            DISAGREEMENT_SHARE
            * (chosen - _blend(forecasts, weights))
            * rng.normal(size=(len(chosen), 1))
        )
        return np.vstack([found, -found])

    def errors(self, trials: Floats) -> tuple[error_model.ErrorModel, Floats]:
        """How such forecasts err, and the factor on that at each step ahead."""
        record, n = self.series, len(self.series.y)
        errors = self.outcomes - trials
        factors: Floats = np.ones(record.task.horizon)
        if record.is_log:  # errors grow with the level
            width = record.cycles[0].period if record.cycles else 3
            sizes = [record.y[max(end - width, 0) : end].mean() for end in (*self.origins, n)]
            errors = errors * sizes[-1] / np.array(sizes[:-1])[:, None]
        if record.cycles:
            cycle, steps = record.cycles[0], self.origins[:, None] + np.arange(self.lead)
            phases: Ints = cycle.phase[steps.clip(max=n - 1)]
            by_phase = error_model.scale_by_phase(errors, phases, cycle.period)
            errors, factors = errors / by_phase[phases], by_phase[cycle.phase[n:]]
        return error_model.fit(errors, self.trials), factors

    def dissenting(self, weights: Floats) -> Bools:
        """Halfway between two stories is a third that nobody believes, so one must go."""
        forecasts = np.clip([each.forecast for each in self.results], *self.bounds)
        apart = np.abs(forecasts[:, None] - forecasts)
        central = int(np.argmin(np.where(weights > 0, apart.mean(axis=2) @ weights, np.inf)))
        errors, factors = self.errors(self.results[central].trials)
        usual = factors * errors.deviations(len(factors)) + 1e-9
        return ((apart[central] / usual).mean(axis=1) > MAX_DISAGREEMENT) & (weights > 0)


def forecast(task: Task, options: AutoOptions) -> Forecast:
    task.require(4, "auto")
    contest, warnings = _Backtest(task, options), []
    record, tried, weights = contest.series, contest.results, contest.weights()
    first = int(np.argmax(weights > 0))
    if not options.blend or tried[first].candidate.full_forecaster:
        weights = np.eye(len(tried))[first]
    dissenting = contest.dissenting(weights)
    if weights @ dissenting > TRIM_SHARE * weights.sum():
        names = [each.candidate.name for each, out in zip(tried, dissenting, strict=True) if out]
        warnings.append(
            f"the methods disagree; not used, though they did well too: {', '.join(names)}"
        )
    weights = np.where(dissenting, 0.0, weights) / (weights @ ~dissenting)
    winner = tried[int(np.argmax(weights > 0))].candidate
    if winner.full_forecaster and weights.max() == 1:
        result = winner.full_forecaster(task)
    else:
        mean = contest.mean(weights)
        errors, factors = contest.errors(_blend(np.array([each.trials for each in tried]), weights))
        rng = np.random.default_rng(options.seed)
        paths = mean + factors * errors.simulate(task.horizon, rng) + contest.doubts(weights, rng)
        result = Forecast(
            mean, *path_interval(paths, task.level), {"form": winner.description}, [], paths
        )
        result = result.rescaled(0.0, record.scale)
    if (options.season or 0) > 1 and not record.cycles:
        warnings.append(f"the series is too short for a season of {options.season}, so has none")
    if len(jumps := np.flatnonzero(record.jumps)):
        warnings.append(
            f"the series jumped {len(jumps)} time(s), last {len(task.y) - 1 - jumps[-1]} steps "
            "ago; the forecast and its interval assume that it does not jump again"
        )
    scale = float(np.abs(np.diff(record.y)).mean())
    model: dict[str, Any] = {
        "winner": winner.name,
        "backtest": [
            {"method": each.candidate.name, "mase": each.error / scale, "used": w > 0, "weight": w}
            for each, w in zip(tried, weights, strict=True)
        ],
        "skipped": contest.skipped,
        "origins": len(contest.origins),
        "backtest_horizon": contest.lead,
        "season": record.detected_cycles[0].period if record.detected_cycles else 0,
        "winner_model": result.model,
    }
    result = replace(result, model=model, warnings=warnings + result.warnings)
    return seasonal_adjustment.report_cycles(task, record.detected_cycles, result)
