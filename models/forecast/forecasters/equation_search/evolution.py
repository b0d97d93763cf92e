"""The generations of a genetic search, whatever its individuals are (Chu, section 3)."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from models.forecast.options import SearchOptions

Child = TypeVar("Child")
Individual = TypeVar("Individual")
MAX_ATTEMPTS = 20  # to breed a child that is new and can be fitted


def tournament(parents: list[Individual], rng: np.random.Generator) -> Individual:
    """The fittest of three; `parents` has the fittest first."""
    return parents[rng.integers(len(parents), size=3).min()]


def evolve(
    breed: Callable[[list[Individual]], Child],
    structure: Callable[[Child], Hashable],
    evaluate: Callable[[Child], tuple[float, Individual] | None],
    options: SearchOptions,
    progress: Callable[[float], None],
) -> list[Individual]:
    """Everyone who lived, the fittest first. Children of one form are one individual."""
    scored: dict[Hashable, tuple[float, Individual]] = {}

    def ranked() -> list[Individual]:
        return [adult for _, adult in sorted(scored.values(), key=lambda entry: -entry[0])]

    for generation in range(options.generations + 1):
        parents = ranked()[: options.population]
        for member in range(options.population):
            progress((generation + member / options.population) / (options.generations + 1))
            for _ in range(MAX_ATTEMPTS):
                child = breed(parents)
                if structure(child) not in scored and (verdict := evaluate(child)):
                    scored[structure(child)] = verdict
                    break
    return ranked()
