"""Searches for an unknown state equation by genetic programming (Chu, sections 2.4 and 3).

    x[t] = f(x[t-1], ..., x[t-order]) + v          y[t] = x[t] + w

x is the state and y the observation. The noises v and w have the variances q and r.

Evolution finds the form of f. Least squares fits its constants, because evolution does that badly.
The fitness is the particle filter's log likelihood minus a penalty for size, with the same random
numbers for every individual. The paper reports overfitting after seven generations, so the last
quarter of the series is held out, and its likelihood chooses the winner among the fittest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.forecasters.equation_search import evolution, expressions
from models.forecast.forecasters.equation_search.expressions import Expression
from models.forecast.numerics import smc
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import SearchOptions
from models.forecast.preprocessing.transforms import fill_gaps
from models.forecast.task import Forecast, Task

FINALISTS, PATHS = 8, 2000
NOISE_SHARES = (0.03, 0.3, 0.6, 0.9)  # shares of the one-step error to try for observation noise
PENALTY_PER_TOKEN = 1.0


@dataclass(frozen=True)
class Equation:
    """A fitted f: a constant plus a weighted sum of terms. Call it with the past states."""

    terms: tuple[Expression, ...]
    weights: Floats  # the constant, then one for each term
    system_variance: float
    observation_variance: float

    def __call__(self, past: Floats) -> Floats:
        total = np.full(past.shape[1], self.weights[0])
        for weight, term in zip(self.weights[1:], self.terms, strict=True):
            total += weight * expressions.evaluate(term, past)
        return total

    @property
    def expression(self) -> Expression:
        pairs = zip(self.weights[1:].tolist(), self.terms, strict=True)
        return (
            *(t for weight, term in pairs for t in ("+", "*", weight, *term)),
            float(self.weights[0]),
        )

    @property
    def penalty(self) -> float:
        return PENALTY_PER_TOKEN * sum(
            1 + len(term) + sum(isinstance(t, float) for t in term) for term in self.terms
        )


class _Scorer:
    """Fits and scores equations on one series. The steps from `split` onwards are held out."""

    def __init__(self, y: Floats, options: SearchOptions) -> None:
        self.y, self.order, self.particles = y, options.order, options.particles
        self.split = len(y) * 3 // 4
        rng = np.random.default_rng(options.seed)
        self._normals = rng.standard_normal((len(y), options.particles), np.float32)
        self._offsets, self._filled = rng.random(len(y)), fill_gaps(y)
        self.max_value = 100 * float(np.abs(self._filled).max())

    def rows(self, end: int) -> tuple[Floats, Floats]:
        """The observations before `end` and their lagged values, for rows that have no gap."""
        table = np.array([self.y[self.order - lag : end - lag] for lag in range(self.order + 1)])
        table = table[:, np.isfinite(table).all(axis=0)]
        return table[0], table[1:]

    def filter(
        self, f: Equation, end: int, particles: int, states: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Run the particle filter. Return each observation's log likelihood and the last particles.

        The filter is fully adapted: particles are weighted by the predictive density, and then
        moved given the observation. It therefore does not collapse when the noise is small. If
        `states` is given, the particles' mean at each step is written to it.
        """
        q, r = f.system_variance, f.observation_variance
        noise = math.sqrt(r) * self._normals[: self.order, :particles]
        past = (self._filled[: self.order, None] + noise)[::-1].copy()
        scores, variance = np.zeros(end), np.full(particles, q + r)
        weights, parents = np.empty(particles), np.empty(particles, np.int64)
        for t in range(self.order, end):
            x = np.fmin(np.fmax(f(past), -self.max_value), self.max_value)  # these also replace NaN
            past[1:], state_variance = past[:-1], q
            if math.isfinite(self.y[t]):
                weights[:] = 1 / particles
                scores[t] = smc.reweight(weights, self.y[t] - x, variance)[0]
                smc.resample(weights, self._offsets[t], parents)
                x, state_variance = x + q / (q + r) * (self.y[t] - x), q * r / (q + r)
                x, past = x[parents], past.take(parents, axis=1)
            past[0] = x + math.sqrt(state_variance) * self._normals[t, :particles]
            if states is not None:
                states[t] = x.mean()
        return scores, past

    def fit(self, expression: Expression, end: int) -> Equation | None:
        """Fit the constants by least squares on the observations, then choose how to split the
        error between v and w. Return None if there are too few rows."""
        target, past = self.rows(end)
        terms = list(filter(expressions.has_state, dict.fromkeys(expressions.summands(expression))))
        inner = [token for term in terms for token in term if isinstance(token, float)]

        def with_constants(values: Floats) -> tuple[Equation, Floats]:
            constants = iter(values.tolist())
            new_terms = tuple(
                tuple(next(constants) if isinstance(x, float) else x for x in term)
                for term in terms
            )
            X = np.column_stack(
                [np.ones(len(target)), *(expressions.evaluate(t, past) for t in new_terms)]
            )
            X = np.nan_to_num(X).clip(-1e30, 1e30)
            lengths = np.linalg.norm(X, axis=0) + 1e-300
            weights = np.linalg.lstsq(X / lengths, target, rcond=1e-8)[0] / lengths
            return Equation(new_terms, weights, 1.0, 1.0), target - X @ weights

        if len(inner) + len(terms) + 4 > len(target):
            return None
        values = np.array(inner)
        if inner:
            values = optimize.least_squares(lambda v: with_constants(v)[1], values, max_nfev=12).x
        f, residuals = with_constants(values)
        variance = max(float(np.mean(residuals**2)), 1e-12 * self.max_value**2 / 1e4)
        delta = 1e-6 * self.max_value
        slopes = [
            (f(past + delta * np.eye(self.order)[:, [i]]) - f(past)) / delta
            for i in range(self.order)
        ]
        gain = 1 + float(np.median(np.nan_to_num(np.square(slopes).sum(axis=0)).clip(0, 100)))
        splits = [
            replace(f, system_variance=(1 - s) * variance, observation_variance=s * variance / gain)
            for s in NOISE_SHARES
        ]
        return max(splits, key=lambda each: self.filter(each, end, 60)[0].sum())

    def refine(self, f: Equation, end: int) -> Equation:
        """Maximise the filter's likelihood. This removes the bias that observation noise in the
        lagged values causes in least squares."""
        target, past = self.rows(end)
        X = np.column_stack(
            [np.ones(len(target)), *(expressions.evaluate(t, past) for t in f.terms)]
        )
        lengths = np.linalg.norm(X, axis=0) + 1e-300
        _, s, Vt = np.linalg.svd(np.nan_to_num(X / lengths), full_matrices=False)
        axes = (
            Vt.T
            * np.where(s > 1e-7, 1 / s.clip(1e-7), 0)
            / lengths[:, None]
            * np.std(target - f(past))
        )

        def moved(x: Floats) -> Equation:
            q, r = np.exp(x[:2].clip(-8, 8)) * [f.system_variance, f.observation_variance]
            return Equation(f.terms, f.weights + axes @ x[2:], float(q), float(r))

        start = np.zeros(2 + len(f.weights))
        settings = {
            "maxfev": 20 * len(start),
            "initial_simplex": np.vstack([start, np.eye(len(start))]),
        }
        found = optimize.minimize(
            lambda x: -self.filter(moved(x), end, min(self.particles, 300))[0].sum(),
            start,
            method="Nelder-Mead",
            options=settings,
        )
        return moved(found.x)


def _evolve(
    scorer: _Scorer, options: SearchOptions, progress: Callable[[float], None]
) -> list[Equation]:
    rng, order = np.random.default_rng(options.seed), options.order

    def breed(parents: list[tuple[Expression, Equation]]) -> Expression:
        if not parents:
            return expressions.grow(int(rng.integers(1, 4)), order, rng)
        mother, father = (evolution.tournament(parents, rng)[0] for _ in range(2))
        child = expressions.crossover(mother, father, rng) if rng.random() < 0.6 else mother
        is_mutated = child == mother or rng.random() < 0.3
        return expressions.mutate(child, order, rng) if is_mutated else child

    def structure(child: Expression) -> frozenset[Expression]:
        return expressions.structure(filter(expressions.has_state, expressions.summands(child)))

    def evaluate(child: Expression) -> tuple[float, tuple[Expression, Equation]] | None:
        if len(child) > expressions.MAX_TOKENS or not (f := scorer.fit(child, scorer.split)):
            return None
        return scorer.filter(f, scorer.split, scorer.particles)[0].sum() - f.penalty, (child, f)

    return [f for _, f in evolution.evolve(breed, structure, evaluate, options, progress)]


def equation_scale(y: Floats) -> float:
    """The power of ten to divide the series by, so that exp and log get useful arguments."""
    size = float(np.nanmax(np.abs(y)))
    return 1.0 if 0.1 < size < 100 else 10.0 ** math.floor(math.log10(size))


def search(
    task: Task, options: SearchOptions, progress: Callable[[float], None]
) -> tuple[Equation, float, Forecast]:
    """Return the best equation, the scale in which it is written, and its forecast."""
    task.require_searchable()
    scale = equation_scale(task.y)
    scorer, n = _Scorer(task.y / scale, options), len(task.y)
    finalists = []
    for i, f in enumerate(
        _evolve(scorer, options, lambda share: progress(0.8 * share))[:FINALISTS]
    ):
        progress(0.8 + 0.2 * i / (FINALISTS + 1))
        f = scorer.refine(f, scorer.split)
        scores = scorer.filter(f, n, scorer.particles)[0] - np.isfinite(task.y) * math.log(scale)
        finalists.append((float(scores[scorer.split :].sum()), f))
    if not finalists:
        raise Unsuitable("the series has too many gaps for an equation to be fitted")
    finalists.sort(key=lambda pair: pair[1].penalty - pair[0])
    f = scorer.refine(finalists[0][1], n)
    states = fill_gaps(scorer.y)
    final_scores, particles = scorer.filter(f, n, scorer.particles, states)

    rng, (target, rows) = np.random.default_rng(options.seed), scorer.rows(n)

    def columns(past: Floats) -> Floats:
        return np.array([np.ones(past.shape[1]), *(expressions.evaluate(t, past) for t in f.terms)])

    weight_errors = np.linalg.pinv(np.nan_to_num(columns(rows)).T, 1e-10) @ rng.normal(
        size=(len(target), PATHS)
    )
    weights = f.weights[:, None] + np.std(target - f(rows)) * weight_errors
    past: Floats = particles[:, rng.integers(scorer.particles, size=PATHS)]
    paths = np.empty((PATHS, task.horizon))
    for h in range(task.horizon):
        x = np.fmin(
            np.fmax((weights * columns(past)).sum(axis=0), -scorer.max_value), scorer.max_value
        )
        past = np.vstack([x + math.sqrt(f.system_variance) * rng.normal(size=PATHS), past[:-1]])
        paths[:, h] = scale * (past[0] + math.sqrt(f.observation_variance) * rng.normal(size=PATHS))
    observed = "x[t] + w" if scale == 1 else f"{scale:g} * (x[t] + w)"
    model = {
        "equations": [f"x[t] = {expressions.to_text(f.expression)} + v", f"y[t] = {observed}"],
        "deviations": {"v": math.sqrt(f.system_variance), "w": math.sqrt(f.observation_variance)},
        "log_likelihood": final_scores.sum() - (task.count - options.order) * math.log(scale),
        "finalists": [
            {"equation": expressions.to_text(each.expression), "held_out_log_likelihood": score}
            for score, each in finalists
        ],
        "components": {"state": scale * states},
    }
    lower, upper = path_interval(paths, task.level)
    trimmed = paths.clip(*np.quantile(paths, [0.01, 0.99], axis=0))  # a few paths may diverge
    return f, scale, Forecast(trimmed.mean(axis=0), lower, upper, model, paths=paths)
