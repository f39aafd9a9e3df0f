"""All that magg knows of its earlier formats. A field that was added with a default needs no step.

Format 2 is that of release 0.1.0, and format 1 came before it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bags.data import BagData
from ..bags.geography import Geography
from ..bags.overlay import SPACE
from ..bags.scaling import Scaling
from ..bags.variation import association, class_shares
from ..errors import InputError
from ..geometry.raster import Raster
from ..io.file_bands import FileBands
from ..io.scanning import scanned
from ..kinds.base import KINDS
from ..priors import LogNormal
from ..protocols import supports
from ..protocols.fitting import Variational
from ..protocols.mapping import GaussianProcess
from .origin import mark_origin, origin_of

if TYPE_CHECKING:
    from gpflow.kernels import Kernel

State = dict[str, Any]
_OF_A_GP = {"layout", "kernel", "likelihood", "mean_function", "scaling", "detail"}
_FORMAT_1_MARKERS = np.array([-999, -9999, -32768, -32767, -99999, 32767, 65535])
_MOST_CURVES, _MOST_SLOPES = 12, 2  # in format 1, with more covariates none had such a term


def migrated(format: int, name: str, state: State) -> tuple[str | None, State]:
    """Turn the type's name and the state of one stored object into those of today's format.

    A type that is no more gets no name, and is read as its state.
    """
    if format >= 3:
        return name, state
    renamed = {"_name": "name", "_active_dims": "active_dims"} if "_name" in state else {}
    if {"_codes", "_weights", "variance"} <= set(state):  # a Categorical, or a user's subclass
        renamed |= {"_codes": "weighted_codes", "_weights": "weights"}
    if name == "Layout":
        renamed = {"reader": "points"}
    state = {renamed.get(key, key): value for key, value in state.items()}
    if name == "BagData":
        geography = Geography(*(state.pop(key) for key in ("landscapes", "reader", "crs")))
        return name, state | {"geography": geography}
    if name == "WindowedRaster":
        raster = state.get("whole") or _raster_in_file(state)
        return "Raster", {one.name: getattr(raster, one.name) for one in fields(raster)}
    if "dispersion" in state and "outliers" in state:  # a NegativeBinomial, or a user's subclass
        return name, {"surges": 0.0} | state
    if name == "ScatterPrior":
        return None, state
    if name == "MaxAndSmooth" or set(state) >= _OF_A_GP:  # a user's subclass too
        # A default model of format 2 had a prior on the scatter of cells, and now has a residual.
        # That has no law yet, so each map samples one from the regions that it is given.
        state["residual"] = {} if state.pop("scatter", None) else None
    if set(state) >= _OF_A_GP and state["scaling"]:
        from ..kernels.marks import in_standard_units

        for part in ("kernel", "mean_function", "likelihood"):  # whoever wrote them
            in_standard_units(state[part])
    return name, state


def _raster_in_file(state: State) -> Raster:
    """Build a large raster, of which only the place in its file was stored."""
    about = {key: state.pop(key) for key in ("grid", "categorical")}
    markers, state["source"] = state.pop("markers", None), state.pop("path")
    bands = FileBands(**state, markers=markers or ())
    raster = Raster(bands.name, bands, full_grid=bands.full_grid, **about)
    if markers is not None:
        return raster
    # Format 1 looked for markers in each window that it read.
    with suppress(InputError), bands.opened() as file:
        return scanned(raster, file, every_class=raster.categorical)[0]
    usual = () if raster.categorical else (_FORMAT_1_MARKERS,) * bands.count
    return replace(raster, bands=replace(bands, markers=usual))  # its file is not there now


def restore_default_model(model: Any, bags: BagData, format: int, identity: State) -> bool:
    """Make an unfitted default model the one that wrote a checkpoint, which held no kernel.

    `identity` is the checkpoint's. Returns whether that model differs from today's.
    """
    if format >= 3 or bags.is_point_data:
        return False
    import gpflow

    from ..covariances.context import contexts_in
    from ..covariances.inducing import TermInducingPoints, inducing_points
    from ..kernels.marks import in_standard_units

    origin, variational = origin_of(model), supports(model, Variational) is not None
    assert origin is not None
    first = format == 1 or identity.get("default") == "as first released"
    of_a_store = variational and model.num_data > bags.is_observed.sum()
    together = _restore_terms_apart(model, bags, origin.with_likelihood)
    if not (first or bags.time or of_a_store or together):
        return False
    if first:
        _restore_format_1_terms(model.kernel, bags, exact=not variational)
        for part in (model.likelihood, *model.likelihood.submodules):
            if hasattr(part, "surges"):
                part.surges = 0.0
    for terms in _sums(model.kernel).values():  # no slope differed by date
        terms.kernels = [term for term in terms.kernels if not term.name.endswith("_by_date")]
    for context in contexts_in(model.kernel) if of_a_store else ():
        context.forget()
    in_standard_units(model.kernel)
    before = model.inducing_variable if variational else None
    if isinstance(before, TermInducingPoints):
        model.place(inducing_points(bags, model.kernel))  # the checkpoint says where they lie
        gpflow.set_trainable(model.inducing_variable, bool(before.trainable_variables))
    mark_origin(model.kernel, origin._replace(release=f"format {format}"))
    return True


def begun_in_standard_units(format: int, checkpoint: State) -> bool:
    """Whether a checkpoint's fit began in an earlier format, where all parts were in those."""
    return format < 3 or "standard_units" in checkpoint


def restore_units(model: Any, bags: BagData, scale: bool) -> None:
    """Put all of an unfitted model's parts in standard units, as those of its checkpoint were."""
    if not supports(model, GaussianProcess) or not (scale or model.scaling):
        return
    from ..units import Parts

    parts = Parts.of(model)
    fixed = [(p, p.numpy()) for part in parts for p in part.parameters if not p.trainable]
    parts.restore_units(None)
    for parameter, value in fixed:
        parameter.assign(value)
    if getattr(model, "is_default", False) and not origin_of(model):  # any kernel's tails were tame
        tame = Scaling.of(bags, tame=True)
        inputs = {name: getattr(tame, name) for name in ("centre", "spread", "pivot", "knee")}
        model.adopt(replace(model.scaling, **inputs))


def _sums(kernel: Kernel) -> dict[str, Kernel]:
    """Return a default kernel's sums of terms: itself, or one for each matrix between targets."""
    products = [getattr(term, "kernels", ()) for term in kernel.kernels]
    each = {p[1].name: p[0] for p in products if p and type(p[-1]).__name__ == "Targets"}
    return each or {"covariates": kernel, "space": kernel}


def _restore_terms_apart(model: Any, bags: BagData, with_likelihood: bool) -> bool:
    """Take away the terms in which covariates act together, and any likelihood of labels.

    Returns whether there were any.
    """
    from ..likelihoods import ByTarget, LabelProportion
    from ..likelihoods.targets import of_target

    products = {f"{a} x {b}" for a, b in combinations(bags.columns, 2)}
    products |= {f"{name}_parabola" for name in bags.columns}
    before = [list(terms.kernels) for terms in _sums(model.kernel).values()]
    for terms in _sums(model.kernel).values():
        terms.kernels = kept = [term for term in terms.kernels if term.name not in products]
        for surface in [term for term in kept if term.name == "surface"]:
            others = ("level", "time", "time_slopes", *(f"{c}_classes" for c in bags.categorical))
            ours = [k for k in kept if k.name not in others and not k.name.endswith("_by_date")]
            at, dims = kept.index(ours[0]), surface.kernels[1].active_dims.tolist()
            terms.kernels = [*kept[:at], *_format_2_terms(bags, dims), *kept[at + len(ours) :]]
    changed = before != [list(terms.kernels) for terms in _sums(model.kernel).values()]
    each = {target.response: target for target in bags.each_target()} if with_likelihood else {}
    if any(type(of_target(model.likelihood, name)) is LabelProportion for name in each):
        usual = {name: KINDS[one.kind].default_likelihood(one) for name, one in each.items()}
        model.likelihood, changed = ByTarget(usual) if bags.targets else usual[bags.response], True
    return changed


def _format_2_terms(bags: BagData, dims: list[int]) -> list[Kernel]:
    """Build the lines and curves that some features had in format 2, with no geography."""
    import gpflow
    from tensorflow_probability import bijectors

    from ..kernels.terms import named, term

    effects, promise = KINDS.priors_for(bags.kinds.values()).effects, association(bags)
    vectors, groups = len(bags.layers) > 1 + len(bags.labels), dict[str, list[int]]()
    for name, layer in bags.layers.items():
        each = {c: [d] for c in layer.columns if (d := bags.columns.index(c)) in dims}
        groups |= {name: bags.column_dims(each)} if vectors and len(each) > 1 else each
    if len(groups) > _MOST_CURVES:
        best = sorted(groups, key=lambda name: -promise[groups[name]].max())[: _MOST_CURVES // 2]
        rest = [d for name, own in groups.items() if name not in best for d in own]
        groups = {name: own for name, own in groups.items() if name in best}
        groups["other covariates"] = rest
    terms = []
    for name, own in groups.items():
        strength = named(gpflow.kernels.Constant(), "strength")
        strength.variance = gpflow.Parameter(1, transform=bijectors.Exp())
        effects.strength.shared_by(len(groups)).set_on(strength.variance)
        parts = [term(gpflow.kernels.Linear, f"{name}_line", own, 1 / len(own))]
        if vectors or len(own) == 1:
            reach = effects.curve_lengthscale.times(len(own) ** 0.5)
            parts.append(term(gpflow.kernels.RBF, f"{name}_curve", own, effects.curve_share, reach))
        terms += [named(strength * part, part.name) for part in parts]
    return terms


def _restore_format_1_terms(kernel: Kernel, bags: BagData, exact: bool) -> None:
    """Give the covariates their terms of format 1. Those in space and time have hardly changed."""
    from gpflow import kernels as gpk

    from ..kernels import Categorical
    from ..kernels.terms import named, term
    from ..kernels.varying import Column

    linked, effects = any(KINDS[kind].linked for kind in bags.kinds.values()), []
    for name in bags.categorical:
        codes, shares = class_shares(bags.marginal(bags.column_dims([name])))
        rarity = 0.15 + 0.85 * shares.mean(axis=0) / (shares.mean(axis=0) + 0.01)
        family = partial(
            Categorical, weights=dict(zip(codes, rarity, strict=True)) if linked else None
        )
        variance = LogNormal(mode=2.0 if linked else 0.3, spread=1.5)
        effects.append(term(family, f"{name}_classes", bags.dims(name), variance))
    groups = _format_1_groups(bags)
    for name, dims in groups.items():
        line = LogNormal(mode=0.5 / len(groups) / len(dims), spread=1.5)
        curve = LogNormal(mode=0.1 / len(groups), spread=1.5 if linked else 3.0)
        reach = LogNormal(mode=1.5 * len(dims) ** 0.5, spread=0.4 if linked else 1.0)
        effects.append(term(gpk.Linear, f"{name}_line", dims, line))
        if len(groups) <= _MOST_CURVES:
            effects.append(term(gpk.RBF, f"{name}_curve", dims, curve, reach))

    sums = _sums(kernel)
    rest = (
        [one for one in sums["space"].kernels if not _is_covariate_term(one)]
        if "space" in sums
        else []
    )
    level, rest = (rest[:1], rest[1:]) if sums.get("space") is kernel else ([], rest)
    timed = [one for one in rest if one.name in ("time", "space_time", "time_slopes")]
    space = rest[: len(rest) - len(timed)]
    for noise in (one for one in space if isinstance(one, gpk.White)):
        LogNormal(mode=0.005, spread=1.5).set_on(noise.variance)
    if space and exact and bags.overlay is not None and len(groups) <= _MOST_SLOPES:
        asked = [one.name for one in space]
        for name in (c for c in groups if c in bags.columns and f"{c}_slope" not in asked):
            variance = LogNormal(mode=0.05 / len(groups), spread=1.5)
            field = term(
                gpk.Matern12, "slope", bags.space_dims, variance, LogNormal(mode=1.0, spread=0.7)
            )
            space.append(named(field * Column(bags.columns.index(name)), f"{name}_slope"))
    for name, terms in sums.items():
        by_group = {"covariates": effects, "space": [*space, *timed]}
        terms.kernels = [*level, *effects, *space, *timed] if terms is kernel else by_group[name]


def _is_covariate_term(term: Kernel) -> bool:
    factors = getattr(term, "kernels", ())
    return any(one.name in ("strength", "date") for one in factors)


def _format_1_groups(bags: BagData) -> dict[str, list[int]]:
    """Return the columns that shared a line: those of a layer, among several tables."""
    from_rasters = bags.geography.landscapes or (bags.spatial == SPACE and bags.geography.crs)
    groups = {}
    for name, layer in bags.layers.items():
        plain = [column for column in layer.columns if column in bags.features]
        if len(plain) > 1 and not from_rasters and len(bags.covariate_layers) > 1:
            groups[name] = bags.dims(*plain)
        else:
            groups |= {column: bags.column_dims([column]) for column in plain}
    return groups
