"""Putting a second core to NumPy's work, which lets go of the interpreter's lock.

Results never depend on the number of threads: each is made by one, and they come in order.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_MOST_THREADS = 4  # more would mostly wait for the lock
S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return own or 1


def in_threads(function: Callable[[S], T], items: Iterable[S], count: int = 0) -> Iterator[T]:
    """`map`, with only a few items under way at once. An error is raised in its turn."""
    count, begun = count or min(cores(), _MOST_THREADS), deque[Future[T]]()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            begun.append(pool.submit(function, item))
            if len(begun) > count:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
