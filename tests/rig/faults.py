"""A seeded fault trial: real processes under load, broken in turn, and then audited."""

import signal
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress

import httpx
import numpy as np

from models.filter.bank import detect
from store.clock import rfc3339
from tests.rig.receiver import Receiver
from tests.rig.servers import Postgres, Redis, until
from tests.rig.service import Service, worker

FAULTS = (
    "kill_api", "kill_worker", "kill_redis", "kill_postgres", "freeze_worker",
    "fill_queue", "refuse_writes", "hang_receiver", "fail_receiver",
)  # fmt: skip
SERIES, ROWS, START, LEASE, MOST_ROUNDS = 48, 10, 1_600_000_000, 2, 20_000
REFUSE = """CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE EXCEPTION 'no space left' USING ERRCODE = '53100'; END $$;
            CREATE TRIGGER refuse BEFORE INSERT ON journal EXECUTE FUNCTION refuse()"""


class Load(threading.Thread):
    """One sender that repeats each request until it has a 202, as a plant's gateway would."""

    def __init__(self, url, seed):
        super().__init__(daemon=True)
        self.url, self.rng = url, np.random.default_rng(seed)
        self.sent, self.answers, self.is_ending = [], Counter(), False

    def run(self):
        level = np.zeros(SERIES)
        with httpx.Client(timeout=30, trust_env=False) as http:
            while not self.is_ending and len(self.sent) < MOST_ROUNDS:
                level += 8 * (self.rng.random(SERIES) < 0.02) * self.rng.choice([-1, 1], SERIES)
                values, first = (
                    level + self.rng.normal(size=(ROWS, SERIES)),
                    START + ROWS * len(self.sent),
                )
                rows = [
                    {"series": f"plant/s{s}", "time": first + t, "value": value}
                    for (t, s), value in zip(
                        np.ndindex(values.shape), values.ravel().tolist(), strict=True
                    )
                ]
                until(lambda rows=rows: self._post(http, rows), 180, "a 202")
                self.sent.append(values)
                time.sleep(0.1)

    def _post(self, http, rows):
        response = http.post(f"{self.url}/v1/observations", json=rows)
        self.answers[response.status_code, "retry-after" in response.headers] += 1
        return response.status_code == 202


class Trial(ExitStack):
    def __init__(self, folder, seed, system_redis=False):
        super().__init__()
        self.folder, self.seed, self.system_redis = folder, seed, system_redis
        self.rng = np.random.default_rng(seed)

    def set_up(self):
        self.postgres = self.enter_context(Postgres())
        self.redis = self.enter_context(Redis(self.folder, self.system_redis))
        self.receiver, self.database = self.enter_context(Receiver()), self.postgres.new_database()
        settings = {"database_url": self.database, "redis_url": self.redis.url, "lease": LEASE}
        settings |= {"max_queued": 8 * SERIES * ROWS, "group_wait": 0.1, "webhook_timeout": 1}
        self.api = self.enter_context(Service(self.folder, verb="api", **settings))
        self.workers = [
            self.enter_context(worker(self.folder, f"worker{i}", **settings)) for i in (1, 2)
        ]
        self.api.http.patch("/v1/units/", json={"no_data": False}).raise_for_status()
        self.api.http.post("/v1/webhooks", json={"url": self.receiver.url}).raise_for_status()
        self.load = Load(self.api.url, self.seed)
        self.load.start()
        self.callback(setattr, self.load, "is_ending", True)

    def recover(self):
        """Wait until both workers hold shards and new observations are getting through."""
        until(
            lambda: [w["shards"] for w in self.api.status().get("workers", ())] == [8, 8],
            180,
            "two workers",
        )
        before = until(lambda: self.api.status().get("stored"))
        until(lambda: self.api.status().get("stored", 0) > before, what="progress")
        time.sleep(self.rng.uniform(0, 0.2))

    def _restart(self, process):
        process.kill()
        time.sleep(self.rng.uniform(0, 0.6))
        process.start()

    def kill_api(self):
        self._restart(self.api)

    def kill_worker(self):
        victim = self.workers[self.rng.integers(2)]
        self._restart(victim)
        name = f"-{victim.process.pid}-"
        until(lambda: any(name in w["id"] for w in self.api.status()["workers"]), 180)

    def kill_redis(self):
        self._restart(self.redis)

    def kill_postgres(self):
        self._restart(self.postgres)

    def freeze_worker(self):
        frozen = self.workers[self.rng.integers(2)].process
        frozen.send_signal(signal.SIGSTOP)
        until(
            lambda: [w["shards"] for w in self.api.status()["workers"]] == [16], what="a takeover"
        )
        frozen.send_signal(signal.SIGCONT)

    def _until_refused(self):
        refused = self.load.answers[503, True]
        until(lambda: self.load.answers[503, True] > refused, what="a full queue")

    def fill_queue(self):
        for each in self.workers:
            each.process.send_signal(signal.SIGSTOP)
        self._until_refused()
        for each in self.workers:
            each.process.send_signal(signal.SIGCONT)

    def refuse_writes(self):
        with self.postgres.connect(self.database) as connection:
            connection.execute(REFUSE)
            self._until_refused()
            connection.execute("DROP TRIGGER refuse ON journal")

    def hang_receiver(self):
        self.receiver.answering.clear()
        time.sleep(1.5)
        self.receiver.answering.set()

    def fail_receiver(self):
        self.receiver.status = 500
        time.sleep(1.0)
        self.receiver.status = 204

    def audit(self):
        self.load.is_ending = True
        self.load.join()
        self.api.settle()
        sent = np.vstack(self.load.sent)
        times, expected = (START + np.arange(len(sent))) * 1_000_000, set()
        for s in range(SERIES):
            stored = self.api.items("/v1/observations", series=f"plant/s{s}", limit=10_000)
            assert [(o["time"], o["value"]) for o in stored] == list(
                zip(map(rfc3339, times.tolist()), sent[:, s], strict=True)
            )
            for c in detect(times, sent[:, s]).changes:
                expected.add(
                    (f"plant/s{s}", c.kind, rfc3339(c.onset), rfc3339(c.detected), c.magnitude)
                )
        everything = self.api.items("/v1/alerts")
        alerts = [a for a in everything if a["kind"] != "relation"]
        found = [
            (a["series"], a["kind"], a["onset"], a["detected_at"], a["magnitude"]) for a in alerts
        ]
        assert expected and sorted(found) == sorted(expected)

        def is_drained():
            outbox = self.api.status()["outbox"]
            return outbox["waiting"] == outbox["pending"] == 0

        with suppress(AssertionError):  # what is missing shows below
            until(is_drained, 150)
        ids = defaultdict(set)
        for message in self.receiver.messages:
            for alert in message.json["data"]["alerts"]:
                ids[alert["id"], message.json["type"]].add(message.headers["webhook-id"])
        assert all(len(own) == 1 for own in ids.values())
        news = [a for a in everything if a["resolution"] != "recovery"]
        assert {a["id"] for a in self.receiver.told()} == {a["id"] for a in news}
        assert {a["id"] for a in self.receiver.told("alert.resolved")} == {
            a["id"] for a in news if a["resolution"]
        }
        assert set(self.load.answers) <= {(202, False), (503, True)}
        status = self.api.status()
        assert (status["stored"], status["set_aside"], status["late"]) == (sent.size, 0, 0)
        return {
            "observations": sent.size,
            "alerts": len(alerts),
            "messages": len(self.receiver.messages),
        }


def run(folder, count, seed, system_redis=False):
    with Trial(folder, seed, system_redis) as trial:
        trial.set_up()
        for number in range(count):
            trial.recover()
            getattr(trial, FAULTS[number % len(FAULTS)])()
        trial.recover()
        return trial.audit()
