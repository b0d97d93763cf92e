"""A database with every kind of stored data, which later releases must be able to restore.

Write it once for each release: `python -m tests.rig.stored VERSION`.
"""

import base64
import gzip
import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from store.queue.streams import STREAMS
from store.timeseries import journal
from tests.paths import DATA
from tests.rig.plant import MONDAY, Plant, noise, rows, stepping
from tests.rig.receiver import Receiver
from tests.rig.servers import Redis

FOLDER = DATA / "stored"
TUNED, CLASSIC = "plant/kiln/température", "plant/classic"


def includes(actual, recorded):
    """Whether a JSON value has all that was recorded. Later releases may add fields."""
    if isinstance(recorded, dict):
        return all(
            name in actual and includes(actual[name], value) for name, value in recorded.items()
        )
    if isinstance(recorded, list):
        return len(actual) == len(recorded) and all(map(includes, actual, recorded))
    return actual == recorded


def write(version, scratch, valkey, receiver):
    plant = Plant(database_url=f"sqlite:///{scratch}/stored.db", redis_url=valkey.url)
    plant.call("PATCH", f"/v1/series/{CLASSIC}", {"preset": "hiradate", "variance": 1})
    plant.call("PATCH", "/v1/units/plant", {"timezone": "Asia/Tokyo", "good": "down"})
    plant.call("POST", "/v1/joints", {"key": "plant/pair", "members": [CLASSIC, TUNED]})
    plant.call(
        "POST", "/v1/silences", {"unit": "other", "repeat": {"start": "22:00", "end": "06:00"}}
    )
    webhook = plant.listen(receiver, "plant")
    plant.feed(TUNED, stepping(600, 300))
    plant.feed(CLASSIC, 100 + noise(600, 1))
    with plant.services.database.write() as connection:
        for shard in range(16):
            journal.compact(connection, shard, plant.now)
    plant.post([{"series": TUNED, "time": MONDAY - 60, "value": 1.0}])
    for key, level in ((TUNED, 108), (CLASSIC, 100)):
        plant.feed(key, level + noise(20, 2), first=600)
    plant.call(
        "POST",
        "/v1/equation-searches",
        {"series": TUNED, "history": 60, "particles": 100, "population": 4},
    )
    plant.call("PATCH", f"/v1/webhooks/{webhook['id']}", {"enabled": False})
    paths = [
        "/v1/series",
        "/v1/alerts",
        "/v1/webhooks",
        "/v1/deliveries",
        "/v1/silences",
        "/v1/joints",
    ]
    paths += [f"/v1/observations?series={key}&latest=true&limit=30" for key in (TUNED, CLASSIC)]
    answers = {path: plant.get(path)["items"] for path in paths}
    plant.post(
        rows(TUNED, 120 + noise(10, 3), first=620) + rows(CLASSIC, 130 + noise(10, 4), first=620)
    )
    queued = [
        [shard, base64.b64encode(fields[b"entry"]).decode()]
        for shard, stream in enumerate(STREAMS)
        for _, fields in valkey.client.xrange(stream)
    ]
    headers = plant.key("admin")
    plant.close()
    with closing(sqlite3.connect(scratch / "stored.db")) as connection:
        connection.execute("VACUUM")
    folder = FOLDER / version
    folder.mkdir(parents=True)
    (folder / "algedonic.db.gz").write_bytes(
        gzip.compress((scratch / "stored.db").read_bytes(), mtime=0)
    )
    facts = {"headers": headers, "answers": answers, "queued": queued}
    (folder / "facts.json.gz").write_bytes(gzip.compress(json.dumps(facts).encode(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, Redis(name) as server, Receiver() as listening:
        write(sys.argv[1], Path(name), server, listening)
