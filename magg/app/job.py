"""`magg run` once its inputs are read: fit, map, report."""

import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import xarray as xr

from .. import likelihoods
from ..bags.data import BagData
from ..bags.tables import column, find_ids
from ..errors import InputWarning
from ..io.writing import staged
from ..maps import disaggregate, estimate_zones, predict_pixels
from ..models import AggregatedGPR, MaxAndSmooth, VBAgg
from ..training import History, fit, inducing_points
from .config import Config
from .defaults import default_model, layer_kernel
from .inputs import Inputs, describe
from .outputs import FILES, Results, Stopwatch, write_results
from .report import render

_LIKELIHOODS = {"poisson": likelihoods.Poisson, "binomial": likelihoods.Binomial}


def run_job(
    config: Config,
    inputs: Inputs,
    out: Path,
    clock: Stopwatch,
    notes: list[str],
    truth: xr.DataArray | None,
) -> None:
    with clock("fit"):
        sampled = config.model.method == "max-and-smooth"  # it must see the bags to be predicted
        bags = inputs.bags if sampled else inputs.fitted
        model = _model(config, bags)
        history = fit(model, bags, **config.training.model_dump())
    print(f"Fitted {type(model).__name__} ({history.method}) in {history.steps} steps.", flush=True)
    with clock("map"):
        results = _predict(model, config, inputs)
    summary = _summary(config, inputs, model, history, results, notes)
    if truth is not None and results.maps is not None:
        misplaced = abs(results.maps["mean"] - truth).sum() / 2 / truth.sum()
        held = (results.maps["lower"] <= truth) & (truth <= results.maps["upper"])
        summary["scores"] |= {
            "truth_misplaced": float(misplaced),
            "truth_coverage": float(held.mean()),
        }
    with staged(out, FILES) as scratch:
        with clock("report"):
            page = render(inputs.bags, results, summary, truth)
            (scratch / "report.html").write_text(page, encoding="utf-8")
        write_results(results, summary | {"seconds": clock.seconds}, inputs.bags.response, scratch)


def _model(config: Config, bags: BagData) -> Any:
    wanted, training = config.model, config.training
    variational = training.batch_size or wanted.inducing == "bags" or wanted.train_inducing
    model = default_model(
        bags,
        method="variational" if wanted.method == "auto" and variational else wanted.method,
        kernel=layer_kernel(bags, order=wanted.order) if wanted.kernel == "layers" else None,
        likelihood=_LIKELIHOODS.get(wanted.likelihood, lambda: None)(),
        link_first=wanted.link_first,
    )
    if isinstance(model, VBAgg):
        by_term = model.kernel if wanted.inducing == "terms" else None
        model.place(inducing_points(bags, by_term, seed=training.seed))
        gpflow.set_trainable(model.inducing_variable, wanted.train_inducing)
    return model


def _predict(model: Any, config: Config, inputs: Inputs) -> Results:
    bags, wanted, id = inputs.bags, config.output, config.observations.id
    options: dict[str, Any] = {
        "conserve": wanted.conserve,
        "draws": wanted.draws,
        "seed": config.training.seed,
    }
    results = Results(model.predict_bags(bags).rename_axis(id))
    if inputs.zones is not None:
        zones = estimate_zones(model, bags, inputs.zones, threshold=wanted.threshold, **options)
        results = results._replace(zones=zones)
    if inputs.grid is not None:
        maps = disaggregate(model, bags, grid=inputs.grid, **options)
        return results._replace(maps=maps, regions=results.regions.assign(mapped=maps.region_value))
    if inputs.pixels is None:
        message = (
            "The pixels come in several tables, which are not matched: no pixels.csv is written."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
        return results
    found = predict_pixels(model, bags, **options).iloc[:, len(bags.columns) :]
    bag = find_ids(column(inputs.pixels, id, "the pixels"), bags.ids)
    rows = inputs.pixels.index[np.argsort(bag, kind="stable")[np.sum(bag < 0) :]]
    own = inputs.pixels.rename(columns={name: f"{name}_input" for name in found})
    return results._replace(pixels=pd.concat([own, found.set_axis(rows)], axis=1))


def _summary(
    config: Config, inputs: Inputs, model: Any, history: History, results: Results, notes: list[str]
) -> dict[str, Any]:
    seen = results.regions.dropna(subset="observed")
    held = (seen["lower"] <= seen["observed"]) & (seen["observed"] <= seen["upper"])
    scores = {
        "fitted_rmse": float(np.sqrt(((seen["mean"] - seen["observed"]) ** 2).mean())),
        "fitted_coverage": float(held.mean()),
    }
    if isinstance(model, AggregatedGPR):
        left_out = model.leave_one_out()
        misses = left_out["mean"] - left_out["observed"]
        scores["leave_one_out_rmse"] = float(np.sqrt((misses**2).mean()))
    if isinstance(model, MaxAndSmooth):
        mixing = model.diagnostics()
        scores |= model.criteria()[["dic", "waic"]].to_dict()
        scores |= {
            "largest_r_hat": float(mixing["r_hat"].max()),
            "smallest_ess": float(mixing["ess"].min()),
        }
    if not history.converged and config.training.steps is None:
        warnings.warn(
            "The fit did not converge. Give [training] more steps.", InputWarning, stacklevel=1
        )
    return {
        "inputs": describe(inputs),
        "model": {"name": type(model).__name__, "likelihood": type(model.likelihood).__name__},
        "fit": {"method": history.method, "steps": history.steps, "converged": history.converged},
        "scores": scores,
        "warnings": notes,
        "settings": config.model_dump(mode="json"),
        "versions": {name: version(name) for name in ("magg", "gpflow", "tensorflow", "numpy")},
    }
