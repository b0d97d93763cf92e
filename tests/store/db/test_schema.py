"""Migrations, backups, and the databases that earlier releases wrote."""

import base64
import gzip
import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa
from alembic import command

from store.db import backup, schema
from store.db.database import Database
from store.errors import Refused
from store.queue.partitioning import ShardPart
from tests.rig import stored
from tests.rig.plant import noise, stepping
from tests.rig.servers import until
from workers.runtime.search_jobs import SearchJobRunner


def test_the_migrations_build_exactly_the_tables(database_url):
    with closing(Database(database_url)) as database:
        schema.migrate(database)
        with database.write() as connection:
            command.check(schema.alembic_config(connection))
            assert schema.version(connection) == schema.known_versions()[-1]


def test_a_newer_releases_database_is_refused(simple_plant):
    with simple_plant.services.database.write() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(Refused, match="newer release"):
        schema.migrate(simple_plant.services.database)


@pytest.mark.parametrize("release", sorted(stored.FOLDER.iterdir()), ids=lambda path: path.name)
def test_data_stored_by_each_release_is_read_in_full_and_can_be_added_to(
    release, plant, tmp_path, caplog
):
    facts = json.loads(gzip.decompress((release / "facts.json.gz").read_bytes()))
    (tmp_path / "old.db").write_bytes(gzip.decompress((release / "algedonic.db.gz").read_bytes()))
    backup.restore(plant.services.database, tmp_path / "old.db")
    plant.http.headers.update(facts["headers"])
    for path, items in facts["answers"].items():
        assert stored.includes(plant.http.get(path).json()["items"], items), path
    plant.services.queue.push(
        [ShardPart(shard, 10, base64.b64decode(data)) for shard, data in facts["queued"]]
    )
    plant.settle()
    for key, levels in ((stored.TUNED, (108, 120)), (stored.CLASSIC, (100, 130))):
        newest = plant.items("/v1/alerts", series=key)[0]
        assert (newest["before"], newest["after"]) == pytest.approx(levels, abs=2.5)
    assert (
        plant.get("/v1/joints")["items"][0]["last_time"]
        == plant.get(f"/v1/series/{stored.TUNED}")["last_time"]
    )
    sent = np.array([o["value"] for o in plant.items("/v1/observations", series=stored.CLASSIC)])
    plant.call("PATCH", "/v1/series/anew", {"preset": "hiradate", "variance": 1})
    plant.feed("anew", sent)
    old, new = (plant.items("/v1/observations", series=k)[-10:] for k in (stored.CLASSIC, "anew"))
    for name in ("level", "slope", "band"):  # so every field of the checkpoint was read
        assert [o[name] for o in old] == pytest.approx([o[name] for o in new], rel=1e-5)
    jobs = SearchJobRunner(plant.services)
    until(lambda: jobs.poll() or plant.items("/v1/equation-searches")[0]["status"] == "done")
    assert not caplog.records


def test_an_incident_that_paged_before_the_upgrade_does_not_page_again(plant, tmp_path):
    path = tmp_path / "old.db"
    path.write_bytes(gzip.decompress((stored.FOLDER / "0.3.0" / "algedonic.db.gz").read_bytes()))
    with closing(sqlite3.connect(path)) as old, old:
        old.execute("INSERT INTO reviews (incident, at) SELECT id, 0 FROM incidents")
    backup.restore(plant.services.database, path)
    plant.http.headers.update(plant.key("admin"))
    plant.settle()
    [alert] = plant.items("/v1/alerts", status="open", series=stored.TUNED)
    timeline = plant.get(f"/v1/incidents/{alert['incident']}")["timeline"]
    assert [entry["event"] for entry in timeline] == ["opened"]
    assert alert["paged_at"] == alert["detected_at"]


def test_a_backup_restores_into_the_other_kind_of_database(make_plant, plant, postgres, tmp_path):
    plant.feed("a", stepping())
    plant.feed("gone", noise(5))
    plant.call("DELETE", "/v1/series/gone")
    backup.back_up(plant.services.database, tmp_path / "backup.db")
    copy = make_plant(
        postgres.new_database()
        if plant.services.database.is_sqlite
        else f"sqlite:///{tmp_path}/copy.db"
    )
    backup.restore(copy.services.database, tmp_path / "backup.db")
    for path in ("/v1/series", "/v1/alerts", "/v1/observations?series=a"):
        assert copy.http.get(path).json() == plant.http.get(path).json()
    copy.feed("gone", [1], first=50)
    assert copy.get("/v1/series/gone")["count"] == 1
    with pytest.raises(Refused, match="empty one"):
        backup.restore(copy.services.database, tmp_path / "backup.db")
