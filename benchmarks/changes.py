"""The intervals of changes between years, from joint draws and from draws of each year alone."""

from itertools import combinations
from time import perf_counter

import numpy as np
import pandas as pd

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs

from .measuring import ROOT, show
from .scoring import data

DRAWS = 1000


def changes(values: np.ndarray) -> np.ndarray:
    """Between every pair of years, of values [..., year, zone]."""
    first, second = np.array([*combinations(range(values.shape[-2]), 2)]).T
    return values[..., second, :] - values[..., first, :]


def scores(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Of the 95% intervals; and the errors' root mean square, in the draws' own sds."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    width, z = np.mean(upper - lower), (truth - draws.mean(axis=0)) / draws.std(axis=0)
    found = {"coverage": np.mean(missed == 0), "width": width, "score": width + 40 * missed.mean()}
    return found | {"error / sd": np.sqrt(np.mean(z**2))}


def main() -> None:
    inputs = read_inputs(read_config(ROOT / "configs" / "glasgow_years.toml"))
    bags, zones, started = inputs.bags, inputs.zones, perf_counter()
    history = magg.fit(model := magg.default_model(bags), bags, progress=False)
    joint = magg.sample_zones(model, bags, zones, DRAWS)
    print(f"{history}; with the draws, {perf_counter() - started:.0f} s")
    table = pd.read_csv(data("glasgow_admissions", "truth_by_year.csv"))
    truth = table.pivot(index="year", columns="zone", values="y")[zones["zone"]].to_numpy()
    rng, years = np.random.default_rng(0), joint.transpose("time", ...).to_numpy()
    alone = np.stack([rng.permutation(year) for year in years], axis=1)
    drawn = {"changes, joint": joint.to_numpy(), "changes, each year alone": alone}
    rows = {name: scores(changes(draws), changes(truth)) for name, draws in drawn.items()}
    show(rows | {"the counts themselves": scores(joint.to_numpy(), truth)})
