import os
import shutil

import pytest
from hypothesis import settings

from tests.rig.plant import Plant
from tests.rig.receiver import Receiver
from tests.rig.servers import Postgres, Redis

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def needs():
    """Skip a test whose program is not installed; in CI, fail it."""

    def find(program):
        if not (path := shutil.which(program)):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
        return path

    return find


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def valkey(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("valkey")) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def make_plant(tmp_path, valkey):
    made = []

    def make(database_url=f"sqlite:///{tmp_path}/test.db", **config):
        made.append(Plant(database_url=database_url, **{"redis_url": valkey.url, **config}))
        return made[-1]

    valkey.client.flushall()
    yield make
    for each in made:
        each.close()


@pytest.fixture
def plant(make_plant, database_url):
    """On each database in turn."""
    return make_plant(database_url)


@pytest.fixture
def simple_plant(make_plant):
    """On SQLite alone, for what never reaches the database's differences."""
    return make_plant()


@pytest.fixture
def receiver():
    with Receiver() as listening:
        yield listening
