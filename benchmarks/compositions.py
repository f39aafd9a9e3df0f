"""Parts of a whole against their truths: groups in Los Angeles, and votes in New Zealand."""

import warnings
from time import perf_counter

import geopandas as gpd
import numpy as np
import pandas as pd

import magg

from .measuring import on_each_core, show
from .scoring import data
from .testbed.truths import truth_named

GROUPS = ["white", "black", "asian", "others"]
_COLUMNS = ["log_housing_density", "rooms", "year_built", "log_income"]
_WEIGHTS = {"each tract's people known": "people", "from housing units": "exposure"}


def misplaced(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.abs(estimate - truth).sum() / 2 / truth.sum())


def held(lower: np.ndarray, truth: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return (lower - 1e-6 <= truth) & (truth <= upper + 1e-6)


def fitted(bags: magg.BagData) -> magg.protocols.Model:
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return model


def los_angeles(setting: str) -> dict[str, float]:
    """A region's only tract is known, and is left out of the coverages."""
    warnings.simplefilter("ignore")
    started, truth = (
        perf_counter(),
        pd.read_csv(data("los_angeles_race", "parts_truth.csv"))[GROUPS],
    )
    tracts = gpd.read_file(data("los_angeles_race", "fine.gpkg")).assign(people=truth.sum(axis=1))
    bags = magg.read_bags(
        data("los_angeles_race", "regions.gpkg"),
        magg.Covariate(tracts, columns=_COLUMNS),
        id="region",
        table=data("los_angeles_race", "parts_regions.csv"),
        response=GROUPS,
        kind="composition",
        weights=magg.Covariate(tracts, columns=_WEIGHTS[setting]),
    )
    zones = magg.estimate_zones(fitted(bags), bags, tracts[["geometry"]], whole_numbers=True)
    mean, lower, upper, whole = (
        zones[[f"{group}_{name}" for group in GROUPS]].to_numpy()
        for name in ("mean", "lower", "upper", "whole")
    )
    region, weights = tracts["region"], tracts[_WEIGHTS[setting]]
    flat = (
        truth.groupby(region)
        .transform("sum")
        .mul(weights / weights.groupby(region).transform("sum"), 0)
    )
    inside, truth = held(lower, truth, upper)[region.duplicated(keep=False)], truth.to_numpy()
    return {
        "misplaced": misplaced(mean, truth),
        "in whole numbers": misplaced(whole, truth),
        "flat": misplaced(flat.to_numpy(), truth),
        "coverage": inside.to_numpy().mean(),
        **inside.mean().add_prefix("of "),
        "seconds": perf_counter() - started,
    }


def electorate(number: int) -> dict[str, float]:
    """Each polling place is a bag, and each party a pixel that weighs its votes."""
    warnings.simplefilter("ignore")
    candidates, parties, truth = (
        pd.read_csv(data("new_zealand_2017", f"{name}.csv.gz")).query(f"district == {number}")
        for name in ("candidates", "parties", "truth")
    )
    started, places = (
        perf_counter(),
        candidates.pivot(index="place", columns="candidate", values="votes"),
    )
    places = places.add_prefix("candidate ")
    truth = truth.pivot(index="party", columns="candidate", values="votes").to_numpy()
    options = {"columns": ["party"], "categorical": ["party"], "weights": "votes"}
    bags = magg.BagData.from_tables(
        places.reset_index(), parties, id="place", response=[*places], kind="composition", **options
    )
    model = fitted(bags)
    table = magg.predict_pixels(model, bags, by="party").unstack("target")
    mean, lower, upper = (table[name][[*places]].to_numpy() for name in ("mean", "lower", "upper"))
    inside = held(lower, truth, upper)
    return {
        "misplaced": misplaced(mean, truth),
        "independence": misplaced(np.outer(truth.sum(1), truth.sum(0)) / truth.sum(), truth),
        "coverage": inside.mean(),
        "by votes": np.average(inside, weights=truth),
        "seconds": perf_counter() - started,
    }


def subgroup(name: str) -> dict[str, float]:
    """A proportion of the test bed, given as a count with its trials for weights."""
    warnings.simplefilter("ignore")
    problem = truth_named(name)
    regions = problem.regions.assign(y=(problem.regions["y"] * problem.regions["trials"]).round())
    options = {"response": "y", "kind": "count", "weights": problem.weights}
    truth, scores = (problem.truth * problem.size).round(), {}
    model = fitted(magg.read_bags(regions, problem.covariates, **options))
    for label, flag in ("", None), (", uncapped", False):
        bags = magg.read_bags(regions, problem.covariates, subgroup=flag, **options)
        zones = magg.estimate_zones(model, bags, problem.zones)
        scores |= {
            f"misplaced{label}": misplaced(zones["mean"].to_numpy(), truth),
            f"coverage{label}": held(zones["lower"], truth, zones["upper"]).mean(),
            f"limits over their people{label}": (zones["upper"] > problem.size + 1e-6).sum(),
        }
    return scores


def main() -> None:
    show(dict(zip(_WEIGHTS, on_each_core(los_angeles, _WEIGHTS), strict=True)))
    names = ["nyc_poverty", "mexico_languages", "peru_votes", "poland_votes"]
    show(dict(zip(names, on_each_core(subgroup, names), strict=True)))
    numbers = np.arange(1, 72)
    table = pd.DataFrame(on_each_core(electorate, numbers), numbers)
    chosen = numbers % 4 == 1  # the priors were chosen on these
    rows = {"all 71": table, "18 in view": table[chosen], "the other 53": table[~chosen]}
    show(
        {name: some.mean().to_dict() for name, some in rows.items()}
        | {"the most": table.max().to_dict()}
    )
