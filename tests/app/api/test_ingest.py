"""`POST /v1/observations`: accepted and rejected rows, limits, dry runs and CSV export."""

import csv
import gzip
import io

import pytest

from tests.rig.plant import NOW, rows, stepping


def test_curls_default_content_type_works_and_untimed_values_keep_their_order(simple_plant):
    form = {"content-type": "application/x-www-form-urlencoded"}
    response = simple_plant.http.post(
        "/v1/observations", content='{"series": "a", "value": 1}', headers=form
    )
    assert (response.status_code, response.json()) == (202, {"accepted": 1, "rejected": []})
    simple_plant.wait(1)
    simple_plant.post([{"series": "a", "value": v} for v in ("3", True, 2)])
    simple_plant.wait(1)
    simple_plant.http.post("/v1/observations?series=a", content="5\n4\n")
    simple_plant.settle()
    assert [o["value"] for o in simple_plant.items("/v1/observations", series="a")] == [
        1,
        3,
        1,
        2,
        5,
        4,
    ]
    assert (
        simple_plant.http.patch(
            "/v1/series/a", content='{"threshold": 0.9}', headers=form
        ).status_code
        == 200
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"value": 1}, "series: is missing"),
        ({"series": "a"}, "value: is missing"),
        ({"series": "a//b", "value": 1}, "empty part"),
        ({"series": "a\nb", "value": 1}, "control character"),
        ({"series": "x" * 513, "value": 1}, "limit is 512"),
        ({"series": "a/" * 32 + "a", "value": 1}, "limit is 32"),
        ({"series": "a", "value": "hot"}, "not a number"),
        ({"series": "a", "value": "1,234"}, "decimal"),
        ({"series": "a", "value": [[1]]}, "an array"),
        ({"series": "a", "value": 1e200}, "beyond"),
        ({"series": "a", "value": 1, "time": "soon"}, "not a time"),
        ({"series": "a", "value": 1, "time": True}, "time: is True"),
        ({"series": "a", "value": 1, "time": NOW + 3600}, "clock and time zone"),
        (7, "give an object"),
    ],
)
def test_a_bad_row_is_named_and_the_good_ones_kept(simple_plant, row, cause):
    answer = simple_plant.post([*rows("good", [1]), row])
    assert (
        answer["accepted"] == 1
        and answer["rejected"][0]["index"] == 1
        and cause in answer["rejected"][0]["detail"]
    )
    alone = simple_plant.http.post("/v1/observations", json=[row])
    assert (alone.status_code, alone.headers["content-type"]) == (422, "application/problem+json")


def test_a_missing_value_is_not_an_error_and_a_broken_line_affects_no_other(simple_plant):
    assert simple_plant.post({"series": "a", "value": None}) == {
        "accepted": 0,
        "rejected": [],
        "missing": 1,
    }
    answer = simple_plant.http.post(
        "/v1/observations", content='{"series": "a", "val\n{"series": "a", "value": 1}\n'
    ).json()
    assert answer["accepted"] == 1 and answer["rejected"][0]["index"] == 0


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 422, "no data"),
        (b"[]", 422, "no observations"),
        (b'{"series": ', 422, "not JSON"),
        (b"[" * 5000, 422, "nested too deeply"),
        (b"1\n" * 6000, 413, "over 10,000 bytes"),
        (iter([b"1\n" * 3000] * 2), 413, "over 10,000 bytes"),
        (gzip.compress(b"1\n" * 10**6), 413, "decompresses to over"),
        (gzip.compress(b"1\n2\n")[:-5], 422, "gzip"),
        (b"1\n" * 101, 413, "over 100 observations"),
    ],
    ids=range(9),
)
def test_limits_and_broken_bodies_are_refused_clearly(make_plant, body, status, cause):
    response = make_plant(max_body_bytes=10_000, max_rows=100).http.post(
        "/v1/observations", content=body
    )
    assert response.status_code == status and cause in response.json()["detail"]


def test_the_series_limit_refuses_only_new_series(make_plant):
    plant = make_plant(max_series=2)
    answer = plant.post([row for key in "abc" for row in rows(key, [1])])
    assert answer["accepted"] == 2 and "limit of 2 series" in answer["rejected"][0]["detail"]
    plant.settle()
    plant.call("DELETE", "/v1/series/a")
    assert plant.post(rows("b", [2], 1) + rows("c", [1]))["accepted"] == 2
    assert (
        'algedonic_observations_rejected_total{reason="series_limit"} 1.0'
        in plant.http.get("/metrics").text
    )


def test_a_full_queue_answers_503_and_loses_nothing(make_plant):
    plant = make_plant(max_queued=10)
    plant.post(rows("a", range(8)))
    response = plant.http.post("/v1/observations", json=rows("b", range(8)))
    assert response.status_code == 503 and response.headers["retry-after"]
    assert "algedonic_queued_observations 8.0" in plant.http.get("/metrics").text
    plant.settle()
    assert plant.post(rows("b", range(8)))["accepted"] == 8


@pytest.mark.parametrize(
    "key",
    ["工場/炉 1/温度.℃", "a/100% _x?#&", "<b>/'; DROP TABLE series; --", "=cmd|' /C calc'!A0"],
)
def test_any_text_is_a_key_in_queries_and_exports(plant, key):
    plant.feed(key, stepping())
    plant.feed("a/100x yx", [1])
    assert [
        s["key"] for s in plant.items("/v1/series", search=key, unit=key.partition("/")[0])
    ] == [key]
    exported = plant.http.get(
        "/v1/observations", params={"series": key, "format": "csv", "limit": 7}
    ).content
    for text in (exported, plant.http.get("/v1/alerts?format=csv").content):
        assert next(csv.DictReader(io.StringIO(text.decode("utf-8-sig"))))["series"] == (
            "'" + key if key[0] == "=" else key
        )
    assert plant.http.post("/v1/observations?unit=copy", content=exported).json()["accepted"] == 160
    plant.settle()
    assert plant.items("/v1/observations", series=f"copy/{key}") == plant.items(
        "/v1/observations", series=key
    )


def test_the_poll_answers_304_until_something_changes(simple_plant):
    simple_plant.feed("a", stepping()[:100])
    if_changed = {"If-None-Match": simple_plant.http.get("/v1/overview").headers["etag"]}
    assert simple_plant.http.get("/v1/overview", headers=if_changed).status_code == 304
    simple_plant.feed("a", stepping()[100:], first=100)
    assert len(simple_plant.http.get("/v1/overview", headers=if_changed).json()["alerts"]) == 1


def test_a_dry_run_shows_what_the_request_would_do_and_does_none_of_it(make_plant, database_url):
    plant = make_plant(database_url, max_series=3)
    plant.feed("old", [1, 2], first=2)
    plant.post(rows("queued", [1]))
    body = rows("old", range(7))[::-1] + [
        r for k in ("queued", "new", "more") for r in rows(k, [9])
    ]
    response = plant.http.post("/v1/observations?dry_run=true", json=body)
    shown = response.json()
    assert response.status_code == 200 and (shown["accepted"], shown["series_count"]) == (9, 3)
    assert [(s["key"], s["count"], s["exists"]) for s in shown["series"]] == [
        ("new", 1, False),
        ("old", 7, True),
        ("queued", 1, True),
    ]
    old = shown["series"][1]
    assert (old["first"], old["last"]) == ("2024-01-01T00:00:00Z", "2024-01-01T00:06:00Z")
    assert [each["value"] for each in old["values"]] == [0, 1, 2, 3, 4]
    assert "'old', 'queued' already exist" in shown["warnings"][0]
    assert "values of 'old' are no newer" in shown["warnings"][1]
    plant.settle()
    assert [s["count"] for s in plant.items("/v1/series")] == [2, 1]
    assert plant.post(rows("other", [1]), dry_run=True)["accepted"] == 1  # the dry run used no room
    assert plant.post(body)["rejected"] == shown["rejected"] != []


def test_a_dry_run_reveals_nothing_outside_the_api_keys_unit(simple_plant):
    simple_plant.feed("theirs/a", [1])
    shown = simple_plant.http.post(
        "/v1/observations?dry_run=true",
        json=rows("theirs/a", [1]) + rows("ours/a", [1]),
        headers=simple_plant.key("ingest", "ours"),
    ).json()
    assert [s["key"] for s in shown["series"]] == ["ours/a"] and shown["warnings"] == []


def test_all_fields_of_a_wide_object_get_the_same_arrival_time(simple_plant):
    assert simple_plant.post({"heat": 21.5, "air": {"damp": 40}}, unit="shed")["accepted"] == 2
    simple_plant.settle()
    assert [
        (s["key"], s["last_time"], s["last_value"]) for s in simple_plant.items("/v1/series")
    ] == [
        ("shed/air/damp", "2024-03-11T00:00:00Z", 40),
        ("shed/heat", "2024-03-11T00:00:00Z", 21.5),
    ]
