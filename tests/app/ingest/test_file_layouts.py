"""The layouts that loggers, historians and meters export, each built from known values."""

import io
import json
import warnings
import zipfile
from datetime import UTC, datetime, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from app.ingest import reader
from app.ingest.parsed import Notes
from app.ingest.read_options import ReadOptions
from store.errors import Refused, TooLarge
from tests.app.ingest.test_misleading_tables import by_series
from tests.app.ingest.test_reader import read

START = datetime.fromisoformat("2024-06-08 20:00")
TIMES = [START + timedelta(minutes=30 * i) for i in range(24)]
A, B = [20.5 + i % 3 for i in range(24)], [70.25 - i % 5 for i in range(24)]


def lines(top, row, bottom=""):
    """`row` is filled with the time t, values a and b (with commas, ac and bc), and a count n."""
    fields = (
        {
            "t": t,
            "a": a,
            "b": b,
            "n": n,
            "epoch": int(t.replace(tzinfo=UTC).timestamp()),
        }
        | {"ac": str(a).replace(".", ","), "bc": str(b).replace(".", ",")}
        for n, (t, a, b) in enumerate(zip(TIMES, A, B, strict=True), 1)
    )
    return top + "".join(row.format(**values) + "\n" for values in fields) + bottom


def expected(*names, hours_ahead=0):
    stamps = [f"{t - timedelta(hours=hours_ahead):%Y-%m-%dT%H:%M:%SZ}" for t in TIMES]
    return sorted(
        (name, stamp, value)
        for name, values in zip(names, (A, B), strict=False)
        for stamp, value in zip(stamps, values, strict=True)
    )


SETTINGS = "".join(f"Setting {i},{i}\n" for i in range(130))
BOTH = "{t},{a},{b}"
# Each case has the lines above the data, a row's template, and the names expected for a and b.
SHAPES = {
    "more settings than data": (SETTINGS + "When,a,b\n", BOTH, "a b"),
    "settings with other separators": (
        "Made by x, y and z\n" + SETTINGS + "Zeit;a;b\n",
        "{t:%d.%m.%Y %H:%M};{ac};{bc}",
        "a b",
    ),
    "statistics above": (
        ",Mean:,21.5,68.2\n,Serial:,A1,A2\nDate,Site,a,b\n",
        "{t},Weir,{a},{b}",
        "a b",
    ),
    "a dated title": ("2024-07-01 10:00,,\nTime,a,b\n", BOTH, "a b"),
    "a small table above": ("lat,lon,height\n52.5,13.4,38\n\ntime,a,b\n", BOTH, "a b"),
    "station, names, units and sampling": (
        "T5,Mast,CR,123\nTIMESTAMP,RECORD,a,b\nTS,RN,furlongs,stones\n,,Avg,Smp\n",
        '"{t}",{n},{a},{b}',
        "a b",
    ),
    "names in the middle of several header lines": (
        ",SN: 12,SN: 12\n,Roof,Roof\n,12,12\n,Yield,Power\n"
        ",Counter,Analog\ndd/MM/yyyy HH:mm,kWh,kW\n",
        "{t:%d/%m/%Y %H:%M},{a},{b}",
        "Yield Power",
    ),
    "one name in several header lines": (
        ",Unit 1\n,Roof\n,Power\n,Analog\nTime,[W]\n",
        "{t},{a}",
        "Power",
    ),
    "a start among the settings": (
        "Start,2024-06-08,20:00:00\nNumber,Date&Time,ms,a,b\nNO.,Time,ms,degC,degC\n",
        "{n},{t},0,+ {a},{b} °C",
        "a b",
    ),
    "tags over units": ("Tag,TI1,TI2\nTimestamp,degC,bar\n", BOTH, "TI1 TI2"),
    "one name for date and time of day": ("No,Date/Time,a,b\n", "{n},{t:%F},{t:%T},{a},{b}", "a b"),
    "no name for row numbers": ("time,a,b\n", '"{n}",' + BOTH, "a b"),
    "spaces, with a time of day": ("time a b\n", "{t}   {a}  {b}", "a b"),
    "spaces, under a comment": ("Station 4\n# time a b\n", "{t:%FT%T} {a} {b}", "a b"),
    "comments and a line of types": (
        "# gauge, 4\n" * 90 + "agency\tsite_no\tdatetime\ta\ta_cd\n5s\t15s\t20d\t14n\t10s\n",
        "X\t0123\t{t}\t{a}\tP",
        "a",
    ),
    "short names of parts": (
        "#YY MM DD hh mm a b\n#yr mo dy hr mn m/s hPa\n",
        "{t:%y %m %d %H %M} {a} {b}",
        "a b",
    ),
    "a day of the year": ("YEAR,DOY,HHMM,a,b\n", "{t:%Y,%j,%H%M},{a},{b}", "a b"),
    "a date and hours": ("# STN,YYYYMMDD,HH,MM,a\n", "  260,{t:%Y%m%d,%H,%M},{a}", "a"),
    "a time without separators": (
        "STATIONS_ID;MESS_DATUM;QN_9;a;eor\n",
        "44;{t:%Y%m%d%H%M};3;{a};eor",
        "a",
    ),
    "a time of day without separators": ("Date,Time,a\n", "{t:%Y%m%d,%H%M%S},{a}", "a"),
    "parts with no header": ("", "{t:%Y %m %d %H %M} {a}", "value"),
    "no separators and no header": ("", "{t:%Y%m%d%H%M%S},{a}", "value"),
    "epochs under another name": ("logged,a,b\n", "{epoch}000,{a},{b}", "a b"),
    "the time twice": ("Unix Timestamp,UTC,Year,a\n", "{epoch},{t},2024,{a}", "a"),
    "milliseconds": ("Date,Time,ms,a,b\n", "{t:%Y/%m/%d,%T},0,{a},{b}", "a b"),
    "a start beside each time": ("Started,Logged,a\n", "2024-01-01,{t},{a}", "a"),
    "year first": ("time,a\n", "{t:%y/%m/%d %H:%M},{a}", "a"),
    "day first, none over 12": ("time,a\n", "{t:%d/%m/%Y %H:%M},{a}", "a"),
    "month first, none over 12": ("Date,Time,a\n", "{t:%m/%d/%y,%I:%M %p},{a}", "a"),
    "a counter named for its logger": ("Shed,Time,a,Serial Number\n", "{n},{t},{a},4711", "a"),
    "a counter among the values": ("time,a,seq,b,deviceId\n", "{t},{a},9{n:02},{b},7", "a b"),
    "numbered quality": ("time,a,a_qc,b,b_qc\n", "{t},{a},1,{b},1", "a b"),
    "a label names a lone value": ("device_id,time,value,unit\n", "pump,{t},{a},mm", "pump"),
    **{
        pattern: ("time,a\n", f"{{t:{pattern}}},{{a}}", "a")
        for pattern in (
            "%Y%m%d:%H%M",
            "%Y%m%d_%H%M%S",
            "%Y-%m-%d-%H:%M:%S",
            "%Y-%m-%d_%H-%M-%S",
            "%d/%b/%Y:%H:%M:%S +0000",
            "%a %b %d %H:%M:%S UTC %Y",
            "%F %T:000",
            "%d.%m.%Y %H.%M",
            "%d.%m.%Y %H:%M - 01.01.2030 00:00",
        )
    },
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_data_and_its_header_are_found(name):
    top, row, names = SHAPES[name]
    table, found, _ = read(lines(top, row))
    assert (table, found.rejected) == (expected(*names.split()), [])


@pytest.mark.parametrize(
    ("top", "row", "hours"),
    [
        ('"#","Date Time, GMT-08:00",a\n', "{n},{t},{a}", -8),
        ("Time (UTC+5:30),a\n", "{t},{a}", 5.5),
        ("Date-Time (PDT),a\n", "{t},{a}", -7),
        ("Time,a\nEurope/Berlin,degC\n", "{t},{a}", 2),
        ("Time zone: UTC+1\nTime,a\n", "{t},{a}", 1),
        ("time,tz_cd,a\n", "{t},EDT,{a}", -4),
        ("Made at 10:00 GMT+3\nTime,a\n", "{t},{a}", 0),
        ("Time (CET/CEST),a\n", "{t},{a}", 0),
        ("Time (UTC+3),a\n", "{t}Z,{a}", 0),
    ],
)
def test_a_zone_that_the_file_states_is_used(top, row, hours):
    assert read(lines(top, row))[0] == expected("a", hours_ahead=hours)


@given(
    st.datetimes(datetime.fromisoformat("2001-01-01"), datetime.fromisoformat("2030-01-01")),
    st.sampled_from(["%y.%m.%d", "%d.%m.%y", "%m/%d/%y", "%d/%m/%y", "%d-%m-%Y", "%m/%d/%Y"]),
    st.sampled_from([1, 6, 24]),
    st.sampled_from([1, -1]),
)
def test_forty_days_show_the_order_of_any_date(start, pattern, hours, direction):
    moments = [start + timedelta(hours=h) for h in range(0, 40 * 24, hours)]
    data = "time,a\n" + "".join(f"{t:{pattern} %H:%M},1\n" for t in moments[::direction])
    assert [t for _, t, _ in read(data)[0]] == [f"{t:%FT%H:%M}:00Z" for t in moments]


def test_dates_that_run_evenly_either_way_need_the_header_or_an_option():
    body = "".join(f"{i:02}/01/2024,1\n" for i in range(1, 13))
    with pytest.raises(Refused, match="date_order"):
        read("Date,a\n" + body)
    assert read("Date (MM/DD/YYYY),a\n" + body)[0][-1][1] == "2024-12-01T00:00:00Z"
    assert read("Date,a\n01.01.20,1\n01.01.21,1\n01.01.22,1\n")[0][-1][1][:4] == "2022"
    assert "could also be year first" in read("time,a\n24.06.08 10:00,1\n24.06.08 11:00,1\n")[2]


def test_a_midnight_late_in_the_file_decides_the_date_order():
    moments = [START + timedelta(seconds=5 * i) for i in range(3000)]
    data = "time,a\n" + "".join(f"{t:%y-%m-%d %T},1\n" for t in moments)
    assert read(data)[0][0][1] == "2024-06-08T20:00:00Z"


@pytest.mark.parametrize("devices", ["I1,I1,I2,I2", "I1,,I2,"])
def test_a_name_that_repeats_goes_under_the_heading_above_it(devices):
    data = lines(f",{devices}\n,Power,Heat,Power,Heat\nTime,W,C,W,C\n", "{t},1,2,{a},{b}")
    assert read(data)[0][48:] == expected("I2/Power", "I2/Heat")


def test_tables_side_by_side_take_their_names_from_the_line_above():
    data = lines("A,,B,\nTime,Value,Time,Value\n", "{t},{a},{t},{b}")
    assert read(data)[0] == expected("A/Value", "B/Value")


def test_parts_of_a_second_and_intervals_keep_rows_apart():
    data = "Date,Time,Millitm,a\n" + "".join(f"2024-06-08,20:00:00,{n}50,{n}\n" for n in (1, 2))
    assert [t[17:22] for _, t, _ in read(data)[0]] == ["00.15", "00.25"]
    data = "Date,Period,a\n" + "".join(f"2024-06-08,0{h}:00-0{h + 1}:00,1\n" for h in range(5))
    assert [t[11:16] for _, t, _ in read(data)[0]] == [f"0{h}:00" for h in range(5)]
    assert read("202411,1.5\n202412,2.5\n202501,3.5\n")[0][2][1] == "2025-01-01T00:00:00Z"
    assert read("stamp,a\n2024060823,1\n2024060824,2\n")[0][1][1] == "2024-06-09T00:00:00Z"


@pytest.mark.parametrize(
    "names",
    [
        [f"{h:02}:00-{h + 1:02}:00" for h in range(24)],
        [f"{h}:00" for h in range(24)],
        [f"kWh {(h - 1) % 12 + 1} {'AP'[h // 12]}M" for h in range(24)],
        [f"H{h + 1}" for h in range(24)],
    ],
)
def test_a_column_for_each_hour_is_one_series_for_each_meter(names):
    rows = [f"{m},2025-03-{d},{','.join(map(str, range(24)))},276" for m in "xy" for d in (13, 14)]
    table = read("\n".join([f"Meter,Day,{','.join(names)},Total", *rows]))[0]
    assert (len(table), table[47]) == (96, ("x", "2025-03-14T23:00:00Z", 23))


def test_a_column_for_each_month_is_one_series():
    data = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n"
    data += "".join(f"{year},{','.join(map(str, range(12)))}\n" for year in (2020, 2021))
    assert read(data)[0][13] == ("value", "2021-02-01T00:00:00Z", 1)


@pytest.mark.parametrize("rows", [30, 1200])
@pytest.mark.parametrize(
    ("header", "row", "gap"),
    [
        ("_time,_value,_field,_measurement,room", "{t},1.5,heat,air,{room}", 10**5),
        ("site_no,time,flow,level", "{site},{t},1.5,2.5", 0),
        ("name,time,host,value", "cpu,{t},{room},1.5", 10**5),
        (",result,table,_time,_value,room", ",,{site},{t},1.5,{room}", 10**5),
        ("time,room,heat,damp", "{t},{room},1.5,2.5", 0),
    ],
)
def test_a_label_that_changes_only_after_the_sample_still_splits_the_series(header, row, gap, rows):
    data = [
        row.format(t=START + timedelta(minutes=i + gap * site), room="xy"[site], site=site + 7)
        for site in (0, 1)
        for i in range(rows)
    ]
    found = by_series("\n".join([header, *data]))
    assert set(map(len, found.values())) == {rows} and len(found) == (2 if gap else 4)


def test_rows_that_are_not_valid_are_missing_and_make_no_series():
    rows = [("a", 5, 1), ("$OFF$", 0, 2), ("a", 0, 0), ("a", "unavailable", 1), ("a", 6, 1)]
    data = "".join(f"{k};{t};{v};{valid}\n" for t, (k, v, valid) in zip(TIMES, rows, strict=False))
    assert by_series("VarName;TimeString;VarValue;Validity\n" + data) == {"a": [5, 6]}
    assert by_series(f"time,a,b,valid\n{START},1,2,true\n{TIMES[1]},0,0,false\n") == {
        "a": [1],
        "b": [2],
    }


def test_a_stray_line_or_another_spelling_does_not_change_what_a_column_is():
    data = lines(
        "entry_id,time,a,valid\n", "{n}.0,{t},{a},1.0", f"25,{START:%F},0,0.0\nTotal,,9,24\n"
    )
    assert by_series(data) == {"a": A}
    assert read(lines("Title,\nn/a,1\n", "{t:%Y%m%d%H%M},{a}"))[0] == expected("value")
    assert "outside the years" in read("time,a\n0001-01-01 00:00,1\n")[1].rejected[0].detail


def test_a_measurement_beside_the_hour_is_not_a_minute_and_a_tag_may_be_absent():
    assert by_series("Date,Hour,mm\n2024-06-08,1,0\n2024-06-08,2,3\n") == {"mm": [0, 3]}
    header = "_time,_value,_field,room\n"
    data = f"{header}{START},1,heat,x\n{header}{TIMES[1]},2,heat,\nThe end\n"
    assert by_series(data) == {"heat/x": [1], "heat/_": [2]}


def test_settings_with_numbers_are_not_the_data_of_a_table_with_no_times():
    top = "Samples\t24\t24\nAxis\tTime\tTime\nStep\t1,0\t1,0\nEnd\nX\ta\tb\tComment\n"
    assert by_series(2 * lines(top, "\t{ac}\t{bc}")) == {"a": 2 * A, "b": 2 * B}


def test_steady_or_rising_measurements_are_not_read_as_labels():
    data = lines("time,setpoint,total,NO,pump_status,ms\n", "{t},50,{n},{a},1,{n}")
    assert set(by_series(data)) == {"setpoint", "total", "NO", "pump_status", "ms"}


def test_a_constant_label_may_be_replaced_and_text_series_do_not_affect_others():
    one = lines("entity_id,state,last_changed\n", "sensor.a,{a},{t}")
    assert by_series(one, series="b") == {"b": A}
    assert by_series(one + 3 * lines("", "person.b,home,{t}")) == {"sensor.a": A}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lines("time,a\n", "{t},{a}", 30 * "soon,1\n"), "30 of 54 values would be dropped"),
        (lines("time,a\n", "{t:%F},{n}.5"), "already has another value at that time"),
        (lines("time;a;b\n", BOTH), "not separated as the data is"),
        (lines("time air temp\n", "{t:%FT%T} {a}"), "3 names for 2 columns"),
    ],
    ids=["bad times", "times too coarse", "two separators", "spaces in names"],
)
def test_a_file_that_would_mostly_be_lost_or_misnamed_is_refused(data, cause):
    with pytest.raises(Refused, match=cause):
        read(data)


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("Time,a\n", "{t:%T},{a}"),
        ("When,a\n", "{t:%d %b %H:%M},{a}"),
        ("Date\t2025/03/03\nTime\t09:00:00\nChannels\t1\nX\ta\n", "{n}.0\t{a}"),
        ("", "457{n:02}.25,{a}"),
    ],
)
def test_rows_never_get_their_arrival_time_if_they_seem_to_have_times(top, row):
    def upload(**options):
        return reader.read(
            io.BytesIO(lines(top, row).encode()), ReadOptions(**options), Notes(), now=1
        )

    with pytest.raises(Refused, match="time_column"):
        upload()
    assert not upload(time_column="").has_times
    assert A in by_series(lines(top, row)).values()  # offline, their order is enough


def saved(book, change=None):
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if change else old.read(name))
    return changed.getvalue()


def workbook(row):
    book = openpyxl.Workbook()
    for cells in [["time", "a", "b"], *map(row, TIMES, A, B)]:
        book.active.append(cells)
    return book


def with_results(result):
    return lambda xml: (
        xml.replace(b"<v />", b"<v></v>")
        .replace(b"<v/>", b"<v></v>")
        .replace(b"<v></v>", b"<v>%s</v>" % result)
    )


def test_formulas_that_were_never_calculated_are_not_read_as_gaps_or_zeros():
    book = workbook(lambda t, a, _: [t, a, "=B2*2"])
    for change in (None, with_results(b"0")):
        with pytest.raises(Refused, match="column C of 'Sheet' holds formulas"):
            read(saved(book, change))
    assert by_series(saved(book, with_results(b"41")))["b"] == [41] * 24
    book = workbook(lambda t, a, b: [t, a, "=1+1" if t == START else b])
    table, _, notes = read(saved(book, with_results(b"0")))
    assert len(table) == 47 and "never calculated" in notes


@pytest.mark.parametrize("is_formatted", [True, False])
def test_a_workbook_that_counts_from_1904_keeps_its_years(is_formatted):
    zero = datetime.fromisoformat("1904-01-01")
    book = workbook(lambda t, a, b: [t if is_formatted else (t - zero) / timedelta(1), a, b])
    book.epoch = CALENDAR_MAC_1904
    assert read(saved(book))[0] == expected("a", "b")


def test_a_sheet_too_long_to_keep_in_memory_reads_the_same(monkeypatch):
    monkeypatch.setattr("app.ingest.tables.xlsx._CELLS_IN_MEMORY", 10)
    book = workbook(lambda t, a, b: [t, a, b / 2 + 1.125])
    assert by_series(saved(book)) == {"a": A, "b": [b / 2 + 1.125 for b in B]}


def test_a_hidden_sheet_is_read_only_when_named():
    book = workbook(lambda *cells: cells)
    hidden = book.create_sheet("Lists", 0)
    hidden.append([7])
    hidden.sheet_state, book.active = "hidden", 1
    assert read(saved(book))[0] == expected("a", "b")
    assert by_series(saved(book), sheet="Lists") == {"value": [7]}


FRAME = pd.DataFrame({"time": TIMES, "a": A, "b": B})
LONG = FRAME.melt("time", var_name="tag")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time").rename_axis(None).astype("float32"),
        FRAME.assign(
            time=FRAME.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.as_unit("ns")
        ),
        FRAME.assign(wave=[[1, 2]] * 24, raw=b"\xff"),
        LONG.astype({"tag": "category"}),
    ],
    ids=["wide", "index", "zone", "lists", "long"],
)
def test_parquet_reads_as_any_table(frame):
    assert read(frame.to_parquet())[0] == expected("a", "b")


def test_parquet_that_is_damaged_or_decompresses_past_the_limit_is_refused():
    whole = FRAME.to_parquet()
    for damaged in (whole[:-20], whole[:4] + bytes(60) + whole[64:]):
        with pytest.raises(Refused, match="not a readable Parquet"):
            read(damaged)
    with pytest.raises(TooLarge):
        read(pd.DataFrame({"a": [1] * 200_000}).to_parquet())


EPOCHS = [int(t.timestamp()) for t in FRAME.time]
INDEXED = FRAME.set_index("time")
with warnings.catch_warnings(action="ignore"):  # pandas deprecates epochs, but files have them
    FROM_PANDAS = {
        f"{orient}, {form}": (FRAME if orient == "records" else INDEXED).to_json(
            orient=orient, date_format=form
        )
        for orient in ("records", "columns", "index", "split")
        for form in ("iso", "epoch")
    }
DOCUMENTS = {
    **FROM_PANDAS,
    "table": FRAME.to_json(orient="table"),
    "numbered rows": FRAME.to_json(date_format="iso"),
    "lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "a time of any name": FRAME.rename(columns={"time": "Wann"}).to_json(
        orient="records", date_format="iso"
    ),
    "arrays": {"latitude": 52.5, "hourly": {"time": EPOCHS, "a": A, "b": B}},
    "a range query": {
        "status": "success",
        "data": {
            "result": [
                {
                    "metric": {"__name__": k, "job": "j"},
                    "values": [[t, str(v)] for t, v in zip(EPOCHS, values, strict=True)],
                }
                for k, values in (("a", A), ("b", B))
            ]
        },
    },
    "values before times": [
        {"target": k, "datapoints": list(zip(values, EPOCHS, strict=True))}
        for k, values in (("a", A), ("b", B))
    ],
    "a list for each name": {
        k: [{"ts": t, "value": v} for t, v in zip(EPOCHS, values, strict=True)]
        for k, values in (("a", A), ("b", B))
    },
    "other lists beside the observations": {
        "events": [{"time": EPOCHS[0], "code": 4}],
        "observations": json.loads(LONG.to_json(orient="records", date_format="iso")),
    },
    "a feed": {
        "channel": {"id": 9},
        "feeds": [
            {"created_at": str(t), "entry_id": n, "a": str(a), "b": str(b)}
            for n, (t, a, b) in enumerate(zip(TIMES, A, B, strict=True))
        ],
    },
    "a list for each entity": [
        [
            {"entity_id": k, "state": str(v), "last_changed": str(t)}
            for t, v in zip(TIMES, values, strict=True)
        ]
        for k, values in (("a", A), ("b", B))
    ],
    "year first": [
        {"time": f"{t:%y.%m.%d %H:%M}", "a": a, "b": b} for t, a, b in zip(TIMES, A, B, strict=True)
    ],
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_json_is_read_whichever_way_it_is_laid_out(name):
    document = DOCUMENTS[name]
    table, found, _ = read(document if isinstance(document, str) else json.dumps(document))
    assert (table, found.rejected) == (expected("a", "b"), [])


@pytest.mark.parametrize(
    ("message", "series"),
    [
        ({"heat": 21.5, "on": True, "mode": "auto", "gone": None}, {"heat": 21.5, "on": 1}),
        (
            {"air": {"heat": "21.5", "damp": {"value": 40, "unit": "%"}}},
            {"air/heat": 21.5, "air/damp": 40},
        ),
        (
            {"x": 1, "y": 2, "amps": [3, 4], "wave": [0] * 17},
            {"x": 1, "y": 2, "amps/0": 3, "amps/1": 4},
        ),
        ({"868123456789": {"heat": 1}}, {"868123456789/heat": 1}),
        (
            {"time": EPOCHS[0], "up": {"heat": 2, "gates": [{"time": EPOCHS[0], "rssi": -80}]}},
            {"up/heat": 2, "up/gates/0/rssi": -80},
        ),
        ({"a": {"value": 1, "valid": False}, "b": 2, "good": True}, {"b": 2}),
        ({"device_id": 7, "seq": 9, "heat": 1, "ts": 1234}, {"7/heat": 1}),
        (
            {"probes": [{"name": "in", "value": 1}, {"name": "out", "heat": 2}]},
            {"probes/in": 1, "probes/out/heat": 2},
        ),
        ({"a": {"value": 1, "quality": "Bad"}, "value": 2}, {"value": 2}),
    ],
)
def test_each_number_in_a_wide_object_is_a_series(message, series):
    assert by_series(json.dumps(message), unit="u") == {f"u/{k}": [v] for k, v in series.items()}


def test_a_row_with_a_null_time_among_timed_rows_is_rejected():
    table, found, _ = read(json.dumps([{"time": EPOCHS[0], "a": 1}, {"time": None, "a": 2}]))
    assert (len(table), found.rejected[0].row) == (1, 1)


def test_json_series_that_share_a_name_are_kept_separate():
    rows = [{"time": t, "room": room, "heat": 1} for t in EPOCHS for room in "xy"]
    assert set(by_series(json.dumps(rows))) == {"x/heat", "y/heat"}
    results = [
        {"metric": {"__name__": "up", "job": "j", "host": h}, "value": [EPOCHS[0], "1"]}
        for h in "xy"
    ]
    assert set(by_series(json.dumps({"data": {"result": results}}))) == {"up/host=x", "up/host=y"}


NAMES = ["time", "value", "series", "data", "columns", "index", "metric", "name", "a", "", "0"]
LEAVES = st.sampled_from(
    [None, True, 1, 1.5, 10**400, EPOCHS[0], "2024-06-08", "06:00", "x", "1,234"]
)


@given(
    st.lists(
        st.recursive(
            LEAVES,
            lambda inner: (
                st.lists(inner, max_size=3)
                | st.dictionaries(st.sampled_from([*NAMES, "2024-06-08"]), inner, max_size=4)
            ),
        ),
        min_size=10,
        max_size=20,
    )
)
def test_any_json_gives_observations_or_a_reason(documents):
    for document in [*documents, documents]:
        try:
            table = read(json.dumps(document))[0]
        except Refused as reason:
            assert str(reason)
        else:
            assert all(abs(value) <= 1e100 and key for key, _, value in table)
