"""Previewing a file before it is stored, from the command line and in real Chromium."""

from playwright.sync_api import expect

from tests.processes.test_dashboard import TAG, page, service  # noqa: F401
from tests.rig.plant import rows
from tests.rig.servers import free_port
from tests.rig.service import run

TABLE = f"time,old,{TAG}\n2024-01-02 06:00,1.5,7\n2024-01-02 07:00,2.5,\n"


def counts(service):  # noqa: F811
    service.settle()
    return {series["key"]: series["count"] for series in service.items("/v1/series")}


def test_nothing_is_stored_until_the_preview_is_confirmed(page, service):  # noqa: F811
    service.post(rows("old", [1]))
    shown = run("send", "-", "--dry-run", "--url", service.url, stdin=TABLE)
    assert "old 2 2024-01-02T06:00:00Z 2024-01-02T07:00:00Z 1.5, 2.5 exists" in " ".join(
        shown.stdout.split()
    )
    assert shown.returncode == 0 and "'old' already exists" in shown.stderr

    page.goto("/#/import")
    file = {"name": "a.csv", "mimeType": "text/csv", "buffer": TABLE.encode()}
    page.get_by_label("File", exact=True).set_input_files(file)
    expect(page.get_by_text("'old' already exists")).to_be_visible()
    expect(page.get_by_role("row", name=TAG)).to_contain_text("2024-01-02 06:00:00")
    page.get_by_label("Time zone of the file").fill("Asia/Tokyo")
    expect(page.get_by_role("button", name="Import", exact=True)).to_have_count(0)
    page.keyboard.press("Enter")
    expect(page.get_by_role("row", name=TAG)).to_contain_text("2024-01-01 21:00:00")
    assert counts(service) == {"old": 1}
    page.get_by_role("button", name="Import", exact=True).click()
    expect(page.get_by_text("a.csv was imported")).to_be_visible()
    assert counts(service) == {"old": 3, TAG: 1}


def test_a_dry_run_needs_no_service():
    shown = run("send", "-", "--dry-run", "--url", f"127.0.0.1:{free_port()}", stdin=TABLE)
    assert "3 would be accepted in 2 series" in shown.stdout and "not checked" in shown.stderr
