"""Each forecaster's options. None is required. Importing this brings in neither scipy nor numba."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_VALUES, MAX_HORIZON = 20_000, 1000
MAX_JOINT_SERIES = 8  # series in one multi-state filter
MAX_HISTORY_STEPS = 300_000  # of a stored series or a file, when cycles are looked for

Number = Annotated[float, Field(ge=-1e100, le=1e100)]
Positive = Annotated[float, Field(ge=1e-200, le=1e200)]
Column = Annotated[list[Number | bool | str | None], Field(max_length=MAX_VALUES + MAX_HORIZON)]
Lags = Annotated[list[Annotated[int, Field(ge=0, le=400)]], Field(max_length=24)]
Season = Annotated[int, Field(ge=0, le=MAX_VALUES, description="Steps in a cycle; 0 for none")]
Seed = Annotated[int, Field(ge=0, lt=2**32, description="The same seed gives the same answer")]
Noise: TypeAlias = Literal["gaussian", "cauchy", "pearson", "mixture"]
Trend: TypeAlias = Literal["auto", "smooth", "level", "damped", "live"]


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Limits(BaseModel):
    """What every method takes, beside its options."""

    floor: Number | None = Field(None, description="The least value; 0 if it was never negative")
    ceiling: Number | None = Field(None, description="The greatest value")
    until: Number | None = Field(None, description="A value; `reaches` tells when it is met")

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if self.floor is not None and self.ceiling is not None and self.floor > self.ceiling:
            raise ValueError(f"floor: {self.floor:g} is above the ceiling, {self.ceiling:g}")
        return self


class Regressor(Options):
    """One explanatory variable: posted `values`, or a stored `series`."""

    name: str = Field("", max_length=600)
    values: Column | None = Field(None, description="One a step; any more are its future")
    series: str | None = None
    future: Column = Field(default_factory=list, description="Otherwise its last value is held")
    lags: Lags = Field([0], min_length=1)
    log: bool = False
    categorical: bool = Field(False, description="Text is categorical anyway")
    sign: Literal["positive", "negative"] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.values is None and not self.series:
            raise ValueError("give `values` or `series`")
        return self


def _expand_short_forms(given: Any) -> Any:
    """Take {"name": [values]} and "series/key" as short forms."""
    if isinstance(given, dict):
        return [
            {"name": k, **(v if isinstance(v, dict) else {"values": v})} for k, v in given.items()
        ]
    if isinstance(given, list):
        return [{"series": each} if isinstance(each, str) else each for each in given]
    return given


class OutlierOptions(Options):
    keep_wild: bool = Field(False, description="Fit spikes far outside the series' range too")


class RegressionOptions(OutlierOptions):
    max_degree: int | None = Field(None, ge=0, le=10, description="5, or 0 with regressors or lags")
    degree: int | None = Field(None, ge=0, le=10, description="Do not choose it")
    criterion: Literal["aic", "bic"] = "aic"
    regressors: Annotated[list[Regressor], BeforeValidator(_expand_short_forms)] = Field(
        [], max_length=50
    )
    lags: Lags = Field([], description="Lags of the forecast series itself")
    log: bool = Field(False, description="Model the logarithm")
    season: Season = 0
    intercept: bool = Field(True, description="False fits through the origin")
    ridge: float = Field(0, ge=0, le=1e9, description="k, on the correlation scale")
    ridge_trace: bool | None = Field(None, description="Given with `ridge` or collinearity anyway")
    errors: Literal["independent", "ar1"] = Field("independent", description="ar1 is by GLS")
    variances: list[Positive] | None = Field(None, max_length=MAX_VALUES, description="Relative")
    covariance: list[list[Number]] | None = Field(None, max_length=500, description="Relative")
    select: bool = Field(False, description="Rank subsets of the regressors, and use the best")


class BassOptions(Options):
    cumulative: bool = Field(False, description="The values are totals so far, as is the forecast")
    from_launch: bool = Field(True, description="Nobody had adopted before the first period")
    season: int = Field(0, ge=0, le=24, description="Periods in a year; 0 for none")
    seed: Seed = 0


class ArMixtureOptions(OutlierOptions):
    max_order: int | None = Field(None, ge=0, le=100, description="25, or a fifth of the values")
    inference: Literal["variational", "laplace"] = "variational"
    single: bool = Field(False, description="Use the most probable order alone")
    seed: Seed = 0


class ParticleOptions(OutlierOptions):
    trend_order: int | None = Field(None, ge=1, le=2, description="By AIC, if absent")
    ar_order: int | None = Field(None, ge=0, le=4, description="By AIC from 0 to 2, if absent")
    volatility_order: int = Field(1, ge=1, le=2, description="2 lets the volatility have a slope")
    log_returns: bool = Field(False, description="Model log(y[t] / y[t-1]); y is still forecast")
    season: Season | None = Field(None, description="Found from the data, if absent")
    noise: Noise = Field("gaussian", description="The family of the trend's noise")
    shape: float = Field(1.5, ge=0.75, le=50, description="Pearson's b; 1 is Cauchy")
    sampler: Literal["marginal", "bootstrap"] = "marginal"
    particles: int = Field(500, ge=10, le=100_000)
    lag: int = Field(20, ge=0, le=100, description="Of the fixed-lag smoother")
    seed: Seed = 0
    # Any parameter that is given is not estimated.
    observation_variance: Positive | None = None
    trend_variance: Positive | None = None
    ar_variance: Positive | None = None
    ar_coefficients: list[Annotated[float, Field(ge=-6, le=6)]] | None = Field(None, max_length=4)
    volatility_variance: float | None = Field(None, ge=0, le=1, description="0 is constant noise")
    initial_mean: Number | None = Field(None, description="Of the trend, before the first value")
    initial_variance: Positive | None = None


class DlmOptions(OutlierOptions):
    trend: Trend = Field("auto", description="`live` is the alert filter's own forecast")
    season: Season | None = Field(None, description="Found from the data, if absent")
    seed: Seed = 0


class AutoOptions(OutlierOptions):
    blend: bool = Field(True, description="False uses the winner alone")
    origins: int = Field(16, ge=1, le=30, description="At most; fewer on a very long series")
    season: Season | None = Field(None, description="Found from the data, if absent")
    seed: Seed = 0


class SearchOptions(Options):
    states: Literal[1, 3] | None = Field(
        None, description="3 is trend, AR and volatility; both are tried, if absent"
    )
    order: int = Field(2, ge=1, le=3, description="How many past states an equation may use")
    particles: int = Field(3000, ge=100, le=10_000)
    population: int = Field(50, ge=4, le=500)
    generations: int = Field(7, ge=1, le=200)
    system_variances: list[Positive] | None = Field(
        None, min_length=3, max_length=3, description="Of the three states' noises, if known"
    )
    seed: Seed = 0

    @model_validator(mode="after")
    def _suit_the_states(self) -> Self:
        if self.states == 1 and self.system_variances:
            raise ValueError("system_variances: are for three states, and `states` is 1")
        return self


Vector = Annotated[list[Number], Field(min_length=1, max_length=32)]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=32)]
MatrixPerState = Annotated[list[Matrix], Field(min_length=1, max_length=12)]


class MultiStateOptions(Options):
    """y = F theta + v and theta <- G theta + H w, where v and w have the state's V and W."""

    variance: Positive | Matrix | None = Field(None, description="The steady state's V")
    prior: Literal["hiradate", "harrison-stevens"] | Vector = Field(
        "hiradate", description="Each state's probability"
    )
    transition: Matrix | None = Field(None, description="Row i follows state i; else the prior")
    states: list[Annotated[str, Field(max_length=60)]] | None = Field(
        None, max_length=12, description="Their names; the first is the steady one"
    )
    F: Matrix | None = None
    G: Matrix | None = None
    H: Matrix | None = None
    V: MatrixPerState | None = None
    W: MatrixPerState | None = None
    m0: Vector | None = Field(None, description="theta before the first observation")
    C0: Matrix | None = Field(None, description="Its covariance")


METHODS: dict[str, type[Options]] = {
    "regression": RegressionOptions,
    "bass": BassOptions,
    "ar-mixture": ArMixtureOptions,
    "particle": ParticleOptions,
    "dlm": DlmOptions,
    "auto": AutoOptions,
}
SEASONAL_OPTIONS = (
    AutoOptions,
    DlmOptions,
    ParticleOptions,
)  # these find cycles, and want weeks of history
