"""The defaults on many problems with a real truth. Try any change of them here first.

A problem is named `<truth>[/fewer or /more][+<addition>]`. To score only some:
`python -m benchmarks.testbed dew_point dew_point+redundant`.
"""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd

from ..measuring import show
from .additions import ADDITIONS, with_addition
from .scores import trial
from .truths import REAL, SPARSE, STAND_INS, truth_named

# No default was chosen by these truths, nor by the added covariates of this seed.
HELD_OUT = ("glasgow", "madagascar_heat", "olinda_elevation", "house_sales", "madagascar_sparse")
SEED = 1


def problems() -> list[str]:
    truths = [name + grouping for name in REAL for grouping in ("", "/fewer", "/more")]
    additions = ["", *(f"+{name}" for name in ADDITIONS)]
    return [name + more for name in (*truths, *STAND_INS, *SPARSE) for more in additions]


def usual_problems() -> list[str]:
    """All but the slowest, which would double the time. Those are scored when they are named."""
    return [name for name in problems() if "/more+" not in name and "/fewer+embedding" not in name]


def scored(name: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    truth, _, addition = name.partition("+")
    problem = truth_named(truth)
    found = trial(with_addition(problem, addition, SEED) if addition else problem)
    print(name, *(f"{key} {value:.4g};" for key, value in found.items()), flush=True)
    return found


def worst_cases(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    """`harm` is a problem's error over that of the same truth with nothing added."""
    found = {}
    for held_out, own in table.groupby(table.index.str.startswith(HELD_OUT)):
        found["held out" if held_out else "chosen on"] = {
            "problems": len(own),
            "median ratio": own["ratio"].median(),
            "worst ratio": own["ratio"].max(),
            "over 1.02 of flat": (own["ratio"] > 1.02).sum(),
            "worst harm": own["harm"].max(),
            "harm over 1.05": (own["harm"] > 1.05).sum(),
            "hold under 90%": (own["coverage"] < 0.9).sum(),
            "hold over 98%": (own["coverage"] > 0.98).sum(),
            "top tenth under 90%": (own["tenth 10"] < 0.9).sum(),
            "top tenth over 98%": (own["tenth 10"] > 0.98).sum(),
        }
    return found


def main(names: Sequence[str] = ()) -> None:
    """Each core takes problems in turn, in a process of its own."""
    if unknown := set(names := names or usual_problems()) - set(problems()):
        raise SystemExit(f"There is no problem {', '.join(unknown)}. Use: {', '.join(problems())}.")
    for threads in "OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS":
        os.environ.setdefault(threads, "1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table = pd.DataFrame(list(pool.map(scored, names)), names)
    plain = table["error"].reindex([name.partition("+")[0] for name in names]).to_numpy()
    table.insert(2, "harm", table["error"] / plain)
    show(table.to_dict("index"))
    show(worst_cases(table))
