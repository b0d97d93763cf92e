"""Bass diffusion as the trend of a state-space model (Sugishima and Wakayama, section 4).

    T[t+1] = T[t] + (m - T[t]) (p + q T[t] / m) + u          Y[t] = T[t] + S[t] + w

m is the market size, p the coefficient of innovation and q the coefficient of imitation. Y is the
observed cumulative count, T its trend and S its season; u and w are noise. An extended Kalman
filter tracks T and S. Its initial state comes from running the filter backwards.

The paper does not say how to estimate m, p and q. Here they and the variances maximise the
likelihood, and their posterior gives the interval. That interval is valid only if the curve is
right, and the Bass curve falls as fast as it rose. The intervals therefore also allow for a curve
with a long tail, the shifted Gompertz (Bemmaor 1994), until the data rule it out.

>>> result = forecast(Task(adoptions(1000, 0.03, 0.4, 15), 1), BassOptions())
>>> round(result.model["m"]), round(100 * result.model["q"])
(1000, 40)
"""

import math

import numpy as np
from scipy import optimize, special

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.numerics import linear_gaussian, posterior
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import BassOptions
from models.forecast.task import Forecast, Task
from models.jit.compiler import kernel

DRAWS, PATHS_PER_DRAW = 200, 10
MAX_MARKET_RATIO = 100.0  # m is at most this many times the adopters so far
MIN_TAIL_PROBABILITY = 0.01  # the long-tailed curve is ignored if it is less probable than this
TAIL_SHARE_RANGE = (0.15, 0.5)  # otherwise the share of paths that follow it is within this range
UNKNOWN_MARKET_RATIO = 1.25  # warn if the ends of m's interval differ by more than this factor


@kernel
def adoptions(m: float, p: float, q: float, periods: int) -> Floats:
    """The adoptions in each period, from the launch and without noise (the paper's eq. 2)."""
    out, total = np.empty(periods), 0.0
    for t in range(periods):
        out[t] = max((m - total) * (p + q * total / m), 0.0)
        total += out[t]
    return out


def static_fit(y: Floats) -> Floats:
    """Fit (m, p, q) to `adoptions` by least squares. This is the usual method, and gives the
    starting point for the maximum likelihood search."""
    n, total = len(y), y.sum()

    def errors(logs: Floats) -> Floats:
        m, p, q = np.exp(logs)
        return adoptions(m, p, q, n) - y / total

    bounds = np.log([[0.5, 1e-9, 1e-6], [MAX_MARKET_RATIO, 1.0, 3.0]])
    starts = [
        np.log([m, min(0.1 / n / m, 0.5), min(rate / n, 2.0)]) for m in (1.05, 3) for rate in (3, 9)
    ]
    fits = [
        optimize.least_squares(errors, start, bounds=bounds, xtol=1e-12, ftol=1e-12)
        for start in starts
    ]
    return np.exp(min(fits, key=lambda fit: fit.cost).x) * [total, 1, 1]


def _fit_shifted_gompertz(y: Floats, static: Floats, horizon: int) -> tuple[float, float, Floats]:
    """Return the curve's probability against the Bass curve, its market size and its forecast."""
    n, total, t = len(y), y.sum(), np.arange(len(y) + horizon + 1)

    def curve(logs: Floats) -> Floats:
        m, rate, delay = np.exp(logs)
        return total * m * np.diff(-np.expm1(-rate * t) * np.exp(-delay * np.exp(-rate * t)))

    bounds = np.log([[1.0, 0.01 / n, 1e-3], [MAX_MARKET_RATIO, 5.0, 1e3]])
    start = np.log([1.5, min(3 / n, 1.0), 4.0])
    fit = optimize.least_squares(lambda logs: (curve(logs)[:n] - y) / total, start, bounds=bounds)
    bass_squares = np.sum(((adoptions(static[0], static[1], static[2], n) - y) / total) ** 2)
    log_odds = (n - 3) / 2 * np.log((bass_squares + 1e-30) / (2 * fit.cost + 1e-30))
    return float(special.expit(log_odds)), float(total * np.exp(fit.x[0])), curve(fit.x)[n:]


def is_diffusion(y: Floats) -> bool:
    """Whether `y` rises from a launch and has reached a peak, as a Bass curve does.

    The curve must fit much better than a constant, a line and the previous value. The last test is
    needed because a random walk can form a hump too.
    """
    if not 6 <= len(y) <= 200 or not y.min() >= 0 or y[0] >= 0.25 * y.max():
        return False
    m, p, q = static_fit(y)
    curve, t = adoptions(m, p, q, len(y) + 1), np.arange(len(y))
    misfit, line = np.sum((curve[:-1] - y) ** 2), np.polyval(np.polyfit(t, y, 1), t)
    limits = (0.1 * len(y) * y.var(), 0.5 * np.sum((line - y) ** 2), 0.6 * np.sum(np.diff(y) ** 2))
    return bool(misfit < min(limits) and curve.argmax() < len(y))


@kernel
def _kalman_pass(
    Y: Floats, theta: Floats, x: Floats, P: Floats, backwards: bool, skip: int
) -> tuple[float, float]:
    """Run the extended Kalman filter over Y, updating the state x and its covariance P in place.

    x starts at the first value visited. Return the sum of squared standardised errors and the sum
    of log variances, without the first `skip` observations.
    """
    m, p, q, trend_noise, noise, season_noise = theta
    k, squares, log_determinant = len(x), 0.0, 0.0
    gain = np.empty(k)
    for step in range(len(Y)):
        if step:
            if backwards:  # eq. 17 is a quadratic in the earlier T; take its smaller root
                b = 1.0 + q - p
                derivative = math.sqrt(max(b * b - 4.0 * q / m * (x[0] - p * m), 1e-4))
                x[0], derivative = 2.0 * (x[0] - p * m) / (b + derivative), 1.0 / derivative
            else:
                adopted = min(max(x[0], 0.0), m)
                derivative = 1.0 + q - p - 2.0 * q * adopted / m if x[0] < m else 1.0
                x[0] += (m - adopted) * (p + q * adopted / m)
            for i in range(k):
                P[0, i] *= derivative
                P[i, 0] *= derivative
            P[0, 0] += trend_noise
            if k > 1:
                _advance_season(x)
                for i in range(k):
                    _advance_season(P[i])
                for i in range(k):
                    _advance_season(P[:, i])
                P[1, 1] += season_noise
        y = Y[len(Y) - 1 - step] if backwards else Y[step]
        if math.isnan(y):
            continue
        for i in range(k):
            gain[i] = P[i, 0] + (P[i, 1] if k > 1 else 0.0)
        variance = max(gain[0] + (gain[1] if k > 1 else 0.0), 0.0) + noise
        error = y - x[0] - (x[1] if k > 1 else 0.0)
        for i in range(k):
            x[i] += gain[i] * error / variance
            for j in range(k):
                P[i, j] -= gain[i] * gain[j] / variance
        skip -= 1
        if skip < 0:
            squares += error * error / variance
            log_determinant += math.log(variance)
    return squares, log_determinant


@kernel
def _advance_season(x: Floats) -> None:
    """Advance the seasonal effects x[1:] by one period."""
    total = 0.0
    for i in range(len(x) - 1, 0, -1):
        total += x[i]
        x[i] = x[i - 1]
    x[1] = -total


@kernel
def _filter(Y: Floats, theta: Floats, k: int) -> tuple[float, float, Floats, Floats]:
    """Find the initial state by a backward pass, then filter forwards. k is the size of x."""
    x, P = np.zeros(k), linear_gaussian.DIFFUSE_VARIANCE * np.eye(k)
    head = Y[: max(3 * k, 12)]  # near saturation the recursion cannot be run backwards
    x[0] = np.nanmax(head)
    _kalman_pass(head, theta, x, P, True, 0)
    if k > 1:  # reorder the effects from S[t], S[t+1], ... to S[t], S[t-1], ...
        x[2:] = np.append(x[3:], -x[1:].sum())[::-1] if k > 2 else x[2:]
    # Keep only the mean of the backward pass. Keeping its variance would use the data twice.
    P = linear_gaussian.DIFFUSE_VARIANCE * np.eye(k)
    squares, log_determinant = _kalman_pass(Y, theta, x, P, False, k)
    return squares, log_determinant, x, P


class _Model:
    """The model for one series, in units of the total adoptions so far.

    The optimiser's parameters, `logs`, are the logs of m, m p, q and the variance ratios.
    """

    def __init__(self, Y: Floats, season: int) -> None:
        self._Y, self.k = Y, max(season, 1)
        self.count = int(np.isfinite(Y).sum()) - self.k
        limits = [(1.0, MAX_MARKET_RATIO), (1e-9, 1.0), (1e-5, 2.0), (1e-4, 1e4), (1e-4, 1e2)]
        self.bounds = np.log(limits[: 4 + (self.k > 1)])

    def theta(self, logs: Floats) -> Floats:
        """Convert to m, p, q and the relative variances of the trend, observation and season."""
        m, first, q, *ratios = np.exp(logs)
        variances = np.array([ratios[0], 1.0, ratios[1] if self.k > 1 else 0.0])
        return np.array([m, min(first / m, 1.0), q, *variances / variances.sum()])

    def run(self, logs: Floats) -> tuple[float, float, Floats, Floats]:
        """Return the log likelihood, the variances' scale, and the last x and P."""
        squares, log_sum, x, P = _filter(self._Y, self.theta(logs), self.k)
        scale = max(squares / self.count, 1e-16)
        return -0.5 * (self.count * (math.log(2 * math.pi * scale) + 1) + log_sum), scale, x, P

    def log_likelihood(self, logs: Floats) -> float:
        value = self.run(logs)[0]
        return value if math.isfinite(value) else -1e300

    def simulate(
        self, logs: Floats, horizon: int, count: int, rng: np.random.Generator | None
    ) -> Floats:
        """Simulate cumulative paths, (count, horizon). Without `rng`, the paths have no noise."""
        (m, p, q, *variances), (_, scale, mean, P) = self.theta(logs), self.run(logs)
        x, shocks = np.tile(mean, (count, 1)), np.zeros((horizon, 3, count))
        if rng:
            sigma = np.sqrt(scale * self.count / rng.chisquare(self.count, count))
            values, vectors = np.linalg.eigh(P)
            x += sigma[:, None] * (rng.normal(size=x.shape) * np.sqrt(values.clip(0))) @ vectors.T
            shocks = rng.normal(size=shocks.shape) * sigma * np.sqrt(variances)[:, None]
        paths = np.empty((count, horizon))
        for h, (trend, noise, season) in enumerate(shocks):
            adopted = x[:, 0].clip(0, m)
            x[:, 0] += (m - adopted) * (p + q * adopted / m) + trend
            if self.k > 1:
                x[:, 1:] = np.column_stack([season - x[:, 1:].sum(axis=1), x[:, 1:-1]])
            paths[:, h] = x[:, :2].sum(axis=1) + noise
        return paths


def _cumulative(task: Task, options: BassOptions) -> Floats:
    if not options.cumulative and task.count < len(task.y):
        raise Unsuitable(
            "bass cannot add up adoptions across a gap; fill the gap, or send cumulative values"
        )
    Y = task.y if options.cumulative else task.y.cumsum()
    rises = np.diff(Y[np.isfinite(Y)], prepend=0.0)
    if Y[-1] <= 0 or -rises[rises < 0].sum() > 0.1 * Y[-1]:
        requirement = (
            "cumulative totals that rise"
            if options.cumulative
            else "adoptions that are not negative"
        )
        raise Unsuitable(f"bass needs {requirement}, and not all zero")
    return Y


def forecast(task: Task, options: BassOptions) -> Forecast:
    task.require(5 + 2 * options.season * (options.season > 1), "bass")
    Y, n = _cumulative(task, options), len(task.y)
    total, known = float(Y[-1]), np.flatnonzero(np.isfinite(Y))
    rises = np.diff(np.interp(np.arange(n + 1), np.append(0, known + 1), np.append(0, Y[known])))
    static = static_fit(rises)
    model = _Model(np.append(0.0 if options.from_launch else np.nan, Y / total), options.season)
    guess = np.log([static[0] / total, static[0] * static[1] / total, static[2]])
    starts = [[*guess, ratio, -3.0][: len(model.bounds)] for ratio in (-6.0, 0.0, 6.0)]
    best = posterior.maximise(
        model.log_likelihood, starts, model.bounds, 200 if task.means_only else 600
    )
    m, p, q, *variances = model.theta(best)
    paths, markets = model.simulate(best, task.horizon, 1, None), np.array([m])
    if not task.means_only:
        rng = np.random.default_rng(options.seed)
        steps = int(np.clip(1e7 / (n * model.k**2), 600, 3000))
        draws = posterior.sample(model.log_likelihood, best, model.bounds, steps, DRAWS, rng)
        paths = np.vstack(
            [paths, *(model.simulate(draw, task.horizon, PATHS_PER_DRAW, rng) for draw in draws)]
        )
        markets = np.exp(draws[:, 0])
    low, high = np.quantile(markets * total, [(1 - task.level) / 2, (1 + task.level) / 2])
    if not task.means_only:
        probability, tail_market, tail_forecast = _fit_shifted_gompertz(rises, static, task.horizon)
        if probability > MIN_TAIL_PROBABILITY:
            has_tail = rng.random(len(paths) - 1) < np.clip(probability, *TAIL_SHARE_RANGE)
            paths[1:][has_tail] += 1 + tail_forecast.cumsum() / total - paths[0]
            high = max(high, tail_market)
    paths = total * (paths.clip(1) if options.cumulative else np.diff(paths, prepend=1.0).clip(0))
    curve, warnings = adoptions(m * total, p, q, 50 * n), []
    if curve.argmax() + 1 >= n or high > UNKNOWN_MARKET_RATIO * low:
        cause = "the peak" if curve.argmax() + 1 >= n else "how fast adoption falls after its peak"
        warnings.append(
            f"the data do not yet show {cause}, so the market size m is barely identified and "
            f"cannot be known yet: any value from {low:,.6g} to {high:,.6g} fits"
        )
    likelihood, scale, _, _ = model.run(best)
    summary = {
        "m": m * total,
        "p": p,
        "q": q,
        "m_interval": [min(low, m * total), max(high, m * total)],
        "peak": {"period": int(curve.argmax()) + 1, "adoptions": curve.max()},
        "adopted": total,
        "season": options.season,
        "variances": dict(
            zip(
                ("trend", "observation", "season"),
                scale * total**2 * np.array(variances),
                strict=True,
            )
        ),
        "log_likelihood": likelihood - model.count * math.log(total),
        "static_fit": dict(zip("mpq", static, strict=True)),
    }
    return Forecast(paths[0], *path_interval(paths, task.level), summary, warnings, paths)
