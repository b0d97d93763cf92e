"""Time and memory of each reader at a large size and at ten times that."""

import io
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import orjson

from app.ingest import reader
from app.ingest.influx.line_protocol_compiled import CompiledLineProtocolParser
from app.ingest.key_template import KeyTemplate
from app.ingest.parsed import Notes
from app.ingest.read_options import ReadOptions

KEYS = KeyTemplate("", "{measurement}/{tags}/{field}", ("measurement", "field"))
T0 = 1_700_000_000


def row(i: int) -> dict[str, object]:
    return {"series": f"plant/s{i % 100}", "time": T0 + i // 100, "value": i / 8}


def whole(body: bytes) -> object:
    return list(reader.read(io.BytesIO(body), ReadOptions(), Notes()).chunks())


def streamed(body: bytes) -> object:
    return sum(
        len(chunk.batch) for chunk in reader.read(io.BytesIO(body), ReadOptions(), Notes()).chunks()
    )


def long_csv(n: int) -> bytes:
    return "\n".join(
        ["series,time,value", *(",".join(map(str, row(i).values())) for i in range(n))]
    ).encode()


def wide_csv(n: int, width: int) -> bytes:
    stamps = np.datetime_as_string(np.arange(T0, T0 + n // width).astype("datetime64[s]"))
    values = np.random.default_rng(0).normal(100, 5, (len(stamps), width)).round(3).tolist()
    rows = (",".join([t, *map(str, own)]) for t, own in zip(stamps.tolist(), values, strict=True))
    return "\n".join([",".join(["time", *(f"tag{i}" for i in range(width))]), *rows]).encode()


CASES: dict[str, tuple[Callable[[int], bytes], Callable[[bytes], object]]] = {
    "JSON": (lambda n: orjson.dumps([row(i) for i in range(n)]), whole),
    "NDJSON": (lambda n: b"\n".join(orjson.dumps(row(i)) for i in range(n)), whole),
    "JSON, every row bad": (
        lambda n: orjson.dumps([row(i) | {"value": "x"} for i in range(n)]),
        whole,
    ),
    "long CSV": (long_csv, whole),
    "long CSV, as `send` reads": (long_csv, streamed),
    "wide CSV, 8 series": (lambda n: wide_csv(n, 8), whole),
    "CSV of one series": (lambda n: wide_csv(n, 1), whole),
    "wide CSV, decimal commas": (
        lambda n: "\n".join(
            ["time;a;b;c;d", *(f"{T0 + i};1,5;2,5;Bad;{i},5" for i in range(n // 4))]
        ).encode(),
        whole,
    ),
    "line protocol": (
        lambda n: "\n".join(f"m,t={i % 100} f={i / 8} {T0 + i}" for i in range(n)).encode(),
        lambda body: CompiledLineProtocolParser(KEYS, []).parse(body, "", "s", 0, 10**7),
    ),
}


def measure(body: bytes, parse: Callable[[bytes], object]) -> tuple[float, float]:
    began = time.perf_counter()
    parse(body)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    parse(body)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


if __name__ == "__main__":
    print(f"{'1,000,000 observations':27} seconds  MB at peak  and over 100,000: time, memory")
    for name, (make, parse) in CASES.items():
        parse(make(1000))  # loads any kernels
        (t1, m1), (t2, m2) = (measure(make(n), parse) for n in (100_000, 1_000_000))
        print(f"{name:27} {t2:7.1f}  {m2:10.0f}  {t2 / t1:21.1f}  {m2 / m1:6.1f}", flush=True)
