"""A program written against a released version keeps working."""

import asyncio
import dataclasses
import pickle
import subprocess
import sys
from unittest import mock

import pytest

from algedonic_compat.aliases import add_old_constructor_keywords, add_old_members
from tests.paths import ROOT
from tests.rig import released_names


def test_every_released_name_still_works():
    lines = released_names.STORED_LIST.read_text().splitlines()
    assert len(lines) > 3000
    lost = []
    for line in lines:
        try:
            released_names.check(line)
        except (ImportError, AttributeError, TypeError) as error:
            lost.append(f"{line}: {error}")
    assert not lost, "Add these to algedonic_compat/names.txt:\n" + "\n".join(lost)


@pytest.mark.parametrize(
    "line",
    [
        "store.never_released:",
        "store.graves:NeverReleased",
        "store.graves:Graves.never_released",
        "store.database:new_id(other_name)",
        "store.database:new_id()",
    ],
)
def test_the_check_reports_a_name_that_does_not_work(line):
    with pytest.raises((ImportError, AttributeError, TypeError)):
        released_names.check(line)


@pytest.mark.parametrize(
    "statement",
    [
        "import store.graves; old = store.graves.Graves",
        "from store import graves; old = graves.Graves",
        "from store.graves import Graves as old",
        "from store.graves import *; old = Graves",
    ],
)
def test_each_form_of_import_gives_the_class_itself_in_a_new_process(statement):
    program = f"{statement}\nfrom store.timeseries.tombstones import Tombstones as new\n"
    command = [sys.executable, "-W", "error", "-c", program + "print(old is new)"]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "True\n"


def test_a_module_that_became_a_package_has_its_old_names_and_its_submodules():
    from store.queue import Queue, streams

    assert Queue is streams.Queue


def test_a_pickle_that_names_an_old_path_loads():
    from store.timeseries.tombstones import Tombstones

    assert pickle.loads(b"cstore.graves\nGraves\n.") is Tombstones


def test_setting_a_constant_by_its_old_name_reaches_the_code():
    from store import database as old
    from store.db import database as new

    before = new.LOCK_TIMEOUT_SECONDS
    with mock.patch.object(old, "PATIENCE", before + 1):
        assert before + 1 == new.LOCK_TIMEOUT_SECONDS
    assert before == new.LOCK_TIMEOUT_SECONDS


def test_a_route_function_called_by_its_old_path_returns_a_dict(simple_plant):
    from app.routes import service

    assert asyncio.run(service.is_alive()) == simple_plant.get("/healthz")


def test_old_members_and_keywords_reach_the_new_ones():
    @dataclasses.dataclass
    class Counter:
        total: int

        def add(self, amount):
            self.total += amount

        def scale(self, factor):
            self.total *= factor

    add_old_members(
        Counter,
        {"sum": "total", "bump": "add"},
        {"bump": {"n": "amount"}, "scale": {"k": "factor"}},
    )
    add_old_constructor_keywords(Counter)
    counter = Counter(sum=1)
    counter.bump(n=2)
    counter.scale(k=10)
    counter.scale(factor=2)
    counter.sum += 1
    assert counter == Counter(total=61)
    assert dataclasses.replace(counter, sum=5).total == 5
