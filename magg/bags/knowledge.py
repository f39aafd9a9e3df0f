"""What the user knows beyond the observations: bounds, how covariates act, and classes' names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

from ..errors import InputError, listed

EFFECTS = AUTO, DIRECT, CONTEXT = "auto", "direct", "context"


@dataclass(frozen=True)
class Knowledge:
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by response
    effects: Mapping[str, str] = field(default_factory=dict)  # by column, unless it is "auto"
    legends: Mapping[str, Mapping[float, str]] = field(default_factory=dict)  # by column and code
    excluded: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # codes, by column

    def __or__(self, other: Knowledge) -> Knowledge:
        """Both together. Where they differ the other one holds."""
        names = [part.name for part in fields(self)]
        return Knowledge(*({**getattr(self, name), **getattr(other, name)} for name in names))

    def class_name(self, column: str, code: float) -> str:
        """From the legend, or else the code.

        >>> known = Knowledge(legends={"cover": {3.0: "Forest"}})
        >>> known.class_name("cover", 3), known.class_name("cover", 4.0)
        ('Forest', '4')
        """
        return self.legends.get(column, {}).get(code, f"{code:.0f}")


def checked_effect(effect: str, name: str) -> str:
    if effect not in EFFECTS:
        raise InputError(f"The effect of {name!r} is {effect!r}. Use one of: {listed(EFFECTS)}.")
    return effect
