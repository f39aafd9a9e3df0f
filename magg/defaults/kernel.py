"""The kernel for those who name none.

Everything here is in the standard units of `Scaling.of`, so the priors follow the data's extent
and spread. Each variance has a prior that lets the fit shrink a term which does not help.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import gpflow
import numpy as np
import pandas as pd
import tensorflow_probability as tfp
from gpflow import kernels as gpk
from scipy.spatial import KDTree

from ..arrays import Array
from ..bags.cutting import SPACE
from ..bags.data import BagData
from ..bags.schema import TARGET
from ..kernels import Additive, Categorical, Targets
from ..kernels.varying import Column
from ..methods import varying_columns
from ..models.observations import LINKED
from .priors import believe, named, term

_MOST_CURVES, _MOST_SLOPES = 12, 2  # with more covariates than this, none gets such a term
Varying = Sequence[str] | Mapping[str, Sequence[str]]
_TRUST = 0.8


def default_kernel(bags: BagData, *, exact: bool = False, varying: Varying = ()) -> gpk.Kernel:
    """A level, an effect for each class, a line and a curve for each covariate, space and time.

    The covariates share one budget of variance, so many bands are each held back. A continuous
    field has a rough spatial term, noise on each pixel, and in the exact model slopes that vary
    over space. `varying` names covariates whose coefficients vary over space and time; as a dict
    it names them by the place that they follow.
    """
    slopes = varying_columns(bags, varying)
    groups = _for_points(bags, slopes) if bags.reader else _for_regions(bags, exact, slopes)
    if bags.time:
        groups["space"] += _in_time(bags, [c for columns in slopes.values() for c in columns])
    level = Categorical(10.0, bags.dims(TARGET)) if bags.targets else gpk.Constant(10.0)
    gpflow.set_trainable(level, False)
    if not bags.targets:
        return gpk.Sum([named(level, "level"), *(k for terms in groups.values() for k in terms)])
    angles = starting_angles(bags)
    products = [
        named(gpk.Sum(terms) * _targets(bags, name, angles), terms[0].name)
        for name, terms in groups.items()
        if terms
    ]
    return gpk.Sum([named(level, "level"), *products])


def _for_regions(
    bags: BagData, exact: bool, slopes: dict[str, list[str]]
) -> dict[str, list[gpk.Kernel]]:
    """The terms, in groups that each have their own matrix between the targets."""
    linked, groups = [kind in LINKED for kind in bags.kinds], _covariates(bags)
    effects, space = _classes(bags, any(linked)), []
    for name, dims in groups.items():
        effects.append(term(gpk.Linear, f"{name}_line", dims, 0.5 / len(groups) / len(dims)))
        if len(groups) <= _MOST_CURVES:
            # With no link, a wide curve of large variance is a harmless low-order polynomial.
            width, spread = (0.4, 1.5) if any(linked) else (1.0, 3.0)
            reach, name = (1.5 * len(dims) ** 0.5, width), f"{name}_curve"
            effects.append(term(gpk.RBF, name, dims, 0.1 / len(groups), reach, spread))
    if not bags.spatial:
        return {"covariates": effects, "space": []}
    xy, family = bags.dims(*bags.spatial), gpk.Matern12 if exact else gpk.Matern32
    if all(linked):
        space.append(term(gpk.Matern32, "space", xy, 0.05, (1.0, 0.5)))
    else:
        space.append(term(family, "space", xy, 0.5, (1.5, 1.0)))
    if exact:  # or the rough field would have to carry smooth trends, and be too rough
        space.append(term(gpk.RBF, "trend", xy, 0.1, (2.0, 0.7), 3.0))
    if bags.overlay is not None and not any(linked):
        pixel = list(range(len(bags.columns) - len(bags.labels)))
        space.append(term(gpk.White, "pixel_noise", pixel, 0.005))
    for name in (named_slopes := slopes.get("space", [])):
        field = term(gpk.Matern32, "slope", xy, 0.1 / len(named_slopes), (1.0, 0.7))
        space.append(_slope(bags, name, field))
    if exact and bags.overlay is not None and len(groups) <= _MOST_SLOPES:
        for name in (c for c in groups if c in bags.columns and c not in named_slopes):
            field = term(gpk.Matern12, "slope", xy, 0.05 / len(groups), (1.0, 0.7))
            space.append(_slope(bags, name, field))
    return {"covariates": effects, "space": space}


def _for_points(bags: BagData, slopes: dict[str, list[str]]) -> dict[str, list[gpk.Kernel]]:
    """Points show interactions and fine detail, which regions average away."""
    assert bags.reader is not None
    effects, dims = _classes(bags, False), [bags.columns.index(c) for c in bags.features]
    groups: dict[str, list[gpk.Kernel]] = {"covariates": effects, "space": [], "nearby": []}
    if dims:
        effects.append(term(gpk.Linear, "lines", dims, 0.3 / len(dims)))
        reach = np.full(len(dims), 1.5 * len(dims) ** 0.5), 0.8
        effects.append(term(gpk.Matern32, "curves", dims, 0.1, reach))
    for d in dims if len(dims) <= _MOST_CURVES else ():  # steps and spikes, which trees would find
        name = f"{bags.columns[d]}_rough"
        effects.append(term(gpk.Matern12, name, [d], 0.01 / len(dims), (0.2, 2.0), 2.0))
    for place, pair in bags.places.items():
        xy, share = [bags.columns.index(c) for c in pair], 1 / len(bags.places)
        wide = term(gpk.Matern32, place, xy, 0.2 * share, (0.7, 0.8))
        near = term(gpk.Matern12, f"{place}_nearby", xy, 0.15 * share, (0.07, 1.0))
        if bags.reader.group:
            same = term(Categorical, "group", bags.dims(bags.reader.group), None)
            wide, near = (named(k * same, k.name) for k in (wide, near))
        groups["space"].append(wide)
        groups["nearby"].append(near)
        if names := slopes.get(place):
            lines = gpk.Linear(np.ones(len(names)), [bags.columns.index(c) for c in names])
            believe(lines.variance, 0.05 / len(names), 1.5)
            field = term(gpk.Matern32, "slope", xy, None, (0.5, 0.7))
            groups["space"].append(named(lines * field, f"{place}_slopes"))
    if varying := [bags.columns.index(name) for names in slopes.values() for name in names]:
        # Points with unusual features scatter more. The slopes' fields would turn to noise for it.
        lines = gpk.Linear(np.ones(len(varying)), varying)
        believe(lines.variance, 0.01 / len(varying), 1.5)
        groups["nearby"].append(named(lines * term(gpk.White, "noise", varying, None), "scatter"))
    return groups


def _in_time(bags: BagData, varying: list[str]) -> list[gpk.Kernel]:
    assert bags.time is not None
    when = bags.dims(bags.time.column)
    terms = [term(gpk.Matern32, "time", when, 0.05, (2.0, 0.7))]
    if bags.spatial:
        field = term(gpk.Matern32, "space", bags.dims(*bags.spatial), 0.02, (1.0, 0.7))
        terms.append(
            named(field * term(gpk.Matern32, "time", when, None, (2.0, 0.7)), "space_time")
        )
    if varying:
        lines = term(gpk.Linear, "lines", [*map(bags.columns.index, varying)], 0.01 / len(varying))
        terms.append(
            named(lines * term(gpk.Matern32, "time", when, None, (2.0, 0.7)), "time_slopes")
        )
    return terms


def _classes(bags: BagData, linked: bool) -> list[gpk.Kernel]:
    terms = []
    for name in bags.categorical:
        classes = partial(Categorical, weights=_restraint(bags, name) if linked else None)
        terms.append(term(classes, f"{name}_classes", bags.dims(name), 2.0 if linked else 0.3))
    return terms


def _slope(bags: BagData, name: str, field: gpk.Kernel) -> gpk.Kernel:
    return named(field * Column(bags.columns.index(name)), f"{name}_slope")


def _targets(bags: BagData, name: str, angles: np.ndarray) -> Targets:
    targets = Targets(bags.targets, bags.dims(TARGET), name, angles=angles)
    believe(targets.scales, 1.0, 0.7)
    targets.angles.prior = tfp.distributions.Normal(np.pi / 2, np.float64(1.0))
    return targets


def layer_kernel(bags: BagData, *, order: int = 1) -> gpk.Kernel:
    """The multiresolution paper's kernel: a squared exponential on each layer, Matern 3/2 on space.

    With `order` above 1 it has the products of up to so many layers too. It has no priors.
    """
    parts: list[gpk.Kernel] = []
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c in bags.features]
        if plain:
            parts.append(named(gpk.SquaredExponential(active_dims=bags.dims(*plain)), name))
    for name in bags.categorical:
        parts.append(named(Categorical(active_dims=bags.dims(name)), name))
    if bags.spatial:
        parts.append(gpk.Matern32(active_dims=bags.dims(*bags.spatial), name="space"))
    if bags.time:
        parts.append(gpk.SquaredExponential(active_dims=bags.dims(bags.time.column), name="time"))
    kernel = gpk.Sum(parts) if order == 1 else Additive(parts, order)
    return kernel * Targets(bags.targets, bags.dims(TARGET)) if bags.targets else kernel


def _covariates(bags: BagData) -> dict[str, list[int]]:
    """The columns of each term: a band of a raster, or all of a table's layer among others."""
    groups = {}
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c in bags.features]
        if len(plain) > 1 and not _from_rasters(bags) and len(bags.layers) > 1 + len(bags.labels):
            groups[name] = bags.dims(*plain)
        else:
            groups |= {column: [bags.columns.index(column)] for column in plain}
    return groups


def _from_rasters(bags: BagData) -> bool:
    return bool(bags.landscapes) or (bags.spatial == SPACE and bags.crs is not None)


def _restraint(bags: BagData, column: str) -> dict[float, float]:
    """Less variance for classes that hold under about 1% of the ground.

    Through an exponential, a rare class can take any region's excess, and so stand in for
    whatever else makes that region unusual. The map would then pile people onto it.
    """
    layer = bags.marginal([bags.columns.index(column)])
    codes, which = np.unique(layer.values, return_inverse=True)
    share = np.bincount(which.ravel(), layer.shares) / len(bags)
    return dict(zip(codes, 0.15 + 0.85 * share / (share + 0.01), strict=True))


def starting_angles(bags: BagData) -> Array:
    """Where the targets' correlations start. From 0, minibatch steps find them only slowly.

    Each is the rank correlation of the coarser target's bags with the finer one's nearest.
    """
    if not bags.spatial or set(bags.observed().by_target()) != set(bags.targets):
        return np.full(len(bags.targets) * (len(bags.targets) - 1) // 2, np.pi / 2)
    seen = [bags.select(target=name).observed() for name in bags.targets]
    R = np.eye(len(seen))
    for a, b in combinations(range(len(seen)), 2):
        R[a, b] = R[b, a] = _correlation(*sorted((seen[a], seen[b]), key=len))
    while np.linalg.eigvalsh(R).min() < 1 - _TRUST - 1e-9:
        R = 0.9 * R + 0.1 * np.eye(len(R))
    angles = []
    for o, row in enumerate(np.linalg.cholesky(R)):
        angles += [np.arctan2(np.linalg.norm(row[k + 1 :]), row[k]) for k in range(o)]
    return np.array(angles)


def _correlation(coarse: BagData, fine: BagData) -> float:
    xy = coarse.dims(*coarse.spatial)
    nearest = KDTree(coarse.means()[:, xy]).query(fine.means()[:, xy])[1]
    ranks = pd.DataFrame({"coarse": _levels(coarse), "fine": _levels(fine).groupby(nearest).mean()})
    return float(np.nan_to_num(ranks.corr("spearman", min_periods=5).iloc[0, 1]))


def _levels(bags: BagData) -> pd.Series:
    return pd.Series(bags.y / bags.exposure if bags.kind in ("count", "total") else bags.y).rank()
