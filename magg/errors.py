"""What magg raises and warns of when the fault lies in its input."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_FILTERS = threading.RLock()


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was used, after a repair that its owner should know of."""


class UnfinishedError(Exception):
    """A stage after the fit has failed, for the reason in `__cause__`. The model is kept."""

    def __init__(self, stage: str, kept: Path) -> None:
        super().__init__(
            f'The run stopped at its "{stage}" stage. The fitted model is kept in {kept}. A large '
            "job goes on from it with the same command. Any job does with: "
            f'magg predict "{kept}" CONFIG.toml --out "{kept.parent}"'
        )


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Meanwhile such warnings are not given. Threads take turns, since they share the filters."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def listed(items: Iterable[Any], most: int = 8) -> str:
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
