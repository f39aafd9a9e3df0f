"""`magg.interpolate` beside tobler's `area_interpolate`, on the same polygons."""

import json
from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from tobler.area_weighted import area_interpolate

import magg

from .baselines import shapes_of
from .measuring import show
from .scoring import data, score
from .testbed.truths import truth_named

_PLAIN = ("olinda", "poland", "glasgow", "barro", "rosas", "dew_point")


class Job(NamedTuple):
    source: gpd.GeoDataFrame  # with `y`
    target: gpd.GeoDataFrame
    extensive: bool
    truth: np.ndarray


def from_zones(case: str) -> dict[str, float]:
    """The default model on the columns of `fine.gpkg` alone, scored on its zones."""
    about, fine = json.loads(data(case, "case.json").read_text()), data(case, "fine.gpkg")
    trials, started = "trials" if about["kind"] == "proportion" else None, perf_counter()
    bags = magg.read_bags(
        data(case, "regions.gpkg"),
        magg.Covariate(fine, columns=about["columns"], categorical=about["categorical_columns"]),
        weights=magg.Covariate(fine, columns=trials or "exposure"),
        **{"id": "region", "response": "y", "kind": about["kind"], "trials": trials},
    )
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    found, truth = magg.estimate_zones(model, bags, fine), pd.read_csv(data(case, "truth.csv"))["y"]
    truth = truth.to_numpy(float) / (found[trials].to_numpy() if trials else 1)
    scores = score(truth, *(found[name] for name in ("mean", "lower", "upper")))
    return scores | {"empty": found["mean"].isna().sum(), "seconds": perf_counter() - started}


def jobs() -> Iterator[tuple[str, Job]]:
    for name in _PLAIN:
        problem = truth_named(name)
        target = shapes_of(problem)[["geometry"]]
        yield name, Job(problem.regions, target, problem.kind == "count", problem.truth)


def _scored(job: Job, method: Any) -> dict[str, float]:
    role, started = (
        "extensive_variables" if job.extensive else "intensive_variables",
        perf_counter(),
    )
    found = method(job.source, job.target, **{role: ["y"]})
    limits = [found[name] for name in ("y_lower", "y_upper") if name in found]
    return score(job.truth, found["y"], *limits) | {"seconds": perf_counter() - started}


def by_size(source: gpd.GeoDataFrame, target: gpd.GeoDataFrame, **roles: Any) -> gpd.GeoDataFrame:
    sized = target.assign(size=np.log(target.area))
    return magg.interpolate(source, sized, covariates="size", **roles)


def main() -> None:
    show({case: from_zones(case) for case in ("poland_votes", "glasgow_admissions")})
    methods = {"magg": magg.interpolate, "tobler": area_interpolate}
    each = dict(jobs())
    show({(name, k): _scored(job, v) for name, job in each.items() for k, v in methods.items()})
    show({f"{name}, by size": _scored(each[name], by_size) for name in ("olinda", "glasgow")})
