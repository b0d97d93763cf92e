"""The queue's log after a power cut, and commands that are given a wrong folder or setting."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.rig.plant import rows
from tests.rig.servers import descendants
from tests.rig.service import COMMAND, Service, environment, run


@pytest.fixture
def crashed(tmp_path):
    """A killed service with five requests still in its queue, and the log that holds them."""
    with Service(tmp_path) as service:
        for pid in descendants(service.process.pid):
            if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, signal.SIGSTOP)
        for i in range(5):
            service.post(rows(f"series-{i}", [1, 2]))
        service.kill()
        yield service, next((tmp_path / "data/queue").glob("*/*.incr.aof"))


def test_a_torn_tail_is_cut_and_a_copy_kept(crashed):
    service, log = crashed
    torn = log.read_bytes() + b"*1\r\n$5\r\nMULTI\r\n*3\r\n$4\r\nXADD\r\n$900\r\nalge" + bytes(4096)
    log.write_bytes(torn)
    service.start().settle()
    assert service.status()["stored"] == 10 and "torn write" in service.log.read_text()
    assert [copy.read_bytes() for copy in log.parents[1].glob("*.damaged-*")] == [torn]


def test_damage_in_the_middle_stops_the_start_and_the_suggested_command_repairs_it(crashed):
    service, log = crashed
    whole = log.read_bytes()
    at = whole.rindex(b"series-2")
    log.write_bytes(whole[: at - 10] + bytes(40) + whole[at + 30 :])
    refusal = run("serve", "--port", 0, "--data-dir", log.parents[2])
    assert refusal.returncode == 1 and "is damaged at byte" in refusal.stderr
    assert run(*refusal.stderr.split("`")[1].split()[1:]).returncode == 0
    service.start().settle()
    assert [s["key"][-1] for s in service.items("/v1/series")] == list("0134")
    service.post(rows("series-2", [1, 2]))
    service.settle()
    assert service.status()["stored"] == 10


@pytest.mark.parametrize("command", [["keys", "create"], ["keys", "list"], ["backup", "copy.db"]])
def test_a_command_in_the_wrong_folder_makes_no_installation(tmp_path, command):
    (tmp_path / "algedonic-data").mkdir()
    done = subprocess.run(
        [*COMMAND, *command], cwd=tmp_path, env=environment(), capture_output=True
    )
    assert done.returncode == 1 and b"no installation in" in done.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["algedonic-data"]


def test_a_folder_name_is_used_literally_and_a_url_needs_a_scheme(tmp_path):
    folder = tmp_path / "a%20b?c"
    assert run("migrate", "--data-dir", folder).returncode == 0
    assert list(tmp_path.rglob("*.db")) == [folder / "algedonic.db"]
    for name in ("public_url", "heartbeat_url"):
        refusal = run("migrate", "--data-dir", folder, **{name: "monitor.example:8000"})
        assert refusal.returncode == 1 and f"{name.upper()}: must begin with http" in refusal.stderr
