"""The Kalman, variational and particle forecasters against independent references."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from models.errors import Unsuitable
from models.forecast import methods
from models.forecast.forecasters import ar_mixture, bass
from models.forecast.forecasters.equation_search import expressions, one_state
from models.forecast.numerics import smc
from models.forecast.options import METHODS, SearchOptions
from models.forecast.task import Task

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
LOCAL_LEVEL = {
    "trend_order": 1, "ar_order": 0, "observation_variance": 15099, "trend_variance": 1469.1,
    "volatility_variance": 0, "initial_mean": 1000, "initial_variance": 1e6,
}  # fmt: skip


def forecast(method, y, horizon=3, **options):
    return methods.forecast(method, Task(np.array(y, float), horizon), METHODS[method](**options))


def autoregression(n, seed, phi=(0.8, -0.28)):
    return sm.tsa.arma_generate_sample(
        [1, *-np.array(phi)],
        [1],
        n,
        burnin=100,
        distrvs=np.random.default_rng(seed).standard_normal,
    )


def test_the_smooth_trend_and_season_match_statsmodels():
    rng = np.random.default_rng(0)
    y = (
        rng.normal(0, 0.2, 120).cumsum().cumsum()
        + np.tile([3, 1, 0, -4], 30)
        + rng.normal(size=120)
    )
    model = sm.tsa.UnobservedComponents(y, "smooth trend", seasonal=4, use_exact_diffuse=True)
    reference, result = model.fit(disp=False), forecast("dlm", y, trend="smooth", season=4)
    assert result.mean == pytest.approx(reference.forecast(3), abs=0.05)
    assert [result.model["variances"][n] for n in ("observation", "slope")] == pytest.approx(
        reference.params[:2], rel=0.05
    )


@pytest.mark.parametrize(("variational", "below", "above"), [(True, 0.3, 0), (False, 0.3, 0.3)])
def test_the_evidence_is_close_to_numerical_integration_and_the_free_energy_bounds_it(
    variational, below, above
):
    x = autoregression(16, 0)
    X, y = x[:-1, None], x[1:]
    alpha, beta = np.exp(np.linspace(-9, 6, 150))[:, None], np.exp(np.linspace(-5, 4, 150))
    joint = np.array(
        [
            [stats.multivariate_normal.logpdf(y, cov=X @ X.T / a + np.eye(15) / b) for b in beta]
            for a in alpha[:, 0]
        ]
    )
    for value, (shape, rate) in ((alpha, ar_mixture.ALPHA_PRIOR), (beta, ar_mixture.BETA_PRIOR)):
        joint = joint + stats.gamma.logpdf(value, shape, scale=1 / rate) + np.log(value)
    exact = special.logsumexp(joint) + np.log(15 / 149 * 9 / 149)
    assert (
        exact - below <= ar_mixture.fit_order(X, y, 15, variational).log_evidence <= exact + above
    )


@pytest.mark.parametrize("options", [{}, {"inference": "laplace"}, {"single": True}])
def test_the_mixture_finds_the_order_and_forecasts_as_least_squares_does(options):
    y = 50 + autoregression(1000, 1)
    result = forecast("ar-mixture", y, **options)
    assert result.model["best_order"] == 2
    assert sum(order["probability"] for order in result.model["orders"]) == pytest.approx(1)
    assert result.mean == pytest.approx(sm.tsa.AutoReg(y, 2).fit().forecast(3), abs=0.06)


def noisy_bass(n, seed=0):
    return bass.adoptions(10_000, 0.02, 0.45, n) + np.random.default_rng(seed).normal(0, 15, n)


def test_bass_recovers_its_parameters_and_its_peak_from_either_form_of_the_data():
    model = forecast("bass", noisy_bass(16)).model
    assert [model[name] for name in "mpq"] == pytest.approx([10_000, 0.02, 0.45], rel=0.06)
    assert model["peak"]["period"] in (8, 9)  # the true curve is within 2% of its top at both
    assert forecast("bass", noisy_bass(16).cumsum(), cumulative=True).model["m"] == pytest.approx(
        model["m"]
    )


def test_before_the_peak_bass_warns_that_the_market_size_is_uncertain():
    early, late = forecast("bass", noisy_bass(5)), forecast("bass", noisy_bass(16))
    assert "barely identified" in early.warnings[0] and not late.warnings
    assert np.ptp(early.model["m_interval"]) > 5 * np.ptp(late.model["m_interval"])


def test_bass_forecasts_a_season():
    truth = bass.adoptions(50_000, 0.01, 0.12, 40) + np.tile([150, 0, -50, -100], 10)
    result = forecast("bass", truth[:36] + np.random.default_rng(0).normal(0, 5, 36), 4, season=4)
    assert result.mean == pytest.approx(truth[36:], abs=30)


def test_on_the_nile_the_marginal_sampler_gives_the_exact_likelihood_and_smoother():
    result = forecast("particle", NILE, **LOCAL_LEVEL, lag=100)
    assert result.model["log_likelihood"] == pytest.approx(-640.381, abs=1e-3)
    assert result.mean == pytest.approx(798.37, abs=0.01)
    model = sm.tsa.UnobservedComponents(NILE, "local level")
    model.initialize_known([1000], [[1e6 + 1469.1]])
    assert result.model["components"]["trend"] == pytest.approx(
        model.smooth([15099, 1469.1]).smoothed_state[0]
    )


def test_on_the_nile_the_bootstrap_sampler_agrees_within_monte_carlo_error():
    runs = [
        forecast("particle", NILE, **LOCAL_LEVEL, sampler="bootstrap", particles=5000, seed=s)
        for s in range(10)
    ]
    for found, exact in (
        ([r.model["log_likelihood"] for r in runs], -640.381),
        ([r.mean[0] for r in runs], 798.37),
    ):
        assert 0 < abs(np.mean(found) - exact) < 4 * stats.sem(found)


@pytest.mark.parametrize("marginal", [True, False])
@pytest.mark.parametrize(
    ("family", "dof", "draw"),
    [
        (smc.GAUSSIAN, 1.0, lambda r, n: r.normal(size=n)),
        (smc.PEARSON, 1.0, lambda r, n: r.standard_cauchy(n)),
        (smc.PEARSON, 3.0, lambda r, n: r.standard_t(3, n) / np.sqrt(3)),
        (smc.MIXTURE, 1.0, lambda r, n: r.normal(size=n) * np.where(r.random(n) < 0.02, 10, 1)),
    ],
)
def test_each_noise_family_with_volatility_matches_plain_monte_carlo(family, dof, draw, marginal):
    y, rng, shape = np.array([0.3, 2.5, 2.0]), np.random.default_rng(0), (400_000, 3)
    trend, h = (
        rng.normal(size=(shape[0], 1)) + 0.5 * draw(rng, shape).cumsum(1),
        rng.normal(0, 0.5, shape).cumsum(1),
    )
    exact = np.log(stats.norm.pdf(y, trend, np.exp(h / 2)).prod(1).mean())
    model = smc.Model(
        np.eye(1), np.ones(1), np.array([0.25]), 0.0, 0.25, family, dof, np.zeros(1), np.eye(1)
    )
    assert smc.run(model, y, 100_000, marginal, 0).log_likelihood == pytest.approx(exact, abs=0.03)


def test_the_particle_forecaster_finds_an_ar_part_and_a_change_of_volatility():
    assert forecast("particle", autoregression(600, 2, (1.2, -0.7))).model[
        "ar_coefficients"
    ] == pytest.approx([1.2, -0.7], abs=0.12)
    y = np.random.default_rng(0).normal(size=400) * np.where(np.arange(400) < 200, 1, 6)
    volatility = forecast("particle", y).model["components"]["volatility"]
    assert (np.median(volatility[:150]), np.median(volatility[250:])) == pytest.approx(
        (1, 6), rel=0.3
    )


def test_the_papers_explosive_coefficients_are_refused():
    with pytest.raises(Unsuitable, match="explosive"):
        forecast("particle", NILE, ar_coefficients=[0.8, 0.28])


@given(st.integers(0, 10**6))
def test_crossover_and_mutation_give_valid_expressions(seed):
    rng = np.random.default_rng(seed)
    child = expressions.mutate(
        expressions.crossover(expressions.grow(3, 2, rng), expressions.grow(3, 2, rng), rng), 2, rng
    )
    assert expressions.subtree_end(child, 0) == len(child)


def test_an_expression_is_shown_as_it_is_computed():
    expression = ("/", "-", 1, "-", 2, 3.0, "*", 1, 2)
    assert expressions.to_text(expression) == "(x[t-1] - (x[t-2] - 3)) / (x[t-1] * x[t-2])"
    assert expressions.evaluate(expression, np.array([4.0, 2.0])) == pytest.approx(5 / 8)


def test_the_search_recovers_the_logistic_map():
    x, rng = np.full(150, 0.3), np.random.default_rng(0)
    for t in range(1, 150):
        x[t] = 3.7 * x[t - 1] * (1 - x[t - 1]) + rng.normal(0, 0.005)
    with np.errstate(all="ignore"):
        f, _, result = one_state.search(
            Task(x + rng.normal(0, 0.002, 150), 1), SearchOptions(particles=200), lambda _: None
        )
    assert f(np.array([x[1:], x[:-1]])) == pytest.approx(3.7 * x[1:] * (1 - x[1:]), abs=0.01)
    assert result.model["equations"][0].startswith("x[t] = ")
