import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.detector import constants as K
from models.detector.filter import state
from models.detector.filter.history import block_posterior
from models.detector.relations.linear_fit import LinearFit
from models.detector.relations.relation_model import RelationModel, groups
from models.detector.replay.whole_series import find_alerts
from models.detector.settings import FilterSettings
from tests.rig.plant import related

TIMES = np.arange(2400) * 60_000_000


def outline(columns):
    alerts, _ = find_alerts({k: (TIMES[: len(v)], v) for k, v in columns.items()}, FilterSettings())
    keys = list(columns)
    return [
        (keys[c.slot], c.kind, c.detected // 60_000_000, {keys[i] for i in c.related}, resolution)
        for c, _, resolution in alerts
        if c.kind == "relation"
    ]


def test_a_series_that_leaves_the_others_is_named_with_them_until_it_is_back():
    for seed in range(10):
        [(key, _, row, others, resolution)] = outline(related("u", seed))
        assert (key, resolution) == ("u/b", "returned") and 2000 < row < 2120
        assert "u/a" in others and "u/lone" not in others


def test_series_that_keep_together_or_are_in_other_units_raise_nothing():
    assert not any(outline(related("u", seed, fault=0)) for seed in range(10))
    assert not outline({f"{k}/x": v for k, v in related("u").items()})


@settings(max_examples=15)
@given(st.lists(st.sampled_from([1e-9, 0.37, -1.0, 1e9]), min_size=4, max_size=4))
def test_rescaling_each_series_changes_nothing(scales):
    columns = related("u")
    scaled = {k: s * (v + 100) for s, (k, v) in zip(scales, columns.items(), strict=True)}
    assert outline(scaled) == outline(columns)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 2399), max_size=6))
def test_batching_and_checkpoints_change_nothing(cuts):
    columns, found, saved = list(related("u").values()), [], None
    for end in (*sorted(cuts), 2400):
        model = RelationModel([60_000_000] * 4)
        if saved:
            model.load(saved)
        wanted = [(t <= TIMES) & (TIMES[end - 1] + 1 > TIMES) for t in model.grid.needed_from()]
        series = [(TIMES[w], v[w]) for w, v in zip(wanted, columns, strict=True)]
        found += model.advance(series, int(TIMES[end - 1])).changes
        saved = model.save()
    whole = RelationModel([60_000_000] * 4).advance([(TIMES, v) for v in columns], int(TIMES[-1]))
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


def test_a_large_unit_is_cut_into_groups_whose_state_fits_in_16_kb_a_series():
    sizes = [len(group) for group in groups(f"u/{i}" for i in range(1000))]
    assert sum(sizes) == 1000 and max(sizes) <= K.MAX_GROUP_SIZE
    assert (
        state.BYTES_PER_SERIES + len(RelationModel([1] * max(sizes)).save()) / max(sizes)
        <= 16 * 1024
    )


def test_the_coarse_posterior_is_that_of_the_full_covariance_matrices():
    y, n, hazard = np.random.default_rng(3).normal(size=20) + 2 * (np.arange(20) >= 14), 20, 0.01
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
        weight, noise = (
            K.WALK_PRIOR if phi == K.WALK_AR_COEFFICIENT else 1,
            phi**lags / (1 - phi**2),
        )
        own, centred = evidence(noise)
        null += weight * own
        for ago in range(1, n - K.SHORT_WINDOW + 1):
            age = (np.arange(n) - (n - 1 - ago)).clip(0)
            for g in ((age > 0) * 1.0, age / ago):
                prior = 2 * K.STEP_SCALE**2 / (1 - phi**2) * np.outer(g, g)
                change += (g @ centred @ y > 0) * weight * hazard * evidence(noise + prior)[0]
    assert block_posterior.posterior(y, hazard, 1).probability == pytest.approx(
        change / (change + null)
    )
