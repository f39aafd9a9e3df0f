"""Each measurement runs in a process of its own, so that its peak memory is its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd

ROOT = Path(__file__).parents[1]


def command(*arguments: Any, version: Path = ROOT) -> dict[str, float]:
    """The wall time and peak memory of `magg ...`, its start included, as that folder has it."""
    started = perf_counter()
    with tempfile.TemporaryFile() as log:
        line = [sys.executable, "-m", "magg", *map(str, arguments)]
        _, status, usage = os.wait4(
            subprocess.Popen(line, stdout=log, stderr=log, cwd=version).pid, 0
        )
        if status:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return {"seconds": perf_counter() - started, "GB": usage.ru_maxrss / 1e6}


def folder_bytes(folder: Path) -> int:
    """On the disk now, while files may come and go."""
    found = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                found += 512 * os.stat(Path(parent, name)).st_blocks
    return found


def isolated(function: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    """What a function of this package returns when it is called in a new process."""
    call = f"print(json.dumps({function.__name__}(*{arguments!r})))"
    module = sys.modules[function.__module__].__spec__.name  # its own name may be __main__
    code = f"import json; from {module} import {function.__name__}; {call}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def on_each_core(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Each core takes items in turn, in a process of its own. For scores, and never for times."""
    for threads in "OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS":
        os.environ.setdefault(threads, "1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, items))


def peak_megabytes() -> float:
    """This process's own peak. getrusage would start from its parent's size."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1e3


def milliseconds(step: Callable[[], Any], count: int, warm: int = 3) -> float:
    """For one call, after a few that compile and warm it."""
    for _ in range(warm):
        step()
    started = perf_counter()
    for _ in range(count):
        step()
    return 1e3 * (perf_counter() - started) / count


def show(rows: dict[Any, dict[str, Any]]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(na_rep="", float_format=lambda x: f"{x:.4g}"), end="\n\n", flush=True)
