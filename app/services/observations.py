"""Reading the stored observations of a series, as pages of JSON or as a CSV export."""

from collections.abc import Iterator

import numpy as np

from app.api.schemas import pagination
from app.api.schemas.observations import ObservationView, StateProbabilities
from app.api.schemas.pagination import ResultPage
from app.services.context import Context
from models.arrays import Records
from store.timeseries import points, series_registry

EXPORT_BATCH_SIZE = 20_000


def _format_times(records: Records) -> list[str]:
    """RFC 3339 times in UTC, formatted all at once for speed."""
    texts = np.datetime_as_string(records["time"].astype("datetime64[us]")).tolist()
    return [text.removesuffix(".000000") + "Z" for text in texts]


def describe_observations(records: Records) -> list[ObservationView]:
    """Convert stored points to their JSON form. Late observations have no filter estimates."""
    step, trend, transient = (
        records[name].astype(float) for name in ("step", "trend", "transient")
    )
    steady = np.maximum(1 - step - trend - transient, 0)
    states = np.column_stack([steady, step, trend, transient]).round(3).tolist()
    columns = (records[name].tolist() for name in ("value", "flags", "level", "slope", "band"))
    items: list[ObservationView] = []
    for time, state, value, flags, *estimates in zip(
        _format_times(records), states, *columns, strict=True
    ):
        has_estimates = flags & points.VIEWED
        level, slope, band = estimates if has_estimates else (None, None, None)
        probabilities: StateProbabilities = {
            "steady": state[0],
            "step": state[1],
            "slope": state[2],
            "transient": state[3],
        }
        items.append(
            {
                "time": time,
                "value": value,
                "late": bool(flags & points.LATE),
                "off": bool(flags & points.IDLE),
                "level": level,
                "slope": slope,
                "band": band,
                "probabilities": probabilities if has_estimates else None,
            }
        )
    return items


def _read(context: Context, key: str, limit: int, start: int, end: int, newest: bool) -> Records:
    with context.read() as connection:
        row = series_registry.get(connection, key)
        return context.history.read(connection, row, limit, start, end, newest)


def list_observations(
    context: Context, key: str, start: int, end: int, limit: int, newest: bool
) -> ResultPage[ObservationView]:
    """The oldest or the `newest` observations in a time range, in time order either way."""
    records = _read(context, key, limit + 1, start, end, newest)
    page = records[-limit:] if newest else records[:limit]
    cursor = None
    if len(records) > limit:
        cursor = pagination.encode_cursor(int(page["time"][0 if newest else -1]))
    return {"items": describe_observations(page), "next": cursor}


def export_observations(
    context: Context, key: str, start: int, end: int, first_batch_size: int
) -> Iterator[list[dict[str, object]]]:
    """All observations in a time range, in batches that are each read in their own transaction.

    The first batch is read now, so that an unknown series fails before the response starts.
    """

    def batches(records: Records) -> Iterator[list[dict[str, object]]]:
        while len(records):
            yield [{**item, "series": key} for item in describe_observations(records)]
            next_time = int(records["time"][-1]) + 1
            records = _read(context, key, EXPORT_BATCH_SIZE, next_time, end, newest=False)

    return batches(_read(context, key, first_batch_size, start, end, newest=False))
