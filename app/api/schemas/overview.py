"""The response that the dashboard polls."""

from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from app.api.schemas.incidents import UrgentIncidents
from app.api.schemas.units import UnitSummary
from store.alerts.records import AlertView


class CallerView(TypedDict):
    """The API key that made the request."""

    name: Annotated[str | None, Field(description="Null while the service has no keys")]
    scope: str
    unit: str


class Overview(UrgentIncidents):
    """What needs attention in a unit."""

    unit: UnitSummary
    alerts: Annotated[list[AlertView], Field(description="The most urgent unresolved alerts")]
    troubles: Annotated[list[str], Field(description="The service's health problems, as sentences")]
    caller: CallerView
