"""Alerts on series that stop sending."""

import pytest

from store.clock import SECOND
from store.paths import shard_of
from tests.rig.plant import NOW, rows, stepping
from workers.detection import no_data


def report(plant, times, every=60, key="a", skew=0):
    for _ in range(times):
        plant.now += every * SECOND
        plant.post({"series": key, "time": plant.now // SECOND + skew, "value": 1})
        plant.filter()


def no_data_alerts(plant):
    return [(a["series"], a["status"]) for a in plant.items("/v1/alerts", kind="no_data")]


def test_a_live_series_that_stops_raises_one_alert_which_new_data_resolves(plant, receiver):
    plant.listen(receiver)
    report(plant, 6, skew=-7200)
    plant.wait(240)
    assert not no_data_alerts(plant)
    plant.wait(120)
    plant.crash()
    plant.wait(0)
    plant.wait(9999)
    assert no_data_alerts(plant) == [("a", "open")]
    report(plant, 1)
    plant.settle()
    assert no_data_alerts(plant) == [("a", "resolved")]
    assert (
        "every minute" in receiver.alerts_received()[0]["summary"]
        and len(receiver.alerts_received("alert.resolved")) == 1
    )


def test_a_backfill_raises_no_alert(simple_plant):
    for first in range(0, 600, 60):
        simple_plant.post(rows("announced", [1] * 60, first), notify=False)
        simple_plant.post(rows("unannounced", [1] * 60, first))
        simple_plant.wait(1)
    simple_plant.wait(86400)
    assert not no_data_alerts(simple_plant)


def test_downtime_of_the_service_raises_no_alert(simple_plant):
    report(simple_plant, 6)
    simple_plant.now += 3600 * SECOND
    simple_plant.listening_since(simple_plant.now)
    simple_plant.wait(100)
    assert not no_data_alerts(simple_plant)
    simple_plant.wait(100)
    assert no_data_alerts(simple_plant)


def test_a_backlog_in_the_queue_raises_no_alert(simple_plant):
    report(simple_plant, 6)
    for _ in range(20):
        simple_plant.now += 60 * SECOND
        simple_plant.post({"series": "a", "value": 1})
        simple_plant.filtering.run_periodic_checks()
    simple_plant.settle()
    assert not no_data_alerts(simple_plant)


def test_nights_and_weekends_are_learned(simple_plant):
    plant = simple_plant
    shift = [
        t
        for t in range(NOW - 14 * 86400, NOW, 600)
        if 8 <= t // 3600 % 24 < 16 and (t - NOW) % 604_800 < 5 * 86400
    ]
    plant.post([{"series": "a", "time": t, "value": 1} for t in shift], notify=False)
    plant.wait(4 * 86400 + 14 * 3600)  # to Friday, 14:00
    report(plant, 11, every=600)
    plant.wait(64 * 3600)  # to Monday, 07:50
    assert not no_data_alerts(plant)
    plant.wait(2.5 * 3600)
    assert no_data_alerts(plant)


def test_the_alert_can_be_turned_off_or_given_a_limit_and_leaves_other_alerts_open(simple_plant):
    plant = simple_plant
    plant.call("PATCH", "/v1/series/off", {"no_data": False})
    plant.call("PATCH", "/v1/series/fixed", {"no_data_after": 1000})
    report(plant, 6, key="off")
    plant.feed("fixed", stepping())
    plant.wait(999)
    assert not no_data_alerts(plant)
    plant.wait(2)
    assert (
        no_data_alerts(plant) == [("fixed", "open")]
        and len(plant.items("/v1/alerts", status="open")) == 2
    )


@pytest.mark.parametrize("days_ago", [range(1, 31), [3], [10, 10.01, 10.02]])
def test_working_hours_are_not_learned_from_sparse_history(simple_plant, days_ago):
    history = [
        {"series": "a", "time": NOW - 86400 * days - 9 * 3600, "value": 1} for days in days_ago
    ]
    simple_plant.post(history, notify=False)
    report(simple_plant, 8, every=300)
    simple_plant.wait(1600)
    assert no_data_alerts(simple_plant)


@pytest.mark.parametrize("notify", [True, False])
def test_a_sender_that_flushes_its_buffer_and_stops_raises_an_alert(simple_plant, notify):
    plant = simple_plant
    report(plant, 30)
    last = plant.now // SECOND
    plant.wait(280)
    for i in range(1, 5):
        plant.post({"series": "a", "time": last + 60 * i, "value": 1}, notify=notify)
        plant.wait(0.05)
    plant.wait(400)
    assert no_data_alerts(plant) == [("a", "open")]


def test_repeated_deletions_in_the_same_shard_do_not_postpone_the_alert(simple_plant):
    plant = simple_plant
    other = next(key for key in map(str, range(999)) if shard_of(key) == shard_of("a"))
    report(plant, 8, 3600)
    for _ in range(6):
        plant.call("PATCH", f"/v1/series/{other}", {})
        plant.call("DELETE", f"/v1/series/{other}")
        plant.settle()
        plant.wait(3600)
    assert no_data_alerts(plant) == [("a", "open")]


def test_an_arrival_that_was_not_saved_before_a_crash_still_counts(simple_plant):
    plant = simple_plant
    plant.call("PATCH", "/v1/series/a", {"no_data_after": 100})
    report(plant, 6)
    other = next(key for key in map(str, range(999)) if shard_of(key) == shard_of("a"))
    report(plant, 1, 59, other)  # saves the arrival patterns; the next save is 10 s later
    report(plant, 1, 1)
    plant.crash()
    plant.wait(0)
    plant.wait(90)
    assert not no_data_alerts(plant)
    plant.wait(20)
    assert no_data_alerts(plant)


def test_a_scan_skips_series_that_cannot_be_overdue_yet(simple_plant, monkeypatch):
    plant, checks = simple_plant, []
    shift = [t for t in range(NOW - 2 * 86400, NOW, 3600) if 8 <= t // 3600 % 24 < 16]
    plant.post([{"series": "a", "time": t, "value": 1} for t in shift], notify=False)
    plant.call("PATCH", "/v1/series/fast", {"no_data_after": 5})
    plant.wait(15 * 3600)
    report(plant, 6, 540)
    plant.wait(5 * 3600)
    original = no_data._earliest_overdue
    monkeypatch.setattr(
        no_data, "_earliest_overdue", lambda *all: checks.append(1) or original(*all)
    )
    for _ in range(20):
        plant.wait(30)
    assert not checks and not no_data_alerts(plant)
    plant.wait(14 * 3600)
    assert checks and no_data_alerts(plant)
