"""The defaults on many problems with a real truth. Try any change of them here first.

Its core is the real truths as they are given: see `benchmarks/truths.py`. The problems here add
covariates to some, and change their regions. One is named `<truth>[/fewer or /more][+<addition>]`.
To score only some: `python -m benchmarks.testbed dew_point dew_point+redundant`.
"""

import warnings
from collections.abc import Sequence

import pandas as pd

from ..measuring import on_each_core, show
from .additions import ADDITIONS, with_addition
from .scores import trial
from .truths import ON_RASTERS, REAL, SPARSE, STAND_INS, truth_named

SEED = 1


def problems() -> list[str]:
    truths = [name + grouping for name in ON_RASTERS for grouping in ("", "/fewer", "/more")]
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


def summarise(table: pd.DataFrame) -> None:
    """`harm` is a problem's error over that of the same truth with nothing added."""
    plain = table["error"].reindex([name.partition("+")[0] for name in table.index]).to_numpy()
    table.insert(2, "harm", table["error"] / plain)
    show(table.to_dict("index"))
    harms = table["harm"].groupby([name.partition("+")[2] for name in table.index])
    each = {
        "problems": "size",
        "median": "median",
        "worst": "max",
        "over 1.05": lambda x: (x > 1.05).sum(),
    }
    show(harms.agg(**each).drop("", errors="ignore").to_dict("index"))
    counts = {
        "median ratio": table["ratio"].median(),
        "worst ratio": table["ratio"].max(),
        "over 1.02 of flat": (table["ratio"] > 1.02).sum(),
        "least coverage": table["coverage"].min(),
        "hold under 90%": (table["coverage"] < 0.9).sum(),
        "randomised over 98%": (table["randomised"] > 0.98).sum(),
        "top tenth under 85%": (table["top tenth"] < 0.85).sum(),
    }
    show({f"{len(table)} problems": counts})


def main(names: Sequence[str] = ()) -> None:
    if unknown := set(names := names or usual_problems()) - {*problems(), *REAL}:
        raise SystemExit(f"There is no problem {', '.join(unknown)}. Use: {', '.join(problems())}.")
    summarise(pd.DataFrame(on_each_core(scored, names), names))
