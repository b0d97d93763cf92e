"""Forecasts from the self-tuning filter's state. `kalman` explains the symbols."""

from models.arrays import Floats, Ints, Records
from models.detector.filter import cycles, kalman, state
from models.jit.compiler import kernel


@kernel
def predict_baselines(
    heads: Records, models: Records, times: Ints, offsets: Ints, means: Floats, variances: Floats
) -> None:
    """Fill `means` and `variances` (baselines, times) for slot 0, in the filter's units.

    `offsets` are seconds from UTC. The tracks are moved forward, so do not use the filter again.
    """
    head, model = heads[0], models[0]
    tracks, last_time, cycle = model.baselines, head.last_time, model.active_cycle
    for step in range(len(times)):
        dt, time, season = (times[step] - last_time) / 1e6, times[step] / 1e6, 0.0
        last_time = times[step]
        if cycle != state.NO_CYCLE:
            cycle_time = time + offsets[step] * (cycle != state.FREE)
            season = cycles.predict(model, cycle, cycle_time, head.cadence)
        for i in range(state.BASELINES):
            kalman.predict(tracks, i, i, dt, dt / head.cadence, head.cadence)
            var, factor = kalman.forecast_variance(tracks, i, i, 1e-30, 0.0)
            means[i, step] = tracks.level[i] + tracks.noise[i] + season
            variances[i, step] = var * factor
