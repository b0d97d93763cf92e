"""The Harrison-Stevens multi-state filter on several series at once (Hiradate, section 5).

    y[t] = F theta[t] + v       theta[t] = G theta[t-1] + H w

y is the vector of observations and theta the vector of parameters. At each step the process is in
one state (steady, step, slope or transient), which selects the covariances V of v and W of w.

The user may give the whole model. The defaults extend the paper's example to any number of series:
the first series has a level and a slope, and each other series adds its own level and slope.

The paper does not give the variances. Here the steady V is the covariance of the series' ordinary
moves, scaled to maximise the likelihood. The other states use Harrison and Stevens' multiples of
it, so a step is expected to have the same correlation between series as the noise has.

>>> y = np.random.default_rng(0).normal(size=(40, 2)) + 12.0 * (np.arange(40) >= 30)[:, None]
>>> result = run(["a", "b"], y, 1, MultiStateOptions(prior="harrison-stevens"))
>>> [(change["period"], change["state"]) for change in result["changes"]]
[(31, 'step')]
"""

from typing import Any

import numpy as np
from scipy import optimize

from models.arrays import Floats
from models.detector.filter import harrison_stevens as hs
from models.errors import Unsuitable
from models.forecast.options import MultiStateOptions
from models.forecast.preprocessing.transforms import fill_gaps
from models.forecast.task import to_json_value

PRIORS = {"hiradate": hs.HIRADATE_PRIOR, "harrison-stevens": hs.HARRISON_STEVENS_PRIOR}
MAX_ORDINARY_MOVE = 4.0  # in robust standard deviations; larger moves are clipped to this
SCALE_FIT_WINDOW = 500  # the scale of V is fitted to this many of the newest observations
INITIAL_VARIANCE_RATIO = 2.0  # the initial variance of levels and slopes, in steady variances
_GROWTH = np.array([[1.0, 1.0], [0.0, 1.0]])  # G for one level and its slope


def _matrix(name: str, given: Any, default: Floats | None, *shape: int) -> Floats:
    """Convert the option `given` to an array and check its shape. If it is None, use `default`."""
    expected = " x ".join(map(str, shape))
    if given is None and (default is None or default.shape != shape):
        raise Unsuitable(f"{name}: is needed for this model, with the shape {expected}")
    try:
        matrix = np.array(default if given is None else given, float)
    except ValueError:
        raise Unsuitable(f"{name}: its rows differ in length; it must be {expected}") from None
    if matrix.shape != shape:
        raise Unsuitable(f"{name}: must be {expected}, not {' x '.join(map(str, matrix.shape))}")
    return matrix


def _covariance(name: str, matrices: Floats, is_definite: bool = False) -> Floats:
    values = np.linalg.eigvalsh(matrices)
    is_symmetric = np.allclose(matrices, matrices.swapaxes(-1, -2), atol=0)
    if not is_symmetric or values.min() < (1e-300 if is_definite else -1e-9 * values.max()):
        kind = "definite" if is_definite else "semidefinite"
        raise Unsuitable(f"{name}: a covariance must be symmetric and positive {kind}")
    return matrices


def _probabilities(name: str, rows: Floats) -> Floats:
    if rows.min() < 0 or not np.allclose(rows.sum(axis=-1), 1.0, atol=1e-3):
        raise Unsuitable(f"{name}: probabilities must not be negative, and must sum to 1")
    return rows / rows.sum(axis=-1, keepdims=True)


def _ordinary_variance(y: Floats) -> Floats:
    """Estimate the noise covariance from the moves between values, with large moves clipped."""
    moves = np.diff([fill_gaps(column) for column in y.T]).T
    moves -= np.median(moves, axis=0)
    deviations = np.maximum(np.median(np.abs(moves), axis=0) / 0.6745, np.abs(moves).mean(axis=0))
    moves = moves * (deviations * MAX_ORDINARY_MOVE / np.maximum(np.abs(moves), 1e-300)).clip(
        max=1
    ).min(axis=1, keepdims=True, where=deviations > 0, initial=1.0)
    covariance = moves.T @ moves / (2 * len(moves))
    minimum = (1e-9 * np.nanmax(np.abs(y), axis=0).clip(1e-50)) ** 2  # a series may be constant
    return covariance + np.diag(1e-6 * covariance.diagonal() + minimum)


def _build_model(
    y: Floats, steady: Floats, options: MultiStateOptions
) -> tuple[hs.Model, Floats, Floats]:
    """The model, and the mean and covariance of the parameters before the first observation."""
    m, is_default = y.shape[1], options.F is None and options.G is None and options.H is None
    sums = np.eye(m)
    sums[:, 0] = 1.0
    k = len(options.G) if options.G else 2 * m
    G = _matrix("G", options.G, np.kron(np.eye(m), _GROWTH), k, k)
    F = _matrix("F", options.F, np.kron(sums, [[1.0, 0.0]]), m, k)
    r = len(options.H[0]) if options.H else k
    H = _matrix("H", options.H, G if options.G is None else np.eye(k), k, r)
    count = len(options.V or options.W or options.states or hs.STATES)
    # `steady` is a covariance of the series. Convert it to a covariance of the level parameters.
    levels = np.linalg.solve(sums, np.linalg.solve(sums, steady).T)
    moves = [
        np.kron(levels, np.diag(pair))
        for pair in zip(hs.LEVEL_VARIANCE, hs.SLOPE_VARIANCE, strict=True)
    ]
    V = _matrix("V", options.V, np.multiply.outer(hs.OBSERVATION_VARIANCE, steady), count, m, m)
    W = _matrix("W", options.W, np.array(moves) if is_default else None, count, r, r)
    given_prior = options.prior if isinstance(options.prior, list) else None
    named_prior: tuple[float, ...] = PRIORS[options.prior] if isinstance(options.prior, str) else ()
    if options.transition and len(named_prior) != count:
        named_prior = (1 / count,) * count
    prior = _probabilities("prior", _matrix("prior", given_prior, np.array(named_prior), count))
    transition = _matrix("transition", options.transition, np.tile(prior, (count, 1)), count, count)
    V, W = _covariance("V", V, is_definite=True), _covariance("W", W)
    first = np.array([fill_gaps(column)[0] for column in y.T])
    m0 = _matrix("m0", options.m0, np.linalg.lstsq(F, first)[0], k)
    # Nothing is known about the initial parameters of a user's own model.
    vague = 1e4 * (np.nanvar(y, axis=0).max() + V.max()) * np.eye(k)
    C0 = np.kron(levels, INITIAL_VARIANCE_RATIO * np.eye(2)) if is_default else vague
    model = hs.Model(F, G, H, V, W, _probabilities("transition", transition), prior)
    return model, m0, _covariance("C0", _matrix("C0", options.C0, C0, k, k))


def _filter(y: Floats, steady: Floats, options: MultiStateOptions) -> hs.Result:
    model, m0, C0 = _build_model(y, steady, options)
    try:
        result = hs.Result(*(part[0] for part in hs.run(model, y[None], m0, C0)))
    except np.linalg.LinAlgError:
        result = None
    if result is None or not all(np.isfinite(part).all() for part in result):
        raise Unsuitable("the model's numbers overflow on this data; check G, V and W")
    return result


def _steady_variance(y: Floats, options: MultiStateOptions) -> Floats:
    """The steady state's V: from the options if it is given, or else by maximum likelihood."""
    m = y.shape[1]
    if isinstance(options.variance, list):
        return _covariance("variance", _matrix("variance", options.variance, None, m, m), True)
    if options.variance:
        return options.variance * np.eye(m)
    if options.V:
        return np.array(_build_model(y, np.eye(m), options)[0].V[0])
    shape, recent = _ordinary_variance(y), y[-SCALE_FIT_WINDOW:]
    if len(y) > SCALE_FIT_WINDOW:
        recent = recent if np.isfinite(recent).any(axis=0).all() else y
        options = options.model_copy(update={"m0": None}) if len(recent) < len(y) else options
    optimum = optimize.minimize_scalar(
        lambda log: -_filter(recent, np.exp(log) * shape, options).log_likelihood.sum(),
        bounds=(-4, 3),
        options={"xatol": 0.05},
    )
    return np.exp(optimum.x) * shape


def _names(series: list[str], model: hs.Model, options: MultiStateOptions) -> list[list[str]]:
    """The names of the states, and the names of the parameters."""
    count, is_default = len(model.initial), not (options.V and options.W)
    numbered = [f"state {i + 1}" for i in range(count)]
    states = options.states or (list(hs.STATES) if is_default else numbered)
    if len(set(states)) != count or len(states) != count:
        raise Unsuitable(f"states: give {count} different names")
    if options.F or options.G:
        return [states, [f"theta {i + 1}" for i in range(len(model.G))]]
    prefixes = [series[0], *(f"{name} extra" for name in series[1:])]
    return [states, [f"{owner} {part}" for owner in prefixes for part in ("level", "slope")]]


def run(series: list[str], y: Floats, horizon: int, options: MultiStateOptions) -> dict[str, Any]:
    """Filter and forecast `y`, (observations, series), in which NaN means missing. `series` has the
    names of its columns. The result is the body of the API's response, without the times."""
    for name, count in zip(series, np.isfinite(y).sum(axis=0), strict=True):
        if count < 3:
            raise Unsuitable(f"{name} is too short: the filter needs 3 values, and it has {count}")
    n, steady = len(y), _steady_variance(y, options)
    model, m0, C0 = _build_model(y, steady, options)
    result = _filter(np.vstack([y, np.full((horizon, len(series)), np.nan)]), steady, options)
    states, parameters = _names(series, model, options)

    def named(names: list[str], values: Floats) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    filtered = [
        {
            "period": t + 1,
            "forecast": named(series, result.forecast[t]),
            "parameters": named(parameters, result.mean[t]),
            "probabilities": named(states, result.probability[t]),
            "revised": named(states, result.previous[t + 1]) if t + 1 < n else None,
        }
        for t in range(n)
    ]
    best_estimates = np.vstack([result.previous[1:n], result.probability[n - 1]])
    changes = [
        {"period": t + 1, "state": states[1 + row[1:].argmax()], "probability": row[1:].max()}
        for t, row in enumerate(best_estimates)
        if row[1:].max(initial=0.0) > 0.5
    ]
    errors = (y - result.forecast[:n])[1:]
    summary = {"series": series, "states": states, "parameters": parameters, **vars(model)}
    summary |= {"m0": m0, "C0": C0, "log_likelihood": result.log_likelihood.sum()}
    summary["rmse"] = named(series, np.sqrt(np.nanmean(errors**2, axis=0)))
    ahead = [{"step": h + 1, "mean": named(series, f)} for h, f in enumerate(result.forecast[n:])]
    return {"forecast": ahead, "filtered": filtered} | to_json_value(
        {"changes": changes, "model": summary}
    )
