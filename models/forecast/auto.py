"""Choosing among the forecasters by a rolling-origin backtest.

A few origins rank methods only roughly, so the answer is the median of the best few, which one
of them running wild cannot move.

>>> y = np.arange(40) + np.random.default_rng(0).normal(0, 0.1, 40)
>>> round(forecast(Task(y, 5), AutoOptions()).mean[-1])
44
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from models.errors import Unsuitable
from models.forecast import ar_mixture, bass, dlm, naive, particle, regression, season
from models.forecast import options as choices
from models.forecast.options import AutoOptions
from models.forecast.task import Forecast, Task, filled

MOST_BLENDED = 6  # of those whose error is within twice the best
LONGEST_BACKTEST = 600  # steps that each trial learns from, or five cycles if those are more


def _candidates(task: Task, period: int, seed: int) -> dict[str, Callable[[Task], Forecast]]:
    line = choices.RegressionOptions(max_degree=1, season=period * (period <= 100))
    found: dict[str, Callable[[Task], Forecast]] = {
        "naive": naive.forecast,
        "drift": partial(naive.forecast, drift=True),
        "regression": partial(regression.forecast, options=line),
        "ar-mixture": partial(ar_mixture.forecast, options=choices.ArMixtureOptions(seed=seed)),
        "particle": partial(particle.forecast, options=choices.ParticleOptions(seed=seed)),
    }
    for trend in ("level", "damped", "smooth", "live"):
        found[f"dlm {trend}"] = partial(
            dlm.forecast, options=choices.DlmOptions(trend=trend, season=period, seed=seed)
        )
    if period:
        found["seasonal naive"] = partial(naive.forecast, period=period)
    if (
        len(task.y) <= 200 and task.y.min() >= 0 and task.y[0] < 0.25 * task.y.max()
    ):  # from a launch
        found["bass"] = partial(bass.forecast, options=choices.BassOptions(seed=seed))
    return found


def _trial(task: Task, origin: int, horizon: int, period: int) -> Task:
    start = max(origin - max(LONGEST_BACKTEST, 5 * period), 0)
    start += int(np.isfinite(task.y[start:origin]).argmax())
    times = None if task.times is None else task.times[start : origin + horizon]
    return replace(task, y=task.y[start:origin], horizon=horizon, times=times, rough=True)


def forecast(task: Task, options: AutoOptions) -> Forecast:
    task.require(4, "auto")
    period = (
        season.find(task.y) if options.season is None else options.season * (options.season > 1)
    )
    n, known = len(task.y), np.flatnonzero(np.isfinite(task.y))
    horizon = max(min(task.horizon, n // 5), 1)
    ends = known[(known < n - horizon) & (known >= known[len(known) // 2]) & (known >= known[2])]
    stride = max(min(max(horizon // 2, n // 40), len(ends) // options.origins), 1)
    origins = (ends[::-stride][: options.origins] + 1).tolist()
    scale = float(np.abs(np.diff(filled(task.y))).mean())
    candidates, errors, skipped = _candidates(task, period, options.seed), {}, []
    for name, method in candidates.items():
        try:
            misses = [
                method(_trial(task, o, horizon, period)).mean - task.y[o : o + horizon]
                for o in origins
            ]
        except Unsuitable as reason:
            skipped.append({"method": name, "reason": str(reason)})
            continue
        if np.isfinite(misses).any():
            errors[name] = float(np.nanmean(np.abs(misses))) / scale
    results: dict[str, Forecast] = {}
    for name in sorted(errors, key=errors.__getitem__):
        if (
            len(results) < (MOST_BLENDED if options.blend else 1)
            and errors[name] <= 2 * min(errors.values()) + 1e-9
        ):
            with suppress(Unsuitable):
                results[name] = candidates[name](task)
    if not results:
        raise Unsuitable("the series is too short or has too many gaps to be backtested")
    mean, lower, upper = np.median([[r.mean, r.lower, r.upper] for r in results.values()], axis=0)
    winner = next(iter(results))
    model = {
        "winner": winner,
        "backtest": [
            {"method": name, "mase": errors[name], "used": name in results}
            for name in sorted(errors, key=errors.__getitem__)
        ],
        "skipped": skipped,
        "origins": len(origins),
        "backtest_horizon": horizon,
        "season": period,
        "winner_model": {k: v for k, v in results[winner].model.items() if k != "components"},
    }
    return Forecast(mean, lower, upper, model, results[winner].warnings)
