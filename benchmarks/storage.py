"""Disk, reading, importing and memory, on a running service."""

import argparse
import resource
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from app.ingest import compiled_readers
from benchmarks import load, reader_speed
from benchmarks.service import report, resident, scratch
from models.detector.bank import detect
from store.clock import MINUTE
from store.db import schema
from store.db.database import Database, sqlite_url
from store.timeseries import journal, points, series_registry
from tests.rig import servers
from tests.rig.service import Service, run

START, YEAR = 1_700_000_000_000_000, 525_600
CAP = 768 * 2**20


def disk(records: Path) -> None:
    def size() -> int:
        return sum(path.stat().st_size for path in folder.glob("data/**/*") if path.is_file())

    with scratch() as folder:
        with Service(folder) as service:
            for path in sorted(records.glob("*.csv*")):
                unit = path.name.partition(".")[0]
                run("send", path, "--unit", unit, url=service.url).check_returncode()
            service.settle()
            time.sleep(15)  # for relations to catch up, and for idle-time compaction
            count, running = service.status()["stored"], size()
        for name, each in (("running", running / count), ("stopped", size() / count)):
            report(
                f"bytes an observation, of {count:,}; {name}", f"{each:.1f}", "<= 14", each <= 14
            )


def fill(folder: Path, keys: list[str], length: int, chunk: int) -> None:
    """Store each series, a reading a minute, in chunks of this many points."""
    times = START + MINUTE * np.arange(length)
    values = np.random.default_rng(0).normal(100, 5, length).round(2)
    own = points.make(np.zeros(length, np.int64), times, values, detect(times, values).views)
    journal.MAX_CHUNK_POINTS = chunk
    with closing(Database(sqlite_url(folder / "data/algedonic.db"))) as database:
        schema.migrate(database)
        for key in keys:
            with database.write() as connection:
                series_registry.register(connection, [key], 0)
                own["series"] = (row := series_registry.get(connection, key)).id
                journal.compact(connection, row.shard, time.time_ns() // 1000, own)


def growth(pids: list[int], action: Callable[[], object]) -> float:
    """The largest growth of any of these processes during `action`, in megabytes."""
    for pid in pids:
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # resets its peak size
    before = [resident(pid, "VmRSS") for pid in pids]
    action()
    return max(resident(pid, "VmHWM") - size for pid, size in zip(pids, before, strict=True))


def reading() -> None:
    """Chunks of 128 points are what a plant of 10,000 series gets."""

    def slowest(path: str) -> float:
        answers = (service.http.get(path).raise_for_status() for _ in range(20))
        return 1000 * np.quantile([answer.elapsed.total_seconds() for answer in answers], 0.95)

    with scratch() as folder:
        fill(folder, ["year"], YEAR, 128)
        with Service(folder) as service:
            ms = slowest("/v1/observations?series=year&latest=true")
            report("the last 1,000 points, p95", f"{ms:.0f} ms", "< 50", ms < 50)
            size = growth([service.process.pid], lambda: service.http.get("/v1/chart?series=year"))
            ms = slowest("/v1/chart?series=year")
            report("a chart of a year of minutes, p95", f"{ms:.0f} ms", "< 300", ms < 300)
            report("... and its memory", f"{size:.0f} MB", "< 50", size < 50)
            slow_reader(service)


def slow_reader(service: Service) -> None:
    def answer_time(start: int) -> float:
        requests = list(map(load.as_json, load.stream(1000, start, 200)))
        began = time.monotonic()
        load.send(service.port, requests, 1)
        service.settle()
        return time.monotonic() - began

    def read_slowly(reader: socket.socket) -> None:
        reader.sendall(b"GET /v1/observations?series=year&format=csv HTTP/1.1\r\n")
        reader.sendall(b"Host: 127.0.0.1\r\n\r\n")
        while not done.wait(0.1):
            reader.recv(4096)

    now, done = int(time.time()) - 3000, threading.Event()
    answer_time(now)
    alone = answer_time(now + 200)
    with socket.create_connection(("127.0.0.1", service.port)) as reader:
        (slow_thread := threading.Thread(target=read_slowly, args=(reader,))).start()
        time.sleep(3)  # while the socket's buffers fill
        ratio = answer_time(now + 400) / alone
        done.set()
        slow_thread.join()
    report("time to ingest beside a slow export, over that alone", f"{ratio:.2f}", "", ratio < 1.25)


def importing(count: int = 4_000_000) -> None:
    for name, body in (
        ("wide", reader_speed.wide_csv(count, 8)),
        ("long", reader_speed.long_csv(count)),
    ):
        with scratch() as folder, Service(folder) as service:
            (file := folder / "import.csv").write_bytes(body)
            began = time.monotonic()
            run("send", file, url=service.url).check_returncode()
            rate = count / (time.monotonic() - began)
            service.settle()
            report(f"`send`, {name} CSV, to durable", f"{rate:,.0f}/s")
            report("... and to filtered", f"{count / (time.monotonic() - began):,.0f}/s")


def memory(count: int = 100, length: int = 204_800) -> None:
    """Each process is capped below the size of the history, 880 MB when it is unpacked."""
    keys, last = [f"u{n}/a" for n in range(count)], START + MINUTE * (length - 1)

    def post(*times: int) -> None:
        service.post([{"series": key, "time": t, "value": 100} for key in keys for t in times])
        service.settle(300)

    def get(path: str) -> None:
        service.http.get(path).raise_for_status()

    with scratch() as folder:
        fill(folder, keys, length, 4096)
        service = Service(folder)
        service.options["preexec_fn"] = lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
        with service:
            service.http.patch("/v1/units/", json={"capability": 120, "potentiality": 150})
            service.post(
                [
                    {"series": f"other{n}", "value": 1}
                    for n in range(compiled_readers.MIN_SERIES_FOR_COMPILED)
                ]
            )
            time.sleep(5)  # while the API loads its compiled readers, as it does once
            pids = [service.process.pid, *servers.descendants(service.process.pid)]
            for name, action in {
                "a rebuild of every filter": lambda: post(last + MINUTE),
                "one old reading among repeats": lambda: post(946_684_800_000_000, last),
                "a default chart": lambda: get("/v1/chart?series=u0/a"),
                "/v1/indices": lambda: get("/v1/indices"),
            }.items():
                report(f"{name}; {count * length:,} stored", f"{growth(pids, action):.0f} MB")
            assert service.status()["troubles"] == [] and all(map(servers.is_running, pids))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="a folder of plant records, as CSV")
    parser.add_argument("parts", nargs="*", default=["disk", "reading", "importing", "memory"])
    arguments = parser.parse_args()
    parts = {"reading": reading, "importing": importing, "memory": memory}
    for part in arguments.parts:
        disk(arguments.records.resolve()) if part == "disk" else parts[part]()
