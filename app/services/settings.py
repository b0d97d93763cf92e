import sqlalchemy as sa

from app.services.access import Caller
from store.alerts import alerts
from store.errors import Refused
from store.settings import settings_tree
from store.settings.overrides import SettingsOverrides
from store.settings.settings_tree import Scope, SettingsTree


def validate_overrides(
    tree: SettingsTree, caller: Caller, scope: Scope, path: str, changes: SettingsOverrides
) -> None:
    """What cannot be told from the changes alone. `tree` has them already."""
    if changes.active_when:
        caller.require_access(changes.active_when.series)
    high, low = (tree.effective(scope, path)[name] for name in ("high", "low"))
    if changes.model_fields_set & {"high", "low"} and None not in (high, low) and low >= high:
        raise Refused(f"`low` would be {low:g}, which is not under `high`, {high:g}")


def apply_overrides(
    connection: sa.Connection, caller: Caller, scope: Scope, path: str, changes: SettingsOverrides
) -> None:
    chosen = changes.model_dump(exclude_unset=True)
    settings_tree.change(connection, scope, caller.require_access(path), chosen)
    validate_overrides(tree := SettingsTree().refresh(connection), caller, scope, path, changes)
    alerts.refresh_descriptions(connection, tree, path)
