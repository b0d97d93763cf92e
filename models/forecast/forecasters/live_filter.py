"""The forecast of the change detector's self-tuning filter.

The filter restarts its level at each change that it detects, so older values do not bias the
forecast after a step. The forecast is a mixture of the filter's baseline models.
"""

from dataclasses import replace

import numpy as np

from models.detector.bank import Bank
from models.detector.filter import prediction, state
from models.detector.findings import LEVEL_KINDS
from models.forecast.numerics import error_model
from models.forecast.numerics.intervals import mixture_interval
from models.forecast.task import Forecast, Task
from models.zone_offsets import utc_offsets

RECENT_CHANGE_STEPS = 60  # after this many observations, a smooth model has adapted to a change
# Changes that are suppressed for these reasons raise no alert, but still affect a forecast.
_REAL_CHANGE_REASONS = ("could_be_chance", "within_record", "back_to_normal", "on_its_way_back")


def forecast(task: Task) -> Forecast:
    task.require(5, "the live filter")
    n, known = len(task.y), np.flatnonzero(np.isfinite(task.y))
    times = np.arange(n + task.horizon) * 1_000_000 if task.times is None else task.times
    bank = Bank(1)
    bank.add(replace(task.settings, preset="auto", counter=False, direction="both", min_change=0.0))
    result = bank.step(np.zeros(len(known), np.int64), times[known], task.y[known])
    state_record, view, ahead = (
        bank.self_tuning_filters[0],
        result.views[-1],
        np.array(times[n:], np.int64),
    )
    means, variances = np.zeros((2, state.BASELINES, task.horizon))
    prediction.predict_baselines(
        bank.heads,
        bank.self_tuning_filters,
        ahead,
        utc_offsets(task.settings.timezone, ahead),
        means,
        variances,
    )
    weights = state_record["baselines"]["weight"]
    dof, paths = max(float(state_record["dof"]), 3.0), None
    interval = mixture_interval(weights, means, np.sqrt(variances), dof, task.level)
    if task.until is not None:
        paths = error_model.simulate_mixture(
            weights, means, variances, dof, np.random.default_rng(0)
        )
    change = None
    suppressed = (
        entry.change
        for entry in bank.findings.suppressed.values()
        if entry and entry.reason in _REAL_CHANGE_REASONS
    )
    if changes := [c for c in (*result.changes, *suppressed) if c.kind in LEVEL_KINDS]:
        last = max(changes, key=lambda c: c.detected)
        steps_ago = n - 1 - int(np.searchsorted(times, last.onset))
        change = {"kind": last.kind, "steps_ago": steps_ago, "magnitude": last.magnitude}
    model = {
        "trend": "live",
        "level": view["level"],
        "slope": view["slope"],
        "cycle": (None, "day", "week", "other")[state_record["active_cycle"]],
        "last_change": change,
    }
    return Forecast(weights @ means, *interval, model, paths=paths).rescaled(
        state_record["origin"], state_record["unit"]
    )


def follows_recent_step(result: Forecast, task: Task) -> bool:
    """Whether this module's `result` shows a recent step. A smooth model handles a change of slope
    well, but not a step."""
    change = result.model["last_change"]
    return (
        bool(change)
        and change["kind"] == "step"
        and change["steps_ago"] < min(RECENT_CHANGE_STEPS, len(task.y) / 2)
    )
