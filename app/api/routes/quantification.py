"""Routes for Hayashi's quantification methods, which score categorical variables ("items")."""

from typing import Annotated, NotRequired

from fastapi import APIRouter, Response
from pydantic import Field
from typing_extensions import TypedDict

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import fields
from app.api.schemas.fields import Name, RequestBody
from app.api.schemas.forecasts import Level
from models.forecast.options import MAX_VALUES, Number
from workers.runtime import forecasting

router = APIRouter(tags=["forecasts"])

Cell = Name | bool | Number
Counts = Annotated[dict[Name, Annotated[Number, Field(ge=0)]], Field(max_length=100)]
_EXAMPLE_AREAS = {"north": {"size": {"small": 30, "large": 10}, "trade": {"shop": 25, "works": 15}}}
_EXAMPLE_ITEMS = {"size": ["small", "large"] * 4, "trade": ["shop"] * 4 + ["works"] * 4}
_EXAMPLE_NEW_CASES = [{"size": "large", "trade": "shop"}]


class QuantificationRequest(RequestBody):
    items: dict[Name, Annotated[list[Cell], Field(max_length=MAX_VALUES)]] = Field(
        min_length=1,
        max_length=100,
        description="For each item, the category or number of every case",
    )
    predict: list[dict[Name, Cell]] = Field([], max_length=1000, description="New cases")
    areas: dict[Name, dict[Name, Counts | Number]] = Field(
        {},
        max_length=1000,
        description="For each area and item: the number of cases in each category, "
        "or the total of a numeric item",
    )


class QuantificationOneRequest(QuantificationRequest):
    model_config = fields.body_example(
        {
            "items": _EXAMPLE_ITEMS,
            "values": [3, 8, 4, 9, 6, 12, 7, 11],
            "predict": _EXAMPLE_NEW_CASES,
            "areas": _EXAMPLE_AREAS,
        }
    )

    values: list[Number] = Field(min_length=3, max_length=MAX_VALUES)
    level: Level = 0.9


class QuantificationTwoRequest(QuantificationRequest):
    model_config = fields.body_example(
        {
            "items": _EXAMPLE_ITEMS,
            "groups": ["no", "yes"] * 3 + ["yes"] * 2,
            "predict": _EXAMPLE_NEW_CASES,
        }
    )

    groups: list[Cell] = Field(min_length=3, max_length=MAX_VALUES)


# In the responses, a statistic that cannot be computed from the data is null.


class CategoryScore(TypedDict):
    category: str
    count: int
    score: float | None


class ItemScores(TypedDict):
    """A categorical item has `categories`, and a numeric item has a `coefficient`. The larger the
    `range`, the more the item matters."""

    item: str
    range: float | None
    coefficient: NotRequired[float | None]
    categories: NotRequired[list[CategoryScore]]


class ValuePrediction(TypedDict):
    mean: float | None
    lower: float | None
    upper: float | None


class AreaTotal(TypedDict):
    area: str
    cases: float
    total: float | None
    lower: float | None
    upper: float | None


class QuantificationOneResponse(TypedDict):
    mean: float
    items: list[ItemScores]
    r_squared: float | None
    predictions: list[ValuePrediction]
    areas: list[AreaTotal]
    warnings: list[str]


class GroupScore(TypedDict):
    group: str
    score: float | None


class AreaScore(TypedDict):
    area: str
    cases: float
    total: float | None
    score: float | None


class QuantificationTwoResponse(TypedDict):
    """`cut_point` is given only if there are exactly two groups."""

    correlation_ratio: float | None
    cut_point: float | None
    hit_rate: float
    groups: list[GroupScore]
    items: list[ItemScores]
    predictions: list[GroupScore]
    areas: list[AreaScore]
    warnings: list[str]


@router.post("/v1/quantification/1", response_model=QuantificationOneResponse)
async def quantify_first(
    context: ContextDep, caller: Reader, asked: QuantificationOneRequest
) -> Response:
    """Hayashi's quantification I (regression): a score for each category, and each item's range."""
    result = await context.process_pool.run(
        forecasting.quantify,
        "first",
        asked.items,
        asked.values,
        asked.predict,
        asked.level,
        asked.areas,
    )
    return responses.json_response(result)


@router.post("/v1/quantification/2", response_model=QuantificationTwoResponse)
async def quantify_second(
    context: ContextDep, caller: Reader, asked: QuantificationTwoRequest
) -> Response:
    """Hayashi's quantification II (discriminant analysis): the category scores that best separate
    the groups, and the cut point."""
    result = await context.process_pool.run(
        forecasting.quantify, "second", asked.items, asked.groups, asked.predict, asked.areas
    )
    return responses.json_response(result)
