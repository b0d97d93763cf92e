import pytest

from store.clock import SECOND
from tests.rig.plant import NOW, rows, stepping


def report(plant, times, every=60, key="a", skew=0):
    for _ in range(times):
        plant.now += every * SECOND
        plant.post({"series": key, "time": plant.now // SECOND + skew, "value": 1})
        plant.filter()


def silent(plant):
    return [(a["series"], a["status"]) for a in plant.items("/v1/alerts", kind="no_data")]


def test_a_live_series_that_stops_raises_one_alert_which_data_ends(plant, receiver):
    plant.listen(receiver)
    report(plant, 6, skew=-7200)
    plant.wait(240)
    assert not silent(plant)
    plant.wait(120)
    plant.crash()
    plant.wait(0)
    plant.wait(9999)
    assert silent(plant) == [("a", "open")]
    report(plant, 1)
    plant.settle()
    assert silent(plant) == [("a", "resolved")]
    assert (
        "every minute" in receiver.told()[0]["summary"]
        and len(receiver.told("alert.resolved")) == 1
    )


def test_a_backfill_never_sets_it_off(simple_plant):
    for first in range(0, 600, 60):
        simple_plant.post(rows("announced", [1] * 60, first), notify=False)
        simple_plant.post(rows("unannounced", [1] * 60, first))
        simple_plant.wait(1)
    simple_plant.wait(86400)
    assert not silent(simple_plant)


def test_our_own_downtime_does_not_set_it_off(simple_plant):
    report(simple_plant, 6)
    simple_plant.now += 3600 * SECOND
    simple_plant.listening_since(simple_plant.now)
    simple_plant.wait(100)
    assert not silent(simple_plant)
    simple_plant.wait(100)
    assert silent(simple_plant)


def test_our_own_backlog_does_not_set_it_off(simple_plant):
    report(simple_plant, 6)
    for _ in range(20):
        simple_plant.now += 60 * SECOND
        simple_plant.post({"series": "a", "value": 1})
        simple_plant.filtering.watch()
    simple_plant.settle()
    assert not silent(simple_plant)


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
    assert not silent(plant)
    plant.wait(2.5 * 3600)
    assert silent(plant)


def test_it_can_be_turned_off_or_given_a_limit_and_resolves_no_other_alert(simple_plant):
    plant = simple_plant
    plant.call("PATCH", "/v1/series/off", {"no_data": False})
    plant.call("PATCH", "/v1/series/fixed", {"no_data_after": 1000})
    report(plant, 6, key="off")
    plant.feed("fixed", stepping())
    plant.wait(999)
    assert not silent(plant)
    plant.wait(2)
    assert (
        silent(plant) == [("fixed", "open")] and len(plant.items("/v1/alerts", status="open")) == 2
    )


@pytest.mark.parametrize("days_ago", [range(1, 31), [3], [10, 10.01, 10.02]])
def test_sparse_history_teaches_no_working_hours(simple_plant, days_ago):
    history = [
        {"series": "a", "time": NOW - 86400 * days - 9 * 3600, "value": 1} for days in days_ago
    ]
    simple_plant.post(history, notify=False)
    report(simple_plant, 8, every=300)
    simple_plant.wait(1600)
    assert silent(simple_plant)
