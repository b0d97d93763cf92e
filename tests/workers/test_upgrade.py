"""A filter that cannot go on as it was must neither lose an alert nor repeat one."""

import gzip
import tracemalloc

import numpy as np
import pytest

from models.detector import bank, constants
from store.db import backup, tables
from tests.paths import DATA
from tests.rig import mid_step
from tests.rig.plant import noise, rows, stepping
from workers.detection import restoring
from workers.runtime.worker import warm_up

LEFT = sorted((DATA / "mid_step").iterdir())


def finish(plant, receiver):
    """Send the rest. Each series' step is one alert, told at most once, which its return ends."""
    before = {alert["id"]: alert["series"] for alert in plant.items("/v1/alerts")}
    plant.listen(receiver)
    for first in range(mid_step.CUT, mid_step.END, 50):
        plant.post(mid_step.observations(first, first + 50))
        plant.settle()
    alerts = plant.items("/v1/alerts")
    assert before and before.keys() <= {alert["id"] for alert in alerts}
    news = [(a["series"], str(a["resolution"])) for a in alerts if a["resolution"] != "recovery"]
    assert sorted(news) == [(key, "returned") for key in sorted(mid_step.ONSETS)]
    told = sorted(
        alert["series"] for alert in receiver.alerts_received() if alert["id"] not in before
    )
    assert told == sorted(mid_step.ONSETS.keys() - before.values()) != []
    assert all(alert["incident"] for alert in alerts) and not plant.items("/v1/set-aside")


def begin(plant):
    for first, end in ((0, 515), (515, mid_step.CUT)):
        plant.post(mid_step.observations(first, end))
        plant.settle()


@pytest.mark.parametrize("left", LEFT, ids=lambda path: path.name)
def test_an_earlier_release_is_taken_over_in_mid_step(left, plant, receiver, tmp_path):
    (tmp_path / "old.db").write_bytes(gzip.decompress(left.read_bytes()))
    backup.restore(plant.services.database, tmp_path / "old.db")
    finish(plant, receiver)


@pytest.mark.parametrize("errors", [4.0, 14.0])
@pytest.mark.parametrize("is_readable", [True, False])
def test_so_is_one_with_other_constants(simple_plant, receiver, monkeypatch, errors, is_readable):
    with monkeypatch.context() as patch:
        patch.setattr(constants, "MOST_ERRORS", errors)
        patch.setattr(constants, "ERRORS_PER_DOUBLING", 9.0)
        patch.setattr(bank, "FORMAT", bank.FORMAT + (not is_readable))
        begin(simple_plant)
    simple_plant.crash()
    finish(simple_plant, receiver)


def test_learning_again_reads_a_bounded_history_and_is_done_once(simple_plant, monkeypatch, caplog):
    plant = simple_plant
    monkeypatch.setattr(restoring, "MOST_RELEARNED", 3000)
    for first in range(0, 140_000, 70_000):
        plant.post(rows("a", 100 + noise(70_000, first), first - 140_000))
        plant.settle()
    with plant.services.database.write() as connection:
        connection.execute(tables.checkpoints.update().values(state=b"rubbish"))
    plant.crash()
    warm_up()  # or loading the kernels would be counted
    tracemalloc.start()
    plant.feed("a", stepping(20, 10))
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    plant.crash()
    plant.feed("a", [108], 20)
    assert peak < 140_000 * 43 / 2 and len(plant.items("/v1/alerts")) == 1
    assert caplog.text.count("learns again") == 1


def test_naming_a_mark_keeps_what_was_learned_and_ends_the_alert_that_it_caused(simple_plant):
    plant = simple_plant
    plant.feed("a", np.r_[100 + noise(300), np.full(20, -127)])
    plant.call("PATCH", "/v1/series/a", {"missing": [-127]})
    plant.feed("a", stepping(14, 6), 320)
    found = [(round(a["after"]), a["status"]) for a in plant.items("/v1/alerts")]
    assert found == [(108, "open"), (-127, "resolved")]
    assert min(plant.get("/v1/chart", series="a")["value"]) > 90
    assert plant.get("/v1/forecasts/auto", series="a")["forecast"][0]["mean"] > 90
