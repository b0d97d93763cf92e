"""Regression on a polynomial trend, regressors and the series' own past (Ueda, section 3.1).

>>> y = 3 + 2.0 * np.arange(1, 21) + np.random.default_rng(3).normal(0, 0.1, 20)
>>> result = forecast(Task(y, 1), RegressionOptions(criterion="bic"))
>>> result.model["degree"], round(result.mean[0])
(1, 45)
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy import linalg, optimize, special

from models.arrays import Bools, Floats
from models.errors import Unsuitable
from models.forecast import design, least_squares
from models.forecast.design import Term
from models.forecast.least_squares import Fit
from models.forecast.options import RegressionOptions
from models.forecast.task import Forecast, Task, filled, path_interval

MOST_COLUMNS, MOST_EXHAUSTIVE, PATHS = 200, 10, 4000


class Candidate(NamedTuple):
    degree: int
    terms: tuple[Term, ...]
    fit: Fit
    aic: float
    bic: float


class Problem:
    """Every candidate is fitted to the same rows, so that their criteria compare."""

    def __init__(
        self, y: Floats, horizon: int, terms: list[Term], options: RegressionOptions
    ) -> None:
        self.y, self.n, self._options, self.rho = y, len(y), options, 0.0
        self._place = np.linspace(-1, 1 + 2 * horizon / (self.n - 1), self.n + horizon)
        self.rows: Bools = np.isfinite(y)
        for term in terms:
            self.rows &= np.isfinite(term.columns[: self.n]).all(axis=1)
        self._root: Floats | None = None
        if (
            sum(
                (
                    options.errors == "ar1",
                    options.variances is not None,
                    options.covariance is not None,
                )
            )
            > 1
        ):
            raise Unsuitable("give only one of errors=ar1, `variances` and `covariance`")
        if options.variances is not None:
            if len(options.variances) != self.n:
                raise Unsuitable(f"variances: give one for each of the {self.n} values")
            self._root = np.sqrt(np.array(options.variances) / options.variances[-1])[self.rows]
        elif options.covariance is not None:
            try:
                matrix = np.array(options.covariance).reshape(self.n, self.n)
                self._root = np.linalg.cholesky(matrix[self.rows][:, self.rows]) / np.sqrt(
                    matrix[-1, -1] or 1
                )
            except ValueError:
                raise Unsuitable(
                    f"covariance: must be {self.n} x {self.n} and positive definite"
                ) from None

    def matrix(self, degree: int, terms: tuple[Term, ...]) -> Floats:
        return np.hstack([legendre.legvander(self._place, degree), *(t.columns for t in terms)])

    def _whiten(self, data: Floats) -> tuple[Floats, float]:
        """Generalised least squares is ordinary on these rows; also the log Jacobian."""
        if self._root is not None and self._root.ndim == 2:
            return linalg.solve_triangular(self._root, data, lower=True), np.log(
                self._root.diagonal()
            ).sum()
        if self._root is not None:
            return data / self._root[:, None], np.log(self._root).sum()
        if not self.rho:
            return data, 0.0
        carried = np.append(0.0, self.rho ** np.diff(np.flatnonzero(self.rows)))
        fresh = np.sqrt(1 - carried**2)
        return (data - carried[:, None] * np.roll(data, 1, axis=0)) / fresh[:, None], np.log(
            fresh
        ).sum()

    def fit(self, degree: int, terms: tuple[Term, ...]) -> Candidate:
        data = np.column_stack([self.y, self.matrix(degree, terms)[: self.n]])[self.rows]
        signs = np.array([0.0] * (degree + 1) + [t.sign for t in terms for _ in t.labels])

        def at(rho: float) -> Candidate:
            self.rho = rho
            white, jacobian = self._whiten(data)
            fit = least_squares.solve(white[:, 1:], white[:, 0], self._options.ridge, signs)
            return Candidate(
                degree, terms, fit, *(fit.criterion(c) + 2 * jacobian for c in ("aic", "bic"))
            )

        if self._options.errors != "ar1":
            return at(0.0)
        search = {"bounds": (-0.99, 0.99), "method": "bounded", "options": {"xatol": 1e-4}}
        return at(optimize.minimize_scalar(lambda rho: at(rho).aic, **search).x)


def _terms(y: Floats, task: Task, options: RegressionOptions, warnings: list[str]) -> list[Term]:
    n, terms = len(y), []
    for i, regressor in enumerate(options.regressors):
        name = regressor.name or regressor.series or f"x{i + 1}"
        terms += design.terms_of(regressor, name, n, task.horizon, warnings)
    if options.season > 1:
        phases = [f"{t % options.season + 1}" for t in range(n + task.horizon)]
        task.require(options.season + 3, f"a season of {options.season}")
        categories, columns = design.dummies("season", phases, n)
        terms.append(Term("season", [f"season={c}" for c in categories[1:]], columns[:, 1:]))
    past = np.append(y, np.zeros(task.horizon))[:, None]
    for lag in sorted(set(options.lags) - {0}):
        terms.append(Term(f"y[t-{lag}]", [f"y[t-{lag}]"], design.lagged(past, lag), own_lag=lag))
    if len({term.name for term in terms}) < len(terms):
        raise Unsuitable("regressors: two have the same name")
    if sum(len(term.labels) for term in terms) > MOST_COLUMNS:
        raise Unsuitable(
            f"regressors: with lags and categories they make over {MOST_COLUMNS} columns"
        )
    return terms


def _subsets(
    terms: list[Term], fit: Callable[[tuple[Term, ...]], Candidate], score: Any
) -> list[Candidate]:
    """Every subset of a few terms; of more, those met in adding the best term at a time."""
    if len(terms) <= MOST_EXHAUSTIVE:
        return [
            fit(subset) for size in range(len(terms) + 1) for subset in combinations(terms, size)
        ]
    found = [best := fit(())]
    while rest := [term for term in terms if term.name not in {t.name for t in best.terms}]:
        found += (tried := [fit((*best.terms, term)) for term in rest])
        if score(min(tried, key=score)) >= score(best):
            break
        best = min(tried, key=score)
    return found


def _predict(
    problem: Problem, best: Candidate, task: Task, is_log: bool
) -> tuple[Floats, Floats, Floats]:
    fit, n, rho = best.fit, problem.n, problem.rho
    X, last = problem.matrix(best.degree, best.terms), np.flatnonzero(problem.rows)[-1]
    owners = [term.own_lag for term in best.terms for _ in term.labels]
    lags = {lag: best.degree + 1 + i for i, lag in enumerate(owners) if lag}
    ahead = X[n:].copy()
    ahead[:, list(lags.values())] = 0.0
    if not np.isfinite(ahead).all():
        raise Unsuitable("regressors: a lag reaches back to before a regressor's first value")
    if not lags:
        carried = rho ** (np.arange(n, len(X)) - last)
        ahead -= np.outer(carried, X[last])
        mean = ahead @ fit.coefficients + carried * problem.y[last]
        variance = fit.variance * (((ahead @ fit.root) ** 2).sum(axis=1) + 1 - carried**2)
        half = special.stdtrit(fit.dof, (1 + task.level) / 2) * np.sqrt(variance)
        return mean + is_log * np.minimum(variance / 2, half), mean - half, mean + half
    rng = np.random.default_rng(0)  # each step feeds the next, so futures are simulated
    sigma = np.sqrt(fit.squares / rng.chisquare(fit.dof, PATHS))
    sigma[0] = 0.0  # path 0 is the plain recursion
    beta = fit.coefficients + sigma[:, None] * (
        rng.normal(size=(PATHS, fit.root.shape[1])) @ fit.root.T
    )
    history, reach = filled(problem.y), 1e6 * np.nanmax(np.abs(problem.y))
    paths, error = np.zeros((PATHS, task.horizon)), problem.y[last] - beta @ X[last]
    for h in range(task.horizon):
        error = rho * error + np.sqrt(1 - rho**2) * sigma * rng.normal(size=PATHS)
        own = sum(
            beta[:, at] * (paths[:, h - lag] if h >= lag else history[n + h - lag])
            for lag, at in lags.items()
        )
        paths[:, h] = (beta @ ahead[h] + own + error).clip(-reach, reach)
    return paths[0], *path_interval(paths, task.level)


def _allow_for_choice(
    problem: Problem, candidates: list[Candidate], task: Task, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """The degree is uncertain too: widen to the candidates' mean interval, weighted by BIC."""
    weights = special.softmax([-c.bic / 2 for c in candidates])
    ends = [_predict(problem, problem.fit(c.degree, c.terms), task, False)[1:] for c in candidates]
    mixed = np.tensordot(weights, ends, 1)
    return np.minimum(lower, mixed[0]), np.maximum(upper, mixed[1])


def _coefficients(best: Candidate, n: int) -> list[dict[str, Any]]:
    """With the trend rewritten in powers of t = 1, 2, ..."""
    size, fit = best.degree + 1, best.fit
    change = np.eye(len(fit.coefficients))
    for j in range(size):
        powers = Legendre.basis(j, domain=[1, n]).convert(kind=Polynomial).coef
        change[: len(powers), j] = powers
    names = ["intercept", "t", *(f"t^{j}" for j in range(2, size))][:size]
    names += [label for term in best.terms for label in term.labels]
    errors = np.sqrt(fit.variance) * np.linalg.norm(change @ fit.root, axis=1)
    rows = zip(names, change @ fit.coefficients, errors, strict=True)
    return [{"name": name, "value": value, "standard_error": error} for name, value, error in rows]


def forecast(task: Task, options: RegressionOptions) -> Forecast:
    task.require(3, "regression")
    y, warnings = design.logarithm("values", task.y) if options.log else task.y, list[str]()
    terms = _terms(y, task, options, warnings)
    problem = Problem(y, task.horizon, terms, options)
    rows, width = int(problem.rows.sum()), sum(len(term.labels) for term in terms)
    room = rows - width - 2
    if room < (options.degree or 0):
        raise Unsuitable(
            f"the series is too short: {rows} complete rows for "
            f"{width + 1 + (options.degree or 0)} coefficients"
        )
    usual = 0 if options.regressors or options.lags else min(5, max(rows // 4, 1))
    most = min(usual if options.max_degree is None else options.max_degree, room)

    def score(candidate: Candidate) -> float:
        return getattr(candidate, options.criterion)

    degrees = range(most + 1) if options.degree is None else [options.degree]
    candidates = [problem.fit(degree, tuple(terms)) for degree in degrees]
    best, model = min(candidates, key=score), dict[str, Any]()
    if options.select:
        ranked = sorted(
            _subsets(terms, lambda subset: problem.fit(best.degree, subset), score), key=score
        )
        model["selections"] = [
            {"terms": [t.name for t in c.terms], "aic": c.aic, "bic": c.bic} for c in ranked[:10]
        ]
        best = ranked[0]
    best = problem.fit(best.degree, best.terms)  # leaves its own rho in place
    coefficients = _coefficients(best, problem.n)
    known = problem.matrix(best.degree, best.terms)[: problem.n][problem.rows]
    factors = zip(coefficients[1:], least_squares.inflation(known), strict=True)
    inflated = [
        c["name"]
        for c, factor in list(factors)[best.degree :]
        if factor > least_squares.WORRYING_INFLATION
    ]
    if inflated:
        warnings.append(
            f"collinearity: {', '.join(inflated)} are largely explained by the other "
            f"terms, so their "
            "coefficients are unstable; drop some, or set `ridge` or `select`"
        )
    if best.degree > 2:
        warnings.append(f"a polynomial of degree {best.degree} soon runs wild outside the data")
    left = y[problem.rows] - known @ best.fit.coefficients
    sums = " ".join(
        f"{'-' if c['value'] < 0 else '+'} {abs(c['value']):.6g} {c['name']}"
        for c in coefficients[1:]
    )
    model = {
        "equation": (
            f"{'log(y)' if options.log else 'y'} = {coefficients[0]['value']:.6g} {sums}"
        ).strip(),
        "degree": best.degree,
        "candidates": [{"degree": c.degree, "aic": c.aic, "bic": c.bic} for c in candidates],
        "coefficients": coefficients,
        "residual_deviation": np.sqrt(best.fit.variance),
        "r_squared": 1 - (left @ left) / (rows * np.var(y[problem.rows]) or np.nan),
        "aic": best.aic,
        "bic": best.bic,
        **({"autocorrelation": problem.rho} if options.errors == "ar1" else {}),
    } | model
    mean, lower, upper = _predict(problem, best, task, options.log)
    if not options.select:
        lower, upper = _allow_for_choice(problem, candidates, task, lower, upper)
    if options.log:
        mean, lower, upper = np.exp([mean, lower, upper])
    return Forecast(mean, lower, upper, model, warnings)
