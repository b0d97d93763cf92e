"""Hayashi's quantification methods I and II (Ueda, section 3.2).

A case is one row of data. An item is one variable, whose values are categories or numbers. Both
methods give each category a score, and add up the scores of a case:

    score(case) = the sum over items of the score of the case's category

Type I is regression on dummy variables: the sum predicts a number. Type II is discriminant
analysis: the sum separates groups. Each item's scores are centred on their mean.

>>> items = {"size": ["small", "large", "small", "large", "small", "large"]}
>>> round(type_one(items, [1, 5, 2, 6, 3, 7], [], 0.9)["items"][0]["range"], 6)
4.0
"""

from typing import Any

import numpy as np
from scipy import linalg, special

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.numerics import design_matrix, least_squares
from models.forecast.task import to_json_value

Items = dict[str, list[Any]]
Areas = dict[str, dict[str, Any]]  # for each area and item: the count of each category, or a total
MIN_CATEGORY_CASES = 3  # with fewer cases, a category's score mostly fits their noise
MAX_COLUMNS = 300


class _CaseTable:
    """The design matrix `X`, with a row for each of the `n` known cases and then for each new case.

    Its first column is the intercept. The first category of each item has no column.
    """

    def __init__(self, items: Items, n: int, new: list[dict[str, Any]]) -> None:
        self.n, self.warnings = n, list[str]()
        self._blocks: list[tuple[str, list[str] | None, Floats]] = []
        for case in new:
            if set(case) != set(items):
                raise Unsuitable(f"predict: each case needs exactly the items {', '.join(items)}")
        for name, known in items.items():
            values = [*known, *(case[name] for case in new)]
            if len(known) != n or None in values:
                raise Unsuitable(f"items.{name}: needs {n} values, none of them null")
            if not any(isinstance(value, str | bool) for value in values):
                self._blocks.append((name, None, np.array(values, float)[:, None]))
                continue
            categories, columns = design_matrix.dummies(f"items.{name}", values, n)
            self._blocks.append((name, categories, columns))
            if rare := [
                c
                for c, count in zip(categories, columns[:n].sum(0), strict=True)
                if count < MIN_CATEGORY_CASES
            ]:
                self.warnings.append(
                    f"{name}: {', '.join(rare)} have fewer than {MIN_CATEGORY_CASES} cases, "
                    "which inflates the item's range; merge these categories"
                )
        self.X = np.hstack(
            [np.ones((n + len(new), 1)), *(x[:, 1:] if c else x for _, c, x in self._blocks)]
        )
        if self.X.shape[1] > min(n - 1, MAX_COLUMNS):
            raise Unsuitable(
                f"{self.X.shape[1]} scores are too many: there must be fewer than the {n} cases, "
                f"and at most {MAX_COLUMNS}"
            )
        if (least_squares.variance_inflation(self.X[:n]) > 1e6).any():
            self.warnings.append(
                "collinearity: some items determine others, so their scores are not unique"
            )

    def totals(self, areas: Areas) -> Floats:
        """For each area, the sum of its cases' rows. The scores are linear, so this sum is enough
        to predict the area's total (eq. 3.21). A census gives it without listing any case."""
        rows = [self._total(f"areas.{name}", area) for name, area in areas.items()]
        return np.reshape(rows, (len(rows), self.X.shape[1]))

    def _total(self, path: str, area: dict[str, Any]) -> list[float]:
        names = [name for name, _, _ in self._blocks]
        if set(area) - {"cases"} != set(names) - {"cases"} or set(names) - set(area):
            raise Unsuitable(f"{path}: needs exactly the items {', '.join(names)}")
        row, sizes = [], [area["cases"]] if "cases" in area and "cases" not in names else []
        for name, categories, _ in self._blocks:
            given = area[name]
            if isinstance(given, dict) != bool(categories):
                kind = "the count of each category" if categories else "its total, as a number"
                raise Unsuitable(f"{path}.{name}: give {kind}")
            if categories and (unknown := set(given) - set(categories)):
                raise Unsuitable(f"{path}.{name}: the category {min(unknown)!r} is not known")
            row += (
                [given.get(category, 0) for category in categories[1:]] if categories else [given]
            )
            sizes += [sum(given.values())] if categories else []
        if not sizes or any(isinstance(size, dict) for size in sizes) or min(sizes) <= 0:
            raise Unsuitable(f"{path}: needs some cases, counted by category or given as `cases`")
        if max(sizes) - min(sizes) > 1e-6 * max(sizes):
            raise Unsuitable(
                f"{path}: items must count the same cases, not {min(sizes):g} and {max(sizes):g}"
            )
        return [sizes[0], *row]

    def describe(self, coefficients: Floats) -> list[dict[str, Any]]:
        """Each item's scores and range (eq. 3.17), with the widest range first."""
        items, offset = [], 1
        for name, categories, columns in self._blocks:
            known, width = columns[: self.n], columns.shape[1] - bool(categories)
            item_coefficients, offset = coefficients[offset : offset + width], offset + width
            if not categories:
                items.append(
                    {
                        "item": name,
                        "range": abs(item_coefficients[0]) * np.ptp(known),
                        "coefficient": item_coefficients[0],
                    }
                )
                continue
            scores = np.append(0.0, item_coefficients) - known.mean(0) @ np.append(
                0.0, item_coefficients
            )
            rows = zip(categories, known.sum(0).astype(int), scores, strict=True)
            category_scores = [
                {"category": c, "count": count, "score": score} for c, count, score in rows
            ]
            items.append({"item": name, "range": np.ptp(scores), "categories": category_scores})
        return sorted(items, key=lambda item: -item["range"])


def type_one(
    items: Items,
    values: list[float],
    new: list[dict[str, Any]],
    level: float,
    areas: Areas | None = None,
) -> dict[str, Any]:
    """Predict `values` from `items`. Also predict the `new` cases and the totals of `areas`."""
    y, table = np.array(values, float), _CaseTable(items, len(values), new)
    fit, totals = least_squares.solve(table.X[: len(y)], y), table.totals(areas or {})

    def estimates(rows: Floats, name: str) -> list[dict[str, float]]:
        """A row's first entry is its number of cases. Each case adds an independent error."""
        deviations = np.sqrt(
            fit.variance * (rows[:, 0] + ((rows @ fit.covariance_root) ** 2).sum(axis=1))
        )
        half_widths = special.stdtrit(fit.dof, (1 + level) / 2) * deviations
        pairs = zip(rows @ fit.coefficients, half_widths, strict=True)
        return [{name: m, "lower": m - half, "upper": m + half} for m, half in pairs]

    sums = zip(areas or {}, totals[:, 0], estimates(totals, "total"), strict=True)
    return to_json_value(
        {
            "mean": y.mean(),
            "items": table.describe(fit.coefficients),
            "r_squared": 1 - fit.residual_squares / (len(y) * y.var() or np.nan),
            "predictions": estimates(table.X[len(y) :], "mean"),
            "areas": [{"area": name, "cases": cases, **total} for name, cases, total in sums],
            "warnings": table.warnings,
        }
    )


def _cut_point(low: Floats, high: Floats) -> float:
    """The score at which both groups are misclassified equally often. `low` and `high` are the
    scores of the two groups' cases."""
    values = np.unique(np.append(low, high).round(9))
    cuts = (values[1:] + values[:-1]) / 2
    errors = (
        1 - np.searchsorted(np.sort(low), cuts) / len(low),
        np.searchsorted(np.sort(high), cuts) / len(high),
    )
    return float(cuts[np.lexsort((errors[0] + errors[1], np.abs(errors[0] - errors[1])))[0]])


def type_two(
    items: Items, groups: list[Any], new: list[dict[str, Any]], areas: Areas | None = None
) -> dict[str, Any]:
    """Find the scores, with variance 1, that best separate `groups`: those that maximise the
    correlation ratio (eq. 3.19). Also classify the `new` cases and score the `areas`."""
    n, table = len(groups), _CaseTable(items, len(groups), new)
    names, membership = design_matrix.dummies("groups", groups, n)
    centred = table.X[:, 1:] - table.X[:n, 1:].mean(axis=0)
    if len(names) < 2 or not centred[:n].any():
        raise Unsuitable("there must be at least two groups, and an item that varies")
    lengths = np.linalg.norm(centred[:n], axis=0).clip(1e-300)
    U, s, Vt = linalg.svd(centred[:n] / lengths, full_matrices=False)
    U, to_coefficients = (
        U[:, s > 1e-10],
        Vt[s > 1e-10].T / s[s > 1e-10] / lengths[:, None] * np.sqrt(n),
    )
    directions, correlations, _ = linalg.svd(
        U.T @ membership / np.sqrt(membership.sum(0)), full_matrices=False
    )
    axes = to_coefficients @ directions[:, : len(names) - 1]
    # Choose the signs so that the last group scores high.
    axes *= np.where(membership[:, -1] @ centred[:n] @ axes < 0, -1, 1)
    scores = centred @ axes
    centres, cut = membership.T @ scores[:n] / membership.sum(0)[:, None], None
    if len(names) == 2:
        cut = _cut_point(*(scores[:n, 0][membership[:, g] > 0] for g in (0, 1)))
        predicted = (scores[:, 0] >= cut).astype(int)
    else:
        predicted = np.argmin([((scores - centre) ** 2).sum(axis=1) for centre in centres], axis=0)
    totals = table.totals(areas or {})
    sums = (totals[:, 1:] - np.outer(totals[:, 0], table.X[:n, 1:].mean(axis=0))) @ axes[:, 0]
    return to_json_value(
        {
            "correlation_ratio": correlations[0] ** 2,
            "cut_point": cut,
            "hit_rate": np.mean(predicted[:n] == membership.argmax(axis=1)),
            "groups": [
                {"group": name, "score": c[0]} for name, c in zip(names, centres, strict=True)
            ],
            "items": table.describe(np.append(0.0, axes[:, 0])),
            "predictions": [
                {"score": scores[i, 0], "group": names[predicted[i]]} for i in range(n, len(scores))
            ],
            "areas": [
                {"area": name, "cases": cases, "total": total, "score": total / cases}
                for name, cases, total in zip(areas or {}, totals[:, 0], sums, strict=True)
            ],
            "warnings": table.warnings,
        }
    )
