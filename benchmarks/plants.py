"""Score a detector on plant records that others published, with its default settings.

    python -m benchmarks.plants --data DIR [--seed N] [--command COMMAND] [--verbose]

The detector is run as in scorecard.py, on one CSV file a plant. Every alert that it prints counts,
whatever its kind. `incident`, where present, names the incident that an alert belongs to.

ordinary   alerts on the records as they are. They hold a few real events, so some alerts are right.
planted    one fault added to one tag of a record. It is found if that tag alerts in time, and does
           not in the same rows without the fault.
eastman    the Tennessee Eastman process: 52 tags, healthy and with published faults. A fault is
           found if a new incident opens within eight hours of it.

Exit status 1 means that a check failed. docs/benchmarks.md says what DIR passes.
For a textbook chart, pass --command "python -m benchmarks.control_charts limits".
"""

import argparse
import gzip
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
LEARNING = 1000  # rows of a record before alerts count as ordinary running
HISTORY, AFTER, CASES = 3000, 200, 10  # rows before and after a planted fault; cases a record
SCORE_FROM, FAULT, SHIFT = 520, 660, 160  # Eastman rows. Two runs join at 500. SHIFT is 8 hours.
UNOBSERVABLE = {"fault03", "fault09", "fault15", "fault21"}  # too faint or slow to be scored


class Record(NamedTuple):
    tags: list[str]
    times: list[str]
    values: Array


class Alert(NamedTuple):
    series: str
    detected: int
    incident: str


class Row(NamedTuple):
    name: str
    figures: str
    passes: bool


class Fault(NamedTuple):
    suits: Callable[[Array, int], bool]  # given the history and a tag
    change: Callable[[Array, float, np.random.Generator], Array]  # given the values and the spread
    deadline: int
    min_found: float


def spread(history: Array, tag: int) -> float:
    return float(history[-1000:, tag].std())


def moves(history: Array, tag: int) -> bool:
    return spread(history, tag) > 0


def never_rests(history: Array, tag: int) -> bool:
    changes = np.flatnonzero(np.r_[True, np.diff(history[:, tag]) != 0, True])
    return bool(np.diff(changes).max() < 15)


def is_smooth(history: Array, tag: int) -> bool:
    return bool(np.diff(history[-1000:, tag]).std() < 0.4 * spread(history, tag))


def follows_others(history: Array, tag: int) -> bool:
    """Whether a fit on the older rows predicts the last 1,000 to within 0.15 of their spread."""
    others = np.c_[np.delete(history, tag, 1), np.ones(len(history))]
    fit = np.linalg.lstsq(others[:-1000], history[:-1000, tag], rcond=None)[0]
    errors = others[-1000:] @ fit - history[-1000:, tag]
    return bool(np.sqrt(np.mean(errors**2)) < 0.15 * spread(history, tag))


RAMP = np.arange(1, AFTER + 1) / AFTER
# Sizes are in spreads: the standard deviation of the tag's last 1,000 values, cycles and all.
FAULTS = {
    "step": Fault(moves, lambda x, s, r: x + 3 * s, 30, 0.8),
    "drift": Fault(moves, lambda x, s, r: x + 5 * s * RAMP, 200, 0.8),
    "frozen": Fault(never_rests, lambda x, s, r: np.full(AFTER, x[0]), 60, 0.9),
    "erratic": Fault(is_smooth, lambda x, s, r: x + s * r.normal(size=AFTER), 60, 0.8),
    "diverging": Fault(follows_others, lambda x, s, r: x + s * np.minimum(2 * RAMP, 1), 200, 0.8),
}
MAX_MEAN_RATE, MAX_RECORD_RATE, MAX_LEARNING_RATE = 3.0, 8.0, 10.0  # alerts per 10,000 observations


def read(path: Path) -> Record:
    head, *rows = (line.split(",") for line in gzip.decompress(path.read_bytes()).decode().split())
    return Record(head[1:], [r[0] for r in rows], np.array([r[1:] for r in rows], dtype=float))


def detect(command: str, plants: dict[str, Record]) -> dict[str, list[Alert]]:
    """Run the detector once and return its alerts by plant, earliest first."""
    with tempfile.TemporaryDirectory() as folder:
        for name, (tags, times, values) in plants.items():
            lines = (
                f"{t}Z,{','.join(map(repr, v))}"
                for t, v in zip(times, values.tolist(), strict=True)
            )
            Path(folder, f"{name}.csv").write_text("\n".join([",".join(["time", *tags]), *lines]))
        files = [str(Path(folder, f"{name}.csv")) for name in plants]
        run = subprocess.run([*shlex.split(command), *files], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"the detector failed: {run.stderr.strip()[-300:]}")
    alerts = defaultdict(list)
    printed = sorted(map(json.loads, run.stdout.splitlines()), key=lambda a: a["detected_index"])
    for i, a in enumerate(printed):
        alert = Alert(a["series"], a["detected_index"], str(a.get("incident") or f"alone {i}"))
        alerts[Path(a["file"]).stem].append(alert)
    return alerts


def ordinary(command: str, records: dict[str, Record]) -> list[Row]:
    alerts = detect(command, records)
    running, learning = {}, []
    for name, record in records.items():
        early = sum(a.detected < LEARNING for a in alerts[name])
        running[name] = 1e4 * (len(alerts[name]) - early) / record.values[LEARNING:].size
        learning.append(1e4 * early / record.values[:LEARNING].size)
    mean, worst, at_first = np.mean([*running.values()]), max(running.values()), np.mean(learning)
    each = ", ".join(f"{name} {rate:.1f}" for name, rate in running.items())
    return [
        Row("ordinary", f"{mean:.1f} per 10,000 (<= {MAX_MEAN_RATE})", mean <= MAX_MEAN_RATE),
        Row("ordinary, each", f"{each} (<= {MAX_RECORD_RATE})", worst <= MAX_RECORD_RATE),
        Row(
            "while learning",
            f"{at_first:.1f} per 10,000 (<= {MAX_LEARNING_RATE})",
            at_first <= MAX_LEARNING_RATE,
        ),
    ]


def planted(command: str, records: dict[str, Record], seed: int, verbose: bool) -> list[Row]:
    rng = np.random.default_rng(seed)
    plants, cases = {}, defaultdict(list)
    for name, (tags, times, values) in records.items():
        for onset in rng.integers(1500, len(times) - AFTER, CASES):
            first = max(onset - HISTORY, 0)
            span, start, control = slice(first, onset + AFTER), onset - first, f"{name}-{onset}"
            plants[control] = clean = Record(tags, times[span], values[span])
            history = clean.values[:start]
            for kind, fault in FAULTS.items():
                if suited := [t for t in range(len(tags)) if fault.suits(history, t)]:
                    tag, faulty = rng.choice(suited), clean.values.copy()
                    size = spread(history, tag) * rng.choice([-1, 1])
                    faulty[start:, tag] = fault.change(faulty[start:, tag], size, rng)
                    plants[f"{control}-{kind}"] = clean._replace(values=faulty)
                    cases[kind].append((control, tags[tag], start))
    alerts = detect(command, plants)
    rows = []
    for kind, fault in FAULTS.items():
        delays = []
        for control, tag, start in cases[kind]:
            with_fault, without = (
                {a.detected - start for a in alerts[plant] if a.series == tag}
                for plant in (f"{control}-{kind}", control)
            )
            in_time = range(fault.deadline)
            first, anyway = (
                min(s.intersection(in_time), default=None) for s in (with_fault, without)
            )
            if first is not None and (anyway is None or first < anyway):
                delays.append(first)
            elif verbose:
                print(f"missed: {kind} in {tag} at row {control}")
        share = len(delays) / len(cases[kind])
        figures = (
            f"found {len(delays)} of {len(cases[kind])} = {share:.0%} "
            f"(>= {fault.min_found:.0%}), "
            f"median delay {np.median(delays) if delays else np.nan:g}"
        )
        rows.append(Row(f"planted {kind}", figures, share >= fault.min_found))
    return rows


def eastman(command: str, runs: dict[str, Record]) -> list[Row]:
    alerts = detect(command, runs)
    faults = [name for name in runs if name != "healthy"]
    healthy = sum(a.detected >= SCORE_FROM for a in alerts["healthy"])
    healthy += sum(SCORE_FROM <= a.detected < FAULT for name in faults for a in alerts[name])
    days = (len(runs["healthy"].times) - SCORE_FROM + len(faults) * (FAULT - SCORE_FROM)) / 480
    delays, incidents = {}, []
    for name in sorted(set(faults) - UNOBSERVABLE):
        opened: dict[str, int] = {}
        for alert in alerts[name]:
            opened.setdefault(alert.incident, alert.detected - FAULT)
        since = [delay for delay in opened.values() if delay >= 0]
        delays[name[-2:]] = since[0] if since and since[0] < SHIFT else None
        incidents.append(len(since))
    found = [delay for delay in delays.values() if delay is not None]
    quiet = healthy / days <= 1.0  # or else a false alert may pass for a find
    return [
        Row("eastman healthy", f"{healthy / days:.1f} alerts a day (<= 1)", quiet),
        Row(
            "eastman faults",
            f"found {len(found)} of {len(delays)} (all, while quiet), "
            f"median delay {np.median(found) if found else np.nan:g} (<= 20): {delays}",
            quiet and len(found) == len(delays) and np.median(found) <= 20,
        ),
        Row(
            "eastman incidents",
            f"a fault opens {np.mean(incidents):.1f} in 40 hours (1 to 2), "
            f"at most {max(incidents)} (<= 4)",
            1 <= np.mean(incidents) <= 2 and max(incidents) <= 4,
        ),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--command", default="algedonic detect --format jsonl")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", choices=["ordinary", "planted", "eastman"])
    parser.add_argument("--verbose", action="store_true", help="name each missed planted fault")
    args = parser.parse_args()
    records, runs = (
        {path.name.split(".")[0]: read(path) for path in sorted(args.data.glob(f"{part}/*.csv.gz"))}
        for part in ("records", "eastman")
    )
    suites = {
        "ordinary": lambda: ordinary(args.command, records),
        "planted": lambda: planted(args.command, records, args.seed, args.verbose),
        "eastman": lambda: eastman(args.command, runs),
    }
    rows = [row for name, run in suites.items() if args.only in (None, name) for row in run()]
    for row in rows:
        print(f"{'ok  ' if row.passes else 'FAIL'} {row.name:18} {row.figures}")
    failed = [row.name for row in rows if not row.passes]
    names = "; ".join(failed) or "none"
    print(f"{len(rows) - len(failed)} of {len(rows)} checks pass; failed: {names}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
