"""The forecast routes, and the life cycle of an equation search job."""

import numpy as np
import pytest

from models.forecast.options import SearchOptions
from store.clock import SECOND
from store.queue import search_jobs
from tests.rig.plant import noise, rows
from tests.rig.servers import until
from workers.runtime import forecasting
from workers.runtime.search_jobs import MAX_TRIES, SearchJobRunner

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
    answer = plant.get("/v1/forecasts/regression", series="y", max_degree=2)
    assert answer["model"]["candidates"][-1]["degree"] == 2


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


def test_a_forecast_that_times_out_is_stopped_and_the_pool_still_works(make_plant):
    plant = make_plant(forecast_timeout=0.5, forecast_processes=1)
    heavy = {"values": np.resize(noise(50), 2000).tolist(), "particles": 100_000}
    assert (
        "did not finish" in plant.http.post("/v1/forecasts/particle", json=heavy).json()["detail"]
    )
    plant.app.state.context.process_pool._timeout = 100
    assert (
        len(plant.call("POST", "/v1/forecasts/regression", {"values": [1, 2, 4, 5]})["forecast"])
        == 10
    )


def test_a_search_outlives_its_worker_and_can_be_cancelled(plant):
    first = plant.http.post("/v1/equation-searches", json=SEARCH)
    assert (first.status_code, first.json()["status"]) == (202, "queued")
    path, frozen, fresh = (
        first.headers["location"],
        SearchJobRunner(plant.services),
        SearchJobRunner(plant.services),
    )
    frozen.poll()
    plant.now += 11 * SECOND
    until(lambda: fresh.poll() or plant.get(path)["status"] == "done")
    frozen.poll()
    done = plant.get(path)
    assert (
        done["progress"] == 1
        and len(done["result"]["forecast"]) == 10
        and done["result"]["model"]["equations"]
    )

    path = plant.http.post(
        "/v1/equation-searches", json=SEARCH | {"generations": 200, "population": 500}
    ).headers["location"]
    until(lambda: fresh.poll() or plant.get(path)["progress"] > 0)
    plant.call("POST", f"{path}/cancel")
    fresh.poll()
    assert plant.get(path)["status"] == "cancelled" and fresh._running is None


def test_a_search_is_requeued_on_shutdown_and_fails_after_too_many_interruptions(plant):
    path = plant.http.post("/v1/equation-searches", json=SEARCH).headers["location"]
    runner = SearchJobRunner(plant.services)
    runner.poll()
    assert plant.get(path)["status"] == "running"
    runner.stop()
    assert plant.get(path)["status"] == "queued"

    for tries in range(1, MAX_TRIES + 1):  # each claim's lease expires at once
        with plant.services.database.write() as connection:
            claim = search_jobs.claim(connection, path.rpartition("/")[2], plant.now, plant.now)
        assert claim.tries == tries
    runner.poll()
    job = plant.get(path)
    assert (job["status"], job["result"]) == ("failed", None) and job["finished_at"]
    assert job["error"] == "the search was interrupted 5 times"


def test_a_job_stored_by_the_first_release_still_runs():
    order = {"y": SEARCH["values"], "horizon": 2, "level": 0.9, "times": None, "timezone": "UTC"}
    options = {"order": 2, "particles": 100, "population": 6, "generations": 1, "seed": 0}
    answer = forecasting.search(
        forecasting.ForecastInput(**order, notes=[]), SearchOptions(**options), lambda _: None
    )
    assert len(answer["forecast"]) == 2 and answer["model"]["components"]


def test_a_stored_series_gets_weeks_of_history_and_its_own_zone(simple_plant):
    plant, minutes = simple_plant, np.arange(0, 26 * 1440, 10)
    times = np.datetime64("2023-02-28T00:00") + minutes  # Berlin's clocks change just after this
    hour = (minutes + 60) % 1440 // 60
    y = 20 + 60 * ((hour >= 6) & (hour < 18)) + noise(len(minutes))
    plant.post(
        [{"series": "y", "time": f"{t}Z", "value": v} for t, v in zip(times, y, strict=True)]
    )
    plant.settle()
    plant.call("PATCH", "/v1/series/y", {"timezone": "Europe/Berlin"})
    answer = plant.get("/v1/forecasts/dlm", series="y", horizon=60, until=50)
    assert answer["reaches"]["time"] == "2023-03-26T04:00:00Z" and not answer["warnings"]
    answer = plant.get("/v1/forecasts/dlm", series="y", horizon=60, until=50, timezone="UTC")
    assert answer["reaches"]["time"] == "2023-03-26T05:00:00Z"
    assert "newest 900" in plant.get("/v1/forecasts/dlm", series="y", history=900)["warnings"][0]


def test_limits_reach_the_forecast_and_bad_ones_are_refused(simple_plant):
    asked = {"values": (50 - np.arange(30) + noise(30) / 100).tolist(), "horizon": 20}
    answer = simple_plant.call("POST", "/v1/forecasts/auto", asked | {"floor": 5, "until": 10.5})
    assert answer["forecast"][-1]["lower"] == 5
    assert answer["reaches"] == {
        **dict.fromkeys(("step", "earliest", "latest"), 11),
        **dict.fromkeys(("time", "earliest_time", "latest_time")),
        "value": 10.5,
        "probability": 1,
    }
    refused = simple_plant.http.post("/v1/forecasts/auto", json=asked | {"floor": 5, "ceiling": 4})
    assert refused.status_code == 422 and "above the ceiling" in refused.json()["detail"]


def test_the_multi_state_filter_joins_stored_series_as_it_does_posted_ones(simple_plant):
    plant, a = simple_plant, noise(40) + 30 * (np.arange(40) >= 30)
    b = a + 2 + noise(41)[1:] / 2
    plant.post(rows("a", a) + rows("b", b))
    plant.settle()
    path = "/v1/forecasts/multi-state"
    stored = plant.call("POST", path, {"series": ["a", "b"]})
    posted = plant.call("POST", path, {"values": {"a": a.tolist(), "b": b.tolist()}})
    assert stored["model"] == posted["model"]
    assert ("step", "2024-01-01T00:30:00Z") in [(c["state"], c["time"]) for c in stored["changes"]]
    assert plant.http.post(path, json={"values": {"a": [1, 2, 3], "b": [1]}}).status_code == 422
