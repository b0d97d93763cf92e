"""Data folders that a release's own `algedonic serve` left, after a clean stop and after a crash.

Every later release must carry on from them. To write the two for a new release, once:

    git worktree add /tmp/release COMMIT
    python -m tests.rig.released_folders /tmp/release

The release is driven over HTTP only, so its Python names do not matter.
"""

import io
import json
import os
import signal
import sys
import tarfile
import tempfile
import time
import tomllib
from pathlib import Path

from store import clock
from tests.paths import DATA
from tests.rig import mid_step
from tests.rig.plant import related, rows
from tests.rig.receiver import Receiver
from tests.rig.servers import descendants, until
from tests.rig.service import Service

FOLDER = DATA / "released_folders"
STEP_KEYS = list(mid_step.ONSETS)[::3]
# Three related series. `b` has left the other two at the cut, and returns after it.
RELATED = {key: own[1000:].round(2) for key, own in related("group").items() if "lone" not in key}
RELATED_CUT = 1180
LAST_ROWS = 5  # of each stepping series; after a crash they are in the queue only
RECORDED_PATHS = ("/v1/series", "/v1/alerts", "/v1/webhooks", "/v1/silences", "/v1/joints")


def related_observations(first, end=None):
    return [row for key, own in RELATED.items() for row in rows(key, own[first:end], first)]


def _wait_until_idle(service, receiver):
    """Joints, relations and deliveries follow the queue by a few seconds."""

    def snapshot():
        return [service.items(path) for path in RECORDED_PATHS], len(receiver.messages)

    def is_idle():
        before = snapshot()
        time.sleep(8)
        return snapshot() == before

    service.settle(600)
    until(is_idle, 600)


def _freeze_workers(service):
    for pid in descendants(service.process.pid):
        if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes():
            os.kill(pid, signal.SIGSTOP)


def _run_release(checkout, scratch, crashes):
    """Leave a data folder in `scratch`, and return what the release said about it."""
    command = ["env", f"PYTHONPATH={checkout}", sys.executable, "-m", "app"]
    with Receiver() as receiver, Service(scratch, command=command, group_wait=0.1) as service:
        for path, body in {
            "/v1/webhooks": {"url": receiver.url},
            "/v1/joints": {"key": "joint", "members": ["group/a", "group/c"]},
            "/v1/silences": {"unit": "other", "repeat": {"start": "22:00", "end": "06:00"}},
        }.items():
            service.http.post(path, json=body).raise_for_status()
        service.http.patch("/v1/units/", json={"no_data": False}).raise_for_status()
        last_rows = mid_step.CUT - LAST_ROWS
        service.post(mid_step.observations(0, 515, STEP_KEYS))  # enough for a checkpoint
        service.settle(600)
        service.post(mid_step.observations(515, last_rows, STEP_KEYS))
        service.post(related_observations(0, RELATED_CUT))
        _wait_until_idle(service, receiver)
        if crashes:
            _freeze_workers(service)
        service.post(mid_step.observations(last_rows, mid_step.CUT, STEP_KEYS))
        if not crashes:
            _wait_until_idle(service, receiver)
        facts = {
            "answers": {path: service.items(path) for path in RECORDED_PATHS},
            "notified": [alert["id"] for alert in receiver.alerts_received()],
            "queued": service.status()["queued"],
        }
        assert facts["queued"] == crashes * LAST_ROWS * len(STEP_KEYS)
        if crashes:
            service.kill()
        else:
            assert service.stop() == 0
    return facts | {"stopped_at": clock.now()}


def write(checkout, crashes):
    version = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["version"]
    with tempfile.TemporaryDirectory() as scratch:
        facts = _run_release(checkout, scratch, crashes)
        data = Path(scratch, "data")
        files = {
            str(path.relative_to(data)): path.read_bytes()
            for pattern in ("algedonic.db", "algedonic.db-wal", "queue/appendonlydir/*")
            for path in sorted(data.glob(pattern))
        }
    files["facts.json"] = json.dumps(facts).encode()
    FOLDER.mkdir(exist_ok=True)
    with tarfile.open(FOLDER / f"{version}-{'crash' if crashes else 'stop'}.tar.xz", "x:xz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


def extract(archive, folder):
    """Unpack a data folder, and return what its release said about it."""
    with tarfile.open(archive) as tar:
        for member in tar:
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
    return json.loads((folder / "facts.json").read_bytes())


if __name__ == "__main__":
    for crashes in (False, True):
        write(Path(sys.argv[1]).resolve(), crashes)
