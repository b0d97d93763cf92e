"""The commands of docs/tutorial.md do what it says."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.paths import ROOT
from tests.rig.servers import Process, free_port, until
from tests.rig.service import Service, environment


def test_the_tutorial_leads_from_an_export_to_an_acknowledged_page(tmp_path, needs):
    needs("curl")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    *until_the_fault, acknowledge = blocks
    port, printed = free_port(), tmp_path / "receiver.log"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(block):
        block = block.replace("curl ", "curl --fail --noproxy 127.0.0.1 ")
        block = block.replace("localhost:8000", service.url).replace(":9000", f":{port}")
        options = {"cwd": tmp_path, "env": environment() | {"PATH": path}, "text": True}
        return subprocess.check_output(["bash", "-eo", "pipefail", "-c", block], **options)

    receiver = Process([sys.executable, ROOT / "examples/receiver.py", port], printed)
    with receiver, Service(tmp_path, group_wait=0) as service:
        output = "".join(map(run, until_the_fault))
        assert re.search(r"plant/kiln/temperature +step +2025-03-03T21:00", output)
        assert "<svg" in (tmp_path / "report.html").read_text()
        until(lambda: re.search("incident.opened .*temperature stepped up", printed.read_text()))
        run(acknowledge)
        until(lambda: "incident.acknowledged" in printed.read_text())
        assert len(service.items("/v1/incidents")) == 1
