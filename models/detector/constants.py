"""Every number that tunes the default detector, with its unit and the case that needs it.

Sizes are never in a series' own units, so that rescaling changes nothing. After a change here, run
`benchmarks.plants` and `benchmarks.scorecard` on several seeds. Checkpoints stay usable.
"""

import numpy as np

DAY_SECONDS = 86400.0

# --- Condition: is this reading new information? -------------------------------------------------

OVERLOAD_RATIO = 1e6  # ranges away: 9.9e37 from an open circuit is withheld until it has lasted
MAX_SPIKE_ROWS = 2  # observations that a spike may last; a change must outlast it
MAX_SCALED_VALUE = (
    1e15  # units; beyond this a float64 cannot hold the noise, so the filter starts again
)
FAST_GAIN, SLOW_GAIN = 0.1, 0.05  # of small running means: a bearing; a polling rate
INTERVAL_TOLERANCE = 0.02  # relative jitter that is taken as none
MIN_TIME_STEP = 0.1  # intervals: the shortest step in time, and how early a clock may be at 06:00
MAX_GAP_INTERVALS = 3.0  # intervals that one gap counts for, so that an outage is not the pace
REGULARITY_TOLERANCE = (
    0.25  # mean relative error under which runs of repeats, or intervals, are regular
)
MAX_REPEAT_ROWS = 64  # observations; longer even runs are set points, not a slow instrument
OUTLIER_HOLD_INTERVALS = (
    5.0  # intervals for which a report-on-change outlier must stand to be a step
)
QUANTISATION_VARIANCE = (
    0.14  # least noise variance, in squared smallest moves: quiet on coarse sensors
)

# --- Estimate: the multi-state filter ------------------------------------------------------------

# The kinds of ordinary wander, as variances of the terms in `kalman`. Each is scaled so that its
# one-step forecast error has a variance near 1.
#                 flat trend AR.45 AR.8 AR.9+ drift roam walk curve smooth
WHITE_VARIANCE = np.array([1.0, 1.0, 0.0, 0.0, 0.45, 0.75, 0.38, 0.0, 0.6, 0.05])
AR_COEFFICIENT = np.array([0.0, 0.0, 0.45, 0.8, 0.9, 0.0, 0.0, 0.0, 0.0, 0.0])
AR_VARIANCE = np.array([0.0, 0.0, 1.25, 2.78, 1.8, 0.0, 0.0, 0.0, 0.0, 0.0])
LEVEL_VARIANCE = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.06, 0.38, 1.0, 0.02, 0.2])
SLOPE_VARIANCE = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.005, 0.25])

WARM_UP_ROWS = 5  # observations that only set the scale
FIRST_ONSET_ROW = 6  # observations before a change can begin; twice that after a change of cycle
NOISE_MEMORY = 300.0  # observations, for the noise variance, the scatter and the baselines' scores
WEIGHT_LAG = (
    10.0  # observations by which weights trail scores, or a ramp would pass for a random walk
)
MIN_LOG_WEIGHT = -18.0  # no baseline is ruled out for good
RESTART_AFTER_TRANSIENTS = 12  # transients in a row after which a baseline gives up its level
REVIVE_EVERY_ROWS = 32  # observations between second chances for ruled-out baselines
SMALL_VARIANCE = (
    0.01  # in noise variances: the least doubt about a slope, and the least white noise
)
OUTLIER_SQUARED_ERROR = 25.0  # a squared error, in variances, that no ordinary noise gives
STALE_RATIO = 4.0  # a variance or scatter this many times the leader's dates from before a calm
NO_CHANGE_PROBABILITY = (
    0.02  # under this probability of a change, the baselines are taken to be right
)

# Transients, each as (least, first, most). They are learned over TRANSIENT_MEMORY observations.
TRANSIENT_RATE = (0.002, 0.012, 0.1)  # share of observations
TRANSIENT_PERSISTENCE = (0.03, 0.1, 0.6)  # chance that another follows
TRANSIENT_SCALE = (3.0, 4.0, 30.0)  # forecast errors
TRANSIENT_MEMORY = 500.0
TRANSIENT_VARIANCE_CAP = (
    3.0  # variances that a rare transient adds to the noise, however large it is
)
TRANSIENT_CAP_PER_RATE = 130.0  # and this times their rate: a sensor that dithers is not spiking

NOISE_CHANGE_RATIOS = np.array([0.12, 2.5, 8.0, 50.0])  # new variances over old: rivals to a step
NOISE_HAZARD = 1e-5  # prior for each, an observation
OLD_NOISE_DOF = 24.0  # observations' trust in the old variance after a change
NEW_NOISE_DOF = 4.0  # and in a new one

STEP_HAZARD = 0.0006  # prior probability of a step at one observation, in a long quiet series
YOUNG_HAZARD = 8.0  # over age squared: a short history cannot show that changes are rare
SLOPE_HAZARD_RATIO = 0.25  # the hazard of a slope change over that of a step
STEP_SCALE = 3.0  # a step's size is Cauchy, with this scale in forecast errors
GENTLE_SLOPE_SCALE = (
    0.07  # forecast errors an observation: the prior for a slope that creeps up unseen
)
GENTLE_SLOPE_EVERY_ROWS = 3  # observations that one gentle slope's vague onset stands for
STEEP_SLOPE_SQUARED_ERROR = (
    4.0  # a squared error at which a steep slope is tried, and how much likelier it then is
)
NOISY_STEP_SHARE = (
    0.15  # share of large steps after which the noise grows too, as when a motor starts
)
MAX_HYPOTHESIS_AGE = 100  # observations that a hypothesis lives, and that a change is refined for
MIN_ODDS_SHARE = 0.1  # a hypothesis with less than this share of its prior odds is dropped
NEW_CHANGE_PROBABILITY = (
    0.3  # probability of a new change, above which a reading refines the last no more
)
LEVEL_VARIANCE_AFTER_CHANGE = 0.1  # variances added to the level's after a change
SLOPE_RELEASE_FACTOR = 30.0  # after a change, a 1 in 30 chance that it was a slope frees the slope

# A young series starts again after LULL moves in a row under LULL_SHARE of its noise: its first
# readings, such as a 0 at power-up, were nothing like the rest. An old one needs the share cubed.
YOUNG_SERIES_ROWS, QUIET_RUN_ROWS, QUIET_MOVE_SHARE = 60, 6, 0.15

# --- Estimate: cycles ----------------------------------------------------------------------------

CYCLE_SCORE_NEEDED = (
    14.0  # log likelihood ratio at which a cycle is used, and about the most that a turn gives
)
MAX_FREE_CYCLE_SCORE_NEEDED = (
    70.0  # the most that is asked of a free cycle: uneven batches fit one by luck
)
CYCLE_SCORE_PER_CHANGE = 3.0  # and how much more is asked for each recent change
CYCLE_SCORE_DISCOUNT = 0.85  # discount a turn on that ratio
WORST_PERIOD_SCORE = -5.0  # the most that one turn, such as a holiday, costs a cycle in use
PROFILE_DISCOUNT = 0.93  # discount a turn on the profile's precision
MAX_PROFILE_PERIODS = 50.0  # the most turns' worth of precision that a profile keeps
CYCLE_GAIN = 0.3  # a turn, on a bin's spread and on a free period
MAX_PROFILE_GAIN = 0.7  # on the profile, and on a free cycle's phase
CYCLE_CLIP = 3.0  # spreads that one turn can move a bin, and that a bin's doubt must pass
CYCLE_SPIKE_CLIP = 30.0  # ranges: what a cycle sees of a spike
PHASE_SHIFT_THRESHOLD = 6.0  # squared standard errors at which a free cycle's phase is moved
MOVE_MEMORY = 100.0  # observations, for the mean move with and without the cycle
CYCLE_REJECT_RATIO = 1.4  # a cycle is dropped at once when removing it makes moves this much larger
MIN_PROFILE_BINS = 12  # for a profile to outlive an empty turn, or to have its phase followed
FAST_CYCLE_SECONDS = 7200.0  # seconds; a machine cycle shorter than this outranks the calendar's
PERIOD_DIP_THRESHOLD = 0.6  # normalised difference under which a lag is a candidate period
PERIOD_TOLERANCE = 0.1  # relative difference within which two periods, or two dips, are one
WHOLE_PERIOD_TOLERANCE = (
    0.3  # places, over all the turns seen, within which a period is a whole number
)
MAX_SEARCH_STRIDE = 16  # observations a place, which reaches periods of about 1,500

# --- Estimate: the record ------------------------------------------------------------------------

BLOCK_FACTOR = 8  # each time scale works on means of this many of the one below
SHORT_WINDOW, MEDIUM_WINDOW, LONG_WINDOW, LONGEST_WINDOW = (
    3,
    8,
    20,
    48,
)  # the windows of the measures, in blocks
SPREAD_CLIP = 4.0  # spreads that one reading can pull the centre and the spread by
REFERENCE_INTERVAL = 60.0  # seconds; faster polling shows a plant's moves again, and no new ones
HISTORY_DAYS, HISTORY_ROWS = 30.0, 3000  # a peak is kept for the longer of these
LONE_PEAK_CAP = (
    1.4  # the largest peak counts as at most this times the second: one fault is no habit
)
TAIL_FACTOR = 1.2  # times the gap from the second peak to the sixth: how much more may yet come
JUMP_TAIL_FACTOR = 0.6  # the same for lasting jumps, of which even the sixth is rare and so small
OPPOSITE_SIDE_SHARE = 0.6  # share of the moves one way that may be expected the other
SPREAD_WEIGHTS = (0.27, 0.42)  # the spread's say in a short and a long window's yardstick
SHORT_HISTORY_ROWS, SHORT_HISTORY_WINDOWS = (
    120.0,
    5.0,
)  # over the age: how much wider a short record is taken
TRIGGER_MARGIN = 1.2  # yardsticks at which the judge is woken
RECURRENCE_COUNT = 3  # like changes, or stays, after which another is a habit
MIN_CHANGE_SPREADS = 0.7  # spreads: the least change that is told
SPIKE_SIZE_RATIO = 3.0  # times its roughest: a reading this far from its neighbours is a spike
MIN_SPIKE_SHARE = 0.1  # share of readings; fewer spikes than this are never erratic
MIN_FROZEN_ROWS = 16  # observations; no shorter stay is frozen
RELATION_WINDOWS = np.array([1, 24, 64, 512, 24])  # rows of smoothing; the last is of its size
RELATION_MARGINS = np.array([3.0, 2.3, 1.55, 2.0, 1.8])  # yardsticks; short bursts have long tails

# --- Judge: does it break the record? ------------------------------------------------------------

# Yardsticks by which a measure must be passed: on single readings, and on block means.
EXCEEDANCE_MARGINS = {
    "away_short": (1.68, 2.1),
    "away_long": (2.6, 1.28),  # long means vary little, and are what finds a slow drift
    "edge_short": (2.2, 3.0),  # real plants jump often
    "edge_long": (1.5, 2.6),  # but seldom jump and stay
    "rough": (1.7, 3.5),  # on means, a cloudy day after clear ones looks erratic
    "swing": (2.2, 3.5),
}
SPIKES_MARGIN = 1.6  # the same, for the share of readings that are spikes
FROZEN_MARGINS = (1.3, 3.0)  # for regular holds, as a solar array's nights; for others, and states
MISSING_PEAKS_WIDENING = (
    3.5  # how much wider a young record is taken while it has none of its six peaks
)
MATURE_HISTORY_WINDOWS = (
    100  # windows of age at which missing peaks are rare, and no longer unknown
)
MIN_RESOLUTION_STEPS = (
    3.5  # smallest moves, summed over a window: three dithers in a row are no step
)
MARGINS_PER_RATE_DOUBLING = (
    0.06,
    0.3,
)  # so each doubling adds this to a margin, and to the least size
WALK_AR_COEFFICIENT, WALK_PRIOR = (
    0.99,
    0.003,
)  # a coarse baseline's correlation and weight: it swallows drifts
WALK_ERRORS = 4.0  # standard errors that a walk's drift must have: it is the best of many onsets
WALK_SCALING_TOLERANCE = (
    2.3  # factor within which squared moves grow with the time scale as a walk's do
)
MAX_BLOCK_HAZARD = 0.04  # the most that the hazard of one long block can be

# --- Judge: is it news in a calm series, whose record it need not break? -------------------------

FREQUENT_CHANGE_COUNT = 2  # untold changes within RECORD_ROWS, after which a series is not calm
STABLE_SERIES_MARGINS = (
    1.3,
    2.0,
)  # times its fourth largest move: on white noise, and on any other
# Standard errors that a change must have: none at 6-hour intervals, and this many more for each
# doubling of the rate, up to the most. So a healthy plant's small wander is not told all day.
ERRORS_PER_RATE_DOUBLING, MAX_ERRORS_NEEDED = 1.4, 8.3
MAX_INDEPENDENT_ROWS = 40  # readings; no real noise stays white for longer
WHITE_NOISE_TOLERANCE = (
    1.15  # times the best baseline's variance, under which white noise is as good an account
)
PROVEN_CYCLE_ROWS = (
    500  # observations for which a cycle must hold, to excuse the changes from before it
)
DOUBLE_EVIDENCE_ROWS = 30  # observations of age at which twice the standard errors are asked
SIMILAR_SIZE_RATIO = 1.5  # two sizes are alike within this factor

# --- Alerts: new, the same, or a return? ---------------------------------------------------------

RETURN_SHARE = 0.25  # a level is back within this share of its furthest departure
NEGLIGIBLE_SHARE = 0.1  # share of a move under which a difference of level is none
SIGNIFICANT_ERRORS = 3.0  # standard errors beyond which a difference is no chance
NEW_LEVEL_ROWS = 10  # observations for which a level must hold to be a new one
SAME_CHANGE_INTERVALS = (
    2.0  # intervals; a change that begins this soon after the last is the same one
)
RAMP_INTERVALS = 25.0  # intervals; a ramp that levels off within these is one step
EPISODE_ROWS = 100  # observations over which one upset may come in fits
RECHECK_GROWTH = 1.15  # a change or a departure is looked at again when it has grown by this factor
NEW_NORMAL_ROWS, NEW_NORMAL_DAYS = 1000, 7.0  # after both, an alert's level is the normal one
MAX_OPEN_LEVEL_ALERTS = 3  # step and slope alerts of a series; a fourth supersedes the oldest

# --- Relations and incidents ---------------------------------------------------------------------

MAX_GROUP_SIZE = 56  # series fitted together, which keeps the cost linear in their number
REFIT_EVERY_ROWS = (
    64  # rows; a fit also leaves out this many of the latest, where a fault may be young
)
FIT_MEMORY = 2000.0  # rows
FIT_CLIP = 8.0  # spreads: the most that one reading can teach a fit
RIDGE = 1e-4  # on the correlations, so that copies of one signal do not make them singular
MAX_RESIDUAL_SHARE = 0.8  # residual spread over own spread, under which others predict a series
RESIDUAL_TIE_RATIO = 0.98  # residuals within this ratio are equally to blame
INCIDENT_INTERVALS, INCIDENT_SECONDS = 130, 300.0  # an incident gathers for the longer of these
WIDESPREAD_SERIES = 5  # series in an incident; after a lull, a smaller one's next series is news
WIDESPREAD_SERIES_WHEN_HANDLED = (
    25  # series that an incident in hand needs, to gather as long as an open one
)

# --- Priority, limits and "not a fault" ----------------------------------------------------------

MEDIUM_PRIORITY_RATIO, HIGH_PRIORITY_RATIO = 2.5, 6.0  # times the series' record
MIN_REFERENCE_DEVIATIONS = (
    2.0  # standard deviations that stand for the record, where it says nothing
)
LIMIT_RETURN_RUNS = (
    (3, 6.0),
    (10, 2.0),
    (100, 0.0),
)  # readings in a row, and deviations inside a limit
NOT_A_FAULT_SIZE_RATIO = (
    2.0  # a change up to this many times the size of one that was no fault is like it
)
