"""How often an alert is true, by threshold and by how often series really change.

Series of 1,000 hourly observations on five kinds of noise. A changing series has one step of 1 to
6, or one slope of 0.05 to 0.3, standard deviations, somewhere from observation 200 to 800. Its
first alert in the next 150 observations is true; every other alert is false.
"""

import numpy as np

from benchmarks.scorecard import QUIET
from models.detector.bank import detect
from models.detector.settings import FilterSettings

LENGTH, COUNT, HOUR = 1000, 3000, 3_600_000_000
NOISES = ("white", "heavy_tails", "correlated", "spikes", "counts")


def trial(threshold: float, is_changing: bool) -> tuple[float, float]:
    """True and false alerts a series."""
    rng, true, false = np.random.default_rng(int(is_changing)), 0, 0
    for number in range(COUNT):
        values, onset = QUIET[NOISES[number % len(NOISES)]][0](rng, LENGTH), rng.integers(200, 800)
        age = np.maximum(np.arange(LENGTH) - onset + 1, 0)
        shape = (
            rng.uniform(1, 6) * (age > 0) if rng.random() < 0.7 else rng.uniform(0.05, 0.3) * age
        )
        values += is_changing * rng.choice([-1, 1]) * values.std() * shape
        found = detect(np.arange(LENGTH) * HOUR, values, FilterSettings(threshold)).changes
        is_hit = is_changing and any(0 <= change.detected // HOUR - onset < 150 for change in found)
        true, false = true + is_hit, false + len(found) - is_hit
    return true / COUNT, false / COUNT


if __name__ == "__main__":
    print(
        "threshold  changes found  false per 10,000 quiet  share true if 50%, 10%, "
        "1% of series change"
    )
    for threshold in (0.8, 0.95, 0.99):
        (found, stray), (_, false) = trial(threshold, True), trial(threshold, False)
        shares = [s * found / (s * (found + stray) + (1 - s) * false) for s in (0.5, 0.1, 0.01)]
        print(
            f"{threshold:9}  {found:13.1%}  {false * 1e4 / LENGTH:22.2f} ",
            *(f"{s:7.1%}" for s in shares),
        )
