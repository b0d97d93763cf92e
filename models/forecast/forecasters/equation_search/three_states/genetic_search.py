"""The equation search over a trend, an AR part and the volatility (Chu, sections 4.1 and 4.2).

`state_filter` gives the model. As in the paper, each state depends only on its own past.

A child has its mother's equations, except for one state whose equation is bred. Evolution finds
only the terms. Their weights are fitted, and are also tried as integers, which have no penalty.

The paper knows the variances, and runs a particle filter for every individual. Here the variances
are fitted too, so evolution uses the faster extended Kalman filter, on the first three quarters of
the series. The particle filter then scores the fittest individuals on the whole series.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.forecasters.equation_search import evolution, expressions
from models.forecast.forecasters.equation_search.expressions import Expression
from models.forecast.forecasters.equation_search.one_state import FINALISTS, equation_scale
from models.forecast.forecasters.equation_search.three_states import state_filter
from models.forecast.forecasters.equation_search.three_states.fitting import (
    AR,
    NOISE,
    TREND,
    VOLATILITY,
    Equations,
    Fitter,
    WeightedSum,
)
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import SearchOptions
from models.forecast.task import PATHS, Forecast, Task

STATE_NAMES, NOISE_NAMES = ("T", "p", "h"), ("u", "v", "w")


class _Child(NamedTuple):
    """A model that has not been fitted yet: `mother`, with new `terms` for one `state`."""

    mother: Equations
    state: int
    terms: tuple[Expression, ...]

    def structure(self) -> tuple[frozenset[Expression], ...]:
        terms = [self.terms if i == self.state else s.terms for i, s in enumerate(self.mother.sums)]
        return tuple(expressions.structure(each) for each in terms)


def _breed_genes(
    mother: WeightedSum, father: WeightedSum, order: int, rng: np.random.Generator
) -> Expression:
    """Breed one state's terms: copy the father's, drop or add a term, cross over, or mutate."""
    draw = rng.random()
    if draw < 0.15 and father.terms:
        return father.genes
    if draw < 0.3 and mother.terms:  # drop a term
        lost = rng.integers(len(mother.terms))
        return WeightedSum(mother.terms[:lost] + mother.terms[lost + 1 :]).genes
    if draw < 0.55 or not mother.terms:  # add a term
        new = expressions.grow(int(rng.random() < 0.3) * int(rng.integers(1, 3)), order, rng)
        return WeightedSum((*mother.terms, new)).genes
    if draw < 0.75 and father.terms:
        return expressions.crossover(mother.genes, father.genes, rng)
    return expressions.mutate(mother.genes, order, rng)


def _finalists(
    fitter: Fitter, split: int, options: SearchOptions, progress: Callable[[float], None]
) -> list[Equations]:
    rng, first = np.random.default_rng(options.seed), fitter.fit(fitter.simplest(), split)[1]

    def breed(parents: list[Equations]) -> _Child:
        mother, father = (evolution.tournament(parents or [first], rng) for _ in range(2))
        state = int(rng.integers(3))
        genes = _breed_genes(mother.sums[state], father.sums[state], options.order, rng)
        parts = expressions.summands(genes) if genes else ()
        # Only the trend may have a constant term, its drift. The AR part and h are centred on 0.
        terms = [t if expressions.has_state(t) else (1.0,) for t in parts]
        kept = (t for t in dict.fromkeys(map(repr, terms)) if t != "(1.0,)" or state == TREND)
        return _Child(mother, state, tuple({repr(t): t for t in terms}[key] for key in kept))

    def evaluate(child: _Child) -> tuple[float, Equations] | None:
        size = sum(map(len, child.terms))
        if size > expressions.MAX_TOKENS or (child.state == TREND and not size):
            return None
        variants = fitter.variants(*child, split)
        fitness, best = max(((v - each.penalty, each) for v, each in variants), key=lambda p: p[0])
        return (fitness, best) if math.isfinite(fitness) and fitter.is_stationary(best) else None

    # Test the weights on the held-out last quarter. Only the variances are fitted again.
    fittest, n = (
        evolution.evolve(breed, _Child.structure, evaluate, options, progress),
        len(fitter.y),
    )
    tested = [
        fitter.fit(fitter.with_best_variance(each, TREND, n), n, weights=False)
        for each in (*fittest[: options.population], first)
    ]
    tested.sort(key=lambda pair: pair[1].penalty - pair[0])
    return list({each.sums: each for _, each in tested}.values())[:FINALISTS]


def _equation_lines(equations: Equations) -> list[str]:
    lines = []
    for each, name, noise in zip(equations.sums, STATE_NAMES, NOISE_NAMES, strict=True):
        pairs = sorted(zip(each.terms, each.weights, strict=True), key=lambda pair: repr(pair[0]))
        parts = []
        for term, weight in pairs:
            scaled = term if abs(weight) == 1 else ("*", abs(weight), *term)
            text = expressions.to_text(scaled if expressions.has_state(term) else (abs(weight),))
            parts.append(f"{'-' if weight < 0 else '+'} {text.replace('x[t', name + '[t')}")
        right = " ".join([*parts, f"+ {noise}"]).removeprefix("+ ") if parts else "0"
        lines.append(f"{name}[t] = {right}")
    return lines


def _simulate(
    equations: Equations, means: Floats, covariances: Floats, horizon: int, seed: int
) -> Floats:
    """Simulate future paths, (PATHS, horizon), from the particles' `means` and `covariances`."""
    rng = np.random.default_rng(seed)
    chosen, width = rng.integers(len(means), size=PATHS), covariances.shape[1]
    x, (values, vectors) = means[chosen], np.linalg.eigh(covariances[chosen])
    draws = np.sqrt(values.clip(0)) * rng.normal(size=values.shape)
    x[:, :width] += np.einsum("pij,pj->pi", vectors, draws)
    past, paths = x.T.reshape(3, -1, PATHS).copy(), np.empty((PATHS, horizon))
    deviations, limit = np.sqrt(equations.variances), state_filter.MAX_VALUE
    for step in range(horizon):
        for state_past, equation, deviation in zip(past, equations.sums, deviations, strict=False):
            value = np.fmin(
                np.fmax(expressions.evaluate(equation.expression, state_past), -limit), limit
            )
            state_past[:] = np.vstack([value + deviation * rng.normal(size=PATHS), state_past[:-1]])
        size = deviations[NOISE] * np.exp(past[VOLATILITY, 0].clip(-30, 30) / 2)
        paths[:, step] = past[TREND, 0] + past[AR, 0] + size * rng.normal(size=PATHS)
    return paths


def search(
    task: Task, options: SearchOptions, progress: Callable[[float], None]
) -> tuple[Equations, float, Forecast]:
    """Return the best equations, the scale in which they are written, and their forecast."""
    task.require_searchable()
    scale, n, known = equation_scale(task.y), len(task.y), None
    if given := options.system_variances:
        known = (given[TREND] / scale**2, given[AR] / scale**2, given[VOLATILITY])
    fitter, split = Fitter(task.y / scale, options.order, known), n * 3 // 4

    def filtered(equations: Equations) -> tuple[Floats, Floats, Floats]:
        # Particles differ only in h, so one is enough if the volatility is constant.
        count = options.particles if equations.sums[VOLATILITY].terms else 1
        rng = np.random.default_rng(options.seed)
        scores, *particles = state_filter.particle_filter(
            fitter.system(equations), fitter.y, count, rng
        )
        scores = (scores - np.isfinite(task.y) * math.log(scale)) * (np.arange(n) >= options.order)
        return scores, particles[0], particles[1]

    finalists = []
    for i, each in enumerate(_finalists(fitter, split, options, lambda s: progress(0.8 * s))):
        progress(0.8 + 0.2 * i / (FINALISTS + 1))
        if np.isfinite(scores := filtered(each)[0]).all():
            finalists.append((scores.sum() - each.penalty, scores[split:].sum(), each))
    if not finalists:
        raise Unsuitable("no equations for three states could be fitted to this series")
    finalists.sort(key=lambda entry: -entry[0])
    best = fitter.fit(finalists[0][2], n)[1]
    best = best if fitter.is_stationary(best) else finalists[0][2]
    scores, means, covariances = filtered(best)
    trend, ar_part, h = state_filter.smooth(fitter.system(best), fitter.y)
    deviations, observed = np.sqrt(best.variances), "T[t] + p[t] + exp(h[t] / 2) * e"
    model = {
        "equations": [
            *_equation_lines(best),
            f"y[t] = {observed}" if scale == 1 else f"y[t] = {scale:g} * ({observed})",
        ],
        "deviations": dict(zip((*NOISE_NAMES, "e"), deviations, strict=True)),
        "log_likelihood": scores.sum(),
        "finalists": [
            {"equation": "; ".join(_equation_lines(each)), "held_out_log_likelihood": held_out}
            for _, held_out, each in finalists
        ],
        "components": {
            "trend": scale * trend,
            "ar": scale * ar_part,
            "volatility": scale * deviations[NOISE] * np.exp(h / 2),
        },
    }
    absent = {AR: "an AR part", VOLATILITY: "a change of volatility"}
    warnings = [
        f"the data cannot distinguish {description} from noise, so {STATE_NAMES[state]} is 0"
        for state, description in absent.items()
        if not best.sums[state].terms
    ]
    paths = scale * _simulate(best, means, covariances, task.horizon, options.seed)
    mean = paths.clip(*np.quantile(paths, [0.01, 0.99], axis=0)).mean(axis=0)
    return best, scale, Forecast(mean, *path_interval(paths, task.level), model, warnings, paths)
