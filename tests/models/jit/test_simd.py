import math

import numba
import numpy as np
import pytest

from models.jit.exponential import exp, log
from models.jit.simd import all_lanes, argmin, lane_sum, where

ROW = np.dtype([("pad", "i1"), ("a", "f8", 10), ("b", "f4", 10), ("n", "i1", 10), ("end", "i1")])
TABLE = np.array([0.5, 7.0, -3.0])


@numba.njit
def mix(rows):
    row = rows[0]
    i = all_lanes(row.a)
    a, b = row.a[i], row.b[i]
    row.a[i] = where(
        (a > 0) & (b <= 0.5), math.sqrt(abs(a)) / 2, min(a, b) - max(1.0, TABLE[row.n[i]])
    )
    row.b[i] *= 3 - a
    row.n[i] += 1
    return lane_sum(a), argmin(a, 2, 9)


@numba.njit
def both_ways(rows):
    row = rows[0]
    i = all_lanes(row.a)
    alone = exp(row.a[3]), log(exp(row.a[3]))
    rows[1].a[i], rows[2].a[i] = exp(row.a[i]), log(exp(row.a[i]))
    return alone


@pytest.mark.parametrize("seed", range(5))
def test_lanes_do_what_numpy_does_and_touch_no_neighbour(seed):
    rng, rows = np.random.default_rng(seed), np.zeros(1, ROW)
    rows["a"], rows["b"], rows["n"] = *rng.normal(size=(2, 10)), rng.integers(3, size=10)
    a, b, n = (rows[name][0].copy() for name in "abn")
    assert mix(rows) == (pytest.approx(a.sum()), 2 + a[2:9].argmin())
    otherwise = np.minimum(a, b) - np.maximum(1, TABLE[n])
    assert (rows["a"] == np.where((a > 0) & (b <= 0.5), np.sqrt(abs(a)) / 2, otherwise)).all()
    assert (rows["b"] == (b * (3 - a)).astype("f4")).all() and (rows["n"] == n + 1).all()
    assert rows["pad"] == rows["end"] == 0


@pytest.mark.parametrize("scale", [1e-6, 1, 600])
def test_exp_and_log_agree_with_libm_in_lanes_and_alone(scale):
    rows = np.zeros(3, ROW)
    for x in np.random.default_rng(0).uniform(-scale, scale, (200, 10)):
        rows["a"][0] = x
        alone, (_, grown, back) = both_ways(rows), rows["a"]
        assert grown == pytest.approx(np.exp(x), rel=1e-8, abs=0)
        assert back == pytest.approx(np.log(grown), rel=0, abs=1e-9)
        assert alone == pytest.approx((grown[3], back[3]), rel=1e-12, abs=1e-15)
    rows["a"][0] = -np.inf
    assert 0 < both_ways(rows)[0] < 1e-250
