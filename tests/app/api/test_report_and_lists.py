"""The alarm load report (the metrics of ISA-18.2), and the lists that an operator searches."""

import pytest

from tests.rig.plant import noise, rows, stepping


def test_the_alarm_metrics_of_four_days_with_known_alerts(plant):
    plant.post([row for i in range(12) for row in rows(f"flood/s{i}", stepping(seed=i))])
    plant.feed("old/a", stepping(), notify=False)
    plant.wait(300)
    plant.call("POST", "/v1/alerts/acknowledge", {"unit": "flood"})
    plant.wait(4 * 86400 - 400)
    plant.feed("flood/s0", 108 + noise(400) + 30 * (noise(400) * 0 + range(400) >= 380), 160)
    plant.wait(100)
    plant.call("POST", f"/v1/alerts/{plant.items('/v1/alerts')[0]['id']}/not-a-fault")
    report = plant.get("/v1/report")
    assert (report["days"], report["pages"]["per_day"], report["alerts"]["count"]) == (4, 0.5, 13)
    assert report["alerts"]["flood_share"] == pytest.approx(600 / 4 / 86400)
    assert report["pages"]["flood_seconds"] == 0 and report["stale"]["count"] == 12
    assert report["time_to_acknowledge"]["median_seconds"] == 300
    assert len(report["noisiest"]) == 10 and report["not_a_fault"]["share"] == 1 / 13
    assert report["noisiest"][0] == {
        "series": "flood/s0",
        "alerts": 2,
        "share": 2 / 13,
        "not_a_fault": 1,
    }
    assert [day["alerts"] for day in report["by_day"]] == [12, 0, 0, 1, 0]
    assert plant.get("/v1/report", unit="old")["not_a_fault"]["share"] is None


def test_series_in_alarm_come_first_then_natural_order_and_search_ignores_case(plant):
    for key in ("line-10/a", "line-2/a", "Line-3/Öfen (a.b)", "line-2/Z"):
        plant.post(rows(key, [1]))
    plant.feed("zone/öl", stepping())

    def keys(**query):
        return [s["key"] for s in plant.items("/v1/series", limit=2, **query)]

    assert keys(order="attention") == [
        "zone/öl",
        "line-2/a",
        "line-2/Z",
        "Line-3/Öfen (a.b)",
        "line-10/a",
    ]
    assert [u["path"] for u in plant.items("/v1/units", limit=1)] == [
        "line-2",
        "Line-3",
        "line-10",
        "zone",
    ]
    for order in ("key", "attention"):
        assert keys(search="öfen LINE", order=order) == ["Line-3/Öfen (a.b)"]
        assert keys(search="ö.", order=order) == keys(search="ö(", order=order) == []
    assert len(plant.items("/v1/alerts", search="ÖL")) == 1


def test_a_silence_or_a_webhook_says_how_many_series_it_covers(simple_plant, receiver):
    plant = simple_plant
    plant.feed("site/kiln/heat", [1])
    for target, count in (
        ({"unit": "site"}, 1),
        ({"unit": "sight"}, 0),
        ({"series": "site/kiln"}, 0),
    ):
        assert plant.call("POST", "/v1/silences", target | {"duration": 9})["series_count"] == count
    assert [plant.listen(receiver, unit)["series_count"] for unit in ("site", "sit")] == [1, 0]


def test_a_chart_breaks_at_a_gap_and_can_show_the_last_eight_hours(simple_plant):
    simple_plant.post(rows("a", noise(3000)))
    simple_plant.feed("a", noise(3000), 3000 + 49 * 1440)
    chart = simple_plant.get("/v1/chart", series="a", width=100)
    [at] = chart["gaps"]
    assert chart["time"][at + 1] - chart["time"][at] > 49 * 86400
    assert simple_plant.get("/v1/chart", series="a", seconds=8 * 3600)["count"] == 481
