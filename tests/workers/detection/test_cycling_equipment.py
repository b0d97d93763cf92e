"""The service's alerts on cycling equipment, across restarts."""

import numpy as np
import pytest

from store.db import tables
from tests.rig.machines import compressor, water_meter
from tests.rig.plant import rows

RNG = np.random.default_rng(0)
LEAK = water_meter(RNG, 36) + 3 * ((np.arange(3456) >= 2400) & (np.arange(3456) < 3000))
FAULTS = {
    "duty": compressor(RNG, (2400, 18, 42), (600, 50, 10), (500, 18, 42)),
    "period": compressor(RNG, (2400, 18, 42), (600, 4, 6), (500, 18, 42)),
    "floor": LEAK,
}


@pytest.mark.parametrize("kind", FAULTS)
def test_an_alert_survives_restarts_and_ends_when_the_cycle_is_normal(simple_plant, kind):
    plant, values = simple_plant, FAULTS[kind]

    def feed(first, end):
        plant.post(rows("site/machine", values[first:end], first))
        plant.settle()
        return [alert for alert in plant.items("/v1/alerts") if alert["kind"] == kind]

    assert feed(0, 2400) == []
    plant.crash()
    earlier = {alert["id"] for alert in plant.items("/v1/alerts")}
    [alert] = feed(2400, 2750)
    assert (alert["status"], alert["priority"] == "low") == ("open", kind == "floor")
    plant.crash()
    assert [again["status"] for again in feed(2750, 2850)] == ["open"]
    with plant.services.database.write() as connection:
        connection.execute(tables.checkpoints.update().values(state=b"damaged"))
    plant.crash()
    [ended] = feed(2850, len(values))
    assert (ended["id"], ended["resolution"]) == (alert["id"], "returned")
    others = [other for other in plant.items("/v1/alerts") if other["id"] not in earlier]
    # A meter's random draws can raise step alerts of their own.
    assert len(others) == 1 or kind == "floor"
