"""Ingest speed: send the same bytes to Algedonic, Prometheus and VictoriaMetrics, in one run.

Algedonic is timed until the last observation is filtered and committed. The other two are timed
until their last response.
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

from benchmarks import load, replayed_site
from benchmarks.service import report, scratch
from models.detector.bank import Bank
from models.detector.settings import FilterSettings
from store.clock import SECOND
from tests.rig import servers
from tests.rig.service import Service

SERIES, CONNECTIONS, UNTIMED, MIN_RATIO = 10_000, 4, 5, 0.6
PAUSE = 4  # seconds, after the series are made, for a server to finish starting
IDLE = 0.3  # cores
Shares = list[list[bytes]]


class Result(NamedTuple):
    rate: float  # observations a second
    work: float  # microseconds of processor time for each
    api_work: float  # the part of `work` in the process that answers HTTP
    after: float  # more, until the server is idle. Algedonic catches up on relations then.


def victoria_metrics(folder: Path) -> servers.Web:
    port = servers.free_port()
    flags = [f"-storageDataPath={folder}/vm", f"-httpListenAddr=127.0.0.1:{port}"]
    server = servers.Web(["victoria-metrics", *flags], folder / "vm.log", port)
    server.ready_path = "/health"
    return server


def prometheus(folder: Path) -> servers.Web:
    return servers.prometheus(folder, "", "--web.enable-remote-write-receiver")


SERVERS: dict[str, tuple[Callable[[Path], servers.Web], list[str]]] = {
    "Prometheus": (prometheus, ["remote write"]),
    "VictoriaMetrics": (victoria_metrics, ["remote write", "line protocol"]),
    "Algedonic": (Service, list(replayed_site.PROTOCOLS)),
}


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def children(pid: int) -> list[int]:
    """The direct children only. Their own children are short-lived."""
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]


def deliver(server: servers.Web, shares: Shares) -> None:
    load.send_each(server.port, shares)
    while isinstance(server, Service) and server.status()["queued"]:
        time.sleep(0.2)


def until_idle(pids: list[int]) -> float:
    """The processor seconds that these processes use until they are idle for one second."""
    first = last = sum(map(processor_seconds, pids))
    while True:
        time.sleep(1)
        if (now := sum(map(processor_seconds, pids))) - last < IDLE:
            return last - first
        last = now


def measure(
    start: Callable[[Path], servers.Web], first: Shares, rest: Shares, ticks: int
) -> Result:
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
    return Result(SERIES * ticks / seconds, each * work.sum(), each * work[0], each * after)


def encode_requests(site: replayed_site.Site, protocol: str, start: int, ticks: range) -> Shares:
    write = replayed_site.PROTOCOLS[protocol](site)
    return [list(map(write, own)) for own in site.requests(CONNECTIONS, start, ticks)]


def detector_alone(values: np.ndarray) -> float:
    """Microseconds an observation, without the service. A column is a series."""
    bank, (ticks, count) = Bank(), values.shape
    slots, began = [bank.add(FilterSettings()) for _ in range(count)], time.process_time()
    for rows in np.array_split(np.arange(ticks), ticks // 10):
        times = np.tile(rows * replayed_site.EVERY * SECOND, count)
        bank.step(np.repeat(slots, len(rows)), times, values[rows].T.ravel())
    return 1e6 * (time.process_time() - began) / values.size


def compare(records: Path, ticks: int, rounds: int) -> None:
    end = UNTIMED + ticks
    site, start = (
        replayed_site.Site(records, SERIES, end),
        int(time.time()) - replayed_site.EVERY * end,
    )
    bodies = {
        protocol: [
            encode_requests(site, protocol, start, r) for r in (range(UNTIMED), range(UNTIMED, end))
        ]
        for protocol in replayed_site.PROTOCOLS
    }
    noise = np.random.default_rng(0).normal(size=site.values.shape)
    detector_alone(noise[:10, :1])  # loads the kernels
    for name, values in (("these values", site.values), ("white noise", noise)):
        report(f"the filter and the rules alone, on {name}", f"{detector_alone(values):.1f} µs")
    results = defaultdict(list)
    for _ in range(rounds):
        for name, (start_server, protocols) in SERVERS.items():
            for protocol in protocols:
                results[name, protocol].append(measure(start_server, *bodies[protocol], ticks))
    peer = statistics.median(each.rate for each in results["Prometheus", "remote write"])
    for (name, protocol), own in results.items():
        rate, work, api_work, after = map(statistics.median, zip(*own, strict=True))
        is_ours = name == "Algedonic"
        report(
            f"{name}, {protocol}: {rate:,.0f}/s, "
            f"{work:.1f} µs ({api_work:.1f} in the API; {after:.1f} after)",
            f"{rate / peer:.2f}",
            f">= {MIN_RATIO}" * is_ours,
            rate >= MIN_RATIO * peer or not is_ours,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="a folder of plant records, as CSV")
    parser.add_argument("--ticks", type=int, default=300, help="observations of each series")
    parser.add_argument("--rounds", type=int, default=3, help="the median is reported")
    arguments = parser.parse_args()
    compare(arguments.records, arguments.ticks, arguments.rounds)
