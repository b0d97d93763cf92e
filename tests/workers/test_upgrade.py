"""After an upgrade, or when a filter has to learn again, no alert is lost or repeated."""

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

MID_STEP_DATABASES = sorted((DATA / "mid_step").iterdir())


def finish(plant, receiver):
    """Send the rest. Each step must give one alert, notified at most once, and then resolved."""
    before = {alert["id"]: alert["series"] for alert in plant.items("/v1/alerts")}
    plant.listen(receiver)
    for first in range(mid_step.CUT, mid_step.END, 50):
        plant.post(mid_step.observations(first, first + 50))
        plant.settle()
    alerts = plant.items("/v1/alerts")
    assert before and before.keys() <= {alert["id"] for alert in alerts}
    steps = [(a["series"], str(a["resolution"])) for a in alerts if a["resolution"] != "recovery"]
    assert sorted(steps) == [(key, "returned") for key in sorted(mid_step.ONSETS)]
    notified = sorted(
        alert["series"] for alert in receiver.alerts_received() if alert["id"] not in before
    )
    assert notified == sorted(mid_step.ONSETS.keys() - before.values()) != []
    assert all(alert["incident"] for alert in alerts) and not plant.items("/v1/set-aside")


def begin(plant):
    for first, end in ((0, 515), (515, mid_step.CUT)):
        plant.post(mid_step.observations(first, end))
        plant.settle()


@pytest.mark.parametrize("database", MID_STEP_DATABASES, ids=lambda path: path.name)
def test_a_backup_from_an_earlier_release_is_continued_in_mid_step(
    database, plant, receiver, tmp_path
):
    (tmp_path / "old.db").write_bytes(gzip.decompress(database.read_bytes()))
    backup.restore(plant.services.database, tmp_path / "old.db")
    finish(plant, receiver)


@pytest.mark.parametrize("errors", [4.0, 14.0])
@pytest.mark.parametrize("is_readable", [True, False])
def test_a_filter_with_other_constants_is_continued_in_mid_step(
    simple_plant, receiver, monkeypatch, errors, is_readable
):
    with monkeypatch.context() as patch:
        patch.setattr(constants, "MAX_ERRORS_NEEDED", errors)
        patch.setattr(constants, "ERRORS_PER_RATE_DOUBLING", 9.0)
        patch.setattr(bank, "FORMAT", bank.FORMAT + (not is_readable))
        begin(simple_plant)
    simple_plant.crash()
    finish(simple_plant, receiver)


def test_learning_again_reads_a_bounded_history_and_is_done_once(simple_plant, monkeypatch, caplog):
    plant = simple_plant
    monkeypatch.setattr(restoring, "MAX_RELEARNED", 3000)
    for first in range(0, 140_000, 70_000):
        plant.post(rows("a", 100 + noise(70_000, first), first - 140_000))
        plant.settle()
    with plant.services.database.write() as connection:
        connection.execute(tables.checkpoints.update().values(state=b"rubbish"))
    plant.crash()
    warm_up()  # otherwise loading the kernels would be counted
    tracemalloc.start()
    plant.feed("a", stepping(20, 10))
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    plant.crash()
    plant.feed("a", [108], 20)
    assert peak < 140_000 * 43 / 2 and len(plant.items("/v1/alerts")) == 1
    assert caplog.text.count("learns again") == 1


def test_adding_a_missing_value_marker_keeps_the_filter_and_resolves_its_alert(simple_plant):
    plant = simple_plant
    plant.feed("a", np.r_[100 + noise(300), np.full(20, -127)])
    plant.call("PATCH", "/v1/series/a", {"missing": [-127]})
    plant.feed("a", stepping(14, 6), 320)
    found = [(round(a["after"]), a["status"]) for a in plant.items("/v1/alerts")]
    assert found == [(108, "open"), (-127, "resolved")]
    assert min(plant.get("/v1/chart", series="a")["value"]) > 90
    assert plant.get("/v1/forecasts/auto", series="a")["forecast"][0]["mean"] > 90
