"""Reads an alert's sentence as a person would, and tests each of its claims against the readings.

It knows nothing of the detector. A sentence that it cannot read counts as false.
"""

import re
from datetime import datetime
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "year": 31_556_952}
PARTS = {
    "N": f"({NUMBER})",
    "T": r"(\d{4}-\d\d-\d\dT[\d:.]+Z)",
    "D": f"({NUMBER} (?:{'|'.join(SECONDS)})s?)",
    "U": f"({'|'.join(SECONDS)})",
}
REFINED_ROWS = 100  # an alert is refined for this long after its detection
NEAR_ROWS = 10  # a reading this near to a time was seen "about then"
TOLERANCE = 0.15  # of the move


def number(text):
    return float(text.replace(",", ""))


def rounding(text):
    """Half a unit of the last digit that is printed."""
    digits, _, exponent = text.partition("e")
    return 0.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def seconds(text):
    count, unit = text.split()
    return number(count) * SECONDS[unit.removesuffix("s")]


class Claims:
    """`times` are seconds. For a counter, `values` are its rates. `circle` is an angle's 360."""

    def __init__(self, times, values, detected, circle=None):
        self.times, self.values, self.circle = times, values, circle
        self.detected = min(int(times.searchsorted(detected - 1e-3)), len(times) - 1)
        self.onset, self.faults = self.detected, []

    def patterns(self):
        return {
            "stepped (up|down) from {N} to {N} at {T}": self.step,
            "has had a (higher|lower) duty since {T}: "
            "it is high for {N}% of each cycle, and was for {N}%": self.duty,
            "has cycled (more slowly|faster) since {T}: "
            "every {D}, and before that every {D}": self.period,
            "(?:began|stopped) [a-z ]+ at {T}: "
            "its (lowest|highest) level (rose|fell) from {N} to {N}": self.extreme,
            "(rose|fell)(?: by {N})? from {N} to {N} in the {D} after {T}": self.slope,
            ", about {N} per {U}": self.rate,
            "stayed near {N} in the {D} after {T}": self.flat,
            "after (rising|falling) by {N} per {U}": self.earlier_rate,
            "went (above|below) its forecast at {T}; "
            "{D} later it read {N} where {N} was expected": self.off_forecast,
            "(rose above|fell below) its usual range at {T}, reaching {N}; its level usually stays "
            "(below|above) {N}": self.departure,
            "has stayed at {N} since {T}": self.frozen,
            "has stayed near {N} since {T}": self.resting,
            "became erratic at {T}, swinging between {N} and {N}": self.noise,
            "stopped following .* at {T}": self.began,
            ", reading {N} where {N} was expected": self.relation,
            "passed its (high|low) limit of {N} at {T}, reading {N}": self.limit,
            r" \(probability (?:over )?[\d.]+%\)": lambda: None,
            "That is (above|below|within|near) its usual range of {N} to {N}": self.usual_range,
            "That is (above|below) its usual level of {N}": self.usual_range,
            "That is near its usual level": self.usual_level,
            "That is wider than its range of {N} to {N} in the {D} before": self.earlier_swing,
            "That is longer than its longest time in this state in the last {D}, which was {D}": (
                self.longest_rest
            ),
            "That is longer than its longest time at one value in the last {D}, which was {D}": (
                self.longest_hold
            ),
            "That is its first run of equal readings in the last {D}": self.longest_hold,
            "It has stayed unchanged this long only once in the last {D}": self.held_once,
        }

    def false_in(self, sentence):
        """The names of the false claims. `sentence` begins after the name of the series."""
        for pattern, check in self.patterns().items():
            if match := re.search(pattern.format(**PARTS), sentence):
                check(*match.groups())
                sentence = sentence.replace(match[0], "")
        self.require(not sentence.strip(" .,"), f"cannot read {sentence!r}")
        return self.faults

    def require(self, is_true, name):
        if not is_true:
            self.faults.append(name)

    def readings(self, first, last, near=None):
        """The readings of these rows, inclusive. Angles are unwrapped around `near`."""
        found = self.values[max(first, 0) : max(last, 0) + 1]
        if self.circle and near is not None:
            return near + (found - near + self.circle / 2) % self.circle - self.circle / 2
        return found

    def seen(self, text, first, last, move, name):
        """The level is near a reading of these rows, or in the middle of their scatter."""
        found, slack = self.readings(first, last, number(text)), TOLERANCE * move + rounding(text)
        low, high = np.quantile(found, [0.15, 0.85]) if len(found) else (np.inf, -np.inf)
        slack += np.median(np.abs(np.diff(found))) / 2 if len(found) > 2 else 0.0  # the noise
        is_near = (np.abs(found - number(text)) <= slack).any()
        self.require(is_near or low <= number(text) <= high, name)

    def began(self, time):
        self.onset_time = datetime.fromisoformat(time).timestamp()
        self.onset = min(int(self.times.searchsorted(self.onset_time - 1e-3)), len(self.times) - 1)
        self.require(self.onset <= self.detected, "it began after it was detected")

    def moved(self, is_up, old, new):
        """The size of a move, with its sign."""
        move = number(new) - number(old)
        if self.circle and move:
            move = move % self.circle - (0 if is_up else self.circle)
        self.level, self.move = new, move
        self.require(move, "the two numbers are equal")
        self.require(not move or (move > 0) == is_up, "the numbers go the other way")
        return move

    def step(self, direction, old, new, time):
        self.began(time)
        move, onset = self.moved(direction == "up", old, new), self.onset
        rows = max(self.detected - onset + 1, 3)
        near = max(rows // 2, NEAR_ROWS)
        self.seen(old, onset - near, onset, abs(move), "from")
        self.seen(new, onset, self.detected + REFINED_ROWS, abs(move), "to")
        middle = number(old) + move / 2
        moves = [
            self.readings(onset, max(last, onset), middle).mean()
            - np.median(self.readings(onset - earlier, onset - 1, middle))
            for earlier in (NEAR_ROWS // 2, NEAR_ROWS, rows)
            for last in (onset + 2, *(self.detected + n for n in (0, NEAR_ROWS, REFINED_ROWS)))
        ]
        self.require(not move or max(np.divide(moves, move)) > 1 / 3, "no such step")

    def span(self, duration, time):
        """The last row of a span, and how many rows count as near its ends."""
        self.began(time)
        self.seconds = seconds(duration)
        end = int(self.times.searchsorted(self.onset_time + self.seconds * 0.94))
        spare = self.onset_time + self.seconds * 0.94 - self.times[-1]
        self.require(spare <= 2 * np.diff(self.times[-9:]).max(), "it ends after the data")
        return min(end, len(self.times) - 1), max((end - self.onset) // 4, 3)

    def slope(self, verb, turn, old, new, duration, time):
        end, near = self.span(duration, time)
        self.moved(verb == "rose", old, new)
        if turn:  # an angle
            path = np.unwrap(self.readings(self.onset - near, end + near), period=self.circle)
            self.require(0.8 * abs(self.move) <= number(turn) <= 1.2 * np.ptp(path), "turn")
            self.move = number(turn)
        self.seen(old, self.onset - near, self.onset + near // 2, abs(self.move), "from")
        self.seen(new, end - near, end + near, abs(self.move), "to")

    def rate(self, rate, unit):
        average = abs(self.move) / self.seconds * SECONDS[unit]
        self.require(0.8 * average <= number(rate) <= 1.25 * average, "rate")

    def flat(self, level, duration, time):
        self.level, self.move = level, 0.0
        end, near = self.span(duration, time)
        self.seen(level, self.onset - near, self.onset + near, 0.0, "level")
        self.seen(level, end - near, end + near, 0.0, "level")

    def earlier_rate(self, verb, rate, unit):
        """Over some time before the onset, a straight line has about this slope."""
        claimed = number(rate) / SECONDS[unit] * (1 if verb == "rising" else -1)
        ratios = []
        for rows in 2 ** np.arange(2, 15):
            values = self.readings(self.onset - rows, self.onset)
            values = np.unwrap(values, period=self.circle) if self.circle else values
            times = self.times[self.onset + 1 - len(values) : self.onset + 1] - self.onset_time
            if len(values) > 2:
                ratios.append(np.polyfit(times, (values - values[0]) / claimed, 1)[0])
        self.require(any(1 / 2 < ratio < 2 for ratio in ratios), "earlier rate")

    def off_forecast(self, side, time, duration, level, expected):
        end, near = self.span(duration, time)
        move = abs(self.moved(side == "above", expected, level))
        self.seen(level, end - near, end + near, move, "reading")
        gaps = np.diff(self.times[max(self.onset - NEAR_ROWS, 0) : end + near])
        if gaps.max() < 3 * gaps.min():  # across a gap, a trend may lead to any level
            self.seen(expected, 0, end + near, move, "it has never been at the expected level")

    def frozen(self, value, time):
        self.began(time)
        found = self.readings(self.onset, self.detected)
        slack = max(rounding(value), 1e-9 * abs(number(value))) * 1.001
        self.require(np.abs(found - number(value)).max() <= slack, "it has not stayed there")

    def resting(self, value, time):
        self.began(time)
        off = np.abs(self.readings(self.onset, self.detected, number(value)) - number(value))
        self.require(np.median(off) <= TOLERANCE * np.ptp(self.values[: self.onset]), "not near")

    def noise(self, time, low, high):
        self.began(time)
        move = abs(self.moved(True, low, high))
        for text in (low, high):
            self.seen(text, self.onset - NEAR_ROWS, self.detected + REFINED_ROWS, move, "swing")

    def turns(self, time):
        """The latest turns of a cycle before the onset, and those since, as slices of rows."""
        self.began(time)
        rows = max(self.detected - self.onset, NEAR_ROWS)
        start = max(self.onset - 5 * max(rows, REFINED_ROWS), 0)
        spans = (start, self.onset), (self.onset - 2, self.detected + max(rows, REFINED_ROWS))
        found = []
        for first, last in spans:
            values = self.readings(first, last)
            low, high = np.quantile(values, [0.03, 0.97])
            shares = (values - low) / (high - low)
            clear = np.flatnonzero(np.abs(shares - 0.5) > 0.2)
            rises = first + clear[1:][np.diff(1 * (shares[clear] > 0.5)) > 0]
            found.append([slice(*pair) for pair in pairwise(rises)] or [slice(first, last)])
        return found

    def among(self, claims, turns, measure, name):
        """The values before and after are each what some turn of that time shows."""
        slack = 2 * TOLERANCE * abs(claims[1] - claims[0])
        for claim, some in zip(claims, turns, strict=True):
            found = np.ravel([measure(turn) for turn in some])
            self.require(min(found) - slack <= claim <= max(found) + slack, name)

    def duty(self, direction, time, new, old):
        def share(turn):
            """On a sawtooth, people would draw the line for "high" at different heights."""
            values = self.values[turn] - self.values[turn].min()
            return [100 * (values > line * values.max()).mean() for line in (1 / 3, 2 / 3)]

        self.moved(direction == "higher", old, new)
        self.among((number(old), number(new)), self.turns(time), share, "duty")

    def period(self, direction, time, new, old):
        interval, periods = np.median(np.diff(self.times)), (seconds(old), seconds(new))
        self.moved(direction == "more slowly", *map(str, periods))
        self.among(periods, self.turns(time), lambda t: (t.stop - t.start) * interval, "period")

    def extreme(self, time, point, verb, old, new):
        quantile = 0.03 if point == "lowest" else 0.97
        self.moved(verb == "rose", old, new)
        turns, levels = self.turns(time), (number(old), number(new))
        self.among(levels, turns, lambda turn: np.quantile(self.values[turn], quantile), point)

    def relation(self, reading, expected):
        move = abs(number(reading) - number(expected))
        self.require(move, "the two numbers are equal")
        self.seen(reading, self.onset, self.detected + REFINED_ROWS, move, "reading")

    def limit(self, side, limit, time, reading):
        self.began(time)
        self.seen(
            reading, self.onset, self.onset, abs(self.moved(side == "high", limit, reading)), "to"
        )

    def earlier_holds(self, span):
        """The seconds of each run of equal readings in `span`, longest first, and the interval."""
        first = int(self.times.searchsorted(self.times[self.detected] - 0.94 * seconds(span)))
        times, values = self.times[first : self.onset + 1], self.values[first : self.onset + 1]
        interval = np.median(np.diff(self.times[: self.detected + 1]))
        elapsed = np.minimum(np.diff(times, prepend=times[0]), 3 * interval).cumsum()  # no gaps
        changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-12 * np.abs(values[1:])) + 1
        return np.sort(np.diff(elapsed[np.append(0, changes)], append=elapsed[-1]))[::-1], interval

    def longest_hold(self, span, longest=None):
        holds, interval = self.earlier_holds(span)
        claimed = seconds(longest) if longest else 0.0
        self.require(holds[0] <= 1.25 * claimed + 3 * interval * (not longest) + interval, "hold")
        self.require(self.times[self.detected] - self.onset_time >= 0.8 * claimed, "not longer")

    def held_once(self, span):
        holds, _ = self.earlier_holds(span)
        held = self.times[self.detected] - self.onset_time
        self.require((holds > 1.1 * held).sum() <= 1 <= (holds > 0.8 * held).sum(), "only once")

    def longest_rest(self, span, longest):
        level = np.median(self.readings(self.onset, self.detected))
        first = int(self.times.searchsorted(self.times[self.detected] - 0.94 * seconds(span)))
        values = self.readings(first, self.onset)
        away = np.flatnonzero(np.abs(values - level) > TOLERANCE * np.ptp(values))
        rests = np.diff(self.times[first + away]) - np.median(np.diff(self.times))
        self.require(rests.max() <= 1.25 * seconds(longest), "it has rested for longer")

    def levels(self, first, last, rows=9):
        """The running median, which ignores noise and spikes."""
        found = self.readings(first, last)
        return np.median(sliding_window_view(found, rows), axis=1) if len(found) > rows else found

    def is_usual(self, low, high):
        """Whether the level was in this range for most of the last 30 days or 3,000 readings."""
        first = min(self.times.searchsorted(self.onset_time - 30 * 86_400), self.onset - 3000)
        levels = self.levels(first, self.onset)
        return ((levels >= low) & (levels <= high)).mean() > 0.5

    def usual_range(self, place, low, high=None):
        level, slack = number(self.level), rounding(low)
        slack += 0 if high else 0.005 * abs(level - number(low))
        low, high = number(low) - slack, number(high or low) + slack
        self.require(self.is_usual(low, high), "that range is not usual")
        doubt = max(rounding(self.level), 0.005 * abs(self.move)) + 2 * slack
        outside = max(low - level, level - high)
        is_placed = {
            "above": level > high - doubt,
            "below": level < low + doubt,
            "within": outside <= doubt,
            "near": outside <= max(high - low, abs(self.move), 0.02 * abs(level)) + doubt,
        }
        self.require(is_placed[place], f"it is not {place} that range")

    def usual_level(self):
        level = number(self.level)
        doubt = max(abs(self.move) / 2, 0.02 * abs(level))
        self.require(self.is_usual(level - doubt, level + doubt), "that level is not usual")

    def departure(self, verb, time, level, side, edge):
        self.began(time)
        move = self.moved(verb == "rose above", edge, level)
        self.seen(level, self.onset, len(self.times), abs(move), "to")
        slack = max(rounding(edge), 0.005 * abs(move))
        bounds = (-np.inf, number(edge) + slack) if move > 0 else (number(edge) - slack, np.inf)
        self.require((side == "below") == (move > 0) and self.is_usual(*bounds), "not usual")

    def earlier_swing(self, low, high, span):
        first = int(self.times.searchsorted(self.onset_time - 0.94 * seconds(span)))
        found, width = self.readings(first + 1, self.onset - 2), number(high) - number(low)
        beyond = max(number(low) - found.min(), found.max() - number(high))
        self.require(beyond <= TOLERANCE * width < TOLERANCE * abs(self.move), "earlier swing")
