"""The cores, memory and disk that this process may use, and a `map` that uses those cores."""

import ctypes
import os
import shutil
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Real
from pathlib import Path
from typing import TypeVar

from pydantic import ByteSize, TypeAdapter, ValidationError

from ..errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_SIZE = TypeAdapter(ByteSize)
_MOST_THREADS = 4  # more would mostly wait for the lock
S = TypeVar("S")
T = TypeVar("T")


def memory() -> float:
    """Return the machine's memory in bytes, or a container's if that is less."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = (Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).is_file())
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([whole, *(int(limit) for limit in limits if limit.isdigit())])


def free_disk(folder: Path) -> int:
    """Return the free bytes on the disk where a folder is or would be."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    return shutil.disk_usage(nearest).free


def bytes_in(size: str | float) -> float:
    """Convert a size with its unit, or a number, to bytes.

    >>> bytes_in("4 GB"), bytes_in("512MiB")
    (4000000000.0, 536870912.0)
    """
    try:
        count = float(size if isinstance(size, Real) else _SIZE.validate_python(size))
    except ValidationError:
        count = 0.0
    if not count >= 1e6:
        raise InputError(f'memory is {size!r}. Give a size with its unit, such as "4 GB".')
    return count


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def in_threads(function: Callable[[S], T], items: Iterable[S], count: int = 0) -> Iterator[T]:
    """Map a function over items on threads, a few at once. An error is raised in its turn.

    NumPy lets go of the interpreter's lock. Results come in order, whatever the number of threads.
    """
    count, begun = count or min(cores(), _MOST_THREADS), deque[Future[T]]()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            begun.append(pool.submit(function, item))
            if len(begun) > count:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def release_memory() -> None:
    """Hand back to the system what has been freed. glibc would not use it for a large array."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
