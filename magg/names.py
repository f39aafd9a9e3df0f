"""Column names that do not clash."""

from collections.abc import Callable, Iterable
from itertools import count
from typing import Any


def distinct_names(
    names: Iterable[Any], taken: Iterable[Any] = (), fold: Callable[[str], str] = str
) -> list[Any]:
    """The names, with `_input` after one that is `taken` and a number after one that repeats.

    Names are the same if `fold` makes them so. No name that was free is changed.

    >>> distinct_names(["mean", "mean_input", "a", "A"], ["mean"], str.lower)
    ['mean_input_2', 'mean_input', 'a', 'A_2']
    """
    names, reserved = list(names), {fold(str(name)) for name in taken}
    wanted, used, found = {fold(str(name)) for name in names}, set(reserved), []
    for name in names:
        if (key := fold(str(name))) in used or not key:
            stem = f"{name}_input" if key in reserved else str(name) or "unnamed"
            others = (f"{stem}_{n}" if n > 1 else stem for n in count(1))
            name = next(other for other in others if fold(other) not in used | wanted)
        used.add(fold(str(name)))
        found.append(name)
    return found
