"""The generation loop of a genetic search, for any type of individual (Chu, section 3)."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from models.forecast.options import SearchOptions

Child = TypeVar("Child")
Individual = TypeVar("Individual")
MAX_ATTEMPTS = 20  # attempts to breed a child that is new and can be fitted


def tournament(parents: list[Individual], rng: np.random.Generator) -> Individual:
    """Select the fittest of three random parents. `parents` must be sorted, fittest first."""
    return parents[rng.integers(len(parents), size=3).min()]


def evolve(
    breed: Callable[[list[Individual]], Child],
    structure: Callable[[Child], Hashable],
    evaluate: Callable[[Child], tuple[float, Individual] | None],
    options: SearchOptions,
    progress: Callable[[float], None],
) -> list[Individual]:
    """Run the search, and return every individual that was evaluated, fittest first.

    `breed` makes a child from the parents, of which there are none in the first generation.
    `evaluate` returns a child's fitness and its fitted form, or None if it cannot be fitted. A
    child is skipped if an earlier individual has the same `structure`.
    """
    scored: dict[Hashable, tuple[float, Individual]] = {}

    def ranked() -> list[Individual]:
        return [
            individual for _, individual in sorted(scored.values(), key=lambda entry: -entry[0])
        ]

    for generation in range(options.generations + 1):
        parents = ranked()[: options.population]
        for member in range(options.population):
            progress((generation + member / options.population) / (options.generations + 1))
            for _ in range(MAX_ATTEMPTS):
                child = breed(parents)
                if structure(child) not in scored and (evaluated := evaluate(child)):
                    scored[structure(child)] = evaluated
                    break
    return ranked()
