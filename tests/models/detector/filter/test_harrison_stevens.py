from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from models.detector.bank import detect
from models.detector.filter import harrison_stevens as hs
from models.detector.settings import FilterSettings
from tests.paths import DATA

YEN = np.genfromtxt(DATA / "yen_dollar_1987.csv", delimiter=",", names=True)


def random_model(states, seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, states, 2, 2))
    V, W = roots @ roots.swapaxes(2, 3) + 0.3 * np.eye(2)
    chain = rng.dirichlet(np.ones(states), states + 1)
    return hs.Model(
        rng.normal(size=(2, 3)),
        0.5 * rng.normal(size=(3, 3)),
        rng.normal(size=(3, 2)),
        V,
        W,
        chain[1:],
        chain[0],
    )


def enumerate_paths(model, y, m0, c0):
    """The last state's probabilities and the likelihood, from each path's joint Gaussian."""
    n, k, found = len(y), len(m0), np.zeros(len(model.initial))
    power = [np.linalg.matrix_power(model.G, i) for i in range(n + 1)]
    loads = np.block(
        [[model.F @ power[t - s] * (s <= t) for s in range(n + 1)] for t in range(1, n + 1)]
    )
    for path in product(range(len(found)), repeat=n):
        shocks = np.zeros((k * (n + 1),) * 2)
        for t, block in enumerate([c0, *(model.H @ model.W[j] @ model.H.T for j in path)]):
            shocks[k * t : k * t + k, k * t : k * t + k] = block
        covariance, m = loads @ shocks @ loads.T, y.shape[1]
        for t, j in enumerate(path):
            covariance[m * t : m * t + m, m * t : m * t + m] += model.V[j]
        prior = (model.initial @ model.transition)[path[0]] * np.prod(
            model.transition[path[:-1], path[1:]]
        )
        found[path[-1]] += prior * multivariate_normal(loads[:, :k] @ m0, covariance).pdf(y.ravel())
    return found / found.sum(), np.log(found.sum())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("length", "tolerance"), [(2, 1e-9), (5, 0.03)])
def test_the_filter_matches_an_enumeration_of_all_state_paths(seed, length, tolerance):
    model = random_model(3, seed)
    y = 2 * np.random.default_rng(seed).normal(size=(length, 2))
    result = hs.run(model, y[None], np.ones(3), np.eye(3))
    probabilities, likelihood = enumerate_paths(model, y, np.ones(3), np.eye(3))
    assert result.probability[0, -1] == pytest.approx(probabilities, abs=tolerance)
    assert result.log_likelihood.sum() == pytest.approx(likelihood, abs=3 * tolerance)


def test_with_one_state_it_matches_statsmodels_also_with_missing_values():
    model, y = random_model(1, 0), np.random.default_rng(1).normal(size=(30, 2))
    y[5], y[9, 0] = np.nan, np.nan
    reference = KalmanFilter(
        2,
        3,
        2,
        design=model.F,
        obs_cov=model.V[0],
        transition=model.G,
        selection=model.H,
        state_cov=model.W[0],
    )
    reference.bind(y)
    reference.initialize_known(
        model.G @ np.ones(3), model.G @ model.G.T + model.H @ model.W[0] @ model.H.T
    )
    expected = reference.filter()
    result = hs.run(model, y[None], np.ones(3), np.eye(3))
    assert result.mean[0] == pytest.approx(expected.filtered_state.T)
    assert result.log_likelihood[0] == pytest.approx(expected.llf_obs)


def test_a_design_that_changes_with_time_makes_it_recursive_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 2)), rng.normal(size=40)
    one = np.ones((1, 1, 1))
    model = hs.Model(X[:, None], np.eye(2), np.zeros((2, 1)), one, one, one[0], one[0, 0])
    result = hs.run(model, y.reshape(1, -1, 1), np.zeros(2), 1e8 * np.eye(2))
    assert result.mean[0, -1] == pytest.approx(np.linalg.lstsq(X, y)[0], abs=1e-6)


def test_it_reproduces_hiradates_table():
    model = hs.linear_growth(0.5, hs.HIRADATE_PRIOR)
    result = hs.run(model, YEN["spot"].reshape(1, -1, 1), np.array([146.0, 0]), np.eye(2))
    steady = result.probability[0, :, 0]
    assert np.sqrt(np.mean((result.forecast.ravel() - YEN["spot"]) ** 2)) == pytest.approx(
        1.168, abs=1e-3
    )
    assert np.corrcoef(steady, YEN["p_steady"])[0, 1] == pytest.approx(0.989, abs=1e-3)
    assert list(np.argsort(steady)[:2] + 1) == [51, 19]
    assert result.previous[0, 51, 1] == pytest.approx(0.87, abs=0.005)


@pytest.mark.parametrize(
    ("preset", "prior"),
    [("hiradate", hs.HIRADATE_PRIOR), ("harrison-stevens", hs.HARRISON_STEVENS_PRIOR)],
)
def test_the_unrolled_filter_matches_the_general_one(preset, prior):
    y = YEN["spot"]
    general = hs.run(
        hs.linear_growth(0.5, prior), y.reshape(1, -1, 1), np.array([y[0], 0]), np.eye(2)
    )
    views = detect(np.arange(len(y)), y, FilterSettings(preset=preset, variance=0.5)).views
    assert views["level"] == pytest.approx(general.mean[0, :, 0], rel=1e-9)
    assert views["step"] == pytest.approx(general.probability[0, :, 1], abs=1e-6)


def test_a_classic_preset_estimates_a_missing_variance():
    y = np.random.default_rng(0).normal(0, 1e-6, 100) + 2e-5 * (np.arange(100) >= 70)
    [change] = detect(
        np.arange(100), y, FilterSettings(preset="harrison-stevens", threshold=0.8)
    ).changes
    assert (change.kind, change.onset, change.detected) == ("step", 70, 71)


def test_the_rows_of_a_transition_matrix_must_sum_to_one():
    with pytest.raises(ValueError, match="sum to 1"):
        hs.run(
            replace(random_model(2, 0), transition=np.ones((2, 2))),
            np.zeros((1, 1, 2)),
            np.ones(3),
            np.eye(3),
        )
