"""`magg run`, `validate` and `predict`, once their inputs are read."""

import shutil
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
import xarray as xr

from .. import likelihoods
from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.rates import thresholds_by_target
from ..bags.resolution import can_be_merged, mergeable
from ..bags.schema import TARGET
from ..bags.wholes import mapped_together
from ..covariances.inducing import inducing_points
from ..defaults import default_model, layer_kernel
from ..defaults.model import class_from_bags_alone
from ..errors import InputWarning, UnfinishedError
from ..evaluation import Validation, cross_validate, score, validate_split
from ..evaluation.validation import splits
from ..kernels import Targets, multi_target
from ..maps import coefficient_maps, disaggregate, estimate_zones, predict_pixels
from ..maps.bands import bags_by_band, band_name
from ..mean_functions import ElasticNet
from ..models.saving import load, save
from ..protocols import History, Mappable, Model, Predictor, Storable, require, supports
from ..protocols.fitting import Variational
from ..protocols.methods import varying_columns
from ..report.page import render
from ..report.results import Results, wide
from ..report.summary import summarise
from ..report.verdict import verdict_on
from ..tabular.columns import column, distinct_names, find_ids
from ..training import fit
from ..training.strategies import Replicas, strategy_for
from .config import Config
from .folder import MODEL, UNFINISHED, Folder, write_summary
from .inputs import Inputs, describe
from .outputs import Stopwatch, write_results
from .resuming import fit_key, forget_tiles, record_fit, recorded_fit
from .sections import ModelSection
from .staging import staged
from .styles import write_styles

_LIKELIHOODS = {"poisson": likelihoods.Poisson, "binomial": likelihoods.Binomial}


class Job(NamedTuple):
    config: Config
    inputs: Inputs
    folder: Folder
    clock: Stopwatch
    notes: list[str]

    @property
    def out(self) -> Path:
        return self.folder.path

    def run(self, validate: bool = False, truth: xr.DataArray | None = None) -> bool:
        """Whether results were written, as they are only by the chief of several workers."""
        config, inputs = self.config, self.inputs
        strategy = strategy_for(config.training.strategy)  # workers must meet before any model
        if validate:
            splits(inputs.fitted, config.validation.scheme, config.validation.folds, 0)  # or refuse
        key = fit_key(config, inputs) if config.is_resumable and inputs.is_large else None
        kept = self.out / UNFINISHED
        if key and (recorded := recorded_fit(self.out, key)):
            print(f"Going on from the fit in {kept}, and from any finished tiles.", flush=True)
            model, (history, notes) = load(kept), recorded
            self.notes[:] = dict.fromkeys([*self.notes, *notes])
        else:
            with self.clock("fit"):
                model, history = self._fitted(strategy)
            if not Replicas(strategy).chief:
                return False
            name = type(model).__name__
            print(f"Fitted {name} ({history.method}) in {history.steps} steps.", flush=True)
            save(model, kept)
            if key:
                record_fit(self.out, key, history, self.notes)
        try:
            self._finish(model, kept, history, self._validated() if validate else {}, truth)
        except (Exception, KeyboardInterrupt) as error:
            raise UnfinishedError(self.clock.stage, kept) from error
        kept.unlink()
        return True

    def use(self, saved: Path) -> bool:
        """A saved model, with no fit."""
        self._finish(load(saved), saved, None, {})
        return True

    def _finish(
        self,
        model: Model,
        saved: Path,
        history: History | None,
        checks: dict[str, Validation],
        truth: xr.DataArray | None = None,
    ) -> None:
        with self.clock("map"):
            results = predict(model, self.config, self.inputs)._replace(checks=checks, truth=truth)
        if truth is not None or self.config.validation.truth:
            with self.clock("score"):
                results = results._replace(accuracy=self._scored(model, results))
        with staged(self.out, partial(self.folder.make_way_for, model=saved)) as scratch:
            with self.clock("write"):
                shutil.copyfile(saved, scratch / MODEL)
                results = write_results(results, scratch)
                write_styles(results, scratch, self.out)
            with self.clock("report"):
                inputs, settings = describe(self.inputs), self.config.model_dump(mode="json")
                summary = summarise(
                    model, history, results, inputs=inputs, settings=settings, notes=self.notes
                )
                verdict = verdict_on(results, summary)
                page = render(model, results, summary, verdict)
                (scratch / "report.html").write_text(page, encoding="utf-8")
            summary |= {"verdict": verdict.headline, "seconds": self.clock.seconds}
            write_summary(summary, scratch)
        forget_tiles(self.out)
        print(verdict.headline)

    def _scored(self, model: Model, results: Results) -> pd.DataFrame:
        """Score the model against each truth, on that truth's own cells or zones."""
        config, bags, tables = self.config, results.bags, []
        drawing: dict[str, Any] = {
            "draws": config.output.draws,
            "seed": config.training.seed,
            "conserve": config.output.conserve,
        }
        if results.truth is not None:  # the demo's lies on the map's own grid
            tables.append((bags.response, score(results.maps, results.truth, bags)))
        for truth in config.validation.truth:
            target = truth.target or (truth.options["column"] if bags.targets else bags.response)
            name = " at ".join(map(str, filter(None, [target, truth.time])))
            tables.append((name, score(model, truth.path, bags, **truth.options, **drawing)))
        names = distinct_names(name for name, _ in tables)
        accuracy = pd.concat([table for _, table in tables], keys=names, names=["target"])
        print(
            f"against the truth:\n{accuracy.to_string(na_rep='', float_format='{:.4g}'.format)}",
            flush=True,
        )
        return accuracy

    def _fitted(self, strategy: tf.distribute.Strategy | None) -> tuple[Model, History]:
        config, inputs = self.config, self.inputs
        family = class_from_bags_alone(config.method)
        bags = inputs.bags if family and family.transductive else inputs.fitted
        model = build_model(config, bags)
        for ability in (Predictor, Storable, *[Mappable] * bool(inputs.bags.geography.landscapes)):
            require(model, ability)  # now, and not after the fit
        options = config.training.model_dump(exclude={"strategy"})
        return model, fit(model, bags, strategy=strategy or "single", **options)

    def _validated(self) -> dict[str, Validation]:
        bags, wanted, checks = self.inputs.fitted, self.config.validation, {}
        build = partial(build_model, self.config)
        options = self.config.training.model_dump(exclude={"checkpoint", "tensorboard", "strategy"})
        with self.clock("validate"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*classes that were not fitted")  # in a fold
            checks["cross_validation"] = cross_validate(
                bags, build, **wanted.model_dump(exclude={"split", "truth"}), **options
            )
            if wanted.split and bags.overlay and can_be_merged(mergeable(bags)):
                checks["split"] = validate_split(bags, build, **options)
        for name, check in checks.items():
            print(f"{name}:\n{check}", flush=True)
        return checks


def build_model(config: Config, bags: BagData) -> Any:
    """The model that a config asks for."""
    wanted, training = config.model, config.training
    model = default_model(
        bags,
        method=config.method,
        kernel=_kernel(wanted, bags),
        varying={place: names for place, names in wanted.varying.items() if names},
        mean_function=ElasticNet() if wanted.mean == "elastic-net" else None,
        likelihood=_LIKELIHOODS.get(wanted.likelihood, lambda: None)(),
        link_first=wanted.link_first,
    )
    if variational := supports(model, Variational):
        by_term = variational.kernel if wanted.inducing == "terms" else None
        variational.place(inducing_points(bags, by_term, seed=training.seed))
        gpflow.set_trainable(variational.inducing_variable, wanted.train_inducing)
    return model


def _kernel(wanted: ModelSection, bags: BagData) -> gpflow.kernels.Kernel | None:
    if wanted.kernel != "multi-target":
        return layer_kernel(bags, order=wanted.order) if wanted.kernel == "layers" else None
    group = bags.geography.points.group if bags.geography.points else None
    return multi_target(
        Targets(bags.targets, bags.dims(TARGET)),
        covariates=bags.column_dims(bags.features),
        space=bags.space_dims,
        group=bags.dims(group) if group else (),
        time=bags.dims(bags.time.column) if bags.time else (),
    )


def predict(model: Any, config: Config, inputs: Inputs) -> Results:
    """Everything that a config asks of a fitted model."""
    bags, wanted, seen = inputs.bags, config.output, config.observations[0]
    drawing: dict[str, Any] = {"draws": wanted.draws, "seed": config.training.seed}
    options = {"conserve": wanted.conserve, **drawing}
    regions, outputs = _regions(model, bags, options), dict[str, Any](map_file=wanted.map_file)
    rounding: dict[str, Any] = {"whole_numbers": wanted.whole_numbers, **options}
    if inputs.zones is not None:
        thresholds = {"threshold": wanted.threshold, "rate_threshold": wanted.rate_threshold}
        outputs["zones"] = estimate_zones(model, bags, inputs.zones, **thresholds, **rounding)
        outputs["thresholds"] = thresholds_by_target(bags, **thresholds)
    if inputs.grid is not None:
        outputs["maps"] = disaggregate(model, bags, grid=inputs.grid, lazy=True, **rounding)
        regions["mapped"] = outputs["maps"]["region_value"].to_numpy()
    if inputs.points is not None and inputs.table is not None:
        table = wide(model.predict_bags(inputs.points).drop(columns="observed"))
        outputs["points"] = _beside(inputs.table, table.set_axis(inputs.table.index))
    if config.form == "tables":
        outputs["pixels"] = _pixels(model, inputs, str(seen.id), rounding)
        if is_composition(bags) and len(bags.categorical) == 1 and inputs.table is not None:
            outputs["classes"] = predict_pixels(model, bags, by=bags.categorical[0], **rounding)
    if names := [
        c for columns in varying_columns(bags, config.model.varying).values() for c in columns
    ]:
        grid, names = inputs.grid or inputs.slopes, [*dict.fromkeys(names)]
        outputs["coefficients"] = coefficient_maps(
            model, bags, names, grid=grid, lazy=True, **drawing
        )
    ids = {one.id or ("cell" if one.source.is_raster else "row") for one in config.observations}
    keys = [
        "id" if bags.source is not None and len(ids) > 1 else seen.id or min(ids),
        *(bags.time or ())[:1],
    ]
    keys = distinct_names(keys, [*wide(regions), TARGET, *["source"] * (bags.source is not None)])
    regions = regions.rename_axis([*keys, *regions.index.names[len(keys) :]])
    outputs |= {"slopes": inputs.slopes, "new_points": inputs.points, "units": inputs.units}
    return Results(bags, regions, inputs.grid, **outputs)


def _regions(model: Any, bags: BagData, options: dict[str, Any]) -> pd.DataFrame:
    """Predict the regions. A suppressed count is given as it is mapped, and so meets any total."""
    regions, parts = model.predict_bags(bags), ["mean", "sd", "lower", "upper"]
    if bags.ranges is None:
        return regions
    for rows in mapped_together(bags) if options["conserve"] is not False else ():
        together, hidden = bags[rows], rows[bags.is_suppressed[rows]]
        landscape = together[:1].landscape
        if landscape and len(hidden):
            shapes = landscape.regions.loc[pd.unique(bags.ids[hidden])].to_frame("geometry")
            zones = estimate_zones(model, together, shapes, **options)
            for key, band in bags_by_band(bags[hidden]).items():
                columns = zones.loc[band.ids, [band_name((*key, part)) for part in parts]]
                columns = columns.to_numpy(copy=True)
                assert band.ranges is not None
                columns[:, [0, 2, 3]] = columns[:, [0, 2, 3]].clip(*band.ranges.T[..., None])
                regions.loc[band.index, parts] = columns
    return regions.assign(least=bags.ranges[:, 0], most=bags.ranges[:, 1])


def _pixels(model: Model, inputs: Inputs, id: str, options: dict[str, Any]) -> pd.DataFrame | None:
    bags, table = inputs.bags, inputs.table
    if table is None:
        message = (
            "The pixels come in several tables, which are not matched: no pixels.csv is written."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
        return None
    estimates = predict_pixels(model, bags, **options)
    if bags.labels:
        for name in bags.categorical:
            estimates[name] = [bags.knowledge.class_name(name, code) for code in estimates[name]]
        return estimates.reset_index(allow_duplicates=True)
    bag = find_ids(column(table, id, "the pixels"), bags.ids)
    rows = table.index[np.argsort(bag, kind="stable")[np.sum(bag < 0) :]]
    return _beside(table, estimates.iloc[:, len(bags.columns) :].set_axis(rows))


def _beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    names = distinct_names(given.columns, results.columns)
    return pd.concat([given.set_axis(names, axis="columns"), results], axis=1)
