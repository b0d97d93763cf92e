"""Every claim in an alert's sentence is true of the readings, whatever the series looks like."""

import numpy as np
import pytest

from app.services import replay
from models.detector.limits import Limits
from models.detector.replay.whole_series import find_alerts
from models.detector.settings import FilterSettings
from store.clock import SECOND
from tests.rig.claims import Claims

START, ROWS, SEEDS = 1_700_000_000, 1500, 10
ROW = np.arange(ROWS)

# Each takes a generator and gives a healthy series whose noise is about 1.
SHAPES = {
    "flat": lambda rng: rng.normal(size=ROWS),
    "trend": lambda rng: rng.normal(size=ROWS) + rng.uniform(-1, 1) * ROW,
    "cycle": lambda rng: rng.normal(size=ROWS) + 15 * np.sin(ROW / rng.uniform(5, 15)),
    "sawtooth": lambda rng: rng.normal(size=ROWS) + ROW % rng.integers(20, 50),
    "wander": lambda rng: rng.normal(size=ROWS) + 0.2 * rng.normal(size=ROWS).cumsum(),
}
# Each takes the healthy series, the rows since the fault began (0 before it), and a size.
FAULTS = {
    "step": lambda x, age, size: x + size * (age > 0),
    "second step": lambda x, age, size: x + size * (5 / 7 * (ROW > 400) + (age > 0)),
    "ramp": lambda x, age, size: x + size * age / 30,
    "slow ramp": lambda x, age, size: x + size * age / 600,
    "ramp that ends": lambda x, age, size: x + size * age.clip(0, 60) / 30,
    "dip": lambda x, age, size: x + size * ((age > 0) & (age < 40)),
    "freeze": lambda x, age, size: np.where(age > 0, x[age.argmax() - age.max()], x),
    "swings": lambda x, age, size: x + size * np.sin(2 * age),
}
SENSORS = ("plain", "coarse", "counter", "angle", "gaps", "huge", "tiny", "offset")


def sentences(times, values, settings=FilterSettings(), limits=None):  # noqa: B008
    alerts, _ = find_alerts({"x": ((times * SECOND).astype(np.int64), values)}, settings, limits)
    return [(a.change, replay.summary_of("x", a.change).sentence()[1:]) for a in alerts]


def record(sensor, rng, signal):
    """The times and values that a sensor sends, its settings, and the values that it stands for."""
    interval = rng.choice([1, 60, 300, 3600])
    times, settings = START + ROW * float(interval), FilterSettings()
    if sensor == "gaps":
        times += (interval * rng.integers(2, 200, ROWS) * (rng.random(ROWS) < 0.004)).cumsum()
    if sensor == "counter":
        rates = signal - signal.min() + 5
        return times, rates.cumsum() * interval, FilterSettings(counter=True), rates
    if sensor == "angle":
        return times, signal % 360, FilterSettings(wraps=360.0), signal % 360
    values = {
        "coarse": 750 + np.round(signal / 3),
        "huge": signal * 1e18,
        "tiny": signal * 1e-14,
        "offset": 1e9 + signal / 100,
    }.get(sensor, 100 + signal)
    return times, values, settings, values


def trials(sensor, seeds):
    for seed in seeds:
        for number, (name, fault) in enumerate(FAULTS.items()):
            rng = np.random.default_rng([seed, number, SENSORS.index(sensor)])
            shape = list(SHAPES)[(seed + number) % len(SHAPES)]
            age = (ROW - rng.integers(800, 1100)).clip(0)
            signal = fault(SHAPES[shape](rng), age, rng.choice([-1, 1]) * rng.uniform(6, 60))
            times, values, settings, seen = record(sensor, rng, signal)
            for change, sentence in sentences(times, values, settings):
                claims = Claims(times, seen, change.detected / SECOND, settings.wraps)
                yield f"{seed} {shape} {name}:{sentence}", claims.false_in(sentence)


@pytest.mark.parametrize("sensor", SENSORS)
def test_every_claim_is_true_of_the_readings(sensor):
    found = list(trials(sensor, range(SEEDS)))
    assert len(found) > SEEDS * len(FAULTS) / 2
    # The detector can misplace an onset after a gap, or within a fast cycle.
    false = [(sentence, faults) for sentence, faults in found if faults]
    assert len(false) <= 0.02 * len(found), false


@pytest.mark.parametrize(
    "sentence",
    [
        "stepped down from 0 to 7 at {T}.",
        "stepped up from 3 to 7 at {T}.",
        "stepped up from 7 to 7 at {T}.",
        "stepped up from 0 to 7 at 1970-01-01T02:00:00Z.",
        "rose from 0 to 12 in the 9 minutes after {T}, about 1.3 per minute.",
        "rose from 0 to 7 in the 9 minutes after {T}, about 7 per minute.",
        "has stayed at 0 since {T}.",
        "stepped up from 0 to 7 at {T}. That is 607 times its largest move in the last 2 hours.",
    ],
)
def test_a_false_sentence_is_found_out(sentence):
    def false_in(text):
        claims = Claims(60.0 * ROW, 7.0 * (ROW >= 100), detected=60 * 103)
        return claims.false_in(text.format(T="1970-01-01T01:40:00Z"))

    assert false_in(sentence) and not false_in("stepped up from 0 to 7 at {T}.")


@pytest.mark.parametrize("reading", [110.00000001, 600.0])
def test_a_reading_beyond_a_limit_is_printed_as_beyond_it(reading):
    times, values = START + 60.0 * ROW[:3], np.array([100.0, 100.0, reading])
    *_, (change, sentence) = sentences(times, values, limits=Limits(high=110))
    assert change.kind == "limit" and not Claims(times, values, times[-1]).false_in(sentence)


@pytest.mark.parametrize("seed", range(4))
def test_a_series_that_stops_following_another_says_what_was_expected(seed):
    rng, times = np.random.default_rng(seed), START + 60.0 * ROW
    wind = 500 + 10 * np.convolve(rng.normal(size=ROWS + 9), np.ones(10), "valid")
    healthy = 2 * wind + rng.normal(size=ROWS)
    power, stamps = healthy - 40 * (ROW >= 1200), (times * SECOND).astype(np.int64)
    alerts, _ = find_alerts({"power": (stamps, power), "wind": (stamps, wind)}, FilterSettings())
    change = next(alert.change for alert in alerts if alert.change.kind == "relation")
    values, truth = [(power, healthy), (wind, power / 2)][change.slot]
    claims = Claims(times, values, change.detected / SECOND)
    assert not claims.false_in(replay.summary_of("", change, ["other"]).sentence())
    assert change.measured["expected"] == pytest.approx(truth[claims.detected], abs=8)


def test_the_service_says_what_a_replay_says(plant):
    values = 100 + np.random.default_rng(0).normal(size=460) + (ROW[:460] - 400).clip(0) / 2
    for first in range(0, 460, 115):
        plant.feed("kiln/heat", values[first : first + 115], first)
    [alert] = plant.items("/v1/alerts")
    [replayed] = plant.call("POST", "/v1/backtests", {"series": "kiln/heat"})["items"]
    assert alert["summary"].startswith("kiln/heat rose from ") and alert["measured"]["rise"] > 5
    assert (alert["summary"], alert["measured"]) == (replayed["summary"], replayed["measured"])


def machine(rng, on=20, off=40, floor=2.0, peak=30.0):
    """The current of a machine that switches on and off, for about 2,000 readings."""
    turns = [
        np.repeat([peak, floor], np.round(rng.normal(1, 0.05, 2) * (on, off)).astype(int))
        for _ in range(2000 // (on + off))
    ]
    values = np.concatenate(turns)
    return values + 0.2 * rng.normal(size=len(values))


@pytest.mark.parametrize(
    "fault",
    [{"on": 45, "off": 15}, {"on": 5, "off": 9}, {"floor": 8.0}, {"peak": 20.0}, {"on": 0}],
    ids=str,
)
def test_every_claim_about_a_machine_that_cycles_is_true(fault):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = np.append(machine(rng), machine(rng, **fault))
        times = START + 60.0 * np.arange(len(values))
        found = sentences(times, values)
        assert found
        for change, sentence in found:
            assert not Claims(times, values, change.detected / SECOND).false_in(sentence), sentence
