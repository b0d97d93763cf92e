"""Count the long stops of a wind turbine that raise an alert, and the alerts that this costs.

    python -m benchmarks.turbine_stops --data DIR [--command COMMAND]

DIR is as for plants.py. In a long stop, the power is at most 10 kW while the wind is above 6 m/s,
for at least two hours. A stop is told if the power gets an alert during it. It is also told if an
alert came earlier and the turbine has not run for two hours since, as when the wind drops and rises
during one outage. An alert is false if the turbine was not standing in wind that turns it.
"""

import argparse
import gzip
import json
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.plants import read

IDLE_POWER = 10.0  # kW
GOOD_WIND, CUT_IN_WIND = 6.0, 4.0  # m/s
LONG_ROWS = 12  # of ten minutes


def runs_of(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first row, and the row after the last, of each long run of true values."""
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2).tolist()
    return [(start, end) for start, end in edges if end - start >= LONG_ROWS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--command", default="algedonic detect --format jsonl")
    parser.add_argument("--data", type=Path, required=True)
    args = parser.parse_args()
    path = args.data / "records" / "wind_turbine.csv.gz"
    power, wind = read(path).values.T
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        Path(file.name).write_bytes(gzip.decompress(path.read_bytes()))
        output = subprocess.check_output([*shlex.split(args.command), file.name], text=True)
    alerts = [json.loads(line) for line in output.splitlines()]

    is_idle = power <= IDLE_POWER
    stops, running = runs_of(is_idle & (wind > GOOD_WIND)), runs_of(~is_idle)
    print(f"{len(stops)} long stops")
    for name, column in (("alerts", "detected_index"), ("pages", "paged_index")):
        raised = [(a["series"], a[column]) for a in alerts if a.get(column) is not None]
        true = [
            row
            for series, row in raised
            if series == "power" and is_idle[row] and wind[row] > CUT_IN_WIND
        ]
        during = told = 0
        for start, end in stops:
            last_ran = max((until for _, until in running if until <= start), default=0)
            during += any(start <= row < end for row in true)
            told += any(last_ran <= row < end for row in true)
        print(
            f"{name}: {told} stops told, {during} of them during the stop itself; "
            f"{len(raised)} {name} in all, {len(raised) - len(true)} of them false"
        )


if __name__ == "__main__":
    main()
