"""Responses of the incident routes. `store.alerts.records` has `IncidentView` itself."""

from typing_extensions import TypedDict

from app.api.schemas.alerts import TimelineEntry
from app.api.schemas.deliveries import DeliveryView
from store.alerts.records import IncidentView


class IncidentDetail(IncidentView):
    """An incident with its timeline, and its latest delivery to each webhook."""

    timeline: list[TimelineEntry]
    deliveries: list[DeliveryView]


class IncidentCounts(TypedDict):
    """The number of unresolved incidents in each state. `pleasure` counts good news."""

    open: int
    silenced: int
    acknowledged: int
    pleasure: int


class UrgentIncidents(TypedDict):
    """The incidents on the dashboard's overview."""

    incidents: list[IncidentView]
    incident_counts: IncidentCounts
