import struct

import cramjam
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from influxdb_client import Point

from app.formats import influx, remote_write
from app.formats.key_template import KeyTemplate
from store.errors import Refused
from store.paths import key_problem
from tests.rig.plant import MONDAY

TEMPLATE = KeyTemplate(
    "", "{bucket}/{host}/{measurement}/{tags}/{field}", ("bucket", "measurement", "field")
)
NAMES = st.text(' ,=/%._~"é\x01ab', min_size=1, max_size=4) | st.just("x" * 300)
TAGS = st.dictionaries(NAMES | st.just("host"), NAMES, max_size=3)


def parse(text, precision="ns"):
    return influx.parse(
        text.encode(errors="surrogateescape"), TEMPLATE, "b", precision, [], 5, 1000
    )[0]


@given(st.lists(st.tuples(NAMES, TAGS, NAMES), max_size=40))
def test_a_template_never_merges_two_series(series):
    keys = {
        TEMPLATE.key({"bucket": "", "measurement": m, "field": f}, tags) for m, tags, f in series
    }
    assert len(keys) == len({(m, frozenset(tags.items()), f) for m, tags, f in series})
    assert not any(map(key_problem, keys))


@pytest.mark.parametrize("template", ["{name}", "{name}-{tags}", "{tags}//{name}"])
def test_a_template_that_could_merge_series_is_refused(template):
    with pytest.raises(Refused):
        KeyTemplate("KEY", template, ("name",))


@given(NAMES, TAGS, NAMES, st.floats(-1e9, 1e9), st.text(' ,="\n\\a'))
def test_what_the_real_client_escapes_is_read_back(measurement, tags, field, value, remark):
    point = Point.from_dict(
        {
            "measurement": f"m{measurement}",
            "tags": tags,
            "fields": {field: value, "remark": remark},
            "time": 7000,
        }
    )
    found = parse(point.to_line_protocol())
    assert found.batch.keys == [
        TEMPLATE.key({"bucket": "b", "measurement": f"m{measurement}", "field": field}, tags)
    ]
    assert (found.batch.times.tolist(), found.batch.values.tolist()) == ([7], [value])


def test_every_field_type_is_read_and_one_bad_line_costs_no_other():
    found = parse(
        '# note\nm a=1i,b=2u,c=T,d=-1.5e1,e="x" 3\r\nm oops\nm,t a=1\nm a=1x\n\nm a=4', "s"
    )
    assert found.batch.values.tolist() == [1, 2, 1, -15, 4] and found.batch.times.tolist() == [
        3_000_000
    ] * 4 + [5]
    assert [r.detail.partition(":")[0] for r in found.rejected] == ["line 3", "line 4", "line 5"]


@settings(max_examples=1000)
@given(
    st.lists(st.sampled_from([*'m ,="\\\n#1i-.e\udcff', "m a=1", "9" * 19]), max_size=25).map(
        "".join
    )
)
def test_any_text_is_read_or_rejected_line_by_line(text):
    found = parse(text + '\n"\nlast a=1')
    assert all(rejection.detail.encode() for rejection in found.rejected) and len(
        found.batch
    ) + len(found.rejected)


def write_request(name, samples):
    request = remote_write.request_class()()
    series = request.timeseries.add()
    for label, value in (("__name__", name), ("job", "j"), ("instance", "i"), ("path", "/a")):
        series.labels.add(name=label, value=value)
    for second, value in enumerate(samples):
        series.samples.add(value=value, timestamp=1000 * (MONDAY + second))
    return bytes(cramjam.snappy.compress_raw(request.SerializeToString()))


def test_a_prometheus_counter_is_watched_as_a_rate_and_a_stale_marker_is_no_error(plant):
    [stale] = struct.unpack("<d", struct.pack("<Q", 0x7FF0000000000002))
    assert (
        plant.http.post(
            "/api/v1/write",
            content=write_request("jobs_total", [*range(0, 300, 3), *range(0, 90, 3), stale]),
        ).status_code
        == 204
    )
    plant.settle()
    [series] = plant.items("/v1/series")
    assert (series["key"], series["count"], series["level"]) == ("j/i/jobs_total/path=%2Fa", 130, 3)
    assert series["settings"]["counter"] and not plant.items("/v1/alerts")
    assert set(plant.get("/v1/chart", series=series["key"])["value"]) == {3}


@given(st.binary(max_size=8), st.integers(0, 70))
def test_a_damaged_remote_write_is_read_or_refused(damage, at):
    whole = bytes(cramjam.snappy.decompress_raw(write_request("up", [1.0])))
    template = KeyTemplate("", "{name}/{tags}", ("name",))
    for body in (damage, bytes(cramjam.snappy.compress_raw(whole[:at] + damage + whole[at:]))):
        try:
            assert len(remote_write.parse(body, template, 1000, 10)[0].batch) <= 10
        except Refused as reason:
            assert "snappy" in str(reason) or "over" in str(reason)


def test_status_codes_tell_senders_whether_to_retry(simple_plant):
    post = simple_plant.http.post
    partly = post("/api/v2/write", content="m a=1\nbroken")
    assert (partly.status_code, partly.headers["algedonic-rejected"]) == (204, "1")
    assert post("/api/v2/write", content="broken").json()["code"] == "invalid"
    assert post("/api/v1/write", content=b"\x05junk").status_code == 400
    assert post("/api/v1/write", content=b"\xff\xff\xff\xff\x07").status_code == 413


def test_a_series_already_in_memory_becomes_a_counter_when_prometheus_sends_it(simple_plant):
    simple_plant.feed("j/i/jobs_total/path=%2Fa", [0], first=-1)
    simple_plant.http.post("/api/v1/write", content=write_request("jobs_total", range(0, 30, 3)))
    simple_plant.settle()
    assert simple_plant.items("/v1/series")[0]["level"] == 3
