"""Progress bars with the time left. In a log file they are a plain line now and then."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm as terminal_bar
from tqdm.auto import tqdm

_QUIET_SECONDS = 1.0  # a stage that ends sooner shows no bar
_SECONDS_TO_A_LINE = 10.0  # in a log, at first. The gap grows, so that a day's log stays short
_GROWTH = 1.1
_COUNT = "{n_fmt}/{total_fmt} {unit}, {elapsed} so far, about {remaining} left{postfix}"
_LOG = ContextVar("log", default="stderr")
T = TypeVar("T")


def progress_bar(label: str, total: int, unit: str, *, shown: bool = True) -> tqdm:
    """A tqdm bar on the standard error stream, or in a notebook."""
    options: dict[str, Any] = {"desc": label, "total": total, "unit": unit, "disable": not shown}
    in_notebook = tqdm.__mro__[1].__module__ == "tqdm.notebook"
    if in_notebook or (sys.stderr is not None and sys.stderr.isatty()):
        form = "{l_bar}{bar}| " + _COUNT
        return tqdm(**options, bar_format=form, delay=_QUIET_SECONDS, smoothing=0.05)
    form, gap = "{desc}: {percentage:.0f}%, " + _COUNT, _SECONDS_TO_A_LINE
    options |= {"delay": gap, "mininterval": gap, "miniters": 1, "smoothing": 0, "leave": False}
    return _Lines(**options, bar_format=form)


@contextmanager
def logging_to_stdout() -> Iterator[None]:
    """Send progress lines to stdout, for a command whose stderr holds only warnings and errors."""
    token = _LOG.set("stdout")
    try:
        yield
    finally:
        _LOG.reset(token)


def counted(items: Sequence[T], label: str, unit: str, *, shown: bool = True) -> Iterator[T]:
    """The items, under a `progress_bar`."""
    with progress_bar(label, len(items), unit, shown=shown) as bar:
        for item in items:
            yield item
            bar.update()


def skip(bar: tqdm, count: int = 1) -> None:
    """Count work that was found done. It says nothing of how long the rest will take."""
    if not bar.disable:
        bar.n, bar.initial, bar.last_print_n = (
            number + count for number in (bar.n, bar.initial, bar.last_print_n)
        )


class _Lines(terminal_bar):
    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """A line for each update, and none for the empty `msg` that would clear a bar."""
        if msg is None:
            print(self, file=getattr(sys, _LOG.get()), flush=True)
            self.mininterval *= _GROWTH
        return False
