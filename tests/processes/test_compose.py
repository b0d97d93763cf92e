"""docker-compose.yml. Its commands run as plain processes here, so Docker is not needed."""

import subprocess
import sys
from contextlib import ExitStack

import yaml

from tests.paths import ROOT
from tests.rig.plant import rows, stepping
from tests.rig.servers import Process, Web, free_port, until
from tests.rig.service import COMMAND, environment, run

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_file_follows_the_compose_specification():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    assert subprocess.run([*check, ROOT / "docker-compose.yml"]).returncode == 0


def test_services_have_health_checks_secrets_have_no_default_and_the_user_is_not_root():
    assert all("healthcheck" in service for service in SERVICES.values())
    assert all(SERVICES[name]["volumes"] for name in ("postgres", "redis"))
    text = (ROOT / "docker-compose.yml").read_text()
    assert text.count("PASSWORD:?") == text.count("_PASSWORD:") - 1 > 0
    assert SERVICES["api"]["env_file"] == SERVICES["worker"]["env_file"] == ".env"
    assert "\nUSER algedonic\n" in (ROOT / "Dockerfile").read_text()


def test_the_commands_and_health_checks_work_together(tmp_path, postgres, needs):
    port, queue_port = free_port(), free_port()
    settings = {
        "database_url": postgres.new_database(),
        "redis_url": f"redis://:word@127.0.0.1:{queue_port}",
    }
    env, key = environment(**settings), run("keys", "create", **settings).stdout.strip()
    redis = ["word" if "PASSWORD" in word else word for word in SERVICES["redis"]["command"][1:]]
    api = [word.replace("0.0.0.0", "127.0.0.1") for word in SERVICES["api"]["command"]]
    with ExitStack() as stack:
        stack.enter_context(
            Process(
                [needs("redis-server"), *redis, "--port", queue_port, "--bind", "127.0.0.1"],
                tmp_path / "redis.log",
                cwd=tmp_path,
            )
        )
        web = Web([*COMMAND, *api, "--port", port], tmp_path / "api.log", port, env=env)
        web.ready_path, web.http.auth = "/readyz", ("", key)
        stack.enter_context(web)
        assert run(*SERVICES["worker"]["healthcheck"]["test"][2:], **settings).returncode == 1
        stack.enter_context(
            Process([*COMMAND, *SERVICES["worker"]["command"]], tmp_path / "worker.log", env=env)
        )
        web.http.post("/v1/observations", json=rows("a", stepping()))
        assert until(lambda: web.http.get("/v1/alerts").json()["items"])
        assert web.http.get("/v1/status").json()["warnings"] == []
        assert run(*SERVICES["worker"]["healthcheck"]["test"][2:], **settings).returncode == 0
        probe = SERVICES["api"]["healthcheck"]["test"][-1].replace("8000", str(port))
        assert subprocess.run([sys.executable, "-c", probe]).returncode == 0
