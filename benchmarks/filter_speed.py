"""The filters' speed on one core, compared with filterpy's four-model IMM in the same run."""

import time

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

from models.detector.bank import Bank
from models.detector.filter import harrison_stevens, state
from models.detector.settings import FilterSettings

SERIES = 10_000


def ours(settings: FilterSettings, steps: int) -> list[float]:
    """Observations a second in each hundred steps, one observation of every series a step."""
    bank, rng, rates = Bank(SERIES), np.random.default_rng(0), []
    slots = np.array([bank.add(settings) for _ in range(SERIES)])
    bank.step(slots, slots * 0, rng.normal(size=SERIES))
    for first in range(1, steps, 100):
        values, began = rng.normal(size=(100, SERIES)), time.perf_counter()
        for step, row in enumerate(values, first):
            bank.step(slots, np.full(SERIES, step * 60_000_000), row)
        rates.append(values.size / (time.perf_counter() - began))
    return rates


def filterpy(steps: int) -> float:
    model, filters = harrison_stevens.linear_growth(1.0, harrison_stevens.HIRADATE_PRIOR), []
    for V, W in zip(model.V, model.W, strict=True):
        one = KalmanFilter(2, 1)
        one.F, one.H, one.R, one.Q = model.G, model.F, V, model.H @ W @ model.H.T
        filters.append(one)
    imm, began = IMMEstimator(filters, model.initial, model.transition), time.perf_counter()
    for value in np.random.default_rng(0).normal(size=steps):
        imm.predict()
        imm.update(value)
    return steps / (time.perf_counter() - began)


if __name__ == "__main__":
    peer, tuned = filterpy(5000), ours(FilterSettings(), 1000)
    rate, classic = (
        np.median(tuned),
        np.median(ours(FilterSettings(preset="hiradate", variance=1), 500)),
    )
    print(f"filterpy IMM  {peer:12,.0f}/s")
    print(f"self-tuning   {rate:12,.0f}/s, {rate / peer:,.0f} times filterpy (>= 400,000)")
    print(f"              {tuned[0]:12,.0f}/s at first, {tuned[-1]:,.0f}/s after 900 observations")
    print(f"classic       {classic:12,.0f}/s, {classic / peer:,.0f} times filterpy (>= 3,000,000)")
    print(f"state         {state.BYTES_PER_SERIES:12,} bytes a series (<= 16,384)")
