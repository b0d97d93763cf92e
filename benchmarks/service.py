"""The service from outside, on white noise: answer times, latency, and very many series."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import orjson

from benchmarks import load
from store.clock import SECOND, rfc3339
from tests.rig import servers
from tests.rig.receiver import Receiver
from tests.rig.service import Service, worker

START = int(time.time()) - 3000
CONNECTIONS = 10  # a series always uses the same connection, so it arrives in order


def report(name: str, figure: str, expected: str = "", passes: bool = True) -> None:
    print(f"{'ok  ' if passes else 'FAIL'} {name:58} {figure:>14}  {expected}", flush=True)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def throughput(service: Service, series: int, start: int, steps: int) -> float:
    """Observations a second, from the first POST until the last is filtered and committed."""
    seconds = 0.0
    for first in range(
        start, start + steps, stride := 3_000_000 // series
    ):  # bounds our own memory
        requests = list(
            map(load.as_json, load.stream(series, first, min(stride, start + steps - first)))
        )
        began = time.monotonic()
        load.send(service.port, requests, CONNECTIONS)
        while service.status()["queued"]:
            time.sleep(0.1)
        seconds += time.monotonic() - began
    status = service.status()
    assert status["late"] == 0 and status["stored"] >= series * steps, status
    return series * steps / seconds


def read_times(service: Service) -> None:
    def p95(paths: list[str]) -> float:
        service.http.get(paths[0]).raise_for_status()
        return 1000 * np.quantile(
            [service.http.get(p).raise_for_status().elapsed.total_seconds() for p in paths], 0.95
        )

    keys = [load.key(n) for n in np.random.default_rng(0).integers(10_000, size=100).tolist()]
    stored = f"{service.status()['stored'] / 1e6:.0f} million stored"
    for name, paths in (
        ("a series' last 1,000 points", [f"/v1/observations?series={k}&latest=true" for k in keys]),
        ("the dashboard's poll", ["/v1/overview"] * 100),
        ("a page of 48 sparklines", ["/v1/series?spark=true&limit=48"] * 100),
    ):
        ms = p95(paths)
        report(f"{name}, p95; {stored}", f"{ms:.1f} ms", "< 50", ms < 50)


def single_requests(service: Service, second: int) -> None:
    rows = [
        {"series": load.key(i % 9600), "time": second + i // 9600, "value": 100 + i % 7 / 7}
        for i in range(38_400)
    ]
    requests = [load.http_request("/v1/observations", orjson.dumps(row)) for row in rows]
    began = time.monotonic()
    load.send(service.port, requests, 32)
    service.settle()
    rate = len(rows) / (time.monotonic() - began)
    report(
        "one observation a request, 32 connections, to committed",
        f"{rate:,.0f}/s",
        ">= 2,000",
        rate >= 2000,
    )


def latency() -> None:
    """Each request of the last 30 seconds holds a series that has just stepped."""
    with scratch() as folder, Service(folder, group_wait=0) as service, Receiver() as receiver:
        throughput(service, 10_000, START, 100)
        time.sleep(10)  # for a second worker to take its share
        service.http.post("/v1/webhooks", json={"url": receiver.url})
        stream = list(load.stream(10_000, START + 100, 34))
        for _, second, values in stream:
            values[: min(second - START - 99, 30)] += 20
        sent_at = load.send(service.port, list(map(load.as_json, stream)), 1, pace=0.1)
        service.settle()
        time.sleep(1)
        sent = {
            (f"site-{first // 1000}", rfc3339(s * SECOND)): at
            for (first, s, _), at in zip(stream, sent_at, strict=True)
        }
        waits = [
            message.at - sent[place]
            for message in receiver.messages
            for alert in message.json["data"]["alerts"]
            if message.json["type"] == "alert.raised"
            and (place := (alert["series"].partition("/")[0], alert["detected_at"])) in sent
        ]
    p50, p99 = 1000 * np.quantile(waits, [0.5, 0.99])
    report(
        f"deciding observation to webhook, p99 of {len(waits)} (p50 {p50:.0f} ms)",
        f"{p99:.0f} ms",
        "< 250",
        p99 < 250,
    )


def resident(pid: int, name: str) -> float:
    """In megabytes: a process' size now (VmRSS) or at its peak (VmHWM)."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{name}:")[2].split()[0]) / 1024


def megabytes(service: Service) -> float:
    """The peak resident size of every process, added up."""
    pids = [service.process.pid, *servers.descendants(service.process.pid)]
    return sum(resident(pid, "VmHWM") for pid in pids)


def embedded(steps: int) -> None:
    with scratch() as folder:
        with Service(folder) as service:
            throughput(service, 10_000, START, 5)
            rate = throughput(service, 10_000, START + 5, steps)
            report(
                "HTTP to filtered and committed, 10,000 series",
                f"{rate:,.0f}/s",
                ">= 100,000",
                rate >= 1e5,
            )
            read_times(service)
            single_requests(service, START + 5 + steps)
        began = time.monotonic()
        with service:
            seconds = time.monotonic() - began
        report("start to ready, after the first run", f"{seconds:.1f} s", "< 3", seconds < 3)
    with scratch() as folder, Service(folder) as service:
        throughput(service, 100_000, START, 2)
        wide = throughput(service, 100_000, START + 2, max(steps // 10, 30))
        report(
            f"100,000 series ({wide:,.0f}/s): cost over that at 10,000",
            f"{rate / wide:.2f}",
            "<= 1.5",
            rate <= 1.5 * wide,
        )
        report(
            "100,000 series: peak memory in all",
            f"{megabytes(service):,.0f} MB",
            "< 3,000",
            megabytes(service) < 3000,
        )


def postgresql(steps: int) -> None:
    for count in (1, 2):
        with ExitStack() as stack:
            folder, database = (
                stack.enter_context(scratch()),
                stack.enter_context(servers.Postgres()),
            )
            settings = {
                "database_url": database.new_database(),
                "redis_url": stack.enter_context(servers.Redis(folder)).url,
            }
            api = stack.enter_context(Service(folder, verb="api", **settings))
            for number in range(count):
                stack.enter_context(worker(folder, f"worker{number}", **settings))
            shares = [16 // count] * count
            servers.until(
                lambda api=api, shares=shares: (
                    [w["shards"] for w in api.status()["workers"]] == shares
                )
            )
            throughput(api, 10_000, START, 5)
            report(
                f"PostgreSQL, {count} worker(s), 10,000 series",
                f"{throughput(api, 10_000, START + 5, steps):,.0f}/s",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["embedded", "latency", "postgresql"])
    parser.add_argument(
        "--steps", type=int, default=1000, help="observations of each of 10,000 series"
    )
    arguments = parser.parse_args()
    if "embedded" in arguments.parts:
        embedded(arguments.steps)
    if "latency" in arguments.parts:
        latency()
    if "postgresql" in arguments.parts:
        postgresql(min(arguments.steps, 300))
