from typing import Literal

from app.api.schemas.fields import Json
from app.api.schemas.silences import NewSilence
from app.services.access import Caller
from store.clock import LATEST, SECOND
from store.db.database import new_id
from store.errors import Refused
from store.settings.settings_tree import SettingsTree


def new_silence_row(tree: SettingsTree, caller: Caller, new: NewSilence, now: int) -> Json:
    path = caller.require_access(new.series or new.unit or "") if new.incident is None else ""
    scope: Literal["series", "unit"] = "series" if new.series else "unit"
    start = now if new.starts_at is None else new.starts_at
    end = min(start + round(new.duration * SECOND), LATEST) if new.duration else new.ends_at
    if end is not None and end <= max(start, now):
        raise Refused("ends_at: must be after `starts_at`, and in the future")
    repeat = new.repeat.model_dump() if new.repeat else None
    if repeat and not repeat["timezone"]:
        repeat["timezone"] = tree.effective(scope, path)["timezone"]
    span = {"starts_at": start, "ends_at": end, "repeat": repeat}
    who = {"by": new.by or caller.name, "note": new.note}
    return {"id": new_id("sil"), "scope": scope, "path": path, **span, **who}
