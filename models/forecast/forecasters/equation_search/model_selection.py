"""Runs the one-state search, the three-state search or both, and returns the better forecast."""

from collections.abc import Callable
from dataclasses import replace

from models.forecast.forecasters.equation_search import one_state
from models.forecast.forecasters.equation_search.three_states import genetic_search
from models.forecast.forecasters.equation_search.three_states.fitting import PARAMETER_PENALTY
from models.forecast.options import SearchOptions
from models.forecast.task import Forecast, Task

# The one-state penalty leaves out the constant and the two variances. The three-state penalty
# counts such parameters, so they are added here for a fair comparison.
ONE_STATE_EXTRA_PENALTY = 3 * PARAMETER_PENALTY


def forecast(task: Task, options: SearchOptions, progress: Callable[[float], None]) -> Forecast:
    """`progress` is called with the share of the work that is done, from 0 to 1."""
    counts = [options.states] if options.states else [3] if options.system_variances else [1, 3]
    results: list[tuple[float, int, Forecast]] = []

    def advance(share: float) -> None:
        progress((len(results) + share) / len(counts))

    if 1 in counts:
        one, _, result = one_state.search(task, options, advance)
        results.append(
            (result.model["log_likelihood"] - one.penalty - ONE_STATE_EXTRA_PENALTY, 1, result)
        )
    if 3 in counts:
        three, _, result = genetic_search.search(task, options, advance)
        results.append((result.model["log_likelihood"] - three.penalty, 3, result))
    _, count, result = max(results, key=lambda entry: entry[0])
    table = [{"states": states, "penalised_log_likelihood": score} for score, states, _ in results]
    return replace(result, model={"states": count, **result.model, "candidates": table})
