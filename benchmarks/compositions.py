"""Parts of a whole against their truths: groups in two cities, and votes in New Zealand."""

import warnings
from time import perf_counter

import geopandas as gpd
import numpy as np
import pandas as pd

import magg

from .measuring import on_each_core, show
from .scoring import data
from .testbed.truths import truth_named

_LOS_ANGELES = "los_angeles_race", ["log_housing_density", "rooms", "year_built", "log_income"]
_NEW_YORK = "nyc_poverty", ["log_density", "unemployment", "degree", "children"]
CITIES = {  # the data, the covariates and the weights
    "Los Angeles, people known": (*_LOS_ANGELES, "people"),
    "Los Angeles, from housing units": (*_LOS_ANGELES, "exposure"),
    "New York, people known": (*_NEW_YORK, "people"),
}


def misplaced(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.abs(estimate - truth).sum() / 2 / truth.sum())


def held(lower: np.ndarray, truth: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return (lower - 1e-6 <= truth) & (truth <= upper + 1e-6)


def fitted(bags: magg.BagData) -> magg.protocols.Model:
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return model


def groups_in(case: str, tracts: gpd.GeoDataFrame) -> pd.DataFrame:
    """New York's come from the shares that are covariates of its poverty."""
    if case == _LOS_ANGELES[0]:
        return pd.read_csv(data(case, "parts_truth.csv")).drop(columns="zone")
    groups = np.floor(tracts[["black", "asian"]].mul(tracts["trials"], axis=0))
    return groups.assign(others=tracts["trials"] - groups.sum(axis=1))


def city(setting: str) -> dict[str, float]:
    """A region's only tract is known, and is left out of the coverages."""
    warnings.simplefilter("ignore")
    (case, columns, weights), started = CITIES[setting], perf_counter()
    tracts = gpd.read_file(data(case, "fine.gpkg"))
    truth, region = groups_in(case, tracts), tracts["region"]
    tracts["people"] = truth.sum(axis=1)
    bags = magg.read_bags(
        data(case, "regions.gpkg"),
        magg.Covariate(tracts, columns=columns),
        id="region",
        table=truth.groupby(region).sum(),
        response=[*truth],
        kind="composition",
        weights=magg.Covariate(tracts, columns=weights),
    )
    zones = magg.estimate_zones(fitted(bags), bags, tracts[["geometry"]], whole_numbers=True)
    mean, lower, upper, whole = (
        zones[[f"{group}_{name}" for group in truth]].to_numpy()
        for name in ("mean", "lower", "upper", "whole")
    )
    share = tracts[weights] / tracts[weights].groupby(region).transform("sum")
    flat = truth.groupby(region).transform("sum").mul(share, axis=0).to_numpy()
    truth = truth.to_numpy()
    inside = held(lower, truth, upper)[region.duplicated(keep=False)]
    return {
        "misplaced": misplaced(mean, truth),
        "in whole numbers": misplaced(whole, truth),
        "flat": misplaced(flat, truth),
        "coverage": inside.mean(),
        "least of a group": inside.mean(axis=0).min(),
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
    show(dict(zip(CITIES, on_each_core(city, CITIES), strict=True)))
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
