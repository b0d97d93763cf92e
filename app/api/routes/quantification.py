from typing import Annotated

from fastapi import APIRouter
from pydantic import Field

from app.api.dependencies import ContextDep, Reader
from app.api.schemas import fields
from app.api.schemas.fields import Json, Name, RequestBody
from app.api.schemas.forecasts import Level
from models.forecast.options import MAX_VALUES, Number
from workers.runtime import forecasting

router = APIRouter(tags=["forecasts"])

Cell = Name | bool | Number
Counts = Annotated[dict[Name, Annotated[Number, Field(ge=0)]], Field(max_length=100)]
_AREAS = {"north": {"size": {"small": 30, "large": 10}, "trade": {"shop": 25, "works": 15}}}
_ITEMS = {"size": ["small", "large"] * 4, "trade": ["shop"] * 4 + ["works"] * 4}
_NEW = [{"size": "large", "trade": "shop"}]


class QuantificationRequest(RequestBody):
    items: dict[Name, Annotated[list[Cell], Field(max_length=MAX_VALUES)]] = Field(
        min_length=1, max_length=100, description="Each item's category, or number, for each case"
    )
    predict: list[dict[Name, Cell]] = Field([], max_length=1000, description="New cases")
    areas: dict[Name, dict[Name, Counts | Number]] = Field(
        {},
        max_length=1000,
        description="For each area and item, the cases in each category, or a number's total",
    )


class QuantificationOneRequest(QuantificationRequest):
    model_config = fields.body_example(
        {"items": _ITEMS, "values": [3, 8, 4, 9, 6, 12, 7, 11], "predict": _NEW, "areas": _AREAS}
    )

    values: list[Number] = Field(min_length=3, max_length=MAX_VALUES)
    level: Level = 0.9


class QuantificationTwoRequest(QuantificationRequest):
    model_config = fields.body_example(
        {"items": _ITEMS, "groups": ["no", "yes"] * 3 + ["yes"] * 2, "predict": _NEW}
    )

    groups: list[Cell] = Field(min_length=3, max_length=MAX_VALUES)


@router.post("/v1/quantification/1")
async def quantify_first(
    context: ContextDep, caller: Reader, asked: QuantificationOneRequest
) -> Json:
    """Hayashi's quantification I: a score for each category, and each item's range."""
    return await context.process_pool.run(
        forecasting.quantify,
        "first",
        asked.items,
        asked.values,
        asked.predict,
        asked.level,
        asked.areas,
    )


@router.post("/v1/quantification/2")
async def quantify_second(
    context: ContextDep, caller: Reader, asked: QuantificationTwoRequest
) -> Json:
    """Hayashi's quantification II: the scores that best tell groups apart, and the cut point."""
    return await context.process_pool.run(
        forecasting.quantify, "second", asked.items, asked.groups, asked.predict, asked.areas
    )
