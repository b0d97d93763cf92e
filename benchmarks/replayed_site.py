"""Thousands of tags that replay real plant records, written out in each protocol."""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import cramjam
import numpy as np
import orjson
import pandas as pd

from app.ingest.prometheus.remote_write import message_class
from benchmarks.load import PER_REQUEST, http_request
from store.clock import SECOND, rfc3339

EVERY = 10  # seconds, as Telegraf polls


class Request(NamedTuple):
    tags: list[int]
    seconds: list[int]
    values: list[float]


class Site:
    """Each unit is one record's columns, starting at a random row, so its tags are related."""

    def __init__(self, records: Path, count: int, ticks: int) -> None:
        tables = {
            path.name.partition(".")[0]: pd.read_csv(path, index_col=0).ffill().bfill()
            for path in sorted(records.glob("*.csv*"))
        }
        rng, columns = np.random.default_rng(0), []
        self.names: list[tuple[str, str, str]] = []  # machine, line, tag
        while len(self.names) < count:
            for machine, table in tables.items():
                first, line = rng.integers(len(table) - ticks), str(len(self.names))
                self.names += [(machine, line, tag) for tag in table.columns]
                columns.append(table.to_numpy()[first : first + ticks])
        self.names, self.values = self.names[:count], np.hstack(columns)[:, :count]

    def requests(self, connections: int, start: int, ticks: range) -> list[list[Request]]:
        """Each connection's requests. A tag keeps to one connection. Each tick has a new order."""
        rng, found = np.random.default_rng(ticks.start), []
        for own in np.array_split(np.arange(len(self.names)), connections):
            tags = np.concatenate([rng.permutation(own) for _ in ticks])
            rows = np.repeat(ticks, len(own))
            columns = (tags, start + EVERY * rows, self.values[rows, tags])
            found.append(
                [
                    Request(*(column[at : at + PER_REQUEST].tolist() for column in columns))
                    for at in range(0, len(tags), PER_REQUEST)
                ]
            )
        return found


Writer = Callable[[Request], bytes]


def as_json(site: Site) -> Writer:
    keys = [f"site/{machine}-{line}/{tag}" for machine, line, tag in site.names]

    def write(request: Request) -> bytes:
        stamps = {second: rfc3339(second * SECOND) for second in set(request.seconds)}
        rows = zip(*request, strict=True)
        body = [{"series": keys[n], "time": stamps[s], "value": v} for n, s, v in rows]
        return http_request("/v1/observations", orjson.dumps(body))

    return write


def as_lines(site: Site) -> Writer:
    """One field a line, which is the most expensive way to send them."""
    heads = [f"{machine},line={line},site=north {tag}=" for machine, line, tag in site.names]

    def write(request: Request) -> bytes:
        lines = (f"{heads[n]}{v} {s}000000000\n" for n, s, v in zip(*request, strict=True))
        return http_request("/api/v2/write?bucket=site", "".join(lines).encode())

    return write


def _varint(number: int) -> Iterator[int]:
    while number > 127:
        yield number & 127 | 128
        number >>= 7
    yield number


def as_remote_write(site: Site) -> Writer:
    def labels(machine: str, line: str, tag: str) -> bytes:
        series = message_class()().timeseries.add()
        for name, value in (("__name__", tag), ("instance", f"{machine}-{line}"), ("job", "site")):
            series.labels.add(name=name, value=value)
        return series.SerializeToString()

    heads = [labels(*name) for name in site.names]
    headers = "Content-Encoding: snappy\r\nContent-Type: application/x-protobuf\r\n"

    def write(request: Request) -> bytes:
        stamps = {s: bytes([16, *_varint(1000 * s)]) for s in set(request.seconds)}
        parts = []
        for n, s, v in zip(*request, strict=True):
            sample = (struct.pack("<Bd", 9, v) if v else b"") + stamps[s]
            size = len(heads[n]) + 2 + len(sample)  # under 128, so one byte
            parts += (bytes((10, size)), heads[n], bytes((18, len(sample))), sample)
        return http_request(
            "/api/v1/write", bytes(cramjam.snappy.compress_raw(b"".join(parts))), headers
        )

    return write


PROTOCOLS = {"remote write": as_remote_write, "line protocol": as_lines, "JSON": as_json}
