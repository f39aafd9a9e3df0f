"""`magg run`, `validate` and `predict`, once their inputs are read."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ..errors import UnfinishedError
from ..evaluation import Validation, cross_validate, validate_split
from ..evaluation.folds import splits
from ..io.writing import staged
from ..training import History, fit
from ..training.strategies import Cluster, strategy_for
from .building import build_model
from .config import Config
from .inputs import Inputs
from .outputs import UNFINISHED, Results, Stopwatch, earlier_results, write_results
from .predicting import predict
from .report import render
from .saving import save
from .summary import summarise


class Job(NamedTuple):
    config: Config
    inputs: Inputs
    out: Path
    clock: Stopwatch
    notes: list[str]

    def run(self, validate: bool = False, truth: xr.DataArray | None = None) -> bool:
        """Whether results were written, as they are only by the chief of several workers."""
        config, inputs = self.config, self.inputs
        strategy = strategy_for(config.training.strategy)  # workers must meet before any model
        if validate:
            splits(inputs.fitted, config.validation.scheme, config.validation.folds, 0)  # or refuse
        with self.clock("fit"):
            sampled = config.model.method == "max-and-smooth"  # it must see all that it predicts
            bags = inputs.bags if sampled else inputs.fitted
            model = build_model(config, bags)
            options = config.training.model_dump(exclude={"strategy"})
            history = fit(model, bags, strategy=strategy or "single", **options)
        if not Cluster(strategy).chief:
            return False
        print(
            f"Fitted {type(model).__name__} ({history.method}) in {history.steps} steps.",
            flush=True,
        )
        self.out.mkdir(parents=True, exist_ok=True)
        save(model, kept := self.out / UNFINISHED)
        try:
            self.finish(model, history, self._validated() if validate else {}, truth)
        except (Exception, KeyboardInterrupt) as error:
            raise UnfinishedError(self.clock.stage, kept) from error
        kept.unlink()
        return True

    def finish(
        self,
        model: Any,
        history: History | None,
        checks: dict[str, Validation],
        truth: xr.DataArray | None = None,
    ) -> None:
        with self.clock("map"):
            results: Results = predict(model, self.config, self.inputs)._replace(checks=checks)
        with staged(self.out, earlier_results(self.out)) as scratch:
            with self.clock("report"):
                summary = summarise(
                    self.config, self.inputs, model, history, results, self.notes, truth
                )
                page = render(model, self.inputs, results, summary, truth)
                (scratch / "report.html").write_text(page, encoding="utf-8")
            with self.clock("write"):
                save(model, scratch / "model.magg")
                summary["seconds"] = self.clock.seconds
                write_results(results, summary, self.inputs.bags.response, scratch)

    def _validated(self) -> dict[str, Validation]:
        bags, wanted, checks = self.inputs.fitted, self.config.validation, {}
        build = partial(build_model, self.config)
        options = self.config.training.model_dump(exclude={"checkpoint", "tensorboard", "strategy"})
        with self.clock("validate"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*classes that were not fitted")  # in a fold
            checks["cross_validation"] = cross_validate(
                bags, build, **wanted.model_dump(exclude={"split"}), **options
            )
            splittable = bags.spatial and bags.overlay and min(map(len, bags.slices())) >= 6
            if wanted.split and splittable and not bags.are_points:
                checks["split"] = validate_split(bags, build, **options)
        for name, check in checks.items():
            print(f"{name}:\n{check}", flush=True)
        return checks
