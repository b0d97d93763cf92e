"""Builds the columns of a regression's design matrix: rows for the history, then the horizon."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.options import Regressor

MAX_CATEGORIES = 100


class Term(NamedTuple):
    """A group of columns that is added to a model or removed from it as a whole."""

    name: str
    labels: list[str]  # one for each column
    columns: Floats
    sign: float = 0.0  # +1 or -1 constrains the sign of the coefficients
    own_lag: int = 0  # the lag, if the term is a past value of the forecast series itself


def category_label(value: Any) -> str:
    """The category's name as JSON would write it: True becomes "true", and 2.0 becomes "2"."""
    return value if isinstance(value, str) else str(value).lower().removesuffix(".0")


def dummies(name: str, values: Sequence[Any], known: int) -> tuple[list[str], Floats]:
    """The categories among the first `known` values, and an indicator column for each."""
    labels = [None if value is None else category_label(value) for value in values]
    categories = list(dict.fromkeys(label for label in labels[:known] if label is not None))
    if len(categories) > MAX_CATEGORIES:
        raise Unsuitable(f"{name}: has {len(categories)} categories; the limit is {MAX_CATEGORIES}")
    if unseen := set(labels[known:]) - {*categories, None}:
        raise Unsuitable(
            f"{name}: the category {min(map(str, unseen))!r} is not among the known ones"
        )
    columns = np.array(
        [[np.nan if a is None else a == b for b in categories] for a in labels], float
    )
    return categories, columns.reshape(len(labels), len(categories))


def logarithm(name: str, values: Floats) -> Floats:
    if (values <= 0).any():
        raise Unsuitable(f"{name}: `log` needs positive values, and one is {np.nanmin(values):g}")
    return np.log(values)


def lagged(columns: Floats, lag: int) -> Floats:
    return np.vstack([np.full((lag, columns.shape[1]), np.nan), columns])[: len(columns)]


def is_categorical(regressor: Regressor) -> bool:
    values = [*(regressor.values or ()), *regressor.future]
    return regressor.categorical or any(isinstance(value, str) for value in values)


def regressor_terms(
    regressor: Regressor, name: str, n: int, horizon: int, warnings: list[str], base: int = 1
) -> list[Term]:
    """One term for each lag of the regressor. Warnings are appended to `warnings`.

    `n` is the length of the series. `base` is the number of categories that get no column because
    the intercept represents them: 1, or 0 if there is no intercept.
    """
    given = list(regressor.values or [])
    if len(given) < n:
        raise Unsuitable(f"regressor {name!r}: has {len(given)} values for {n} steps of the series")
    values = (given[:n] + regressor.future if regressor.future else given)[: n + horizon]
    values += [None] * (n + horizon - len(values))
    if all(value is None for value in values[:n]):
        raise Unsuitable(f"regressor {name!r}: has no value at any step of the series")
    is_extended = False
    for i in range(max(n - max(regressor.lags), 1), n + horizon - min(regressor.lags)):
        if values[i] is None:
            values[i] = next((value for value in reversed(values[:i]) if value is not None), None)
            is_extended = True
    if is_extended:
        warnings.append(
            f"{name} is not known for the whole horizon, so its last value was repeated; "
            "the interval does not include that uncertainty"
        )
    if is_categorical(regressor):
        categories, columns = dummies(f"regressor {name!r}", values, n)
        labels, columns = (
            [f"{name}={category}" for category in categories[base:]],
            columns[:, base:],
        )
    else:
        columns, labels = np.array(values, float)[:, None], [name]
        if regressor.log:
            columns, labels = logarithm(f"regressor {name!r}", columns), [f"log({name})"]
    sign = {"positive": 1.0, "negative": -1.0, None: 0.0}[regressor.sign]
    suffixes = {lag: f"[t-{lag}]" if lag else "" for lag in regressor.lags}
    return [
        Term(name + suffix, [label + suffix for label in labels], lagged(columns, lag), sign)
        for lag, suffix in suffixes.items()
    ]
