import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.detector import constants
from models.detector.filter.history import block_posterior
from models.detector.relations.linear_fit import LinearFit
from models.detector.relations.relation_model import RelationModel
from models.detector.replay.whole_series import find_alerts
from models.detector.settings import FilterSettings
from tests.rig.plant import related

TIMES = np.arange(2400) * 60_000_000


def outline(columns):
    alerts, _ = find_alerts(
        {key: (TIMES[: len(values)], values) for key, values in columns.items()}, FilterSettings()
    )
    keys = list(columns)
    return [
        (
            keys[change.slot],
            change.kind,
            change.detected // 60_000_000,
            {keys[i] for i in change.related},
            resolution,
        )
        for change, _, resolution, _ in alerts
        if change.kind == "relation"
    ]


def test_a_deviating_series_gets_an_alert_that_names_its_predictors():
    for seed in range(10):
        [(key, _, row, others, resolution)] = outline(related("u", seed))
        assert (key, resolution) == ("u/b", "returned") and 2000 < row < 2120
        assert "u/a" in others and "u/lone" not in others


def test_series_that_agree_or_are_in_other_units_raise_no_alert():
    assert not any(outline(related("u", seed, fault=0)) for seed in range(10))
    assert not outline({f"{key}/x": values for key, values in related("u").items()})


@settings(max_examples=15)
@given(st.lists(st.sampled_from([1e-9, 0.37, -1.0, 1e9]), min_size=4, max_size=4))
def test_rescaling_each_series_changes_nothing(scales):
    columns = related("u")
    scaled = {
        key: scale * (values + 100)
        for scale, (key, values) in zip(scales, columns.items(), strict=True)
    }
    assert outline(scaled) == outline(columns)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 2399), max_size=6))
def test_batching_and_checkpoints_change_nothing(cuts):
    columns, found, saved = list(related("u").values()), [], None
    for end in (*sorted(cuts), 2400):
        model = RelationModel([60_000_000] * 4)
        if saved:
            model.load(saved)
        wanted = [
            (start <= TIMES) & (TIMES[end - 1] + 1 > TIMES) for start in model.grid.needed_from()
        ]
        series = [
            (TIMES[is_wanted], values[is_wanted])
            for is_wanted, values in zip(wanted, columns, strict=True)
        ]
        found += model.advance(series, int(TIMES[end - 1])).changes
        saved = model.save()
    whole = RelationModel([60_000_000] * 4).advance(
        [(TIMES, values) for values in columns], int(TIMES[-1])
    )
    assert found == list(whole.changes) != []


def test_one_inversion_gives_each_least_squares_fit():
    rng = np.random.default_rng(0)
    rows, fit = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 5)), LinearFit.new(5)
    fit.learn(rows)
    z = (rows - rows.mean(0)) / rows.std(0)
    slopes, _ = fit.coefficients(np.ones(5, bool))
    for j in range(5):
        expected = np.linalg.lstsq(np.delete(z, j, 1), z[:, j], rcond=None)[0]
        assert np.delete(slopes[j], j) == pytest.approx(expected, rel=0.05, abs=0.02)


def test_a_member_of_the_largest_group_takes_under_3_kb():
    size = constants.MAX_GROUP_SIZE
    assert len(RelationModel([1] * size).save()) / size < 3000


def test_the_block_posterior_matches_one_from_full_covariance_matrices():
    y = np.random.default_rng(3).normal(size=20) + 2 * (np.arange(20) >= 14)
    n = 20
    hazard = 0.01
    ones, lags = np.ones(n), np.abs(np.subtract.outer(np.arange(n), np.arange(n)))

    def evidence(covariance):
        """With a flat prior on the mean and on the logarithm of the variance."""
        inverse = np.linalg.inv(covariance)
        mass = ones @ inverse @ ones
        centred = inverse - np.outer(inverse @ ones, inverse @ ones) / mass
        return (np.linalg.det(covariance) * mass) ** -0.5 * (y @ centred @ y) ** (
            -(n - 1) / 2
        ), centred

    null = change = 0.0
    for phi in block_posterior.PHIS:
        weight = constants.WALK_PRIOR if phi == constants.WALK_AR_COEFFICIENT else 1
        noise = phi**lags / (1 - phi**2)
        own, centred = evidence(noise)
        null += weight * own
        for ago in range(1, n - constants.SHORT_WINDOW + 1):
            age = (np.arange(n) - (n - 1 - ago)).clip(0)
            for g in ((age > 0) * 1.0, age / ago):
                prior = 2 * constants.STEP_SCALE**2 / (1 - phi**2) * np.outer(g, g)
                change += (g @ centred @ y > 0) * weight * hazard * evidence(noise + prior)[0]
    assert block_posterior.posterior(y, hazard, 1).probability == pytest.approx(
        change / (change + null)
    )
