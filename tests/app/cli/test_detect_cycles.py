"""`algedonic detect` on cycling equipment. The first 400 rows are for learning."""

import re

import pytest

from tests.app.cli.test_detect import signal


@pytest.mark.parametrize(
    ("name", "kind", "rows", "pages", "words"),
    [
        ("night-leak", "floor", (2016, 2208), False, r"lowest level rose from 0\.0 to 2\.8"),
        ("compressor-duty-rises", "duty", (2400, 2600), True, r"duty .* 8\d% .* was for 3\d%"),
        ("compressor-short-cycles", "period", (2400, 2520), True, r"faster .* (9|10) minutes"),
        ("compressor-stays-off", "frozen", (2460, 2520), True, r"has stayed near 2 "),
        ("freezer-warms", "slope", (2500, 2540), True, r"rose from -(19|20)\S* to -(9|1[0-6])"),
        ("cycle-stops-at-fault", "step", (2000, 2003), True, r"stepped up from 5\S+ to (99|100)"),
    ],
)
def test_a_fault_in_a_cycle_has_one_alert_that_describes_it(name, kind, rows, pages, words):
    [alert] = [alert for alert in signal(name) if alert["detected_index"] > 400]
    assert alert["kind"] == kind and rows[0] <= alert["detected_index"] <= rows[1]
    assert re.search(words, alert["summary"]), alert["summary"]
    assert (alert["paged_index"] is not None) == pages and alert["resolution"] is None
