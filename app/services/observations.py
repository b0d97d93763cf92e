import numpy as np

from app.api.schemas.fields import Json
from models.arrays import Records
from store.timeseries import points


def _format_times(found: Records) -> list[str]:
    texts = np.datetime_as_string(found["time"].astype("datetime64[us]")).tolist()
    return [text.removesuffix(".000000") + "Z" for text in texts]


def describe_observations(found: Records) -> list[Json]:
    """Observations with the filter's view of each; a late one has none."""
    step, slope, transient = (found[name].astype(float) for name in ("step", "trend", "transient"))
    states = np.column_stack([np.maximum(1 - step - slope - transient, 0), step, slope, transient])
    columns = (found[name].tolist() for name in ("value", "flags", "level", "slope", "band"))
    items = []
    for time, p, value, flags, *seen in zip(
        _format_times(found), states.round(3).tolist(), *columns, strict=True
    ):
        is_viewed = flags & points.VIEWED
        level, rise, band = seen if is_viewed else (None, None, None)
        probabilities = {"steady": p[0], "step": p[1], "slope": p[2], "transient": p[3]}
        items.append(
            {
                "time": time,
                "value": value,
                "late": bool(flags & points.LATE),
                "off": bool(flags & points.IDLE),
                "level": level,
                "slope": rise,
                "band": band,
                "probabilities": probabilities if is_viewed else None,
            }
        )
    return items
