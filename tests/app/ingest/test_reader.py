"""Reading files: encodings, delimiters, numbers, times, and damaged input."""

import io
from datetime import datetime, timedelta

import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.ingest import parsed, reader
from app.ingest.parsed import Notes
from app.ingest.read_options import ReadOptions
from store.clock import rfc3339
from store.errors import Refused, TooLarge

CLEAN = "time,flow\n2025-03-12T06:00:00Z,1234.5\n2025-03-13T18:30:00Z,-0.25\n"
EXPECTED = [("flow", "2025-03-12T06:00:00Z", 1234.5), ("flow", "2025-03-13T18:30:00Z", -0.25)]


def read(data, **options):
    notes, file = Notes(), io.BytesIO(data.encode() if isinstance(data, str) else data)
    found = parsed.join(
        list(reader.read(file, ReadOptions(**options), notes, max_bytes=10**6).chunks())
    )
    b = found.batch
    table = sorted(
        (b.keys[c], rfc3339(t), v)
        for c, t, v in zip(b.codes, b.times.tolist(), b.values, strict=True)
    )
    return table, found, " ".join(notes)


def with_times(first, second, header="time"):
    return f"{header},flow\n{first},1234.5\n{second},-0.25\n"


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\n,\r\n\r\n"),
    "semicolons": "Zeit;flow\n12.03.2025 06:00;1.234,5\n13.03.2025 18:30;-0,25\n",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaced thousands": CLEAN.replace("1234.5", "1\u00a0234.5").replace("-0.25", "\u22120.25"),
    "title and units": "Plant export\nMade,2025-04-01\n"
    + CLEAN.replace("flow\n", "flow\nUTC,m3/h\n"),
    "comments": "# historian\nsep=,\n" + CLEAN,
    "newest first": "time,flow\n2025-03-13T18:30:00Z,-0.25\n2025-03-12T06:00:00Z,1234.5\n",
    "long": (
        "TAG,Timestamp,Value,Quality\nflow,2025-03-12 06:00,1234.5,192\n"
        "flow,2025-03-13 18:30,-0.25,192\n"
    ),
    "text column": (
        "note,DateTime,flow\nstart,2025-03-12 06:00,1234.5\nstop,2025-03-13 18:30,-0.25\n"
    ),
    "index column": ",time,flow\n0,2025-03-12 06:00,1234.5\n1,2025-03-13 18:30,-0.25\n",
    "markers": CLEAN + "2025-03-14,Bad\n2025-03-15,#N/A\n2025-03-16,I/O Timeout\n2025-03-17,\n",
    "bad quality": (
        "time,flow,status\n2025-03-12 06:00,1234.5,Good\n2025-03-13 18:30,-0.25,Good\n"
        "2025-03-14,0,Bad\n"
    ),
    "repeated header": CLEAN.replace("5\n2025-03-13", "5\ntime,flow\n2025-03-13"),
    "date and time": with_times("3/12/2025,6:00 AM", "3/13/2025,6:30 PM", "Date,Time"),
    "calendar parts": with_times("2025,3,12,6,0", "2025,3,13,18,30", "year,month,day,hour,minute"),
    "day first": with_times("12/03/25 06:00", "13/03/25 18:30"),
    "month names": with_times("12-Mar-2025 06:00:00", '"Thursday, March 13th, 2025 6:30 pm"'),
    "Japanese dates": with_times("2025年3月12日 6時00分", "2025/3/13 18:30", "日時"),
    "offsets": with_times("2025-03-12T15:00:00+09:00", "2025-03-13 13:30:00 -0500"),
    "Excel serials": with_times(45728.25, 45729.77083),
    **{
        f"epoch 1e{p}": with_times(1741759200 * 10**p, 1741890600 * 10**p, "ts")
        for p in (0, 3, 6, 9)
    },
    "JSON": (
        '[{"series": "flow", "time": 1741759200000, "value": "1234.5"},\n{"tag": "flow", '
        '"timestamp": "2025-03-13 18:30", "value": -0.25}]'
    ),
    "NDJSON": (
        '{"series": "flow", "time": 1741759200, "value": 1234.5}\n\n{"series": "flow", '
        '"time": 1741890600, "value": -0.25}\n{"series": "flow", "value": NaN}'
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_each_variant_gives_the_same_observations_as_the_clean_file(name):
    table, found, _ = read(SAME[name])
    assert (table, found.rejected) == (EXPECTED, [])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température °C", "cp1252"), ("Presión", "cp1252"), ("炉温度", "cp932"), ("値", "cp932")],
)
def test_the_code_page_is_detected_and_named_in_a_note(name, encoding):
    table, _, notes = read(CLEAN.replace("flow", name).encode(encoding))
    assert table[0][0] == name and ("Shift-JIS" if encoding == "cp932" else "1252") in notes


def test_a_workbook_reads_the_same_and_one_that_decompresses_past_the_limit_is_refused():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Flows"],
        [],
        ["time", "flow"],
        [datetime.fromisoformat("2025-03-12 06:00"), 1234.5],
        ["2025-03-13 18:30", "-0.25"],
    ):
        sheet.append(row)
    book.save(file)
    table, _, notes = read(file.getvalue())
    assert table == EXPECTED and "'Data'" in notes
    for i in range(40):
        sheet.append([str(i) * 30_000])
    book.save(file := io.BytesIO())
    with pytest.raises(TooLarge):
        read(file.getvalue())


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (("1987", "1988"), "1987-01-01"),
        (("1987-10", "1987-11"), "1987-10-01"),
        (("Oct 1987", "Nov 1987"), "1987-10-01"),
        (("198710", "198711"), "1987-10-01"),
        (("1987Q3", "1987Q4"), "1987-07-01"),
    ],
)
def test_a_year_month_or_quarter_is_read_as_its_first_day(cells, first):
    assert read(with_times(*cells, "date"))[0][0][1] == f"{first}T00:00:00Z"


@pytest.mark.parametrize(
    ("data", "option", "expected"),
    [
        (
            with_times("03/04/2025", "04/04/2025"),
            {"date_order": "mdy"},
            ("2025-03-04T00:00:00Z", 1234.5),
        ),
        (
            "time;flow\n2025-03-04;1,234\n2025-03-05;2,345\n",
            {"decimal": "comma"},
            ("2025-03-04T00:00:00Z", 1.234),
        ),
        (
            "time;flow\n2025-03-04;1.234\n2025-03-05;987\n",
            {"decimal": "comma"},
            ("2025-03-04T00:00:00Z", 1234),
        ),
        (CLEAN.replace("flow", "Расход").encode("cp1251"), {"encoding": "cp1251"}, EXPECTED[0][1:]),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_option_that_resolves_it(data, option, expected):
    with pytest.raises(Refused, match=next(iter(option))):
        read(data)
    assert read(data, **option)[0][0][1:] == expected


def test_one_stray_byte_in_utf8_is_reported_and_no_other_encoding_is_guessed():
    with pytest.raises(Refused, match="line 3 is not valid UTF-8"):
        read(CLEAN.replace("flow", "débit été à").encode().replace(b"-0.25", b"\xff"))


def test_evidence_late_in_the_file_resolves_an_ambiguous_first_line():
    start = datetime.fromisoformat("2025-04-03")
    lines = [f"{start + timedelta(minutes=10 * i):%d/%m/%Y %H:%M};1,234" for i in range(2000)]
    assert read("\n".join(["time;a", *lines, "30/04/2025;2,5"]))[0][0] == (
        "a",
        "2025-04-03T00:00:00Z",
        1.234,
    )


@pytest.mark.parametrize("step", [1, -1])
def test_both_copies_of_the_autumn_hour_are_kept(step):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    lines = [f"2025-10-26 {time},{tag},{i}" for i, time in enumerate(clock) for tag in "ab"][::step]
    table, _, notes = read("\n".join(["time,tag,value", *lines]), timezone="Europe/Berlin")
    assert [(t[11:16], v) for key, t, v in table if key == "b"] == list(
        zip(["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"], range(6), strict=True)
    )
    assert "Europe/Berlin" in notes


def test_notes_say_what_was_skipped_and_assumed():
    notes = read(SAME["text column"])[2]
    assert "'note' was skipped" in notes and "read as UTC" in notes


def test_text_that_distinguishes_rows_with_one_time_becomes_part_of_the_key():
    table, _, _ = read("time,machine,heat,speed\n2025-01-01,A,1,2\n2025-01-01,B,3,4\n")
    assert [(key, value) for key, _, value in table] == [
        ("A/heat", 1),
        ("A/speed", 2),
        ("B/heat", 3),
        ("B/speed", 4),
    ]


@pytest.mark.parametrize(
    "data", ["1.5\n2.5\n3\n", "value\n1,5\n2,5\n3\n", "t,value\n1,1.5\n2,2.5\n3,3\n"]
)
def test_no_time_column_is_needed(data):
    assert [(key, value) for key, _, value in read(data)[0]] == [
        ("value", 1.5),
        ("value", 2.5),
        ("value", 3),
    ]


def test_bad_rows_are_named_by_line_and_the_rest_kept():
    table, found, _ = read(
        CLEAN + "2025-03-14,1,234.5\nsoon,1\n2025-03-16,12x\n2025-03-17,inf\n" + "2025-03-18,\n" * 9
    )
    assert table == EXPECTED
    assert [(r.row, r.detail.split(":")[0]) for r in sorted(found.rejected)] == [
        (2, "line 4"),
        (3, "line 5"),
        (4, "line 6"),
        (5, "line 7"),
    ]


PIECES = [
    *"\n\n\r,,;\t\"' .-:/1290eT#[]{}²٣\x00",
    "time",
    "value",
    "tag",
    "date",
    "year",
    "month",
    "2025-03-04",
    "03/04/05",
    "06:00",
    "1e400",
    "Bad",
    "1,234",
    "9" * 30,
]


@settings(max_examples=1500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join),
    st.integers(0, 80),
    st.sampled_from([*SAME.values(), ""]),
)
@example("", 0, b"PK\x03\x04")
def test_any_damage_gives_observations_or_a_reason(damage, at, original):
    original = original.encode() if isinstance(original, str) else original
    try:
        table, _, _ = read(
            original[:at] + damage.encode() + original[at:], timezone="America/Santiago"
        )
    except Refused as reason:
        assert str(reason)
    else:
        assert all(abs(value) <= 1e100 and key for key, _, value in table)
