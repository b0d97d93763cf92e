"""Combines the candidate forecasts, with weights from a rolling-origin backtest.

    weight = prior * exp(-LEARNING_RATE * trials * (error / best error - 1))

`error` is a candidate's mean absolute error, and `trials` is the number of independent origins. A
few origins rank the candidates only roughly, so the prior matters most on a short series.

The forecast is the weighted interquartile mean of the candidates, which one extreme candidate
cannot move. The interval comes from the ensemble's backtest errors and from how much the candidates
disagree now.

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

LEARNING_RATE = 0.4  # the log weight lost in each independent trial for twice the best error
FORGETTING = 2.0  # the oldest trial has exp(-FORGETTING) times the weight of the newest
TRIM_SHARE = 0.25  # the share of the weight that the trimmed mean drops at each end
MIN_WEIGHT_SHARE = 0.02  # a candidate with less than this share of the largest weight is dropped
MAX_DISAGREEMENT = 2.0  # the mean distance from the most central candidate, in standard errors
DISAGREEMENT_SHARE = 0.7  # this share of the candidates' spread is added to the simulated errors
MAX_WORK = 600_000  # steps times origins
MIN_ORIGINS = 3


class _CandidateResult(NamedTuple):
    candidate: Candidate
    trials: Floats  # its backtest forecasts, (origins, leads)
    forecast: Floats
    error: float


def _blend(forecasts: Floats, weights: Floats) -> Floats:
    """The weighted, trimmed mean along the first axis."""
    order = np.argsort(forecasts, axis=0)
    sorted_weights = (weights / weights.sum())[order]
    cumulative = sorted_weights.cumsum(axis=0)
    kept = (
        cumulative.clip(max=1 - TRIM_SHARE) - (cumulative - sorted_weights).clip(TRIM_SHARE)
    ).clip(0)
    return (np.take_along_axis(forecasts, order, 0) * kept).sum(axis=0) / kept.sum(axis=0)


class _Backtest:
    """Runs every candidate from every origin and from the end of the series. Values are in units of
    `series.scale`. `results` is sorted by error, with the best first."""

    def __init__(self, task: Task, options: AutoOptions) -> None:
        self.series = series = PreparedSeries(task, options.season)
        n, self.skipped = len(task.y), list[dict[str, str]]()
        self.lead = max(min(task.horizon, task.count // 3), 1)
        count = min(options.origins, max(MAX_WORK // n, MIN_ORIGINS))
        span = 2 * series.cycles[-1].period if series.cycles else 0
        self.origins = rolling_origin.choose_origins(task.y, self.lead, count, span)
        self.outcomes = rolling_origin.actuals(task.y / series.scale, self.origins, self.lead)
        if (is_scored := self._scored_outcomes()).any():
            self.outcomes[~is_scored] = np.nan
        self.trials = rolling_origin.effective_trials(self.origins, self.lead)
        windows = [TrainingWindow(series, origin, self.lead) for origin in self.origins.tolist()]
        full_window = TrainingWindow(series, n, task.horizon)
        self.bounds = np.divide(bounds.floor_and_ceiling(task), series.scale)
        self.results: list[_CandidateResult] = []
        for candidate in candidate_selection.candidates_for(series, options.seed):
            try:
                trials = np.array([candidate.method(window) for window in windows])
                ahead = candidate.method(full_window)
            except Unsuitable as reason:
                self.skipped.append({"method": candidate.name, "reason": str(reason)})
                continue
            if np.isfinite(trials).all() and np.isfinite(ahead).all():
                self.results.append(_CandidateResult(candidate, trials, ahead, self._error(trials)))
        self.results.sort(key=lambda result: result.error)

    def _error(self, trials: Floats) -> float:
        """The mean absolute error, with more weight on later origins."""
        errors = np.abs(trials.clip(*self.bounds) - self.outcomes)
        weights = np.exp(np.linspace(-FORGETTING, 0, len(trials)))[:, None] * np.isfinite(errors)
        return float(np.nansum(weights * errors) / weights.sum())

    def _scored_outcomes(self) -> Bools:
        """Which outcomes count. No method can predict a jump, so a trial ends at its first jump. A
        trial that starts just after a jump counts only if the real forecast does so too."""
        jumps = self.series.jumps
        follows_jump = np.array(
            [jumps[:end][-MIN_VALUES_AFTER_JUMP:].any() for end in (*self.origins, len(jumps))]
        )
        is_before = (
            rolling_origin.actuals(np.abs(jumps), self.origins, self.lead).cumsum(axis=1) == 0
        )
        return is_before & (follows_jump[-1] | ~follows_jump[:-1, None])

    def weights(self) -> Floats:
        """The weight of each result, not normalised."""
        priors, errors = np.transpose(
            [(result.candidate.prior, result.error) for result in self.results]
        )
        if not priors.any():
            raise Unsuitable("the series is too short or has too many gaps to be backtested")
        excess = ((errors + 1e-12) / (errors[priors > 0].min() + 1e-12) - 1).clip(0)
        weights = priors * np.exp(-LEARNING_RATE * self.trials * excess)
        return np.where(weights >= MIN_WEIGHT_SHARE * weights.max(), weights, 0.0)

    def mean(self, weights: Floats) -> Floats:
        """The point forecast. It passes a bound only as far as every candidate does. If they all
        do, the paths should reach the bound too: the tank will certainly be empty."""
        forecasts = np.array([result.forecast for result in self.results])
        inside = forecasts.clip(*self.bounds)
        beyond = (forecasts - inside)[weights > 0]
        return _blend(inside, weights) + beyond.min(0).clip(min=0) + beyond.max(0).clip(max=0)

    def simulate_disagreement(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """Error paths from the candidates' spread, which is wider when forecasting is harder."""
        forecasts = np.clip([result.forecast for result in self.results], *self.bounds)
        chosen = forecasts[rng.choice(len(weights), PATHS // 2, p=weights)]
        paths = (
            DISAGREEMENT_SHARE
            * (chosen - _blend(forecasts, weights))
            * rng.normal(size=(len(chosen), 1))
        )
        return np.vstack([paths, -paths])

    def fit_errors(self, trials: Floats) -> tuple[error_model.ErrorModel, Floats]:
        """Fit a model to the errors of `trials`. Also return its seasonal factor for each step."""
        series, n = self.series, len(self.series.y)
        errors = self.outcomes - trials
        factors: Floats = np.ones(series.task.horizon)
        if series.is_log:  # errors grow with the level
            width = series.cycles[0].period if series.cycles else 3
            sizes = [series.y[max(end - width, 0) : end].mean() for end in (*self.origins, n)]
            errors = errors * sizes[-1] / np.array(sizes[:-1])[:, None]
        if series.cycles:
            cycle, steps = series.cycles[0], self.origins[:, None] + np.arange(self.lead)
            phases: Ints = cycle.phase[steps.clip(max=n - 1)]
            by_phase = error_model.scale_by_phase(errors, phases, cycle.period)
            errors, factors = errors / by_phase[phases], by_phase[cycle.phase[n:]]
        return error_model.fit(errors, self.trials), factors

    def outliers(self, weights: Floats) -> Bools:
        """Which candidates are far from the most central one. They are dropped, because the average
        of two very different forecasts is a third that no candidate supports."""
        forecasts = np.clip([result.forecast for result in self.results], *self.bounds)
        distances = np.abs(forecasts[:, None] - forecasts)
        central = int(np.argmin(np.where(weights > 0, distances.mean(axis=2) @ weights, np.inf)))
        errors, factors = self.fit_errors(self.results[central].trials)
        standard_errors = factors * errors.deviations(len(factors)) + 1e-9
        return ((distances[central] / standard_errors).mean(axis=1) > MAX_DISAGREEMENT) & (
            weights > 0
        )


def forecast(task: Task, options: AutoOptions) -> Forecast:
    task.require(4, "auto")
    backtest, warnings = _Backtest(task, options), []
    series, results, weights = backtest.series, backtest.results, backtest.weights()
    first = int(np.argmax(weights > 0))
    if not options.blend or results[first].candidate.full_forecaster:
        weights = np.eye(len(results))[first]
    is_outlier = backtest.outliers(weights)
    if weights @ is_outlier > TRIM_SHARE * weights.sum():
        names = [
            each.candidate.name
            for each, is_dropped in zip(results, is_outlier, strict=True)
            if is_dropped
        ]
        warnings.append(
            "the methods disagree, so these were not used despite good backtests: "
            + ", ".join(names)
        )
    weights = np.where(is_outlier, 0.0, weights) / (weights @ ~is_outlier)
    winner = results[int(np.argmax(weights > 0))].candidate
    if winner.full_forecaster and weights.max() == 1:
        result = winner.full_forecaster(task)
    else:
        mean = backtest.mean(weights)
        trials = _blend(np.array([each.trials for each in results]), weights)
        errors, factors = backtest.fit_errors(trials)
        rng = np.random.default_rng(options.seed)
        paths = mean + factors * errors.simulate(task.horizon, rng)
        paths += backtest.simulate_disagreement(weights, rng)
        result = Forecast(
            mean, *path_interval(paths, task.level), {"form": winner.description}, [], paths
        )
        result = result.rescaled(0.0, series.scale)
    if (options.season or 0) > 1 and not series.cycles:
        warnings.append(f"the series is too short for a season of {options.season}; none was used")
    if len(jumps := np.flatnonzero(series.jumps)):
        warnings.append(
            f"the series jumped {len(jumps)} time(s), most recently {len(task.y) - 1 - jumps[-1]} "
            "steps ago; the forecast and its interval assume that it does not jump again"
        )
    scale = float(np.abs(np.diff(series.y)).mean())
    model: dict[str, Any] = {
        "winner": winner.name,
        "backtest": [
            {"method": each.candidate.name, "mase": each.error / scale, "used": w > 0, "weight": w}
            for each, w in zip(results, weights, strict=True)
        ],
        "skipped": backtest.skipped,
        "origins": len(backtest.origins),
        "backtest_horizon": backtest.lead,
        "season": series.detected_cycles[0].period if series.detected_cycles else 0,
        "winner_model": result.model,
    }
    result = replace(result, model=model, warnings=warnings + result.warnings)
    return seasonal_adjustment.report_cycles(task, series.detected_cycles, result)
