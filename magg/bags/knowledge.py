"""What the user knows beyond the observations: bounds, how covariates act, and classes' names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real

import numpy as np

from ..errors import InputError, listed
from ..kinds import KINDS

EFFECTS = AUTO, DIRECT, CONTEXT = "auto", "direct", "context"
Limit = float | Mapping[str, float] | None  # one for every target that can take it, or by target
Flag = bool | Mapping[str, bool] | None  # likewise


@dataclass(frozen=True)
class Knowledge:
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by response
    effects: Mapping[str, str] = field(default_factory=dict)  # by column, unless it is "auto"
    legends: Mapping[str, Mapping[float, str]] = field(default_factory=dict)  # by column and code
    excluded: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # codes, by column
    targets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by column, unless all
    zonal: Mapping[str, bool] = field(default_factory=dict)  # the columns that are of zones
    subgroups: Mapping[str, bool] = field(default_factory=dict)  # by count, where that is settled

    def __or__(self, other: Knowledge) -> Knowledge:
        """Join two sets of knowledge. Where they differ the other one holds."""
        names = [part.name for part in fields(self)]
        return Knowledge(*({**getattr(self, name), **getattr(other, name)} for name in names))

    def unused_by(self, target: str) -> set[str]:
        """The columns that are covariates of other targets only."""
        return {column for column, targets in self.targets.items() if target not in targets}

    def acting_on(self, target: str, columns: Iterable[str]) -> list[str]:
        """Return those of some columns that are covariates of a target."""
        unused = self.unused_by(target)
        return [name for name in columns if name not in unused]

    def class_name(self, column: str, code: float) -> str:
        """Return a class's name from the legend, or else its code.

        >>> known = Knowledge(legends={"cover": {3.0: "Forest"}})
        >>> known.class_name("cover", 3), known.class_name("cover", 4.0)
        ('Forest', '4')
        """
        return self.legends.get(column, {}).get(code, f"{code:.0f}")


def checked_effect(effect: str, name: str) -> str:
    if effect not in EFFECTS:
        raise InputError(f"The effect of {name!r} is {effect!r}. Use one of: {listed(EFFECTS)}.")
    return effect


def bounds_of(kinds: Mapping[str, str], minimum: Limit, maximum: Limit) -> Knowledge:
    """Check the bounds of responses of these kinds. A bound that a kind keeps anyway is dropped."""
    free = [name for name, kind in kinds.items() if KINDS[kind].takes_bounds]
    lows = numbers_by_target(minimum, "minimum", kinds, free)
    highs = numbers_by_target(maximum, "maximum", kinds, free)
    bounds = {}
    for name in (name for name in kinds if name in lows or name in highs):
        kind, low, high = KINDS[kinds[name]], lows.get(name, -np.inf), highs.get(name, np.inf)
        if not low < high:
            raise InputError(
                f"The minimum of {name!r}, {low:g}, is not below its maximum. Mend it."
            )
        if not kind.takes_bounds:
            least, most = kind.level_range
            if low > least or high < most:
                raise InputError(
                    f"{name!r} is a {kind.name}, which lies from {least:g} to {most:g} and takes "
                    "no other minimum or maximum. Remove it."
                )
        elif kind.extensive and {low, high} - {0, np.inf, -np.inf}:
            raise InputError(
                f"{name!r} is a {kind.name}, which grows with the size of a cell, so its minimum "
                "or maximum can only be 0. For other bounds give it as a mean."
            )
        elif np.isfinite([low, high]).any():
            bounds[name] = low, high
    return Knowledge(bounds=bounds)


def stated(
    response: str | Sequence[str], kind: str, minimum: Limit, maximum: Limit, subgroup: Flag
) -> Knowledge:
    """Check what is said of one response, or of several of one kind."""
    kinds = dict.fromkeys([response] if isinstance(response, str) else response, kind)
    return bounds_of(kinds, minimum, maximum) | subgroups_of(kinds, subgroup)


def subgroups_of(kinds: Mapping[str, str], subgroup: Flag) -> Knowledge:
    """Check which of the responses of these kinds are said to be subgroups of their weights."""
    counts = [name for name, kind in kinds.items() if KINDS[kind].discrete]
    if not isinstance(subgroup, Mapping):
        subgroup = {} if subgroup is None else dict.fromkeys(counts or kinds, subgroup)
    if strays := [name for name in subgroup if name not in counts]:
        raise InputError(f"subgroup is for counts, and {listed(strays)} is none. Remove it.")
    for value in (value for value in subgroup.values() if not isinstance(value, bool | np.bool_)):
        raise InputError(f"subgroup is {value!r}. Give true or false, or those by target.")
    return Knowledge(subgroups={name: bool(value) for name, value in subgroup.items()})


def numbers_by_target(
    given: Limit, what: str, kinds: Mapping[str, str], free: list[str]
) -> dict[str, float]:
    """Read an option that is a dict by target, or one number for the `free` ones, else for all."""
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(free or kinds, given)
    if strays := set(given) - set(kinds):
        raise InputError(f"{what} names {listed(strays)}, which is no response: {listed(kinds)}.")
    for value in given.values():
        if not isinstance(value, Real) or np.isnan(float(value)):
            raise InputError(f"{what} is {value!r}. Give a number, or one for each target by name.")
    return {name: float(value) for name, value in given.items()}
