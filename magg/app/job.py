"""`magg run` once its inputs are read: fit, map, report."""

from pathlib import Path

import xarray as xr

from ..io.writing import staged
from ..training import fit
from .building import build_model
from .config import Config
from .inputs import Inputs
from .outputs import FILES, Stopwatch, write_results
from .predicting import predict
from .report import render
from .summary import summarise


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
        model = build_model(config, bags)
        history = fit(model, bags, **config.training.model_dump())
    print(f"Fitted {type(model).__name__} ({history.method}) in {history.steps} steps.", flush=True)
    with clock("map"):
        results = predict(model, config, inputs)
    summary = summarise(config, inputs, model, history, results, notes)
    if truth is not None and results.maps is not None:
        misplaced = abs(results.maps["mean"] - truth).sum() / 2 / truth.sum()
        held = (results.maps["lower"] <= truth) & (truth <= results.maps["upper"])
        summary["scores"] |= {
            "truth_misplaced": float(misplaced),
            "truth_coverage": float(held.mean()),
        }
    with staged(out, FILES) as scratch:
        with clock("report"):
            page = render(model, inputs, results, summary, truth)
            (scratch / "report.html").write_text(page, encoding="utf-8")
        write_results(results, summary | {"seconds": clock.seconds}, inputs.bags.response, scratch)
