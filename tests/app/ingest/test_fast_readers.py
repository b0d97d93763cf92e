"""Each fast reader gives the same result as its plain version, on valid and on damaged input."""

import io
import random
import struct

import cramjam
import numpy as np
import pytest

from app.cli import external_sort
from app.ingest import reader, series_key_cache
from app.ingest.influx import line_protocol
from app.ingest.influx.line_protocol_compiled import CompiledLineProtocolParser
from app.ingest.json.json_reader import JsonReader
from app.ingest.key_template import KeyTemplate
from app.ingest.parsed import InvalidValue, Notes
from app.ingest.prometheus import remote_write
from app.ingest.prometheus.remote_write_compiled import CompiledRemoteWriteDecoder
from app.ingest.read_options import ReadOptions
from app.ingest.series_key_cache import FallbackRequired
from app.ingest.tables import delimited, table_reader
from app.ingest.times import timestamps, timestamps_vectorized
from store.errors import Refused
from tests.rig.plant import MONDAY

LINE_KEYS = KeyTemplate(
    "", "{bucket}/{measurement}/{tags}/{field}", ("bucket", "measurement", "field")
)
WRITE_KEYS = KeyTemplate("", "{job}/{name}/{tags}", ("name",))
HEADS = [
    "kiln",
    "net,host=a",
    "net,b=2,a=1",
    "net,a=1,b=2",
    "Öfen,site=Line\\ 1",
    "a\\,b,c=\\=\\\\",
]
NAMES = ["t", "bytes_in", "flow\\ rate", "a\\=b"]
VALUES = [
    "1.5",
    "-0",
    "2i",
    "18446744073709551615u",
    "1e200",
    ".5E-3",
    "T",
    "false",
    '"a, b=\\"c\n"',
]
SPECIAL_BYTES = [*b' ,="\\\n\r\t#-+._eiut0\x00\x01\x02\x07\x0b\xff']
STALE = struct.unpack("<d", struct.pack("<Q", remote_write.STALE_MARKER_BITS))[0]


def damaged(rng, body, alphabet):
    body = bytearray(body)
    for _ in range(rng.choice([0, 0, 1, 1, 2, 4])):
        at = rng.randrange(len(body) + 1)
        body[at : at + rng.randrange(2)] = rng.choices(alphabet, k=rng.randrange(2))
    return bytes(body)


def contents(batch):
    return batch is not None and (
        list(batch.keys),
        batch.codes.tolist(),
        batch.times.tolist(),
        batch.values.tobytes(),
    )


def outcome(read, *arguments):
    try:
        found, *rest = read(*arguments)
    except Refused as error:
        return str(error)
    rest[2:] = map(contents, rest[2:])
    return contents(found.batch), found.rows.tolist(), found.rejected, found.missing, rest


def needs_no_fallback(read, *arguments):
    try:
        return bool(read(*arguments))
    except (FallbackRequired, Refused):
        return False


def test_the_compiled_line_protocol_parser_agrees_with_the_plain_one(monkeypatch):
    monkeypatch.setattr(series_key_cache, "MAX_CACHE_BYTES", 100_000)  # so the cache overflows
    rng, compiled, counters = (
        random.Random(0),
        CompiledLineProtocolParser(LINE_KEYS, ["net.bytes_*"]),
        ["net.bytes_*"],
    )
    for _ in range(6000):
        end, time_texts = (
            rng.choice(["\n", "\r\n"]),
            rng.choice([[""], [" 1700000000", " 0", " 17", ""]]),
        )
        lines = [
            f"{rng.choice(HEADS)} "
            + ",".join(
                f"{name}={rng.choice(VALUES)}" for name in rng.choices(NAMES, k=rng.randint(1, 3))
            )
            + rng.choice(time_texts)
            for _ in range(rng.randint(1, 3))
        ]
        good, bucket = (end.join(lines) + rng.choice(["", end])).encode(), rng.choice("ab")
        assert needs_no_fallback(compiled.parse_without_fallback, good, bucket, "s", 7, 100), good
        body, unit, max_rows = (
            damaged(rng, good, SPECIAL_BYTES),
            rng.choice(["ns", "s", "h"]),
            rng.choice([3, 99]),
        )
        body = body.replace(b"host=a", rng.choice([b"host=a"] * 9 + [b'host="a"']))
        expected = outcome(
            line_protocol.parse, body, LINE_KEYS, bucket, unit, counters, 7, max_rows
        )
        assert outcome(compiled.parse, body, bucket, unit, 7, max_rows) == expected, body


def test_the_compiled_parser_reads_numbers_exactly_as_float_does():
    rng, compiled, texts = (
        random.Random(0),
        CompiledLineProtocolParser(LINE_KEYS, []),
        [str(2**53 + 1), "-0.0", "5."],
    )
    for _ in range(20_000):
        digits = "".join(rng.choices("0123456789", k=rng.randint(1, 22)))
        at = rng.randint(0, len(digits))
        texts.append(f"{rng.choice(['', '-'])}{digits[:at]}.{digits[at:]}")
    body = "\n".join(f"kiln t={text}" for text in texts).encode()
    found = compiled.parse_without_fallback(body, "", "ns", 7, 10**6)[0]
    assert found.batch.values.tobytes() == np.array(list(map(float, texts))).tobytes()


@pytest.mark.parametrize("timestamp", [2**63 - 1, 2**63, 10**19 - 1, 2**64 + 5, -5])
def test_a_timestamp_that_overflows_the_scanner_falls_back_to_the_plain_parser(timestamp):
    body = f"kiln t=1 {timestamp}".encode()
    expected = outcome(line_protocol.parse, body, LINE_KEYS, "", "ns", [], 7, 9)
    assert (
        outcome(CompiledLineProtocolParser(LINE_KEYS, []).parse, body, "", "ns", 7, 9) == expected
    )


def test_the_compiled_remote_write_decoder_agrees_with_the_plain_one():
    rng, compiled = random.Random(0), CompiledRemoteWriteDecoder(WRITE_KEYS)
    lookalike = struct.unpack("<d", b"\x01\x02\x03\x04\x05\x06\x12\x07")[0]
    for _ in range(6000):
        request, is_usual = remote_write.message_class()(), rng.random() < 0.8
        for _ in range(rng.randint(1, 3)):
            series = request.timeseries.add()
            series.labels.add(name="__name__", value=rng.choice(["up", "a_total", "é/"]))
            for name in rng.sample(["job", "x"], rng.randrange(3)):
                series.labels.add(name=name, value=rng.choice(["a", "", "\x12\x10\x09123456"]))
            for _ in range(rng.randint(1, 3) if is_usual else rng.randrange(3)):
                time = rng.choice([1_700_000_000_123, 2**35] + [0, -5, 2**42] * (not is_usual))
                value = rng.choice([1.5, 0.0, -0.0, STALE, np.inf, 1e200, lookalike])
                series.samples.add(value=value, timestamp=time)
        if rng.random() < 0.2:
            request.metadata.add(type=rng.randrange(6), metric_family_name="up")
        raw = request.SerializeToString()
        good, body = (
            bytes(cramjam.snappy.compress_raw(b)) for b in (raw, damaged(rng, raw, range(256)))
        )
        assert not is_usual or needs_no_fallback(
            compiled.decode_without_fallback, good, 9999, 99
        ), request
        max_rows = rng.choice([2, 99])
        expected = outcome(remote_write.decode, body, WRITE_KEYS, 9999, max_rows)
        assert outcome(compiled.decode, body, 9999, max_rows) == expected, body


def test_the_service_stores_the_same_before_and_after_the_compiled_readers_load(simple_plant):
    plant, compiled = simple_plant, simple_plant.app.state.context.fast_parsers

    def post(second):
        lines = "".join(f"m,n={n} v={n}.5 {MONDAY + second}\n" for n in range(100))
        query = {"bucket": "b", "precision": "s", "unit": "site"}
        assert plant.http.post("/api/v2/write", content=lines, params=query).status_code == 204

    post(0)
    compiled.close()  # waits for the loading that the request started
    assert isinstance(compiled.parse_line_protocol.__self__, CompiledLineProtocolParser)
    post(1)
    other = plant.http.post("/api/v2/write?bucket=b&precision=x", content="m v=1")
    plant.settle()
    assert other.status_code == 422 and len(plant.items("/v1/series", unit="site")) == 100
    stored = plant.items("/v1/observations", series="site/b/m/n=7/v")
    assert [(o["time"][-3:], o["value"]) for o in stored] == [("00Z", 7.5), ("01Z", 7.5)]


def test_vectorized_times_agree_with_parsing_each_cell():
    rng, vectorized = random.Random(0), 0
    forms = [
        "2024-02-29T23:59",
        "0001-01-01 00:10:59.5Z",
        "9999-12-31T20:00:00.123456-03:30",
        "0000-12-31T23:59-03:30",
        "1700000000",
    ]
    for _ in range(8000):
        cells = [rng.choice(forms)] * 2
        at = rng.randrange(len(cells[1]))
        cells[1] = cells[1][:at] + rng.choice("01234569+- \n") + cells[1][at + 1 :]
        unit = rng.choice(["s", "ms", "ns"])
        if found := timestamps_vectorized.from_iso(cells) or timestamps_vectorized.from_digits(
            cells, unit
        ):
            vectorized += 1
            try:
                expected = [timestamps.parse_any(cell, None, unit) for cell in cells]
            except InvalidValue as error:
                pytest.fail(f"{cells} was accepted, although {error}")
            assert list(zip(*(column.tolist() for column in found), strict=True)) == expected, cells
    assert vectorized > 1000


def test_standard_json_rows_agree_with_parsing_row_by_row(monkeypatch):
    rng, fast_path = random.Random(0), JsonReader._parse_standard_rows
    forms = [
        [1_700_000_000, 1_700_000_001],
        [1_700_000_000, 1_700_000_000_123, 1_700_000_000.5],
        ["2025-10-26T02:30:00", "2025-03-30T02:30:00", "2025-01-01T00:00:00"],
        ["2025-03-04T06:00:00+09:00", "2025-03-04T06:00:00-03:30"],
        ["2025-03-04T06:00:00Z", "13 March 2025", "1700000000", "soon", 0, -5],
    ]
    was_fast = []

    def fast(*arguments):
        was_fast.append(result := fast_path(*arguments))
        return result

    def read(rows, options, parse_standard_rows):
        monkeypatch.setattr(JsonReader, "_parse_standard_rows", parse_standard_rows)
        return outcome(lambda: JsonReader(rows, options, Notes(), 7).chunks())

    for _ in range(1000):
        times, values = rng.choice(forms), [1.5, -0.0, 7, 2**53 + 1, 1e200]
        rows = [
            {"series": rng.choice(["a", "b/c", "d//e"]), "time": time, "value": rng.choice(values)}
            for time in rng.choices(times, k=rng.randint(1, 5))
        ]
        options = ReadOptions(
            timezone=rng.choice([None, "Europe/Berlin"]), time_unit=rng.choice([None, "ms"])
        )
        assert read(rows, options, fast) == read(rows, options, lambda *_: None), rows
    assert sum(map(bool, was_fast)) > 800


def test_a_table_is_read_the_same_with_any_block_size_and_read_size(monkeypatch):
    rng = random.Random(0)
    irregular = [
        "",
        "# note",
        "time,a,b",
        ",,",
        "x,1,2",
        "1700009999,1",
        '1700009998,"1\n",2',
        "1700009997,1,2,3",
        "1700009996, 1,2",
        " 1700009995,1,2",
        "// 1,2,3",
        ",1,2",
        "\x1a,,",
    ]

    def read(text, block, characters=2**16):
        for module in (delimited, table_reader):
            monkeypatch.setattr(module, "BLOCK_LINES", block)
        monkeypatch.setattr(delimited, "READ_CHARACTERS", characters)
        [found] = reader.read(io.BytesIO(text.encode()), ReadOptions(), Notes()).chunks()
        return contents(found.batch), found.rows.tolist(), found.rejected

    for _ in range(60):
        lines = [f"{1_700_000_000 + row},{row}.5,{rng.random():.2f}" for row in range(200)]
        for line in rng.sample(irregular, 3):
            lines.insert(rng.randrange(30, 200), line)
        text = "\n".join(["Export,of,today", "time,a,b", *lines])
        assert read(text, 64) == read(text, 1) == read(text, 64, 1) == read(text, 64, 99)
        every = text.split("\n")
        for rejection in read(text, 64)[2]:
            assert every[int(rejection.detail.split()[1].rstrip(":")) - 1] in irregular


@pytest.mark.parametrize("distinct", [3, 5000])
def test_a_file_too_large_for_memory_is_sent_in_order_of_time_and_then_of_row(
    monkeypatch, distinct
):
    monkeypatch.setattr(external_sort, "RUN", 300)
    rows = np.zeros(2000, external_sort.ROW)
    rows["time"], rows["row"] = np.random.default_rng(0).integers(distinct, size=2000), range(2000)
    with external_sort.ExternalSorter() as sorter:
        for run in np.array_split(rows, 17):
            sorter.add(run)
        parts = [part.tolist() for part in sorter.sorted_batches(64)]
    assert [row for part in parts for row in part] == sorted(rows.tolist())
    assert max(map(len, parts)) == 64
