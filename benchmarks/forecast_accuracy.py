"""Compare `auto` with statsforecast on real series.

    python -m benchmarks.forecast_accuracy [SET...] --data DIR

The constants of `auto` were chosen on the `choose` half of each set, and on the yearly series of M1
and of the tourism competition. The published figures come from the `report` half.
statsforecast is given each series' periods. `auto` has to find them.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import held_out
from benchmarks.held_out import Case
from models.forecast import methods
from models.forecast.options import AutoOptions, RegressionOptions
from models.forecast.task import Task

M3 = ("yearly", "quarterly", "monthly")
FAILED_ERROR = 10.0  # a scaled error above this counts as a failed forecast


def peer(name: str, case: Case) -> np.ndarray:
    from statsforecast import models

    periods = list(case.periods) if name == "MSTL" else case.periods[0]
    return getattr(models, name)(season_length=periods).forecast(case.past, len(case.future))[
        "mean"
    ]


def mase(cases: list[Case], errors: np.ndarray) -> np.ndarray:
    """Mean absolute scaled error: a series' error divided by its past seasonal naive error."""
    lagged = ((case.past, case.periods[0]) for case in cases)
    return errors / [np.abs(past[period:] - past[:-period]).mean() for past, period in lagged]


def over_naive(cases: list[Case], errors: np.ndarray) -> np.ndarray:
    """Each tag's error divided by that of "same as yesterday" on the same days."""
    naive = [np.abs(case.past[-len(case.future) :] - case.future).mean() for case in cases]
    tags = np.unique([case.name for case in cases], return_inverse=True)[1]
    return np.bincount(tags, errors) / np.bincount(tags, naive)


def compare(title: str, cases: list[Case], peers: tuple[str, ...], score: Callable) -> None:
    methods.forecast("auto", Task(cases[0].past, 1), AutoOptions())  # loads the kernels
    errors, covered, seconds = {name: [] for name in ("auto", *peers)}, [], []
    for case in cases:
        task, began = Task(case.past, len(case.future), times=case.times), time.process_time()
        result = methods.forecast("auto", task, AutoOptions())
        seconds.append(time.process_time() - began)
        covered.append(np.mean((result.lower <= case.future) & (case.future <= result.upper)))
        for name, mean in {"auto": result.mean, **{p: peer(p, case) for p in peers}}.items():
            errors[name].append(np.abs(mean - case.future).mean())
    scores = (f"{name} {score(cases, np.array(own)).mean():.3f}" for name, own in errors.items())
    print(
        f"{title} ({len(cases)}): {', '.join(scores)}; 90% intervals cover {np.mean(covered):.1%}; "
        f"processor seconds {np.mean(seconds):.2f}, at most {max(seconds):.2f}",
        flush=True,
    )


def regression(half: str) -> None:
    cases = [case for kind in M3 for case in held_out.m3(kind, half)]
    errors = []
    for case in cases:
        task = Task(case.past, len(case.future), floor=-1e100)
        safe = methods.forecast("regression", task, RegressionOptions())
        aic = methods.forecast("regression", task, RegressionOptions(degree=safe.model["degree"]))
        errors.append([np.abs(each.mean - case.future).mean() for each in (safe, aic)])
    for name, own in zip(
        ("the backtest's", "AIC's"), mase(cases, np.transpose(errors)), strict=True
    ):
        print(
            f"regression on M3 ({len(cases)}) with {name} degree: MASE {own.mean():.2f}, "
            f"over {FAILED_ERROR:g} on {(own > FAILED_ERROR).sum()}, at most {own.max():.0f}"
        )


def parts(data: Path | None, half: str, is_alone: bool) -> Iterator[tuple[str, Callable[[], None]]]:
    def run(title: str, cases: Iterator[Case], peers: tuple[str, ...], score: Callable) -> None:
        compare(title, list(cases), () if is_alone else peers, score)

    for kind in M3:
        cases = held_out.m3(kind, half)
        yield kind, partial(run, f"M3 {kind}, MASE", cases, ("AutoETS", "AutoTheta"), mase)
    yield "regression", partial(regression, half)
    if data:
        peers, title = ("MSTL", "SeasonalNaive"), "Plants, a day ahead, over seasonal naive"
        yield "hourly", partial(run, "M4 hourly, MASE", held_out.m4_hourly(data, half), peers, mase)
        yield "plants", partial(run, title, held_out.plants(data, half), peers, over_naive)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=", ".join([*M3, "regression", "hourly", "plants"]))
    parser.add_argument("--data", type=Path, help="the folder that holds m4_hourly/ and plants/")
    parser.add_argument("--half", choices=held_out.HALVES, default="report")
    parser.add_argument("--alone", action="store_true", help="without the peers, which are slow")
    arguments = parser.parse_args()
    found = dict(parts(arguments.data, arguments.half, arguments.alone))
    if unknown := set(arguments.sets) - set(found):
        parser.error(f"{', '.join(unknown)}: no such set, or it needs --data")
    for name in arguments.sets or found:
        found[name]()
