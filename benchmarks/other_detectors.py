"""Other libraries' detectors, for `scorecard` to score.

    python -m benchmarks.other_detectors NAME FILE...

Each is given values standardised by its last 100 observations before (re)starting, since all three
assume a known scale; otherwise river's two run on their defaults. FOCuS has no default threshold;
13.5 gives about the false-alert rate on white noise that the scorecard allows. All say "step".
"""

import csv
import json
import sys
from collections.abc import Callable, Iterator

import numpy as np

LEARN, FOCUS_THRESHOLD = 100, 13.5
# Takes a value; returns how many observations ago a change began, if it has found one.
Detector = Callable[[float], int | None]


def river(name: str) -> Detector:
    from river import drift

    detector = getattr(drift, name)()

    def update(value: float) -> int | None:
        detector.update(value)
        return 0 if detector.drift_detected else None

    return update


def focus() -> Detector:
    from changepoint_online import Focus, Gaussian

    detector = Focus(Gaussian())

    def update(value: float) -> int | None:
        detector.update(value)
        if detector.statistic() < FOCUS_THRESHOLD:
            return None
        found = detector.changepoint()
        return found["stopping_time"] - found["changepoint"] - 1

    return update


DETECTORS = {
    "adwin": lambda: river("ADWIN"),
    "page-hinkley": lambda: river("PageHinkley"),
    "focus": focus,
}


def alarms(name: str, values: np.ndarray) -> Iterator[tuple[int, int]]:
    rows = np.flatnonzero(np.isfinite(values))
    known, learn = values[rows], min(LEARN, max(len(rows) // 5, 3))
    detector, centre, scale = DETECTORS[name](), known[:learn].mean(), known[:learn].std() or 1.0
    for i, value in enumerate(known.tolist()):
        ago = detector((value - centre) / scale)
        if ago is not None:
            if i >= learn:
                yield int(rows[max(i - ago, 0)]), int(rows[i])
            recent = known[max(i - learn, 0) : i + 1]
            detector, centre, scale = DETECTORS[name](), value, recent.std() or scale


if __name__ == "__main__":
    for path in sys.argv[2:]:
        with open(path, newline="") as file:
            header, *lines = csv.reader(file)
        for column, series in enumerate(header[1:], 1):
            for onset, detected in alarms(
                sys.argv[1], np.array([float(line[column] or "nan") for line in lines])
            ):
                found = {"onset_index": onset, "detected_index": detected}
                print(json.dumps({"file": path, "series": series, "kind": "step", **found}))
