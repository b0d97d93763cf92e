"""The options of each forecast method. All have defaults, and their names are API fields.

The web process imports this module, so it must not import scipy or numba.
"""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_VALUES, MAX_HORIZON = 20_000, 1000
MAX_JOINT_SERIES = 8  # in one multi-state filter
MAX_HISTORY_STEPS = 300_000  # read from a stored series or a file, for methods that detect cycles

Number = Annotated[float, Field(ge=-1e100, le=1e100)]
Positive = Annotated[float, Field(ge=1e-200, le=1e200)]
Column = Annotated[list[Number | bool | str | None], Field(max_length=MAX_VALUES + MAX_HORIZON)]
Lags = Annotated[list[Annotated[int, Field(ge=0, le=400)]], Field(max_length=24)]
Season = Annotated[int, Field(ge=0, le=MAX_VALUES, description="Steps in a cycle; 0 for none")]
Seed = Annotated[int, Field(ge=0, lt=2**32, description="The same seed gives the same result")]
Noise: TypeAlias = Literal["gaussian", "cauchy", "pearson", "mixture"]
Trend: TypeAlias = Literal["auto", "smooth", "level", "damped", "live"]


class Options(BaseModel):
    """The base class of each method's options. An unknown option is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Limits(BaseModel):
    """Options that every method accepts in addition to its own."""

    floor: Number | None = Field(
        None, description="The lowest possible value. Default: 0 if no value is negative."
    )
    ceiling: Number | None = Field(None, description="The highest possible value")
    until: Number | None = Field(
        None, description="A value. `reaches` in the response estimates when it is reached."
    )

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if self.floor is not None and self.ceiling is not None and self.floor > self.ceiling:
            raise ValueError(f"floor: {self.floor:g} is above the ceiling, {self.ceiling:g}")
        return self


class Regressor(Options):
    """One explanatory variable: posted `values`, or a stored `series`."""

    name: str = Field("", max_length=600)
    values: Column | None = Field(
        None, description="One value for each step. Extra values are its future values."
    )
    series: str | None = None
    future: Column = Field(
        default_factory=list, description="Its future values. Default: its last value is repeated."
    )
    lags: Lags = Field([0], min_length=1)
    log: bool = False
    categorical: bool = Field(False, description="Treat numbers as categories, as text always is")
    sign: Literal["positive", "negative"] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.values is None and not self.series:
            raise ValueError("give `values` or `series`")
        return self


def _expand_short_forms(given: Any) -> Any:
    """Accept {"name": [values]} and ["series/key"] as short forms of a list of regressors."""
    if isinstance(given, dict):
        return [
            {"name": k, **(v if isinstance(v, dict) else {"values": v})} for k, v in given.items()
        ]
    if isinstance(given, list):
        return [{"series": item} if isinstance(item, str) else item for item in given]
    return given


class OutlierOptions(Options):
    """The base class of the options of methods that remove outliers before fitting."""

    keep_wild: bool = Field(False, description="Keep outliers far outside the series' range")


class RegressionOptions(OutlierOptions):
    max_degree: int | None = Field(
        None,
        ge=0,
        le=10,
        description="Highest trend degree to try: 5, or 0 with regressors or lags",
    )
    degree: int | None = Field(None, ge=0, le=10, description="A fixed degree for the trend")
    criterion: Literal["aic", "bic"] = "aic"
    regressors: Annotated[list[Regressor], BeforeValidator(_expand_short_forms)] = Field(
        [], max_length=50
    )
    lags: Lags = Field([], description="Lags of the forecast series itself")
    log: bool = Field(False, description="Model the logarithm")
    season: Season = 0
    intercept: bool = Field(True, description="False fits through the origin")
    ridge: float = Field(0, ge=0, le=1e9, description="Ridge penalty k, on the correlation scale")
    ridge_trace: bool | None = Field(
        None, description="Return the ridge trace. Default: only with `ridge` or collinearity."
    )
    errors: Literal["independent", "ar1"] = Field(
        "independent", description="`ar1` fits autocorrelated errors by generalised least squares"
    )
    variances: list[Positive] | None = Field(
        None, max_length=MAX_VALUES, description="The relative error variance of each value"
    )
    covariance: list[list[Number]] | None = Field(
        None, max_length=500, description="The covariance matrix of the errors, up to a factor"
    )
    select: bool = Field(False, description="Rank subsets of the regressors, and use the best")


class BassOptions(Options):
    cumulative: bool = Field(False, description="The values and the forecast are running totals")
    from_launch: bool = Field(True, description="Nobody had adopted before the first period")
    season: int = Field(0, ge=0, le=24, description="Periods in a year; 0 for none")
    seed: Seed = 0


class ArMixtureOptions(OutlierOptions):
    max_order: int | None = Field(
        None, ge=0, le=100, description="Default: a fifth of the number of values, at most 25"
    )
    inference: Literal["variational", "laplace"] = "variational"
    single: bool = Field(False, description="Use only the most probable order")
    seed: Seed = 0


_DETECTED_SEASON = "Steps in a cycle; 0 for none. Default: detected from the data."


class ParticleOptions(OutlierOptions):
    trend_order: int | None = Field(None, ge=1, le=2, description="Default: chosen by AIC")
    ar_order: int | None = Field(None, ge=0, le=4, description="Default: 0 to 2, chosen by AIC")
    volatility_order: int = Field(1, ge=1, le=2, description="2 lets the volatility have a slope")
    log_returns: bool = Field(False, description="Model log(y[t] / y[t-1]); y is still forecast")
    season: Season | None = Field(None, description=_DETECTED_SEASON)
    noise: Noise = Field("gaussian", description="The distribution of the trend's noise")
    shape: float = Field(1.5, ge=0.75, le=50, description="Shape b of `pearson` noise; 1 is Cauchy")
    sampler: Literal["marginal", "bootstrap"] = "marginal"
    particles: int = Field(500, ge=10, le=100_000)
    lag: int = Field(20, ge=0, le=100, description="The lag of the fixed-lag smoother")
    seed: Seed = 0
    # The parameters below are estimated unless they are given.
    observation_variance: Positive | None = None
    trend_variance: Positive | None = None
    ar_variance: Positive | None = None
    ar_coefficients: list[Annotated[float, Field(ge=-6, le=6)]] | None = Field(None, max_length=4)
    volatility_variance: float | None = Field(None, ge=0, le=1, description="0 is constant noise")
    initial_mean: Number | None = Field(None, description="The trend before the first value")
    initial_variance: Positive | None = None


class DlmOptions(OutlierOptions):
    trend: Trend = Field("auto", description="`live` is the forecast of the change detector")
    season: Season | None = Field(None, description=_DETECTED_SEASON)
    seed: Seed = 0


class AutoOptions(OutlierOptions):
    blend: bool = Field(True, description="False uses only the best candidate")
    origins: int = Field(
        16, ge=1, le=30, description="Backtest origins. A very long series gets fewer."
    )
    season: Season | None = Field(None, description=_DETECTED_SEASON)
    seed: Seed = 0


class SearchOptions(Options):
    states: Literal[1, 3] | None = Field(
        None, description="3 means trend, AR part and volatility. Default: try both 1 and 3."
    )
    order: int = Field(2, ge=1, le=3, description="How many past states an equation may use")
    particles: int = Field(3000, ge=100, le=10_000)
    population: int = Field(50, ge=4, le=500)
    generations: int = Field(7, ge=1, le=200)
    system_variances: list[Positive] | None = Field(
        None, min_length=3, max_length=3, description="The three states' noise variances, if known"
    )
    seed: Seed = 0

    @model_validator(mode="after")
    def _variances_need_three_states(self) -> Self:
        if self.states == 1 and self.system_variances:
            raise ValueError("system_variances: this option needs three states, but `states` is 1")
        return self


Vector = Annotated[list[Number], Field(min_length=1, max_length=32)]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=32)]
MatrixPerState = Annotated[list[Matrix], Field(min_length=1, max_length=12)]


class MultiStateOptions(Options):
    """The model y = F theta + v, theta <- G theta + H w. The covariances of v and w are the V and
    the W of the current state."""

    variance: Positive | Matrix | None = Field(None, description="The steady state's V")
    prior: Literal["hiradate", "harrison-stevens"] | Vector = Field(
        "hiradate", description="Each state's probability"
    )
    transition: Matrix | None = Field(
        None, description="Row i has the probabilities after state i. Default: the prior."
    )
    states: list[Annotated[str, Field(max_length=60)]] | None = Field(
        None, max_length=12, description="The names of the states. The first is the steady state."
    )
    F: Matrix | None = None
    G: Matrix | None = None
    H: Matrix | None = None
    V: MatrixPerState | None = None
    W: MatrixPerState | None = None
    m0: Vector | None = Field(None, description="The mean of theta before the first observation")
    C0: Matrix | None = Field(None, description="The covariance of theta at that time")


METHODS: dict[str, type[Options]] = {
    "regression": RegressionOptions,
    "bass": BassOptions,
    "ar-mixture": ArMixtureOptions,
    "particle": ParticleOptions,
    "dlm": DlmOptions,
    "auto": AutoOptions,
}
# These methods detect cycles, so they are given weeks of history.
SEASONAL_OPTIONS = (AutoOptions, DlmOptions, ParticleOptions)
