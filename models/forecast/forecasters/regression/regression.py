"""Regression on a polynomial trend, regressors and the series' own past (Ueda, section 3.1).

    y[t] = b0 + b1 t + ... + bd t^d + sum(c[i] x[i, t]) + sum(a[k] y[t-k]) + season[t] + e[t]

The x[i] are the regressors and e is the error. AIC or BIC chooses the degree d and, with `select`,
the terms.

>>> y = 3 + 2.0 * np.arange(1, 21) + np.random.default_rng(3).normal(0, 0.1, 20)
>>> result = forecast(Task(y, 1), RegressionOptions(criterion="bic"))
>>> result.model["degree"], round(result.mean[0])
(1, 45)
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.forecasters.regression import extrapolation, ridge_trace
from models.forecast.forecasters.regression.polynomial import FittedModel, RegressionProblem
from models.forecast.numerics import design_matrix, least_squares
from models.forecast.numerics.design_matrix import Term
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import RegressionOptions
from models.forecast.preprocessing.transforms import fill_gaps
from models.forecast.task import Forecast, Task

MAX_COLUMNS, MAX_EXHAUSTIVE_TERMS, PATHS = 200, 10, 4000


def _build_terms(
    y: Floats, task: Task, options: RegressionOptions, warnings: list[str]
) -> list[Term]:
    n, terms = len(y), []
    # Without an intercept, the first categorical term keeps a column for every category.
    base = int(options.intercept)
    for i, regressor in enumerate(options.regressors):
        name = regressor.name or regressor.series or f"x{i + 1}"
        terms += design_matrix.regressor_terms(regressor, name, n, task.horizon, warnings, base)
        base |= design_matrix.is_categorical(regressor)
    if options.season > 1:
        task.require(options.season + 3, f"a season of {options.season}")
        phases = [f"{t % options.season + 1}" for t in range(n + task.horizon)]
        categories, columns = design_matrix.dummies("season", phases, n)
        terms.append(Term("season", [f"season={c}" for c in categories[base:]], columns[:, base:]))
    past = np.append(y, np.zeros(task.horizon))[:, None]
    for lag in sorted(set(options.lags) - {0}):
        terms.append(
            Term(f"y[t-{lag}]", [f"y[t-{lag}]"], design_matrix.lagged(past, lag), own_lag=lag)
        )
    if len({term.name for term in terms}) < len(terms):
        raise Unsuitable("regressors: two have the same name")
    if sum(len(term.labels) for term in terms) > MAX_COLUMNS:
        raise Unsuitable(
            f"regressors: with their lags and categories they need more than {MAX_COLUMNS} columns"
        )
    return terms


def _fit_subsets(
    terms: list[Term], fit: Callable[[tuple[Term, ...]], FittedModel], score: Any, min_size: int
) -> list[FittedModel]:
    """Fit every subset of the terms or, if there are many, those that forward selection visits."""
    if len(terms) <= MAX_EXHAUSTIVE_TERMS:
        sizes = range(min_size, len(terms) + 1)
        return [fit(subset) for size in sizes for subset in combinations(terms, size)]
    fitted = [fit(subset) for subset in combinations(terms, min_size)]
    best = min(fitted, key=score)
    while rest := [term for term in terms if term.name not in {t.name for t in best.terms}]:
        fitted += (tried := [fit((*best.terms, term)) for term in rest])
        if score(min(tried, key=score)) >= score(best):
            break
        best = min(tried, key=score)
    return fitted


def _predict(
    problem: RegressionProblem, chosen: FittedModel, task: Task, is_log: bool = False
) -> Forecast:
    """Forecast with an exact interval or, if the model has lags of y, with a simulated one."""
    best = problem.fit(chosen.degree, chosen.terms)  # fitting again sets `problem.rho`
    fit, n, rho = best.fit, problem.n, problem.rho
    X, last = problem.design_matrix(best.degree, best.terms), np.flatnonzero(problem.rows)[-1]
    column_lags = [term.own_lag for term in best.terms for _ in term.labels]
    lags = {lag: best.degree + problem.intercept + i for i, lag in enumerate(column_lags) if lag}
    ahead = X[n:].copy()
    ahead[:, list(lags.values())] = 0.0
    if not np.isfinite(ahead).all():
        raise Unsuitable("regressors: a lag reaches back to before a regressor's first value")
    if lags:
        paths = _simulate(problem, best, ahead, X[last], lags)
        return Forecast(paths[0], *path_interval(paths, task.level), {}, paths=paths)
    simulated = None if task.until is None else _simulate(problem, best, ahead, X[last], {})
    persistence = rho ** (np.arange(n, len(X)) - last)
    ahead -= np.outer(persistence, X[last])
    mean = ahead @ fit.coefficients + persistence * problem.y[last]
    variance = fit.variance * (
        ((ahead @ fit.covariance_root) ** 2).sum(axis=1) + 1 - persistence**2
    )
    half_width = special.stdtrit(fit.dof, (1 + task.level) / 2) * np.sqrt(variance)
    skew = is_log * np.minimum(variance / 2, half_width)
    return Forecast(mean + skew, mean - half_width, mean + half_width, {}, paths=simulated)


def _simulate(
    problem: RegressionProblem, best: FittedModel, ahead: Floats, last: Floats, lags: dict[int, int]
) -> Floats:
    """Simulate paths in which each step feeds the next. `ahead` has the future rows of the design
    matrix, `last` is its last complete row, and `lags` maps each lag of y to its column."""
    fit, n, rho, rng = best.fit, problem.n, problem.rho, np.random.default_rng(0)
    sigma = np.sqrt(fit.residual_squares / rng.chisquare(fit.dof, PATHS))
    sigma[0] = 0.0  # path 0 has no noise, and is the point forecast
    beta = fit.coefficients + sigma[:, None] * (
        rng.normal(size=(PATHS, fit.covariance_root.shape[1])) @ fit.covariance_root.T
    )
    history, limit = fill_gaps(problem.y), 1e6 * np.nanmax(np.abs(problem.y))
    paths, error = np.zeros((PATHS, len(ahead))), problem.y[problem.rows][-1] - beta @ last
    for h in range(len(ahead)):
        error = rho * error + np.sqrt(1 - rho**2) * sigma * rng.normal(size=PATHS)
        lagged_part = sum(
            beta[:, column] * (paths[:, h - lag] if h >= lag else history[n + h - lag])
            for lag, column in lags.items()
        )
        paths[:, h] = (beta @ ahead[h] + lagged_part + error).clip(-limit, limit)
    return paths


def _widen_for_degree_uncertainty(
    problem: RegressionProblem, candidates: list[FittedModel], task: Task, result: Forecast
) -> Forecast:
    """Widen the interval to cover the BIC-weighted mean of the candidate degrees' intervals."""
    weights = special.softmax([-c.bic / 2 for c in candidates])
    forecasts = [_predict(problem, c, replace(task, until=None)) for c in candidates]
    mixed = np.tensordot(weights, [[each.lower, each.upper] for each in forecasts], 1)
    lower, upper = np.minimum(result.lower, mixed[0]), np.maximum(result.upper, mixed[1])
    if (paths := result.paths) is not None:
        deviations = paths - result.mean
        up = (upper - result.mean) / np.maximum(result.upper - result.mean, 1e-300)
        down = (result.mean - lower) / np.maximum(result.mean - result.lower, 1e-300)
        paths = result.mean + deviations * np.where(deviations > 0, up, down).clip(1, 1e6)
    return replace(result, lower=lower, upper=upper, paths=paths)


def _equation(coefficients: list[dict[str, Any]], is_log: bool) -> str:
    sums = " ".join(
        f"{'-' if c['value'] < 0 else '+'} {abs(c['value']):.6g} {c['name']}" for c in coefficients
    ).replace(" intercept", "", coefficients[0]["name"] == "intercept")
    return f"{'log(y)' if is_log else 'y'} = {'-' * (sums[0] == '-')}{sums[2:]}"


def _describe(
    problem: RegressionProblem, best: FittedModel, options: RegressionOptions, warnings: list[str]
) -> dict[str, Any]:
    """The response's `model`. A warning about collinearity is appended to `warnings`."""
    best, intercept = problem.fit(best.degree, best.terms), problem.intercept
    coefficients, y = problem.coefficients(best), problem.y[problem.rows]
    known = problem.design_matrix(best.degree, best.terms)[: problem.n][problem.rows]
    factors = least_squares.variance_inflation(known, intercept=intercept)[best.degree :]
    inflated = [
        c["name"]
        for c, factor in zip(coefficients[intercept + best.degree :], factors, strict=True)
        if factor > least_squares.MAX_VARIANCE_INFLATION
    ]
    if inflated:
        warnings.append(
            f"collinearity: {', '.join(inflated)} are largely explained by the other terms, so "
            "their coefficients are unstable; drop some, or set `ridge` or `select`"
        )
    residuals, centred = y - known @ best.fit.coefficients, y - intercept * y.mean()
    model = {
        "equation": _equation(coefficients, options.log),
        "degree": best.degree,
        "coefficients": coefficients,
        "residual_deviation": np.sqrt(best.fit.variance),
        "r_squared": 1 - (residuals @ residuals) / (centred @ centred or np.nan),
        "aic": best.aic,
        "bic": best.bic,
        **({"autocorrelation": problem.rho} if options.errors == "ar1" else {}),
    }
    wants_trace = inflated or options.ridge if options.ridge_trace is None else options.ridge_trace
    return model | (ridge_trace.compute(problem, best, options.ridge) if wants_trace else {})


def _candidate_degrees(
    problem: RegressionProblem, terms: list[Term], options: RegressionOptions
) -> range:
    rows, width = int(problem.rows.sum()), sum(len(term.labels) for term in terms)
    min_degree = int(not options.intercept and not width)  # otherwise there is nothing to fit
    highest_possible, wanted = rows - width - 1 - options.intercept, options.degree or min_degree
    if 0 in (options.degree, options.max_degree) and min_degree:
        raise Unsuitable("intercept: without an intercept or a trend, a regressor is needed")
    if highest_possible < wanted:
        raise Unsuitable(
            f"the series is too short: {rows} complete rows for "
            f"{width + options.intercept + wanted} coefficients"
        )
    if options.degree is not None:
        return range(options.degree, options.degree + 1)
    default_max = min_degree if options.regressors or options.lags else min(5, max(rows // 4, 1))
    return range(
        min_degree,
        min(default_max if options.max_degree is None else options.max_degree, highest_possible)
        + 1,
    )


def forecast(task: Task, options: RegressionOptions) -> Forecast:
    task.require(3, "regression")
    y, warnings = design_matrix.logarithm("values", task.y) if options.log else task.y, list[str]()
    terms = _build_terms(y, task, options, warnings)
    problem = RegressionProblem(y, task.horizon, terms, options)
    degrees = _candidate_degrees(problem, terms, options)

    def score(candidate: FittedModel) -> float:
        return getattr(candidate, options.criterion)

    candidates = [problem.fit(degree, tuple(terms)) for degree in degrees]
    best = min(candidates, key=score)
    table = [{"degree": c.degree, "aic": c.aic, "bic": c.bic} for c in candidates]
    model: dict[str, Any] = {"candidates": table}
    min_terms = int(not options.intercept and not best.degree)
    if options.select:
        subsets = _fit_subsets(
            terms, lambda subset: problem.fit(best.degree, subset), score, min_terms
        )
        best, *_ = ranked = sorted(subsets, key=score)
        model["selections"] = [
            {"terms": [t.name for t in c.terms], "aic": c.aic, "bic": c.bic} for c in ranked[:10]
        ]
    model, used = _describe(problem, best, options, warnings) | model, best
    if options.degree is None and best.degree > 1:
        tried = range(max(degrees[0], not (options.intercept or best.terms)), best.degree + 1)
        errors = extrapolation.backtest_errors(problem, tried, best.terms, task.horizon)
        used = problem.fit(extrapolation.safest_degree(tried, errors), best.terms)
        model["backtest"] = [{"degree": d, "error": e} for d, e in zip(tried, errors, strict=True)]
    model["forecast_degree"] = used.degree
    if used.degree < best.degree:
        model["forecast_equation"] = _equation(problem.coefficients(used), options.log)
        warnings.append(
            f"degree {best.degree} fits best, but the forecast uses degree {used.degree}, which is "
            "safer in a backtest; `degree` overrides this"
        )
    if used.degree > 2:
        warnings.append(f"a polynomial of degree {used.degree} diverges quickly beyond the data")
    result = _predict(problem, used, task, options.log)
    if not options.select:
        near = [c for c in candidates if c.degree <= max(used.degree + 1, 2)]
        result = _widen_for_degree_uncertainty(problem, near, task, result)
    result = replace(result, model=model, warnings=warnings)
    return result.transformed(np.exp) if options.log else result
