"""The same bytes to Algedonic, Prometheus and VictoriaMetrics, in one run.

Ours is timed until the last observation is filtered and committed; theirs until the last answer.
"""

import argparse
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import load, tags
from benchmarks.service import report, scratch
from models.detector.bank import Bank
from models.detector.settings import FilterSettings
from store.clock import SECOND
from tests.rig import servers
from tests.rig.service import Service

SERIES, CONNECTIONS, UNTIMED, BAR = 10_000, 4, 5, 0.6
PAUSE = 4  # seconds, after the series are made, for a server to finish starting
IDLE = 0.3  # cores
Shares = list[list[bytes]]


class Lap(NamedTuple):
    rate: float  # observations a second
    work: float  # microseconds of processor time for each
    front: float  # of those, in the process that answers
    after: float  # more, before it falls idle: ours is the relations catching up


def victoria_metrics(folder: Path) -> servers.Web:
    port = servers.free_port()
    flags = [f"-storageDataPath={folder}/vm", f"-httpListenAddr=127.0.0.1:{port}"]
    server = servers.Web(["victoria-metrics", *flags], folder / "vm.log", port)
    server.ready_path = "/health"
    return server


def prometheus(folder: Path) -> servers.Web:
    return servers.prometheus(folder, "", "--web.enable-remote-write-receiver")


RUNNERS: dict[str, tuple[Callable[[Path], servers.Web], list[str]]] = {
    "Prometheus": (prometheus, ["remote write"]),
    "VictoriaMetrics": (victoria_metrics, ["remote write", "line protocol"]),
    "Algedonic": (Service, list(tags.PROTOCOLS)),
}


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def children(pid: int) -> list[int]:
    """Not theirs, which are short-lived."""
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]


def deliver(server: servers.Web, shares: Shares) -> None:
    load.send_each(server.port, shares)
    while isinstance(server, Service) and server.status()["queued"]:
        time.sleep(0.2)


def until_idle(pids: list[int]) -> float:
    """The processor seconds that they take until a second in which they do next to nothing."""
    first = last = sum(map(processor_seconds, pids))
    while True:
        time.sleep(1)
        if (now := sum(map(processor_seconds, pids))) - last < IDLE:
            return last - first
        last = now


def lap(start: Callable[[Path], servers.Web], first: Shares, rest: Shares, ticks: int) -> Lap:
    """The `first` ticks create the series, and are not timed."""
    with scratch() as folder, start(folder) as server:
        deliver(server, first)
        time.sleep(PAUSE)
        pids = [server.process.pid, *children(server.process.pid)]
        began, before = time.monotonic(), [processor_seconds(pid) for pid in pids]
        deliver(server, rest)
        seconds, work = time.monotonic() - began, np.array([*map(processor_seconds, pids)]) - before
        after = until_idle(pids)
        if isinstance(server, Service):
            status = server.status()
            assert (status["stored"], status["late"]) == (SERIES * (UNTIMED + ticks), 0), status
    each = 1e6 / (SERIES * ticks)
    return Lap(SERIES * ticks / seconds, each * work.sum(), each * work[0], each * after)


def written(works: tags.Works, protocol: str, start: int, ticks: range) -> Shares:
    write = tags.PROTOCOLS[protocol](works)
    return [list(map(write, own)) for own in works.requests(CONNECTIONS, start, ticks)]


def detector_alone(values: np.ndarray) -> float:
    """Microseconds an observation, with no service round it. A column is a series."""
    bank, (ticks, count) = Bank(), values.shape
    slots, began = [bank.add(FilterSettings()) for _ in range(count)], time.process_time()
    for rows in np.array_split(np.arange(ticks), ticks // 10):
        times = np.tile(rows * tags.EVERY * SECOND, count)
        bank.step(np.repeat(slots, len(rows)), times, values[rows].T.ravel())
    return 1e6 * (time.process_time() - began) / values.size


def race(records: Path, ticks: int, rounds: int) -> None:
    end = UNTIMED + ticks
    works, start = tags.Works(records, SERIES, end), int(time.time()) - tags.EVERY * end
    bodies = {
        protocol: [
            written(works, protocol, start, r) for r in (range(UNTIMED), range(UNTIMED, end))
        ]
        for protocol in tags.PROTOCOLS
    }
    noise = np.random.default_rng(0).normal(size=works.values.shape)
    detector_alone(noise[:10, :1])  # loads the kernels
    for name, values in (("these values", works.values), ("white noise", noise)):
        report(f"the filter and the judge alone, on {name}", f"{detector_alone(values):.1f} µs")
    laps = defaultdict(list)
    for _ in range(rounds):
        for name, (runner, protocols) in RUNNERS.items():
            for protocol in protocols:
                laps[name, protocol].append(lap(runner, *bodies[protocol], ticks))
    peer = statistics.median(each.rate for each in laps["Prometheus", "remote write"])
    for (name, protocol), own in laps.items():
        rate, work, front, after = map(statistics.median, zip(*own, strict=True))
        is_ours = name == "Algedonic"
        report(
            f"{name}, {protocol}: {rate:,.0f}/s, "
            f"{work:.1f} µs ({front:.1f} in front; {after:.1f} after)",
            f"{rate / peer:.2f}",
            f">= {BAR}" * is_ours,
            rate >= BAR * peer or not is_ours,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="a folder of plant records, as CSV")
    parser.add_argument("--ticks", type=int, default=300, help="observations of each series")
    parser.add_argument("--rounds", type=int, default=3, help="the median is reported")
    arguments = parser.parse_args()
    race(arguments.records, arguments.ticks, arguments.rounds)
