"""Third-party clients (InfluxDB's, Prometheus, Schemathesis) against a running service."""

import json
import subprocess
import sys
from pathlib import Path

import influxdb
import pytest
import redis
from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS

from store.queue import metric_types
from store.queue.embedded import redis_url
from store.settings.config import Config
from tests.rig import servers
from tests.rig.plant import MONDAY, rows, stepping
from tests.rig.service import Service, run


def test_influxdb_client_writes_with_gzip_precision_and_a_token(tmp_path):
    admin, ingest = (
        run("keys", "create", *flags, "--data-dir", tmp_path / "data").stdout.strip()
        for flags in ([], ["--scope", "ingest", "--unit", "works"])
    )
    with (
        Service(tmp_path) as service,
        InfluxDBClient(service.url, ingest, org="o", enable_gzip=True) as client,
    ):
        service.http.auth = ("", admin)
        points = [
            Point("kiln 1")
            .tag("side", "a,b")
            .field("heat", v)
            .field("note", "x")
            .time(MONDAY + i, "s")
            for i, v in enumerate(stepping())
        ]
        client.write_api(SYNCHRONOUS).write("works", record=points, write_precision="s")
        [alert] = servers.until(lambda: service.items("/v1/alerts"))
        assert (alert["series"], alert["onset"]) == (
            "works/kiln 1/side=a%2Cb/heat",
            "2024-01-01T00:02:00Z",
        )


def test_the_client_of_influxdb_1_starts_up_as_home_assistant_does_and_writes(tmp_path):
    key = run("keys", "create", "--unit", "home", "--data-dir", tmp_path / "data").stdout.strip()
    with Service(tmp_path) as service:
        service.http.auth = ("", key)
        client = influxdb.InfluxDBClient("127.0.0.1", service.port, "any", key, "home", gzip=True)
        assert client.ping().startswith("1.") and client.write_points([])
        client.create_database("home")
        assert client.get_list_database() == [{"name": "home"}]
        point = {"measurement": "°C", "tags": {"entity_id": "loft"}, "time": MONDAY}
        client.write_points([point | {"fields": {"value": 21.5, "icon_str": "x"}}], "s")
        [series] = servers.until(lambda: [s for s in service.items("/v1/series") if s["count"]])
        assert (series["key"], series["last_value"]) == ("home/°C/entity_id=loft/value", 21.5)
        with pytest.raises(influxdb.exceptions.InfluxDBClientError, match=r"403.*outside"):
            client.write_points([point | {"fields": {"value": 1}}], "s", database="office")
        client.close()


def test_a_real_prometheus_scrapes_our_metrics_and_writes_them_back(tmp_path, needs):
    needs("prometheus")
    with Service(tmp_path) as service:
        scrape = {"job_name": "own", "static_configs": [{"targets": [f"127.0.0.1:{service.port}"]}]}
        write = {
            "url": f"{service.url}/api/v1/write",
            "queue_config": {"batch_send_deadline": "200ms"},
            "metadata_config": {"send_interval": "500ms"},
        }
        config = json.dumps(
            {
                "global": {"scrape_interval": "200ms"},
                "scrape_configs": [scrape],
                "remote_write": [write],
            }
        )

        def series(name):
            found = service.http.get(f"/v1/series/own/127.0.0.1:{service.port}/{name}").json()
            return found if found.get("count", 0) > 3 else None

        with servers.prometheus(tmp_path, config):
            assert servers.until(lambda: series("up"))["last_value"] == 1
            assert servers.until(lambda: series("algedonic_observations_stored_total"))["settings"][
                "counter"
            ]
            queue = redis.Redis.from_url(redis_url(Config(data_dir=tmp_path / "data")))
            names = ["\n\nalgedonic_workers", "\n\nalgedonic_observations_stored_total"]
            declared = servers.until(lambda: metric_types.load(queue, names))
            assert declared == dict(zip(names, (False, True), strict=True))
        assert "rejected_total{" not in service.http.get("/metrics").text


def test_schemathesis_finds_no_server_error_or_undeclared_response(tmp_path, postgres):
    # No worker runs, so no generated webhook address is ever contacted.
    with (
        servers.Redis(tmp_path) as queue,
        Service(
            tmp_path,
            verb="api",
            database_url=postgres.new_database(),
            redis_url=queue.url,
            forecast_timeout=20,
        ) as service,
    ):
        answer = service.post(rows("plant/kiln/temperature", stepping()), wait=True)
        assert "not yet processed" in answer["notes"][-1]
        checks = [
            "--checks",
            "not_a_server_error,response_schema_conformance",
            "--phases",
            "examples,fuzzing",
            "--max-examples",
            "15",
            "--seed",
            "1",
        ]
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{service.url}/openapi.json",
            *checks,
        ]
        result = subprocess.run(
            # The default of 10 s is shorter than the time that the service allows a forecast.
            [*command, "--suppress-health-check", "all", "--request-timeout", "120"],
            capture_output=True,
            text=True,
            cwd=tmp_path,
        )
    assert result.returncode == 0, result.stdout[-6000:] + service.log.read_text()[-3000:]
