"""The forecasters' coverage, accuracy and speed: `python -m benchmarks.forecasts [PART...]`."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks import simulated_series
from models.forecast import methods
from models.forecast.forecasters import bass
from models.forecast.forecasters.equation_search import one_state
from models.forecast.forecasters.equation_search.three_states.genetic_search import (
    search as search_three,
)
from models.forecast.numerics import smc
from models.forecast.options import METHODS, SearchOptions
from models.forecast.preprocessing import seasonality
from models.forecast.task import Forecast, Task

HORIZON = 5


def forecast(method: str, y: np.ndarray, horizon: int = HORIZON, **options: object) -> Forecast:
    return methods.forecast(method, Task(y, horizon), METHODS[method](**options))


def coverage() -> None:
    print("Coverage of 90% intervals over 300 series: all steps (85-95%), step 1, step 5")
    for method, system, n in (
        ("regression", simulated_series.polynomial, 60),
        ("bass", simulated_series.diffusion, 14),
        ("ar-mixture", simulated_series.autoregression, 100),
        ("particle", simulated_series.volatile, 150),
        ("dlm", simulated_series.smooth_seasonal, 100),
        ("auto", simulated_series.smooth_seasonal, 100),
    ):
        rng, inside = np.random.default_rng(0), []
        for _ in range(300):
            y = system(rng, n + HORIZON)
            result = forecast(method, y[:n])
            inside.append((result.lower <= y[n:]) & (y[n:] <= result.upper))
        shares = np.mean(inside, axis=0)
        print(f"  {method:11} {shares.mean():.1%}  {shares[0]:.1%}  {shares[-1]:.1%}", flush=True)


def speed() -> None:
    print(
        "Seconds for 1,000 points and 24 steps, the worst of three kinds of series (< 1; auto < 3)"
    )
    rng, t = np.random.default_rng(0), np.arange(1000)
    kinds = [
        200 + rng.normal(size=1000).cumsum(),
        *(50 + 5 * np.sin(2 * np.pi * t / p) + rng.normal(size=1000) for p in (24, 168)),
    ]
    for method in METHODS:
        forecast(method, kinds[0][:50])
        seconds = []
        for y in kinds:
            began = time.perf_counter()
            forecast(method, y, 24)
            seconds.append(time.perf_counter() - began)
        print(f"  {method:11} {max(seconds):.2f}")


def bass_against_static() -> None:
    print("Bass: the filter's RMSE over the static fit's, 5 periods ahead from 12, over 200 series")
    for name, shock, error in (("shocks to adoption", 60, 10), ("errors in the totals", 10, 60)):
        rng, misses = np.random.default_rng(0), []
        for _ in range(200):
            y = simulated_series.diffusion(rng, 17, shock, error)
            static = bass.adoptions(*bass.static_fit(y[:12]), 17)[12:]
            misses.append([forecast("bass", y[:12]).mean - y[12:], static - y[12:]])
        filtered, static = np.sqrt(np.mean(np.square(misses), axis=(0, 2)))
        print(f"  mostly {name:22} {filtered / static:.2f}")


def ar_comparison() -> None:
    print("AR: one-step mean squared error over 2,000 series (the true model's is 1)")
    ways = {"variational": {}, "Laplace": {"inference": "laplace"}, "best order": {"single": True}}
    for n in (20, 50, 200):
        rng, misses = np.random.default_rng(n), []
        for _ in range(2000):
            y = simulated_series.autoregression(rng, n + 1)
            task = Task(y[:n], 1, means_only=True)
            options = (
                METHODS["ar-mixture"](max_order=min(n // 4, 10), **way) for way in ways.values()
            )
            misses.append(
                [methods.forecast("ar-mixture", task, each).mean[0] - y[n] for each in options]
            )
        errors = np.mean(np.square(misses), axis=0)
        print(
            f"  {n:3} values:",
            ", ".join(f"{name} {e:.3f}" for name, e in zip(ways, errors, strict=True)),
        )


def particle_speed() -> None:
    import particles
    from particles import distributions, state_space_models

    class LocalLevel(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(0, np.sqrt(1.1))

        def PX(self, t, xp):
            return distributions.Normal(xp, np.sqrt(0.1))

        def PY(self, t, xp, x):
            return distributions.Normal(x, 1.0)

    print("Bootstrap filter of a local level, 500 observations: speed over `particles` (>= 3)")
    rng = np.random.default_rng(0)
    y = rng.normal(0, np.sqrt(0.1), 500).cumsum() + rng.normal(size=500)
    model = smc.Model(
        np.eye(1), np.ones(1), np.array([0.1]), 0.0, 0.0, smc.GAUSSIAN, 1.0, np.zeros(1), np.eye(1)
    )
    for count in (1000, 3000, 10_000, 100_000):
        ours, theirs = [], []
        for seed in range(4):
            peer, began = (
                particles.SMC(state_space_models.Bootstrap(LocalLevel(), y), N=count),
                time.perf_counter(),
            )
            peer.run()
            middle, likelihood = (
                time.perf_counter(),
                smc.run(model, y, count, False, seed).log_likelihood,
            )
            ours.append(time.perf_counter() - middle)
            theirs.append(middle - began)
        print(
            f"  {count:7} particles: {min(theirs) / min(ours):.1f}  (log likelihoods "
            f"{likelihood:.1f}, {peer.logLt:.1f})"
        )


def search() -> None:
    print(
        "Equation search at the paper's size, 20 seeds. Recovered: "
        "the error of f is under 15% of its spread"
    )
    for name, (truth, simulate) in simulated_series.EQUATIONS.items():
        close = exact = 0
        seconds = []
        for seed in range(20):
            y, began = simulate(np.random.default_rng(seed)), time.perf_counter()
            with np.errstate(all="ignore"):
                f, unit, _ = one_state.search(Task(y, 1), SearchOptions(seed=seed), lambda _: None)
            seconds.append(time.perf_counter() - began)
            past = np.array([y[1:], y[:-1]])
            close += (
                np.sqrt(np.mean((unit * f(past / unit) - truth(*past)) ** 2))
                < 0.15 * truth(*past).std()
            )
            exact += set(f.terms) == {(1,), (2,) if name == "linear" else ("exp", 1)}
        print(
            f"  {name:10} {close}/20 recovered, "
            f"{exact}/20 with exactly the true terms; slowest {max(seconds):.0f} s (< 60)",
            flush=True,
        )


def three_states() -> None:
    print("Three states at the paper's size, 20 seeds: how often each equation is found")
    for name, n, log_variance, shocks in (
        ("the paper's", 150, 6.0, (0.5, 0.5, 0.05)),
        ("noise of 0.14", 150, -4.0, (0.5, 0.5, 0.05)),
        ("all visible", 400, 0.0, (0.05, 2.0, 0.2)),
    ):
        found, errors, seconds = [], [], []
        for seed in range(20):
            y, *states = simulated_series.chu(np.random.default_rng(seed), n, log_variance, shocks)
            began = time.process_time()
            with np.errstate(all="ignore"):
                best, _, result = search_three(Task(y, 1), SearchOptions(seed=seed), lambda _: None)
            seconds.append(time.process_time() - began)
            trend, ar, h = (dict(zip(s.terms, s.weights, strict=True)) for s in best.sums)
            is_ar = set(ar) == {(1,), (2,)} and np.allclose(
                [ar[1,], ar[2,]], [0.8, -0.28], atol=0.2
            )
            found.append([trend == {(1,): 2, (2,): -1}, is_ar, h == {(1,): 1}])
            own = list(result.model["components"].values())
            errors.append(np.sqrt(np.mean(np.subtract(own, states) ** 2, axis=1)))
        print(
            f"  {name:14} trend, AR, volatility: {np.sum(found, axis=0)} of 20; the states' median "
            f"RMSE {np.median(errors, axis=0).round(2)}; slowest {max(seconds):.0f} s",
            flush=True,
        )


def accuracy(data: Path) -> None:
    from statsforecast.models import AutoETS, SeasonalNaive

    print(
        "Mean absolute scaled error on TCPD: 10 steps (a sixth, if shorter) from each of 5 origins"
    )
    scores = []
    for path in sorted(data.glob("tcpd/*.csv")):
        y, own = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1), []
        horizon = min(10, len(y) // 6)
        for origin in np.unique(np.linspace(0.6 * len(y), len(y) - horizon, 5).astype(int)):
            past, period = (
                y[:origin],
                max(seasonality.shortest_period(y[:origin]), 1),
            )  # statsforecast is given the period that we found
            peers = (AutoETS(season_length=period if period <= 24 else 1), SeasonalNaive(period))
            means = [
                forecast("auto", past, horizon).mean,
                *(p.forecast(past, horizon)["mean"] for p in peers),
            ]
            own.append(
                np.abs(means - y[origin : origin + horizon]).mean(axis=1)
                / np.abs(np.diff(past)).mean()
            )
        scores.append(np.mean(own, axis=0))
        print(f"  {path.stem:20}", *(f"{score:7.2f}" for score in scores[-1]), flush=True)
    print(
        f"  {'mean':20}",
        *(f"{s:7.2f}" for s in np.mean(scores, axis=0)),
        " auto, AutoETS, seasonal naive",
    )


PARTS = {
    part.__name__: part
    for part in (
        coverage,
        speed,
        bass_against_static,
        ar_comparison,
        particle_speed,
        search,
        three_states,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=[*PARTS, "accuracy"], help=", ".join([*PARTS, "accuracy"])
    )
    parser.add_argument("--data", type=Path, help="the folder that holds tcpd/, for `accuracy`")
    arguments = parser.parse_args()
    for name in arguments.parts:
        if name != "accuracy":
            PARTS[name]()
        elif arguments.data:
            accuracy(arguments.data)
