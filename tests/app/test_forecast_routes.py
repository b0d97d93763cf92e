import numpy as np
import pytest

from store.clock import SECOND
from tests.rig.plant import noise, rows
from tests.rig.servers import until
from workers.jobs import Jobs

SEARCH = {
    "values": noise(60).cumsum().tolist(),
    "particles": 100,
    "population": 6,
    "generations": 1,
}


def test_a_stored_series_is_forecast_at_its_own_times_with_a_stored_regressor(simple_plant):
    plant, x = simple_plant, noise(42)
    plant.post([row for i, row in enumerate(rows("y", 3 + 2 * x[:40])) if i != 7] + rows("x", x))
    plant.settle()
    answer = plant.call(
        "POST", "/v1/forecasts/regression", {"series": "y", "regressors": ["x"], "horizon": 2}
    )
    assert [(row["step"], row["time"]) for row in answer["forecast"]] == [
        (1, "2024-01-01T00:40:00Z"),
        (2, "2024-01-01T00:41:00Z"),
    ]
    assert [row["mean"] for row in answer["forecast"]] == pytest.approx(3 + 2 * x[40:])
    assert "1 of 40 steps" in answer["warnings"][0]
    assert (
        plant.get("/v1/forecasts/regression", series="y", max_degree=2)["model"]["candidates"][-1][
            "degree"
        ]
        == 2
    )


def test_refusals_name_their_cause(simple_plant):
    for method, body, status, cause in (
        ("magic", {"values": [1]}, 404, "ar-mixture"),
        ("dlm", {"series": "nope"}, 404, "'nope'"),
        ("dlm", {}, 422, "either"),
        ("dlm", {"values": [1, 2]}, 422, "too short"),
        ("dlm", {"values": [1] * 20_001}, 422, "20000"),
        ("dlm", {"values": [1] * 9, "horizon": 1001}, 422, "horizon"),
        ("dlm", {"values": [1] * 9, "horizen": 1}, 422, "horizen"),
        ("bass", {"values": [0] * 9}, 422, "not all zero"),
    ):
        response = simple_plant.http.post(f"/v1/forecasts/{method}", json=body)
        assert response.status_code == status and cause in response.json()["detail"]


def test_a_forecast_past_its_deadline_is_stopped_and_the_pool_goes_on(make_plant):
    plant = make_plant(forecast_timeout=0.5, forecast_processes=1)
    heavy = {"values": np.resize(noise(50), 2000).tolist(), "particles": 100_000}
    assert (
        "did not finish" in plant.http.post("/v1/forecasts/particle", json=heavy).json()["detail"]
    )
    plant.app.state.context.pool._timeout = 100
    assert (
        len(plant.call("POST", "/v1/forecasts/regression", {"values": [1, 2, 4, 5]})["forecast"])
        == 10
    )


def test_a_search_outlives_its_worker_and_can_be_cancelled(plant):
    first = plant.http.post("/v1/equation-searches", json=SEARCH)
    assert (first.status_code, first.json()["status"]) == (202, "queued")
    path, frozen, fresh = first.headers["location"], Jobs(plant.services), Jobs(plant.services)
    frozen.attend()
    plant.now += 11 * SECOND
    until(lambda: fresh.attend() or plant.get(path)["status"] == "done")
    frozen.attend()
    done = plant.get(path)
    assert (
        done["progress"] == 1
        and len(done["result"]["forecast"]) == 10
        and done["result"]["model"]["equations"]
    )

    path = plant.http.post(
        "/v1/equation-searches", json=SEARCH | {"generations": 200, "population": 500}
    ).headers["location"]
    until(lambda: fresh.attend() or plant.get(path)["progress"] > 0)
    plant.call("POST", f"{path}/cancel")
    fresh.attend()
    assert plant.get(path)["status"] == "cancelled" and fresh._running is None
