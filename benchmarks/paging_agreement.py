"""Do the live service and `algedonic detect` page alike?

    python -m benchmarks.paging_agreement FILE... [--rows N]

Each CSV file, which may be gzipped, becomes one unit. It is sent to a running service in requests
of N rows, and is also given to `detect`. A page is an alert's series and its `paged_at`.
"""

import argparse
import gzip
import json
import time
from pathlib import Path
from typing import Any

from benchmarks.service import report, scratch
from tests.rig.receiver import Receiver
from tests.rig.service import Service, run

QUIET_SECONDS = 15  # relations are checked a few seconds behind the filters
Alerts = list[dict[str, Any]]


def lines_of(path: Path) -> list[str]:
    data = path.read_bytes()
    return (gzip.decompress(data) if path.suffix == ".gz" else data).decode().splitlines()


def detect(folder: Path, tables: dict[str, list[str]]) -> Alerts:
    for unit, lines in tables.items():
        (folder / f"{unit}.csv").write_text("\n".join(lines))
    done = run("detect", "--format", "jsonl", *(folder / f"{unit}.csv" for unit in tables))
    done.check_returncode()
    alerts = map(json.loads, done.stdout.splitlines())
    return [a | {"series": f"{Path(a['file']).stem}/{a['series']}"} for a in alerts]


def send(service: Service, tables: dict[str, list[str]], rows: int) -> Alerts:
    for first in range(1, max(map(len, tables.values())), rows):
        for unit, lines in tables.items():
            if part := lines[first : first + rows]:
                body = "\n".join([lines[0], *part])
                response = service.http.post(
                    "/v1/observations", content=body, params={"unit": unit}
                )
                response.raise_for_status()
        service.settle()
    alerts: Alerts = []
    while True:
        time.sleep(QUIET_SECONDS)
        earlier, alerts = alerts, service.items("/v1/alerts", limit=1000)
        if len(earlier) == len(alerts):
            return alerts


def compare(name: str, live: Alerts, replayed: Alerts, field: str) -> None:
    ours, theirs = ({(a["series"], a[field]) for a in own if a[field]} for own in (live, replayed))
    figure = f"{len(ours & theirs)} of {len(theirs)}"
    report(
        f"{name} of detect that the service has",
        figure,
        f"and {len(ours - theirs)} more",
        ours == theirs,
    )
    for item in sorted(ours ^ theirs):
        print("     only", "live:  " if item in ours else "detect:", *item)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--rows", type=int, default=1000, help="in each request")
    arguments = parser.parse_args()
    tables = {path.name.partition(".")[0]: lines_of(path) for path in arguments.files}
    with scratch() as folder, Receiver() as receiver:
        replayed = detect(folder, tables)
        with Service(folder, retention_days=36_500) as service:
            service.http.patch("/v1/units/", json={"no_data": False}).raise_for_status()
            webhook = {"url": receiver.url, "per": "incident", "priorities": ["medium", "high"]}
            service.http.post("/v1/webhooks", json=webhook).raise_for_status()
            live = send(service, tables, arguments.rows)
        compare("alerts", live, replayed, "detected_at")
        compare("pages", live, replayed, "paged_at")
        sent = sum(type_ in ("opened", "updated") for type_, _ in receiver.incidents_received())
        report(
            "openings and updates received", str(sent), "one request's pages may share a message"
        )


if __name__ == "__main__":
    main()
