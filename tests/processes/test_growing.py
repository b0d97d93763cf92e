"""`serve` as the plant grows: it adds workers, and returns disk space that it no longer needs."""

import os
import signal

import numpy as np

from tests.rig.plant import noise, rows
from tests.rig.servers import until
from tests.rig.service import Service


def test_many_series_get_a_second_worker_and_either_may_die(tmp_path):
    def shard_counts():
        return [worker["shards"] for worker in service.status()["workers"]]

    def send(number):
        service.post([{"series": f"u{n}/a", "time": 1e9 + number, "value": n} for n in range(2600)])

    with Service(tmp_path, workers=2) as service:
        assert shard_counts() == [16]
        send(0)
        until(lambda: shard_counts() == [8, 8])
        first, second = (worker["id"] for worker in service.status()["workers"])
        os.kill(int(first.split("-")[-2]), signal.SIGKILL)
        send(1)
        until(lambda: first not in str(service.status()) and shard_counts() == [8, 8])
        service.settle()
        assert (service.status()["workers"][0]["id"], service.status()["stored"]) == (second, 5200)


def test_after_an_import_the_whole_folder_shrinks_to_under_14_bytes_an_observation(tmp_path):
    def size():
        return sum(path.stat().st_size for path in tmp_path.glob("data/**/*") if path.is_file())

    with Service(tmp_path) as service:
        values = [(850 + noise(30_000, seed)).round(2) for seed in range(10)]
        for number, own in enumerate(values):
            service.post(rows(f"u{number}/a", own), wait=True)
        until(lambda: size() < 14 * np.size(values), 30, "the logs to be compacted")
        stored = service.items("/v1/observations", series="u3/a", limit=10_000)
    assert [each["value"] for each in stored] == values[3].tolist()
