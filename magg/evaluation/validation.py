"""How well a model predicts regions that it has not seen, and how well it splits those it has."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.resolution import can_be_merged, centroids, mergeable, merged, neighbours
from ..bags.schema import time_text
from ..bags.wholes import mapped_together
from ..compute.progress import counted
from ..defaults import default_model
from ..errors import Caution, InputError, InputWarning
from ..kinds import KINDS
from ..maps.pixels import predict_members
from ..protocols import Mappable, Model, Predictor, require
from ..protocols.predicting import sharing_work
from ..residual.inference import without_residual
from ..tabular.rows import Array
from ..training import fit
from .cautions import PARTS, area_weights_topic
from .scoring import area_weights, calibration, forest, scores

Builder = Callable[[BagData], Any]
MAGG, EVEN = "magg", "area weights"
_NO_BETTER = 0.95  # of the error of area weights
_WORSE = 0.1  # the chance that any time is called worse than area weights, where all are as good
_TOO_FEW, _BY_CHANCE = 0.9, 0.01  # a coverage, and the chance of one so low if the intervals hold


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `cross_validate` and `validate_split` return. It prints as its `scores`.

    Args:
        predictions: every held-out one, with `observed`, by target, method and id.
        scores: by target and method. `rmse`, `mae` and `crps` are errors in the response's units,
            `coverage` is the share inside the 95% intervals, `log_density` is the mean of that, and
            `error_ratio` is the MAE over that of area weights.
        calibration: magg's coverage at levels from 0.1 to 0.95, with a column for each target.
        by_time: magg's `scores` by target and time, if there are several times. Default: None.

    Examples:
        >>> import gpflow, magg
        >>> def build(bags):
        ...     return magg.AggregatedGPR(bags, gpflow.kernels.Linear(active_dims=[0]))
        >>> bags = magg.simulate.example_bags()
        >>> check = magg.cross_validate(bags, build, folds=2, baselines=False, progress=False)
        >>> check.scores.index.tolist()
        [('temperature', 'magg'), ('temperature', 'area weights')]
    """

    predictions: pd.DataFrame
    scores: pd.DataFrame
    calibration: pd.DataFrame
    by_time: pd.DataFrame | None = None

    @classmethod
    def from_predictions(cls, predictions: pd.DataFrame, bags: BagData) -> Validation:
        kinds = {PARTS: bags.kind} | bags.kinds
        groups = dict(iter(predictions.groupby(level=["target", "method"], sort=False)))
        table = _scored(groups, kinds)
        held = {t: calibration(rows, kinds[t]) for (t, m), rows in groups.items() if m == MAGG}
        judged = _parts_together(groups) if is_composition(bags) else groups
        for target, row in _scored(judged, kinds).xs(MAGG, level=1).iterrows():
            count, no_better = len(judged[target, MAGG]), row["error_ratio"] > _NO_BETTER
            for caution in _failures(str(target), row, count, no_better, _BY_CHANCE):
                warnings.warn(caution, InputWarning, stacklevel=3)
        by_time = _by_time(judged, kinds) if bags.time else None
        predictions = predictions.sort_index(level=[0, 1], sort_remaining=False, kind="stable")
        return cls(
            predictions, table.rename_axis(["target", "method"]), pd.DataFrame(held), by_time
        )

    def __repr__(self) -> str:
        return self.scores.to_string(na_rep="", float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.scores.to_html(na_rep="", float_format="{:.4g}".format)


Groups = dict[tuple[str, str], pd.DataFrame]  # predictions, by target and method


def _scored(groups: Groups, kinds: dict[str, str]) -> pd.DataFrame:
    table = pd.DataFrame({key: scores(rows, kinds[key[0]]) for key, rows in groups.items()}).T
    even = table.xs(EVEN, level=1)["mae"].reindex(table.index, level=0)
    return table.assign(error_ratio=table["mae"] / even)


def _parts_together(groups: Groups) -> Groups:
    """Join the parts of a composition, so that a tiny one cannot fail them all."""
    return {
        (PARTS, method): pd.concat([rows for key, rows in groups.items() if key[1] == method])
        for method in (MAGG, EVEN)
    }


def _by_time(groups: Groups, kinds: dict[str, str]) -> pd.DataFrame | None:
    """Score each time apart, and warn of any that fails.

    One time may fail where all of them together pass. Among many, some would by chance.
    """
    pairs = {
        (target, time): (rows, groups[target, EVEN].xs(time, level="time"))
        for target in kinds
        if (target, MAGG) in groups
        for time, rows in groups[target, MAGG].groupby(level="time")
    }
    if len({time for _, time in pairs}) < 2:
        return None
    table = pd.DataFrame({key: scores(rows, kinds[key[0]]) for key, (rows, _) in pairs.items()}).T
    table["error_ratio"] = table["mae"] / [scores(even, "")["mae"] for _, even in pairs.values()]
    for (target, time), both in pairs.items():
        errors = [np.abs(one["mean"] - one["observed"]).to_numpy() for one in both]
        enough = len(errors[0]) > 2 and np.ptp(errors[0] - errors[1]) > 0
        worse = enough and stats.ttest_rel(*errors, alternative="greater").pvalue < _WORSE / len(
            pairs
        )
        name, row = f"{target} at {time_text(time)}", table.loc[target, time]
        for caution in _failures(name, row, len(errors[0]), worse, _BY_CHANCE / len(pairs)):
            warnings.warn(caution, InputWarning, stacklevel=4)
    return table.rename_axis(["target", "time"])


def _failures(
    target: str, scores: pd.Series, count: int, no_better: bool, by_chance: float
) -> Iterator[Caution]:
    """Give the cautions that magg's scores on so many held-out observations call for."""
    if no_better:
        ratio = scores["error_ratio"]
        finding = (
            f"For {target}, the model does no better than area weights on regions that it has not "
            f"seen ({ratio:.0%} of their error)."
        )
        remedy = "Find covariates that explain more."
        yield Caution(finding, remedy, area_weights_topic(target), grave=ratio > 1)
    held = scores.get("coverage", np.nan)
    if holds_too_few(held, count, by_chance):
        yield Caution(
            f"For {target}, only {held:.0%} of the held-out values lie in their 95% intervals.",
            "Take the intervals to be too narrow, and see what the missed places have in common.",
            f"the coverage of {target}",
        )


def holds_too_few(held: float, count: int, by_chance: float = _BY_CHANCE) -> bool:
    """Whether so many 95% intervals, which `held` this share of the values, are too narrow."""
    return held < _TOO_FEW and stats.binom.cdf(round(held * count), count, 0.95) < by_chance


def cross_validate(
    bags: BagData,
    build: Builder = default_model,
    *,
    scheme: Literal["random", "spatial", "forward"] = "random",
    folds: int = 5,
    baselines: bool = True,
    seed: int = 0,
    progress: bool = True,
    **training: Any,
) -> Validation:
    """Predict regions that the model has not seen, beside simpler methods.

    The regions are dealt into folds, and each fold is predicted by a model fitted to the others.
    It warns if the model does no better than area weights, or if its intervals are too narrow:
    for any target, and at any one time.

    Args:
        bags: the observed ones among them are used. Suppressed counts are fitted, and not scored.
        build: a function that makes a new model for some bags, so that nothing is carried from
            fold to fold.
        scheme: "random"; "spatial", which holds out compact blocks; or "forward", later times.
        folds: their number. Each takes one fit.
        baselines: whether a centroid GP and a random forest are scored too, besides area weights.
        seed: of the random numbers. The same seed gives the same result.
        progress: whether a long run shows its time left.
        **training: options for `magg.fit`.

    Returns:
        The scores, the calibration and every prediction.

    Examples:
        >>> import gpflow, magg
        >>> def build(bags):
        ...     return magg.AggregatedGPR(bags, gpflow.kernels.Linear(active_dims=[0]))
        >>> bags = magg.simulate.example_bags()
        >>> check = magg.cross_validate(bags, build, folds=2, baselines=False, progress=False)
        >>> check.scores.loc[("temperature", "magg"), "error_ratio"] < 0.3
        True
    """
    bags, tables = bags.observed(), []
    options: dict[str, Any] = {"seed": seed, "progress": False}
    every = splits(bags, scheme, folds, seed)
    for fold, masks in enumerate(counted(every, "Validating", "folds", shown=progress)):
        train, test = bags[masks[0]], bags[masks[1] & ~bags.is_suppressed]
        if not len(test):
            continue
        if absent := set(bags.by_target()) - set(train.by_target()):
            raise InputError(f"Fold {fold + 1} leaves nothing of {absent} to fit. Use other folds.")
        model = _built(build, train, Predictor)
        if model.transductive:
            model = build(replace(bags, y=np.where(masks[0], bags.y, np.nan)))
        with without_residual():
            fit(model, train, **options | training)
        by_method = {MAGG: _predicted(model, test)}
        if baselines and not bags.one_pixel_each:
            means = centroids(train)
            centres = default_model(means)
            fit(centres, means, **options)
            by_method["centroid GP"] = _predicted(centres, centroids(test))
        for name, rows in test.by_target().items():
            fitted, new = train.select(target=name), test[rows]
            guesses = {EVEN: area_weights(fitted, new)}
            guesses |= {"forest": forest(fitted, new, seed)} if baselines else {}
            parts = {method: table.iloc[rows] for method, table in by_method.items()}
            parts |= {m: pd.DataFrame({"observed": new.y, "mean": g}) for m, g in guesses.items()}
            tables.append(_labelled(parts, new).assign(fold=fold))
    if not tables:
        raise InputError("Every count is suppressed, so none can be scored. Give some values.")
    return Validation.from_predictions(pd.concat(tables), bags)


def validate_split(
    bags: BagData, build: Builder = default_model, *, seed: int = 0, **training: Any
) -> Validation:
    """Test disaggregation itself: merge neighbouring regions, fit, and split them again.

    The split is scored against the real regions, beside area weights. That is one level above the
    pixels, which are harder to get right, so read its error as a lower bound.

    Args:
        bags: six regions or more with published values, and an x and a y. Of several sources, the
            one that covers the most is used.
        build: a function that makes a new model for some bags.
        seed: of the random numbers. The same seed gives the same result.
        **training: options for `magg.fit`.

    Returns:
        The scores, the calibration and every prediction.

    Examples:
        >>> import gpflow, magg
        >>> def build(bags):
        ...     line = gpflow.kernels.Linear(active_dims=bags.dims("elevation"))
        ...     field = gpflow.kernels.Matern32(active_dims=bags.dims("space"))
        ...     return magg.AggregatedGPR(bags, line + field)
        >>> bags = magg.simulate.example_bags()
        >>> check = magg.validate_split(bags, build)
        >>> check.scores.loc[("temperature", "magg"), "error_ratio"] < 0.3
        True
    """
    bags, tables = mergeable(bags.observed()), []
    if not can_be_merged(bags):
        raise InputError("Merging needs six regions or more, with x and y. Use cross_validate.")
    group = neighbours(bags, np.random.default_rng(seed))
    coarse = merged(bags, group)
    training.setdefault("progress", False)
    model = _built(build, coarse, Mappable)
    fit(model, coarse, seed=seed, **training)
    for together in mapped_together(bags):
        bands = np.split(together, len(bags[together].by_target()))
        used, parents = zip(*(np.unique(group[r], return_inverse=True) for r in bands), strict=True)
        wholes = coarse[np.concatenate(used)]
        splits = predict_members(model, wholes, bags[bands[0]], parents[0], seed)
        for rows, own, parent, split in zip(bands, used, parents, splits, strict=True):
            members, whole = bags[rows], coarse[own]
            is_amount = KINDS[members.kind].extensive
            share = members.exposure / whole.exposure[parent] if is_amount else 1
            even = pd.DataFrame({"observed": members.y, "mean": whole.y[parent] * share})
            tables.append(_labelled({MAGG: split.assign(observed=members.y), EVEN: even}, members))
    return Validation.from_predictions(pd.concat(tables), bags)


def _built(build: Builder, bags: BagData, ability: Callable[..., object]) -> Model:
    if not callable(build):
        raise InputError("A model has seen its data. Give a function that builds one from bags.")
    model = build(bags)
    require(model, ability)
    return model


def _predicted(model: Model, bags: BagData) -> pd.DataFrame:
    predictor = require(model, Predictor)
    with sharing_work():
        table = predictor.predict_bags(bags)
        return table.assign(log_density=np.asarray(predictor.predict_log_density(bags)))


def _labelled(tables: dict[str, pd.DataFrame], bags: BagData) -> pd.DataFrame:
    index = bags.index.droplevel("target") if bags.targets else bags.index
    parts = {(bags.response, method): table.set_axis(index) for method, table in tables.items()}
    return pd.concat(parts, names=["target", "method"])


def splits(bags: BagData, scheme: str, folds: int, seed: int) -> list[tuple[Array, Array]]:
    """Return masks of the bags to fit and of those to predict, for each fold."""
    if scheme == "forward":
        return _forward(bags, folds)
    if scheme not in ("random", "spatial"):
        raise InputError(f'scheme is {scheme!r}. Use "random", "spatial" or "forward".')
    region, ids = pd.factorize(bags.ids)  # all times and targets of a region go together
    if not 2 <= folds <= len(ids):
        raise InputError(f"folds is {folds}. Give 2 to {len(ids)}, the number of observed regions.")
    if scheme == "random":
        fold = (np.random.default_rng(seed).permutation(len(ids)) % folds)[region]
    elif bags.spatial:
        from sklearn.cluster import KMeans

        centres = pd.DataFrame(bags.means()[:, bags.space_dims]).groupby(region).mean()
        fold = KMeans(folds, n_init=4, random_state=seed).fit_predict(centres)[region]
    else:
        raise InputError('Spatial folds need x and y. Mark them spatial, or use "random".')
    return [(fold != k, fold == k) for k in np.unique(fold)]


def _forward(bags: BagData, folds: int) -> list[tuple[Array, Array]]:
    """Cut the times into runs, and predict each run but the first from all before it."""
    when = bags.means()[:, bags.dims(bags.time.column)[0]] if bags.time else np.zeros(1)
    times = np.unique(when)
    if len(times) < 2 or folds < 1:
        raise InputError("Forward folds need two times or more, and a fold. Name the time column.")
    runs = np.array_split(times, min(folds + 1, len(times)))[1:]
    return [(when < run[0], np.isin(when, run)) for run in runs]
