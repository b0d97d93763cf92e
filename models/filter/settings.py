"""What a user can tell a filter."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Direction: TypeAlias = Literal["both", "up", "down"]
Preset: TypeAlias = Literal["auto", "harrison-stevens", "hiradate"]


@dataclass(frozen=True)
class FilterSettings:
    threshold: float = 0.95
    direction: Direction = "both"
    min_change: float = 0.0
    counter: bool = False
    timezone: str = "UTC"
    preset: Preset = "auto"
    variance: float | None = None

    def needs_restart(self, old: "FilterSettings") -> bool:
        """Whether what a filter learned under `old` is void under these settings."""
        return (self.counter, self.preset) != (old.counter, old.preset)
