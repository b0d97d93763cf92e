"""The judge's way in: what to do for each reason that a filter has for waking it."""

from models.detector.filter import state
from models.detector.rules import exceedances, frozen_and_noise, level_changes, recovery
from models.detector.rules.rule_context import RuleContext


def evaluate(context: RuleContext, triggers: int) -> None:
    e = context.evidence
    if triggers & state.OUTLIER_HELD:
        level_changes.handle_held_outlier(context)
    change = e.latest_change() if triggers & state.CHANGE_FOUND else None
    is_new = change is not None and level_changes.make_pending(context, change)
    if triggers & state.LEVEL_LEFT_RANGE or is_new:
        recovery.check_returns(context, change if is_new else None)
    if change or (triggers & state.LEVEL_LEFT_RANGE and context.has_undecided_change):
        level_changes.handle_change(context, change or e.latest_change())
    for place, breach in exceedances.crossings(e) if triggers & state.MEASURE_CROSSED else ():
        if breach is None:
            frozen_and_noise.handle_return_to_normal(context, place)
        elif breach.measure in exceedances.NOISE_MEASURES:
            frozen_and_noise.handle_noise(context, breach)
        elif breach.measure in exceedances.FROZEN_MEASURES:
            frozen_and_noise.handle_frozen(context, breach)
        else:
            level_changes.handle_exceedance(context, breach)
    recovery.set_watch_range(context)
