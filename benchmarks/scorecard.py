"""Score a change detector from outside, with its default settings.

    python -m benchmarks.scorecard simulated [--seed N]    seeded streams whose truth is known
    python -m benchmarks.scorecard real --data DIR         labelled series (docs/benchmarks.md)

The detector is run as `COMMAND FILE...` on CSV files (a `time` column, then one column a
series). It prints one JSON object an alert: file, series, kind, onset_index, detected_index.
Alerts of every kind are scored. Exit status 1 means that a check failed.
For another detector, pass --command "python -m benchmarks.other_detectors adwin".
"""

import argparse
import csv
import json
import shlex
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

Array = np.ndarray
Noise = Callable[[np.random.Generator, int], Array]


class Alert(NamedTuple):
    series: str
    kind: str
    onset: int
    detected: int


class Row(NamedTuple):
    name: str
    figures: str
    passes: bool


def detect(command: str, files: list[Path]) -> dict[str, list[Alert]]:
    """Run the detector once and return its alerts by file name."""
    run = subprocess.run([*shlex.split(command), *map(str, files)], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"the detector failed: {run.stderr.strip()[-300:]}")
    alerts = defaultdict(list)
    for a in map(json.loads, run.stdout.splitlines()):
        alert = Alert(a["series"], a["kind"], a["onset_index"], a["detected_index"])
        alerts[Path(a["file"]).stem].append(alert)
    return alerts


def white(rng: np.random.Generator, n: int) -> Array:
    return rng.normal(size=n)


def correlated(rng: np.random.Generator, n: int) -> Array:
    """AR(1) with coefficient 0.8 and unit variance."""
    return np.convolve(rng.normal(scale=0.6, size=n + 99), 0.8 ** np.arange(100), "valid")


def spiky(rng: np.random.Generator, n: int) -> Array:
    return white(rng, n) + (rng.random(n) < 0.01) * rng.choice([-10, 10], n)


def daily(rng: np.random.Generator, n: int) -> Array:
    return white(rng, n) + 5 * np.sin(2 * np.pi * (np.arange(n) / 24 + rng.random()))


def shifts(rng: np.random.Generator, n: int) -> Array:
    """Runs 06:00 to 22:00 on weekdays."""
    hour = np.arange(n)
    return white(rng, n) + 10 * ((hour % 24 >= 6) & (hour % 24 < 22) & (hour % 168 < 120))


def gappy(rng: np.random.Generator, n: int) -> Array:
    values = white(rng, n) + 0.2 * np.arange(n)
    values[np.arange(n) % 500 >= 440] = np.nan
    return values


# name: (stream, observations allowed for learning, maximum alerts per 10,000 observations)
QUIET: dict[str, tuple[Noise, int, float]] = {
    "white": (white, 0, 0.3),
    "heavy_tails": (lambda r, n: r.standard_t(3, n), 0, 1),
    "correlated": (correlated, 0, 1),
    "random_walk": (lambda r, n: white(r, n).cumsum(), 0, 1),
    "steady_trend": (lambda r, n: white(r, n) + 0.1 * np.arange(n), 0, 0.3),
    "spikes": (spiky, 0, 1),
    "quantised": (lambda r, n: np.round(20 + 0.25 * white(r, n)), 0, 1),
    "counts": (lambda r, n: r.poisson(1.5, n).astype(float), 0, 1),
    "constant": (lambda r, n: np.full(n, 7.0), 0, 0),
    "large_offset": (lambda r, n: 1e9 + 1e-2 * white(r, n), 0, 0.3),
    "gaps_in_trend": (gappy, 0, 1),
    "daily_cycle": (daily, 120, 1),
    "weekly_shifts": (shifts, 672, 2),
}
# name: (stream, kind, size in standard deviations, minimum share found, maximum median delay)
CHANGES: dict[str, tuple[Noise, str, float, float, int]] = {
    "step_1": (white, "step", 1, 0.80, 30),
    "step_2": (white, "step", 2, 0.97, 6),
    "step_3": (white, "step", 3, 0.99, 3),
    "step_6": (white, "step", 6, 1.00, 2),
    "slope_0.05": (white, "slope", 0.05, 0.97, 36),
    "slope_0.2": (white, "slope", 0.2, 0.99, 12),
    "step_5_correlated": (correlated, "step", 5, 0.90, 4),
    "step_3_spikes": (spiky, "step", 3, 0.97, 4),
    "step_3_daily_cycle": (daily, "step", 3, 0.95, 4),
}
QUIET_SHAPE, CHANGE_SHAPE, ONSET, DEADLINE = (4000, 40), (500, 100), 400, 100


def write_hourly(path: Path, columns: list[Array]) -> Path:
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(len(columns[0])) * 3600
    with path.open("w", newline="") as file:
        out = csv.writer(file)
        out.writerow(["time", *(f"s{i}" for i in range(len(columns)))])
        for time, values in zip(times, np.transpose(columns).tolist(), strict=True):
            out.writerow([f"{time}Z", *("" if v != v else v for v in values)])
    return path


def score_change(name: str, alerts: list[Alert]) -> Row:
    _, kind, _, min_found, max_delay = CHANGES[name]
    by_series = defaultdict(list)
    for alert in sorted(alerts, key=lambda a: a.detected):
        if ONSET <= alert.detected < ONSET + DEADLINE:
            by_series[alert.series].append(alert)
    if not by_series:
        return Row(name, "found none", False)
    first = [found[0] for found in by_series.values()]
    share = len(first) / CHANGE_SHAPE[1]
    delay = np.median([a.detected - ONSET for a in first])
    right = np.mean([a.kind == kind for a in first])
    each = sum(map(len, by_series.values())) / len(first)
    figures = (
        f"found {share:.0%} (>= {min_found:.0%}), median delay {delay:g} (<= {max_delay}), "
        f"kind right {right:.0%} (>= 90%), alerts a change {each:.2f} (<= 1.05)"
    )
    passes = share >= min_found and delay <= max_delay and right >= 0.9 and each <= 1.05
    return Row(name, figures, bool(passes))


def simulated(command: str, seed: int) -> list[Row]:
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for name, (stream, _, _) in QUIET.items():
            columns = [stream(rng, QUIET_SHAPE[0]) for _ in range(QUIET_SHAPE[1])]
            files.append(write_hourly(Path(folder, f"{name}.csv"), columns))
        length, count = CHANGE_SHAPE
        age = np.maximum(np.arange(length) - ONSET + 1, 0)
        for name, (stream, kind, size, _, _) in CHANGES.items():
            shape = size * (age if kind == "slope" else age > 0)
            columns = [stream(rng, length) + shape * (-1) ** i for i in range(count)]
            files.append(write_hourly(Path(folder, f"{name}.csv"), columns))
        alerts = detect(command, files)
    rows = []
    for name, (_, learning, max_rate) in QUIET.items():
        raised = sum(a.detected >= learning for a in alerts[name])
        rate = 1e4 * raised / ((QUIET_SHAPE[0] - learning) * QUIET_SHAPE[1])
        rows.append(
            Row(name, f"{rate:.2f} false alerts per 10,000 (<= {max_rate})", rate <= max_rate)
        )
    return rows + [score_change(name, alerts[name]) for name in CHANGES]


def tcpd_f1(annotations: list[list[int]], onsets: list[int], margin: int = 5) -> float:
    """F1 as van den Burg and Williams (2020) define it; index 0 always counts as a change."""
    found = {0, *onsets}
    truths = [{0, *points} for points in annotations]

    def matched(truth: set[int]) -> int:
        free = set(found)
        for point in sorted(truth):
            near = [(abs(x - point), x) for x in free if abs(x - point) <= margin]
            if near:
                free.remove(min(near)[1])
        return len(found) - len(free)

    precision = matched(set().union(*truths)) / len(found)
    recall = float(np.mean([matched(truth) / len(truth) for truth in truths]))
    return 2 * precision * recall / (precision + recall)


def count_windows(labels: dict, alerts: dict[str, list[Alert]]) -> tuple[int, int, int, int]:
    """Return windows hit, windows, alert times outside every window, and rows scored."""
    hit = windows = outside = rows = 0
    for name, label in labels.items():
        times = {a.detected for a in alerts[name] if a.detected >= label["score_from"]}
        spans = [range(first, last + 1) for first, last in label["windows"]]
        hit += sum(any(t in span for t in times) for span in spans)
        outside += sum(not any(t in span for span in spans) for t in times)
        windows += len(spans)
        rows += label["rows"] - label["score_from"]
    return hit, windows, outside, rows


def real(command: str, data: Path) -> list[Row]:
    alerts = detect(command, sorted(data.glob("*/*.csv")))
    labels = json.loads((data / "labels.json").read_text())
    tcpd = labels["tcpd"]
    f1 = np.mean([tcpd_f1(x["annotations"], [a.onset for a in alerts[n]]) for n, x in tcpd.items()])
    zero = np.mean([tcpd_f1(x["annotations"], []) for x in tcpd.values()])
    best = np.mean([x["published_binseg_f1"] for x in tcpd.values()])
    text = f"F1 {f1:.3f} (> {best:.3f}, the best published default; never alerting: {zero:.3f})"
    rows = [Row("tcpd", text, bool(f1 > best))]
    for name, min_hit, max_outside in (("skab", 0.7, 3.0), ("nab", 0.6, 1.0)):
        hit, windows, outside, scored = count_windows(labels[name], alerts)
        rate = 1e3 * outside / scored
        text = (
            f"{hit}/{windows} windows hit (>= {min_hit:.0%}), "
            f"{outside} alerts outside = {rate:.2f} per 1,000 rows (<= {max_outside})"
        )
        rows.append(Row(name, text, hit >= min_hit * windows and rate <= max_outside))
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=["simulated", "real"])
    parser.add_argument("--command", default=f"{sys.executable} -m app detect --format jsonl")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    if args.suite == "real" and not args.data:
        parser.error("real needs --data DIR")
    if args.suite == "simulated":
        rows = simulated(args.command, args.seed)
    else:
        rows = real(args.command, args.data)
    for row in rows:
        print(f"{'ok  ' if row.passes else 'FAIL'} {row.name:20} {row.figures}")
    failed = [row.name for row in rows if not row.passes]
    names = ", ".join(failed) or "none"
    print(f"{len(rows) - len(failed)} of {len(rows)} checks pass; failed: {names}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
