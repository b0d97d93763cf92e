"""The function that described a change before `AlertSummary` existed."""

from store.alerts.summaries import AlertSummary


def summary(
    series: str,
    kind: str,
    onset: int,
    before: float,
    after: float,
    interval: float,
    probability: float,
) -> str:
    return AlertSummary(series, kind, onset, before, after, interval, probability).sentence()
