"""Responses about the service itself."""

from typing import Annotated, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from app.api.schemas.fields import Timestamp


class HealthProblemView(TypedDict):
    """Something that stops the service from detecting or notifying."""

    cause: Annotated[str, Field(description="A fixed code, such as `queue` or `webhook`")]
    detail: str


class Liveness(TypedDict):
    status: Literal["ok"]


class Readiness(TypedDict):
    status: Literal["ready", "degraded"]
    troubles: NotRequired[
        Annotated[list[HealthProblemView], Field(description="Present only when degraded")]
    ]


class WorkerView(TypedDict):
    id: str
    shards: Annotated[int, Field(description="The number of shards that it holds")]
    started_at: Timestamp


class OutboxCounts(TypedDict):
    """The number of stored deliveries with each status."""

    waiting: Annotated[int, Field(description="Notices that are not yet part of a delivery")]
    pending: int
    delivered: int
    failed: int


class ServiceStatus(TypedDict):
    """The counts are of observations, and are for the whole service."""

    queued: Annotated[int | None, Field(description="Null if the queue is unreachable")]
    lag: Annotated[float, Field(description="Seconds that the oldest queued one has waited")]
    processed: int
    stored: int
    late: int
    repeated: Annotated[int, Field(description="Same series, time and value as a stored one")]
    conflicting: Annotated[int, Field(description="Same series and time, but another value")]
    held: Annotated[int, Field(description="Waiting for the run state of their machine")]
    unexamined: Annotated[int, Field(description="Late, and not yet checked for changes")]
    set_aside: Annotated[int, Field(description="Failed; see /v1/set-aside")]
    workers: list[WorkerView]
    outbox: OutboxCounts
    troubles: list[HealthProblemView]
    warnings: Annotated[
        list[str], Field(description="Risks to the queue's durability, then each problem's detail")
    ]


class SetAsideEntry(TypedDict):
    """A queue entry that failed every time it was processed."""

    id: int
    at: Timestamp
    observations: int
    error: str
    series: Annotated[list[str] | None, Field(description="Null if the entry cannot be decoded")]
