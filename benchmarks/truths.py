"""The core of the test bed: the defaults on each real truth, beside 0.1.0 and a dense rival.

The rival is `one_model.py`, which comes with the data, in a folder `reference` beside theirs.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from .measuring import on_each_core, show
from .scoring import data
from .testbed import scored
from .testbed.scores import scores
from .testbed.truths import DESCRIBED, REAL, truth_named

_MOST_UNITS = 9000  # that the rival's matrices can hold


def released() -> pd.DataFrame:
    """The scores of 0.1.0, by this bed's `scores`."""
    return pd.read_csv(Path(__file__).with_name("released.csv"), index_col=0)


def rival(name: str) -> dict[str, float]:
    """It gives limits, and no sd."""
    warnings.simplefilter("ignore")
    path, problem = data().parent / "reference" / "one_model.py", truth_named(name)
    if not path.exists() or len(problem.truth) > _MOST_UNITS:
        return {}
    module = runpy.run_path(str(path))
    mean, lower, upper = module["estimates"](module["load"](data(name)))
    return scores(
        problem, pd.DataFrame({"mean": mean, "sd": np.nan, "lower": lower, "upper": upper})
    )


def summary(table: pd.DataFrame) -> dict[str, float]:
    """Of the sets with a case.json. The first two scores are geometric means, over 0.1.0's."""
    table = table.reindex(list(DESCRIBED)).dropna(subset="error")
    over = np.exp(np.log(table / released())[["error", "interval score"]].mean())
    worst = {"worst ratio": table["ratio"].max(), "least coverage": table["coverage"].min()}
    return {"sets": len(table), **over, **worst, "least top tenth": table["top tenth"].min()}


def main() -> None:
    tables = {
        "magg": pd.DataFrame(on_each_core(scored, REAL), list(REAL)),
        "0.1.0": released(),
        "the rival": pd.DataFrame(on_each_core(rival, DESCRIBED), list(DESCRIBED)).dropna(
            how="all"
        ),
    }
    tables = {method: table for method, table in tables.items() if len(table)}
    show(pd.concat(tables).swaplevel().sort_index(level=0, sort_remaining=False).to_dict("index"))
    show({method: summary(table) for method, table in tables.items()})
