"""Every number that tunes the default detector, with its unit and the reason for it.

No size is in a series' own units, so rescaling a series changes nothing. The units used here are:

    rows             observations of one series
    intervals        multiples of the series' typical time between observations
    spreads          multiples of the series' long-run standard deviation
    reference sizes  multiples of the largest ordinary size of a measure (see `history.peaks`)

After an edit the kernels compile again, and checkpoints stay usable. Run `benchmarks.plants` and
`benchmarks.scorecard` on several seeds to see its effect.
"""

import numpy as np

DAY_SECONDS = 86400.0

# --- Conditioning: is this reading new information? ----------------------------------------------

# Times the series' range. A value this far away, such as 9.9e37 from an open circuit, is withheld
# until it has lasted longer than a spike.
OVERLOAD_RATIO = 1e6
MAX_SPIKE_ROWS = 2  # a change must last longer than this
# In the filter's units. Beyond this a float64 cannot represent the noise, so the filter restarts.
MAX_SCALED_VALUE = 1e15
FAST_GAIN, SLOW_GAIN = 0.1, 0.05  # of running means, such as a mean angle and a polling rate
INTERVAL_TOLERANCE = 0.02  # relative jitter below this is ignored
MIN_TIME_STEP = 0.1  # intervals; also how early a clock may be at the edge of a cycle's bin
MAX_GAP_INTERVALS = 3.0  # a gap counts as at most this, so an outage does not set the interval
REGULARITY_TOLERANCE = 0.25  # intervals, runs or cycles are regular below this mean relative error
MAX_REPEAT_ROWS = 64  # longer regular runs of one value are set points, not a slow instrument
OUTLIER_HOLD_INTERVALS = 5.0  # in a report-on-change series, an outlier that lasts this is a step
# The smallest noise variance, in squared resolution steps. It keeps low-resolution sensors quiet.
QUANTISATION_VARIANCE = 0.14
RISES_PER_BLOCK = 2.0  # a counter that seldom rises is averaged in blocks of about this many rises

# --- Filter: has a change begun? -----------------------------------------------------------------

# The ten baselines, one in each column, as the variances of the terms in `kalman`. Each is scaled
# so that its one-step forecast error has a variance near 1.
#   0 flat, 1 linear trend, 2-3 correlated noise, 4 correlated plus white noise,
#   5-6 random walk plus white noise, 7 random walk, 8-9 smooth curve
WHITE_VARIANCE = np.array([1.0, 1.0, 0.0, 0.0, 0.45, 0.75, 0.38, 0.0, 0.6, 0.05])
AR_COEFFICIENT = np.array([0.0, 0.0, 0.45, 0.8, 0.9, 0.0, 0.0, 0.0, 0.0, 0.0])
AR_VARIANCE = np.array([0.0, 0.0, 1.25, 2.78, 1.8, 0.0, 0.0, 0.0, 0.0, 0.0])
LEVEL_VARIANCE = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.06, 0.38, 1.0, 0.02, 0.2])
SLOPE_VARIANCE = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.005, 0.25])

WARM_UP_ROWS = 5  # the first rows only set the scale
FIRST_ONSET_ROW = 6  # no change can begin earlier; doubled after the active cycle changes
NOISE_MEMORY = 300.0  # rows, or turns of a cycle, over which ordinary variation is averaged
WEIGHT_LAG = 10.0  # rows by which weights lag scores, so a ramp does not look like a random walk
MIN_LOG_WEIGHT = -18.0  # no baseline is ruled out for ever
RESTART_AFTER_TRANSIENTS = 12  # after this many consecutive ones, a baseline resets its level
REVIVE_EVERY_ROWS = 32  # how often ruled-out baselines are restarted
SMALL_VARIANCE = 0.01  # noise variances; the lower bound on a slope's variance and on white noise
OUTLIER_SQUARED_ERROR = 25.0  # variances; ordinary noise never gives a squared error this large
STALE_RATIO = 4.0  # a variance or scatter this many times the current one is out of date
NO_CHANGE_PROBABILITY = 0.02  # below this probability of a change, the baselines are trusted

# Transients. Each tuple is (minimum, initial value, maximum) of a number that is learned.
TRANSIENT_RATE = (0.002, 0.012, 0.1)  # the share of observations
TRANSIENT_PERSISTENCE = (0.03, 0.1, 0.6)  # the probability that another follows
TRANSIENT_SCALE = (3.0, 4.0, 30.0)  # forecast errors
TRANSIENT_MEMORY = 500.0  # rows over which they are learned
TRANSIENT_VARIANCE_CAP = 3.0  # variances; a rare transient adds at most this to the noise
# This times the transient rate is added to the cap: frequent dithering is noise, not spikes.
TRANSIENT_CAP_PER_RATE = 130.0

# A change of the noise variance by one of these ratios is an alternative to a step.
NOISE_CHANGE_RATIOS = np.array([0.12, 2.5, 8.0, 50.0])
NOISE_HAZARD = 1e-5  # the prior probability of each, per row
OLD_NOISE_DOF = 24.0  # after a change, the old variance has the weight of this many rows
NEW_NOISE_DOF = 4.0  # and a new variance has the weight of this many

STEP_HAZARD = 0.0006  # the prior probability of a step per row, in a long and quiet series
# This, divided by the age squared, is added. A short history cannot show that changes are rare.
YOUNG_HAZARD = 8.0
SLOPE_HAZARD_RATIO = 0.25  # the hazard of a slope change divided by that of a step
STEP_SCALE = 3.0  # forecast errors; the scale of the Cauchy prior on a step's size
GENTLE_SLOPE_SCALE = 0.07  # forecast errors per row; the prior for a slope that starts unnoticed
GENTLE_SLOPE_EVERY_ROWS = 3  # one gentle-slope hypothesis covers this many onsets
# A steep slope is tried above this squared error, and is then up to this many times as probable.
STEEP_SLOPE_SQUARED_ERROR = 4.0
NOISY_STEP_SHARE = 0.15  # the share of large steps that also add noise, as when a motor starts
MAX_HYPOTHESIS_AGE = 100  # rows for which a hypothesis is kept, and for which a change is refined
MIN_ODDS_SHARE = 0.1  # a hypothesis with less than this share of its prior odds is dropped
NEW_CHANGE_PROBABILITY = 0.3  # a row does not refine the last change if a new one is this probable
LEVEL_VARIANCE_AFTER_CHANGE = 0.1  # noise variances added to the level's variance
SLOPE_RELEASE_FACTOR = 30.0  # a 1 in 30 chance that a change was a slope makes the slope uncertain

# A young series restarts after QUIET_RUN_ROWS consecutive moves below QUIET_MOVE_SHARE of its
# noise, because its first readings (such as a 0 at power-up) were unlike the rest. For an older
# series the share is cubed.
YOUNG_SERIES_ROWS, QUIET_RUN_ROWS, QUIET_MOVE_SHARE = 60, 6, 0.15

# --- Filter: cycles ------------------------------------------------------------------------------

# The log likelihood ratio at which a cycle is used. One period can add at most about this much.
CYCLE_SCORE_NEEDED = 14.0
# Irregular batches can fit a free cycle by chance, so it needs this score per recent change, up
# to the maximum.
CYCLE_SCORE_PER_CHANGE, MAX_FREE_CYCLE_SCORE_NEEDED = 3.0, 70.0
CYCLE_SCORE_DISCOUNT = 0.85  # per period
WORST_PERIOD_SCORE = -5.0  # one period, such as a holiday, costs the active cycle at most this
PROFILE_DISCOUNT = 0.93  # per period, on the profile's precision
MAX_PROFILE_PERIODS = 50.0  # a profile keeps the precision of at most this many periods
CYCLE_GAIN = 0.3  # per period, on a bin's spread and on the length of a free period
MAX_PROFILE_GAIN = 0.7  # per period, on the profile and on a free cycle's phase
# One period moves a bin by at most this many deviations. A bin is unreliable if its variance is
# more than this many times the usual one.
CYCLE_CLIP = 3.0
CYCLE_SPIKE_CLIP = 30.0  # times the series' range; cycles see a spike clipped to this
PHASE_SHIFT_THRESHOLD = 6.0  # squared standard errors at which a free cycle's phase is adjusted
MOVE_MEMORY = 100.0  # rows, for the mean move with and without the cycle
CYCLE_REJECT_RATIO = 1.4  # a cycle is rejected if subtracting it makes moves this much larger
MIN_PROFILE_BINS = 12  # a profile needs these to survive an empty period, and to track its phase
FAST_CYCLE_SECONDS = 7200.0  # a machine cycle shorter than this is preferred to a day or a week
PERIOD_DIP_THRESHOLD = 0.6  # a lag is a candidate period below this normalised difference
PERIOD_TOLERANCE = 0.1  # two periods, or two dips, are equal within this relative difference
# Grid cells. A period is rounded to a whole number if that shifts all repeats seen by less.
WHOLE_PERIOD_TOLERANCE = 0.3
MAX_SEARCH_STRIDE = 16  # rows per grid cell, which finds periods of up to about 1,500 rows

# --- Filter: the history -------------------------------------------------------------------------

BLOCK_FACTOR = 8  # each time scale averages this many times as many rows as the one below
# The windows of the measures, in entries of a scale.
SHORT_WINDOW, MEDIUM_WINDOW, LONG_WINDOW, LONGEST_WINDOW = 3, 8, 20, 48
SPREAD_CLIP = 4.0  # deviations beyond which a reading or a turn is no longer ordinary
REFERENCE_INTERVAL = 60.0  # seconds; faster polling shows the same plant moves, and no new ones
HISTORY_DAYS, HISTORY_ROWS = 30.0, 3000  # a peak is kept for the longer of these
# The largest peak counts as at most this times the second, so one fault does not become normal.
LONE_PEAK_CAP = 1.4
TAIL_FACTOR = 1.2  # times (second peak - sixth peak): an allowance for larger peaks to come
JUMP_TAIL_FACTOR = 0.6  # the same for lasting jumps; they are rare, so the sixth peak is small
OPPOSITE_SIDE_SHARE = 0.6  # this share of a move in one direction is also expected in the other
SPREAD_WEIGHTS = (0.27, 0.42)  # the spread's weight in a reference size: short and long windows
# A short history's limits are widened by these rows and windows, divided by its age.
SHORT_HISTORY_ROWS, SHORT_HISTORY_WINDOWS = 120.0, 5.0
TRIGGER_MARGIN = 1.2  # reference sizes at which a measure triggers the rules
RECURRENCE_COUNT = 3  # after this many similar changes or stays, another one is ordinary
MIN_CHANGE_SPREADS = 0.7  # a smaller change raises no alert
SPIKE_SIZE_RATIO = 3.0  # times the roughness; a reading this far from its neighbours is a spike
MIN_SPIKE_SHARE = 0.1  # a smaller share of spikes never raises a noise alert
MIN_FROZEN_ROWS = 16  # a shorter stay never raises a frozen alert
# Rows over which residuals are smoothed. The last window smooths their absolute value.
RELATION_WINDOWS = np.array([1, 24, 64, 512, 24])
# Reference sizes, for each window. Short bursts have long tails, so they need more.
RELATION_MARGINS = np.array([3.0, 2.3, 1.55, 2.0, 1.8])

# --- Filter: the turns of cycling equipment ------------------------------------------------------

MIN_TURNS = 6  # a cycle is judged after this many turns, with limits that narrow as more are seen
# The largest mean absolute deviation of the log of a cycle's period. Noise also goes up and down,
# but more irregularly than this.
MAX_PERIOD_DEVIATION = 0.3
# Spreads. A reading is on the floor within a tolerance between these. A floor that needs over half
# of the larger one is only the lower edge of the noise.
FLOOR_TOLERANCE = (0.03, 0.4)
# Times the smallest change that matters. So a period that is 2.25 times as long or as short pages,
# and so does a peak that has moved by half of the cycle's height.
GROSS_CYCLE_CHANGE = 2.0

# --- Rules: does a measure exceed the series' history? -------------------------------------------

# Reference sizes that each measure must exceed: on single readings, and on block means.
EXCEEDANCE_MARGINS = {
    "offset_short": (1.68, 2.1),
    "offset_long": (2.6, 1.28),  # long means vary little, so they find a slow drift
    "jump_short": (2.2, 3.0),  # real plants jump often
    "jump_long": (1.5, 2.6),  # but seldom jump and stay there
    "rough": (1.7, 3.5),  # on block means, a cloudy day after clear ones looks erratic
    "swing": (2.2, 3.5),
}
SPIKES_MARGIN = 1.6  # the same, for the share of readings that are spikes
# The same for durations: for regular holds, such as a solar array's nights, and for all others.
FROZEN_MARGINS = (1.3, 3.0)
MISSING_PEAKS_WIDENING = 3.5  # a young history with no peaks yet adds this many times its margin
MATURE_HISTORY_WINDOWS = 100  # at this age, having few peaks means that peaks are rare
# The smallest move, in resolution steps summed over a window. Three dithers are not a step.
MIN_RESOLUTION_STEPS = 3.5
# Each doubling of the polling rate beyond REFERENCE_INTERVAL adds this share to a margin, and
# this many spreads to the smallest change.
MARGINS_PER_RATE_DOUBLING = (0.06, 0.3)
# The random-walk baseline of `block_posterior`. Its prior weight is low because it absorbs drifts.
WALK_AR_COEFFICIENT, WALK_PRIOR = 0.99, 0.003
WALK_ERRORS = 4.0  # standard errors for a drift in a random walk, as it is the best of many onsets
WALK_SCALING_TOLERANCE = 2.3  # squared moves must grow with time as in a walk, within this factor
MAX_BLOCK_HAZARD = 0.04  # the upper bound on the hazard of one long block

# --- Rules: does a smaller change in a stable series deserve an alert? ---------------------------

FREQUENT_CHANGE_COUNT = 2  # with this many suppressed changes in HISTORY_ROWS, it is not stable
# A change must be this many times the fourth largest move: on white noise, and on other noise.
STABLE_SERIES_MARGINS = (1.3, 2.0)
# The standard errors that a change needs: none at 6-hour intervals, and this many more for each
# doubling of the rate, up to the maximum. Otherwise a healthy plant's wander would alert all day.
ERRORS_PER_RATE_DOUBLING, MAX_ERRORS_NEEDED = 1.4, 8.3
MAX_INDEPENDENT_ROWS = 40  # no real noise stays white for longer
WHITE_NOISE_TOLERANCE = 1.15  # noise counts as white if that fits within this factor of the best
PROVEN_CYCLE_ROWS = 500  # once a cycle has held for this long, changes from before it are ignored
DOUBLE_EVIDENCE_ROWS = 30  # at this age, a series needs twice the standard errors
SIMILAR_SIZE_RATIO = 1.5  # two sizes are similar within this factor
# Times the usual leg of a coarse or interpolated series. A sensor that flickers by one count can be
# two counts from where it was, and its rests have a long tail.
LEG_MARGIN, REST_MARGIN = 2.2, 8.0

# --- Rules: is it a new alert, the same alert, or a recovery? ------------------------------------

RETURN_SHARE = 0.25  # a level has returned when it is within this share of its largest departure
NEGLIGIBLE_SHARE = 0.1  # a difference below this share of a move is ignored
SIGNIFICANT_ERRORS = 3.0  # standard errors beyond which a difference is not chance
NEW_LEVEL_ROWS = 10  # a level must hold for this long to count as a new level
SAME_CHANGE_INTERVALS = 2.0  # a change that begins this soon after the last is the same change
RAMP_INTERVALS = 25.0  # a ramp that levels off within this time is one step
EPISODE_ROWS = 100  # one intermittent disturbance may last this long
RECHECK_GROWTH = 1.15  # a change or departure is evaluated again when it has grown by this factor
NEW_NORMAL_ROWS, NEW_NORMAL_DAYS = 1000, 7.0  # after both, an alert's level becomes the normal one
MAX_OPEN_LEVEL_ALERTS = 3  # step and slope alerts per series; one more supersedes the oldest

# --- Relations -----------------------------------------------------------------------------------

MAX_GROUP_SIZE = 56  # series that are fitted together; this keeps the cost linear in their number
# A fit also leaves out this many of the latest rows, because a fault may have just begun there.
REFIT_EVERY_ROWS = 64
FIT_MEMORY = 2000.0  # rows
FIT_CLIP = 8.0  # spreads; a reading is clipped to this before it enters a fit
RIDGE = 1e-4  # added to the correlations, so that copies of one signal do not make them singular
MAX_RESIDUAL_SHARE = 0.8  # a series is predictable if its residual is below this many spreads
RESIDUAL_TIE_RATIO = 0.98  # series whose residuals are within this ratio are equally suspect

# --- Limits and "not a fault" --------------------------------------------------------------------

# A series is back inside a limit after any of these: (consecutive readings, deviations inside).
LIMIT_RETURN_RUNS = ((3, 6.0), (10, 2.0), (100, 0.0))
# A change is similar to one marked as not a fault if it is at most this many times as large.
NOT_A_FAULT_SIZE_RATIO = 2.0
