"""Fits the constants and variances of three state equations, by Fisher scoring.

`state_filter` gives the model and its likelihood.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from models.arrays import Floats
from models.forecast.forecasters.equation_search import expressions
from models.forecast.forecasters.equation_search.expressions import Expression
from models.forecast.forecasters.equation_search.three_states import state_filter
from models.forecast.forecasters.equation_search.three_states.state_filter import System
from models.forecast.preprocessing.transforms import fill_gaps

TREND, AR, VOLATILITY, NOISE = range(4)
ITERATIONS, CONVERGENCE_TOLERANCE = 12, 0.02
INTEGER_TOLERANCE = 0.3  # a weight this close to an integer is also tried as that integer
INITIAL_VOLATILITY = 0.01
AR_DECAY_STEPS = 60  # a stationary AR part falls to a tenth within this many steps
# The gain in log likelihood that each operator, term and fitted parameter must bring.
OPERATOR_PENALTY, TERM_PENALTY, PARAMETER_PENALTY = 3.0, 0.25, 1.25


@dataclass(frozen=True)
class WeightedSum:
    """One state's equation. If it has no terms, the state is absent and has no noise."""

    terms: tuple[Expression, ...] = ()
    weights: tuple[float, ...] = ()
    has_integer_weights: bool = False  # integer weights are fixed, and have no penalty

    @property
    def expression(self) -> Expression:
        parts = [("*", w, *term) for w, term in zip(self.weights, self.terms, strict=True)]
        return ("+",) * (len(parts) - 1) + sum(parts, ()) if parts else (0.0,)

    @property
    def genes(self) -> Expression:
        """The sum of the terms without their weights. Crossover and mutation work on this."""
        return ("+",) * (len(self.terms) - 1) + sum(self.terms, ())

    @property
    def penalty(self) -> float:
        """The penalty for the operators, the terms and the fitted numbers, with the variance."""
        operators = sum(isinstance(token, str) for term in self.terms for token in term)
        return (
            OPERATOR_PENALTY * operators
            + TERM_PENALTY * len(self.terms)
            + PARAMETER_PENALTY * (sum(self.free_parameters()) + bool(self.terms))
        )

    def free_parameters(self) -> list[bool]:
        """For each token of `expression`: whether it is a number to fit."""
        is_free = [False] * (len(self.terms) - 1) if self.terms else [False]
        for term in self.terms:
            is_free += [False, not self.has_integer_weights]
            is_free += [isinstance(token, float) and len(term) > 1 for token in term]
        return is_free

    def with_numbers(self, numbers: Floats) -> "WeightedSum":
        """A copy with new weights and constants. `numbers` has one entry for each token of
        `expression`."""
        offset, terms, weights = len(self.terms) - 1, [], []
        for term in self.terms:
            term_numbers = numbers[offset + 2 : offset + 2 + len(term)].tolist()
            terms.append(
                tuple(
                    x if isinstance(t, float) else t
                    for t, x in zip(term, term_numbers, strict=True)
                )
            )
            weights.append(float(numbers[offset + 1]))
            offset += 2 + len(term)
        return replace(self, terms=tuple(terms), weights=tuple(weights))


@dataclass(frozen=True)
class Equations:
    """A complete three-state model."""

    sums: tuple[WeightedSum, ...]  # the equations of the trend, the AR part and the volatility
    variances: tuple[float, ...]  # of their noises, then of the observation noise when h is 0

    @property
    def penalty(self) -> float:
        """The trend's weights count twice, because a tiny change in them bends the whole series."""
        extra_parameters = 1 + sum(self.sums[TREND].free_parameters())
        return PARAMETER_PENALTY * extra_parameters + sum(s.penalty for s in self.sums)

    def with_equation(self, state: int, new: WeightedSum, variance: float) -> "Equations":
        sums, variances = list(self.sums), list(self.variances)
        sums[state], variances[state] = new, variance * bool(new.terms)
        return Equations(tuple(sums), tuple(variances))


class Fitter:
    """Fits `Equations` to one series. Methods with an `end` use only the steps before it."""

    def __init__(self, y: Floats, order: int, known: tuple[float, ...] | None) -> None:
        """`known` are the three states' noise variances, if the user gives them."""
        self.y, self.order, self._known, filled = y, order, known, fill_gaps(y)
        self._is_scored = np.isfinite(y) & (np.arange(len(y)) >= order)
        # Rough estimates of the states. Least squares on them gives a new equation's first weights.
        trend = signal.savgol_filter(filled, len(y) // 12 * 2 + 3, 1)
        log_variances = np.log(
            ndimage.gaussian_filter1d((filled - trend) ** 2, len(y) / 15) + 1e-300
        )
        self._initial_states = (
            ndimage.gaussian_filter1d(trend, 1.0),
            filled - trend,
            log_variances - log_variances[0],
        )
        self._first, self._move = filled[0], float(np.mean(np.diff(filled) ** 2))
        self._slope = float(np.mean(np.diff(trend) ** 2))

    def system(self, equations: Equations) -> System:
        program = state_filter.encode(tuple(each.expression for each in equations.sums))
        return self._system(program, np.array(equations.variances))

    def _system(self, program: tuple[np.ndarray, ...], variances: Floats) -> System:
        """The trend starts near the first value with a typical slope. p and h start at 0."""
        order, covariance = self.order, np.zeros((3 * self.order, 3 * self.order))
        lags = np.arange(order)
        covariance[:order, :order] = 4 * self._move + self._slope * np.outer(lags, lags)
        covariance[order + lags, order + lags] = 2 * variances[AR]
        mean = np.repeat([self._first, 0.0, 0.0], order)
        return System(program[0], program[1], program[2], variances, mean, covariance)

    def simplest(self) -> Equations:
        """The model in which the trend is a random walk, and the other two states are absent."""
        walk = Equations(
            (WeightedSum(), WeightedSum(), WeightedSum()), (0.0, 0.0, 0.0, self._move / 3)
        )
        return walk.with_equation(
            TREND, WeightedSum(((1,),), (1.0,), True), self._variance(TREND, self._move / 3)
        )

    def _variance(self, state: int, guess: float) -> float:
        return self._known[state] if self._known else guess

    def variants(
        self, parent: Equations, state: int, terms: tuple[Expression, ...], end: int
    ) -> list[tuple[float, Equations]]:
        """Give one state of `parent` new terms and fit it. Return the log likelihood and the model.
        If the weights are close to integers, also return the variant with integer weights."""
        rough, order = self._initial_states[state], self.order
        past = np.array([rough[order - lag : end - lag] for lag in range(1, order + 1)])
        X = np.array([np.ones(end - order) * expressions.evaluate(t, past) for t in terms])
        X = np.nan_to_num(X.reshape(len(terms), end - order).T).clip(-1e30, 1e30)
        weights = np.linalg.lstsq(X, rough[order:end], rcond=1e-10)[0]
        residual_variance = (
            float(np.mean((rough[order:end] - X @ weights) ** 2)) + 1e-6 * self._move
        )
        variance = self._variance(
            state, INITIAL_VOLATILITY if state == VOLATILITY else residual_variance / 2
        )
        child = parent.with_equation(state, WeightedSum(terms, tuple(weights.tolist())), variance)
        if state == AR:  # the AR part and the noise share the variance that the trend leaves
            noise = max(child.variances[NOISE], residual_variance / 2)
            child = replace(child, variances=(*child.variances[:NOISE], noise))
        fitted = [self.fit(self.with_best_variance(child, state, end), end)]
        equation = fitted[0][1].sums[state]
        for trial_weights in (np.array(equation.weights), weights) if terms and state != AR else ():
            if (
                np.abs(trial_weights - trial_weights.round()) < INTEGER_TOLERANCE
            ).all() and trial_weights.round().all():
                rounded = child.with_equation(
                    state,
                    WeightedSum(equation.terms, tuple(trial_weights.round().tolist()), True),
                    variance,
                )
                return [*fitted, self.fit(self.with_best_variance(rounded, state, end), end)]
        return fitted

    def with_best_variance(self, child: Equations, state: int, end: int) -> Equations:
        """Choose the best of a few variances for `state`. Scoring needs a good start, because the
        likelihood is flat near a variance of 0."""
        factors = (1.0,) if self._known else (1.0, 0.01, 0.1, 10.0, 1000.0)
        tries = (
            child.with_equation(state, child.sums[state], child.variances[state] * f)
            for f in factors
        )
        return max(tries, key=lambda each: self.log_likelihood(each, end))

    def log_likelihood(self, equations: Equations, end: int) -> float:
        return self._evaluate(self.system(equations), end)[0]

    def _evaluate(self, system: System, end: int) -> tuple[float, Floats, Floats]:
        """The log likelihood up to `end`, with the prediction errors and their log variances."""
        run, scored = (
            state_filter.extended_kalman(system, self.y[:end], False),
            self._is_scored[:end],
        )
        errors, variances = run.errors[scored], run.variances[scored]
        logs = np.log(variances)
        misfit = float(
            logs.sum() + errors @ (errors / variances) + len(logs) * math.log(2 * math.pi)
        )
        return -misfit / 2 if math.isfinite(misfit) else -math.inf, errors, logs

    def is_stationary(self, equations: Equations) -> bool:
        """Whether the AR part decays. If it did not, it would duplicate the trend."""
        expression, size = equations.sums[AR].expression, self._initial_states[AR].std()
        past = np.outer(0.5 ** np.arange(self.order), [size, -size])
        for _ in range(AR_DECAY_STEPS):
            past = np.vstack([expressions.evaluate(expression, past) * np.ones(2), past[:-1]])
        return bool((np.abs(past) <= 0.1 * size).all())

    def fit(self, start: Equations, end: int, weights: bool = True) -> tuple[float, Equations]:
        """Maximise the likelihood, and return its log and the fitted equations. If `weights` is
        false, only the variances are fitted."""
        codes, constants, ends = state_filter.encode(tuple(s.expression for s in start.sums))
        numbers = np.flatnonzero(
            [
                is_free and weights
                for each in start.sums
                for is_free in reversed(each.free_parameters())
            ]
        )
        variances = np.array(start.variances)
        varied = np.flatnonzero(variances) if not self._known else np.array([NOISE])
        min_log_variance = math.log(1e-10 * self._move)

        def system(theta: Floats) -> System:
            new_constants, new_variances = constants.copy(), variances.copy()
            new_constants[numbers] = theta[: len(numbers)]
            new_variances[varied] = np.exp(theta[len(numbers) :].clip(min_log_variance, 30))
            return self._system((codes, new_constants, ends), new_variances)

        def evaluate(theta: Floats) -> tuple[float, Floats, Floats]:
            return self._evaluate(system(theta), end)

        theta = np.append(constants[numbers], np.log(variances[varied]))
        (value, errors, logs), damping = evaluate(theta), 1e-4
        for _ in range(ITERATIONS if math.isfinite(value) else 0):
            perturbed = [evaluate(theta + 1e-5 * unit) for unit in np.eye(len(theta))]
            # For a Gaussian likelihood the expected information is J J', as in least squares.
            scales = np.exp(-logs / 2)
            J = 1e5 * np.array(
                [
                    [(errors - e) * scales, (new_logs - logs) / 2**0.5]
                    for _, e, new_logs in perturbed
                ]
            )
            J = np.nan_to_num(J.reshape(len(theta), -1)).clip(-1e100, 1e100)
            score = J @ np.append(errors * scales, ((errors * scales) ** 2 - 1) / 2**0.5)
            information, before = J @ J.T, value
            for _ in range(4):
                ridge = np.diag(damping * information.diagonal() + 0.2)
                moved = theta + np.linalg.lstsq(information + ridge, score)[0].clip(-3, 3)
                if (trial := evaluate(moved))[0] > value:
                    theta, (value, errors, logs), damping = moved, trial, damping / 10
                    break
                damping = max(30 * damping, 1e-3)
            if value - before < CONVERGENCE_TOLERANCE:
                break
        best = system(theta)
        parts = (best.constants[a:b][::-1] for a, b in pairwise(ends))
        sums = (each.with_numbers(part) for each, part in zip(start.sums, parts, strict=True))
        return value, Equations(tuple(sums), tuple(best.variances.tolist()))
