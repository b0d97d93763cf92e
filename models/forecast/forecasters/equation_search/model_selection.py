"""The equation search as a forecaster: for one state, for three, or for whichever fits better."""

from collections.abc import Callable
from dataclasses import replace

from models.forecast.forecasters.equation_search import one_state
from models.forecast.forecasters.equation_search.three_states.fitting import PARAMETER_PENALTY
from models.forecast.forecasters.equation_search.three_states.genetic_search import (
    search as search_three,
)
from models.forecast.options import SearchOptions
from models.forecast.task import Forecast, Task

ONE_STATE_EXTRA_PENALTY = (
    3 * PARAMETER_PENALTY
)  # one state's own penalty leaves out its constant and its two variances


def forecast(task: Task, options: SearchOptions, progress: Callable[[float], None]) -> Forecast:
    counts = [options.states] if options.states else [3] if options.system_variances else [1, 3]
    found: list[tuple[float, int, Forecast]] = []

    def advance(share: float) -> None:
        progress((len(found) + share) / len(counts))

    if 1 in counts:
        one, _, result = one_state.search(task, options, advance)
        found.append(
            (result.model["log_likelihood"] - one.penalty - ONE_STATE_EXTRA_PENALTY, 1, result)
        )
    if 3 in counts:
        three, _, result = search_three(task, options, advance)
        found.append((result.model["log_likelihood"] - three.penalty, 3, result))
    _, count, result = max(found, key=lambda entry: entry[0])
    table = [{"states": own, "penalised_log_likelihood": merit} for merit, own, _ in found]
    return replace(result, model={"states": count, **result.model, "candidates": table})
