"""What magg raises and warns of when the fault lies in its input."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_FILTERS = threading.RLock()


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import magg
        >>> try:
        ...     magg.BagData.from_arrays([[1.0]], [2.0], kind="average")
        ... except magg.InputError as error:
        ...     print(error)
        kind is 'average'. Use one of: count, total, mean, proportion...
    """


class InputWarning(UserWarning):
    """The input was used after a repair or a guess; or there is a reason to doubt a result.

    Examples:
        To make every such warning stop a script:

        >>> import warnings, magg
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", magg.InputWarning)
        ...     magg.BagData.from_arrays([[1.0], [2.0]], [0, 4], kind="count", weights=[[0], [1]])
        Traceback (most recent call last):
        magg.errors.InputWarning: These regions have weights that are all 0: 0. ...
    """


class Caution(str):
    """A reason to doubt a map. As a text it is what was found, and then what to do about it.

    Cautions with one `topic` say the same thing in different ways, so a report gives one of them.
    After a `grave` one, the map's detail should not be used.
    """

    finding: str
    remedy: str
    topic: str
    grave: bool

    def __new__(cls, finding: str, remedy: str, topic: str = "", grave: bool = False) -> "Caution":
        self = super().__new__(cls, f"{finding} {remedy}")
        self.finding, self.remedy, self.topic, self.grave = finding, remedy, topic or finding, grave
        return self

    @classmethod
    def from_text(cls, text: str) -> "Caution":
        """Make a caution of a text whose last sentence is the remedy."""
        finding, _, remedy = text.rpartition(". ")
        return cls(f"{finding}.", remedy)

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.finding, self.remedy


class UnfinishedError(Exception):
    """The error of a stage after the fit, whose reason is in `__cause__`. The model is kept."""

    def __init__(self, stage: str, kept: Path) -> None:
        super().__init__(
            f'The run stopped at its "{stage}" stage. The fitted model is kept in {kept}. A large '
            "job goes on from it with the same command. Any job does with: "
            f'magg predict "{kept}" CONFIG.toml --out "{kept.parent}"'
        )


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Silence a category of warnings in this block.

    Threads take turns, since they share the filters.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def listed(items: Iterable[object], most: int = 8) -> str:
    """Name a few items for a message.

    >>> listed(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def refuse(ids: Any, faulty: Any, fault: str, remedy: str) -> None:
    """Raise an `InputError` that lists the ids of the bags that are `faulty` (a mask), if any."""
    if faulty.any():
        raise InputError(f"{fault}: {listed(ids[faulty])}. {remedy}")
