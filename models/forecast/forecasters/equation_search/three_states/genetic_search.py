"""The equation search over a trend, an AR part and the volatility (Chu, sections 4.1 and 4.2).

A child has its mother's equations, with one state's bred anew. Evolution finds only the terms:
weights are fitted, and are tried as whole numbers, which cost nothing. The paper runs a particle
filter for every individual, with known variances. Here the variances are fitted too, so evolution
uses the extended Kalman filter on the first three quarters of the series, and the particle filter
judges the fittest on all of it. Each state depends on its own past alone, as all the paper's do.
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
    mother: Equations
    state: int
    terms: tuple[Expression, ...]

    def form(self) -> tuple[frozenset[Expression], ...]:
        terms = [self.terms if i == self.state else s.terms for i, s in enumerate(self.mother.sums)]
        return tuple(expressions.structure(each) for each in terms)


def _breed_genes(
    own: WeightedSum, other: WeightedSum, order: int, rng: np.random.Generator
) -> Expression:
    luck = rng.random()
    if luck < 0.15 and other.terms:
        return other.genes
    if luck < 0.3 and own.terms:  # lose a term
        lost = rng.integers(len(own.terms))
        return WeightedSum(own.terms[:lost] + own.terms[lost + 1 :]).genes
    if luck < 0.55 or not own.terms:  # gain one
        new = expressions.grow(int(rng.random() < 0.3) * int(rng.integers(1, 3)), order, rng)
        return WeightedSum((*own.terms, new)).genes
    if luck < 0.75 and other.terms:
        return expressions.crossover(own.genes, other.genes, rng)
    return expressions.mutate(own.genes, order, rng)


def _finalists(
    fitter: Fitter, split: int, options: SearchOptions, progress: Callable[[float], None]
) -> list[Equations]:
    rng, first = np.random.default_rng(options.seed), fitter.fit(fitter.simplest(), split)[1]

    def breed(parents: list[Equations]) -> _Child:
        mother, father = (evolution.tournament(parents or [first], rng) for _ in range(2))
        state = int(rng.integers(3))
        genes = _breed_genes(mother.sums[state], father.sums[state], options.order, rng)
        parts = expressions.summands(genes) if genes else ()
        # Only the trend has a constant, its drift: the AR part and h lie about 0.
        terms = [t if expressions.has_state(t) else (1.0,) for t in parts]
        kept = (t for t in dict.fromkeys(map(repr, terms)) if t != "(1.0,)" or state == TREND)
        return _Child(mother, state, tuple({repr(t): t for t in terms}[key] for key in kept))

    def judge(child: _Child) -> tuple[float, Equations] | None:
        size = sum(map(len, child.terms))
        if size > expressions.MAX_TOKENS or (child.state == TREND and not size):
            return None
        variants = fitter.variants(*child, split)
        fitness, best = max(((v - each.penalty, each) for v, each in variants), key=lambda p: p[0])
        return (fitness, best) if math.isfinite(fitness) and fitter.is_stationary(best) else None

    # The weights must hold in the last quarter, which they have not seen. The variances may move.
    fittest, n = evolution.evolve(breed, _Child.form, judge, options, progress), len(fitter.y)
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
    rng = np.random.default_rng(seed)
    chosen, width = rng.integers(len(means), size=PATHS), covariances.shape[1]
    x, (values, vectors) = means[chosen], np.linalg.eigh(covariances[chosen])
    draws = np.sqrt(values.clip(0)) * rng.normal(size=values.shape)
    x[:, :width] += np.einsum("pij,pj->pi", vectors, draws)
    past, paths = x.T.reshape(3, -1, PATHS).copy(), np.empty((PATHS, horizon))
    deviations, reach = np.sqrt(equations.variances), state_filter.MAX_VALUE
    for step in range(horizon):
        for own, each, deviation in zip(past, equations.sums, deviations, strict=False):
            value = np.fmin(np.fmax(expressions.evaluate(each.expression, own), -reach), reach)
            own[:] = np.vstack([value + deviation * rng.normal(size=PATHS), own[:-1]])
        size = deviations[NOISE] * np.exp(past[VOLATILITY, 0].clip(-30, 30) / 2)
        paths[:, step] = past[TREND, 0] + past[AR, 0] + size * rng.normal(size=PATHS)
    return paths


def search(
    task: Task, options: SearchOptions, progress: Callable[[float], None]
) -> tuple[Equations, float, Forecast]:
    """The winner, the unit in which it is written, and its forecast."""
    task.require_searchable()
    unit, n, known = equation_scale(task.y), len(task.y), None
    if given := options.system_variances:
        known = (given[TREND] / unit**2, given[AR] / unit**2, given[VOLATILITY])
    fitter, split = Fitter(task.y / unit, options.order, known), n * 3 // 4

    def filtered(equations: Equations) -> tuple[Floats, Floats, Floats]:
        count = options.particles if equations.sums[VOLATILITY].terms else 1  # h is all they draw
        rng = np.random.default_rng(options.seed)
        scores, *cloud = state_filter.particle_filter(
            fitter.system(equations), fitter.y, count, rng
        )
        scores = (scores - np.isfinite(task.y) * math.log(unit)) * (np.arange(n) >= options.order)
        return scores, cloud[0], cloud[1]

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
    trend, cycle, h = state_filter.smooth(fitter.system(best), fitter.y)
    deviations, observed = np.sqrt(best.variances), "T[t] + p[t] + exp(h[t] / 2) * e"
    model = {
        "equations": [
            *_equation_lines(best),
            f"y[t] = {observed}" if unit == 1 else f"y[t] = {unit:g} * ({observed})",
        ],
        "deviations": dict(zip((*NOISE_NAMES, "e"), deviations, strict=True)),
        "log_likelihood": scores.sum(),
        "finalists": [
            {"equation": "; ".join(_equation_lines(each)), "held_out_log_likelihood": held_out}
            for _, held_out, each in finalists
        ],
        "components": {
            "trend": unit * trend,
            "ar": unit * cycle,
            "volatility": unit * deviations[NOISE] * np.exp(h / 2),
        },
    }
    absent = {AR: "an AR part", VOLATILITY: "a change of volatility"}
    warnings = [
        f"these data cannot tell {what} from plain noise, so {STATE_NAMES[state]} is 0"
        for state, what in absent.items()
        if not best.sums[state].terms
    ]
    paths = unit * _simulate(best, means, covariances, task.horizon, options.seed)
    mean = paths.clip(*np.quantile(paths, [0.01, 0.99], axis=0)).mean(axis=0)
    return best, unit, Forecast(mean, *path_interval(paths, task.level), model, warnings, paths)
