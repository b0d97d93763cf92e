"""The entry point of the rules: it calls the right handler for each trigger of a filter."""

from models.detector.filter import state
from models.detector.rules import (
    cycle_changes,
    exceedances,
    frozen_and_noise,
    level_changes,
    range_departures,
    recovery,
)
from models.detector.rules.rule_context import RuleContext


def evaluate(context: RuleContext, triggers: int) -> None:
    """Handle `triggers`, the bits of `state.HEAD.triggers`. Results go to `context.findings`."""
    evidence = context.evidence
    if triggers & state.OUTLIER_HELD:
        level_changes.handle_held_outlier(context)

    change = evidence.latest_change() if triggers & state.CHANGE_FOUND else None
    is_new = change is not None and level_changes.make_pending(context, change)
    level_left_range = triggers & state.LEVEL_LEFT_RANGE
    if level_left_range or is_new:
        recovery.check_returns(context, change if is_new else None)
    if change or (level_left_range and context.has_undecided_change):
        level_changes.handle_change(context, change or evidence.latest_change())

    if triggers & state.TURNS_CHANGED:
        cycle_changes.handle_turns(context)
    if triggers & state.MEASURE_CROSSED:
        _handle_crossings(context)
    range_departures.evaluate(context, triggers)
    if triggers != state.RANGE_EVENT:  # a mere rise in priority must not affect other alerts
        recovery.set_watch_range(context)


def _handle_crossings(context: RuleContext) -> None:
    for index, exceedance in exceedances.crossings(context.evidence):
        if exceedance is None:
            frozen_and_noise.handle_return_to_normal(context, index)
        elif exceedance.measure in exceedances.NOISE_MEASURES:
            frozen_and_noise.handle_noise(context, exceedance)
        elif index == state.ABOVE_FLOOR:
            cycle_changes.handle_raised_floor(context, exceedance)
        elif exceedance.measure in exceedances.FROZEN_MEASURES:
            frozen_and_noise.handle_frozen(context, exceedance)
        else:
            level_changes.handle_exceedance(context, exceedance)
