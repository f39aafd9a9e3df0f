"""The kernel for those who name none. Its priors are in `magg.priors`, each with its reason."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from math import sqrt

import gpflow
import numpy as np
import pandas as pd
import tensorflow_probability as tfp
from gpflow import kernels as gpk
from scipy.spatial import KDTree

from .. import priors
from ..arrays import Array
from ..bags.cutting import SPACE
from ..bags.data import BagData
from ..bags.schema import TARGET
from ..kernels import Additive, Categorical, Targets
from ..kernels.varying import Column
from ..kinds import KINDS
from ..methods import varying_columns
from ..priors import LogNormal

_MOST_CURVES, _MOST_SLOPES = 12, 2  # with more covariates than this, none gets such a term
Varying = Sequence[str] | Mapping[str, Sequence[str]]

Family = Callable[..., gpk.Kernel]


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
    wide = priors.LEVEL_VARIANCE
    level = Categorical(wide, bags.dims(TARGET)) if bags.targets else gpk.Constant(wide)
    gpflow.set_trainable(level, False)
    if not bags.targets:
        return gpk.Sum([_named(level, "level"), *(k for terms in groups.values() for k in terms)])
    angles = starting_angles(bags)
    products = [
        _named(gpk.Sum(terms) * _targets(bags, name, angles), terms[0].name)
        for name, terms in groups.items()
        if terms
    ]
    return gpk.Sum([_named(level, "level"), *products])


def _for_regions(
    bags: BagData, exact: bool, slopes: dict[str, list[str]]
) -> dict[str, list[gpk.Kernel]]:
    """The terms, in groups that each have their own matrix between the targets."""
    linked, groups = [KINDS[kind].linked for kind in bags.kinds], _covariates(bags)
    effects = [*_classes(bags, any(linked)), *_lines_and_curves(groups, any(linked))]
    if not bags.spatial:
        return {"covariates": effects, "space": []}
    space = _fields(bags, exact, all(linked))
    if bags.overlay is not None and not any(linked):
        pixel = list(range(len(bags.columns) - len(bags.labels)))
        space.append(_term(gpk.White, "pixel_noise", pixel, priors.PIXEL_NOISE_VARIANCE))
    for name in (asked := slopes.get("space", [])):
        variance = priors.SLOPE_VARIANCE.shared_by(len(asked))
        space.append(_slope(bags, name, gpk.Matern32, variance))
    if exact and bags.overlay is not None and len(groups) <= _MOST_SLOPES:
        for name in (c for c in groups if c in bags.columns and c not in asked):
            variance = priors.UNASKED_SLOPE_VARIANCE.shared_by(len(groups))
            space.append(_slope(bags, name, gpk.Matern12, variance))
    return {"covariates": effects, "space": space}


def _lines_and_curves(groups: dict[str, list[int]], linked: bool) -> list[gpk.Kernel]:
    variance = priors.LINKED_CURVE_VARIANCE if linked else priors.CURVE_VARIANCE
    lengthscale = priors.LINKED_CURVE_LENGTHSCALE if linked else priors.CURVE_LENGTHSCALE
    terms = []
    for name, dims in groups.items():
        line = priors.LINE_VARIANCE.shared_by(len(groups)).shared_by(len(dims))
        terms.append(_term(gpk.Linear, f"{name}_line", dims, line))
        if len(groups) <= _MOST_CURVES:
            curve = variance.shared_by(len(groups)), lengthscale.times(sqrt(len(dims)))
            terms.append(_term(gpk.RBF, f"{name}_curve", dims, *curve))
    return terms


def _fields(bags: BagData, exact: bool, linked: bool) -> list[gpk.Kernel]:
    xy, family = bags.dims(*bags.spatial), gpk.Matern12 if exact and not linked else gpk.Matern32
    variance = priors.LINKED_SPACE_VARIANCE if linked else priors.SPACE_VARIANCE
    lengthscale = priors.LINKED_SPACE_LENGTHSCALE if linked else priors.SPACE_LENGTHSCALE
    terms = [_term(family, "space", xy, variance, lengthscale)]
    if exact:
        terms.append(_term(gpk.RBF, "trend", xy, priors.TREND_VARIANCE, priors.TREND_LENGTHSCALE))
    return terms


def _for_points(bags: BagData, slopes: dict[str, list[str]]) -> dict[str, list[gpk.Kernel]]:
    """Points show interactions and fine detail, which regions average away."""
    effects = [*_classes(bags, linked=False), *_features(bags)]
    space, nearby = list[gpk.Kernel](), list[gpk.Kernel]()
    for place, pair in bags.places.items():
        xy = bags.column_dims(pair)
        wide, near = _wide_and_near(bags, place, xy)
        space.append(wide)
        nearby.append(near)
        if names := slopes.get(place):
            lines = _lines(bags.column_dims(names), priors.POINT_SLOPE_VARIANCE)
            field = _term(gpk.Matern32, "slope", xy, lengthscale=priors.POINT_SLOPE_LENGTHSCALE)
            space.append(_named(lines * field, f"{place}_slopes"))
    if varying := bags.column_dims([name for names in slopes.values() for name in names]):
        lines = _lines(varying, priors.FEATURE_NOISE_VARIANCE)
        nearby.append(_named(lines * _term(gpk.White, "noise", varying), "scatter"))
    return {"covariates": effects, "space": space, "nearby": nearby}


def _features(bags: BagData) -> list[gpk.Kernel]:
    """Lines, one surface over all the features, and a rough curve along each."""
    if not (dims := bags.column_dims(bags.features)):
        return []
    lengthscales = priors.POINT_CURVE_LENGTHSCALE.times(np.full(len(dims), sqrt(len(dims))))
    terms = [
        _term(gpk.Linear, "lines", dims, priors.POINT_LINE_VARIANCE.shared_by(len(dims))),
        _term(gpk.Matern32, "curves", dims, priors.POINT_CURVE_VARIANCE, lengthscales),
    ]
    rough = priors.ROUGH_CURVE_VARIANCE.shared_by(len(dims)), priors.ROUGH_CURVE_LENGTHSCALE
    for d in dims if len(dims) <= _MOST_CURVES else ():
        terms.append(_term(gpk.Matern12, f"{bags.columns[d]}_rough", [d], *rough))
    return terms


def _wide_and_near(bags: BagData, place: str, xy: list[int]) -> list[gpk.Kernel]:
    share = 1 / len(bags.places)
    wide = priors.WIDE_FIELD_VARIANCE.times(share), priors.WIDE_FIELD_LENGTHSCALE
    near = priors.NEAR_FIELD_VARIANCE.times(share), priors.NEAR_FIELD_LENGTHSCALE
    fields = [
        _term(gpk.Matern32, place, xy, *wide),
        _term(gpk.Matern12, f"{place}_nearby", xy, *near),
    ]
    if not (bags.reader and bags.reader.group):
        return fields
    same = _term(Categorical, "group", bags.dims(bags.reader.group))
    return [_named(field * same, field.name) for field in fields]


def _in_time(bags: BagData, varying: list[str]) -> list[gpk.Kernel]:
    assert bags.time is not None
    when = bags.dims(bags.time.column)
    drift = partial(_term, gpk.Matern32, "time", when, lengthscale=priors.TIME_LENGTHSCALE)
    terms = [drift(priors.TIME_VARIANCE)]
    if bags.spatial:
        pattern = priors.SPACE_TIME_VARIANCE, priors.SPACE_TIME_LENGTHSCALE
        field = _term(gpk.Matern32, "space", bags.dims(*bags.spatial), *pattern)
        terms.append(_named(field * drift(), "space_time"))
    if varying:
        variance = priors.TIME_SLOPE_VARIANCE.shared_by(len(varying))
        lines = _term(gpk.Linear, "lines", bags.column_dims(varying), variance)
        terms.append(_named(lines * drift(), "time_slopes"))
    return terms


def _classes(bags: BagData, linked: bool) -> list[gpk.Kernel]:
    variance, terms = priors.LINKED_CLASS_VARIANCE if linked else priors.CLASS_VARIANCE, []
    for name in bags.categorical:
        classes = partial(Categorical, weights=_class_weights(bags, name) if linked else None)
        terms.append(_term(classes, f"{name}_classes", bags.dims(name), variance))
    return terms


def _slope(bags: BagData, name: str, family: Family, variance: LogNormal) -> gpk.Kernel:
    """One covariate times a field in space."""
    field = _term(family, "slope", bags.dims(*bags.spatial), variance, priors.SLOPE_LENGTHSCALE)
    return _named(field * Column(bags.columns.index(name)), f"{name}_slope")


def _lines(dims: list[int], variance: LogNormal) -> gpk.Kernel:
    """A line along each column, with a variance of its own."""
    lines = gpk.Linear(np.ones(len(dims)), dims)
    variance.shared_by(len(dims)).set_on(lines.variance)
    return lines


def _term(
    family: Family,
    name: str,
    dims: list[int],
    variance: LogNormal | None = None,
    lengthscale: LogNormal | None = None,
) -> gpk.Kernel:
    """With no prior on its variance it is a plain factor, whose variance stays 1."""
    kernel = _named(family(active_dims=dims), name)
    if variance is None:
        gpflow.set_trainable(kernel.variance, False)
    else:
        variance.set_on(kernel.variance)
    if lengthscale is not None:
        positive = gpflow.utilities.positive()
        kernel.lengthscales = gpflow.Parameter(lengthscale.mode, transform=positive)
        lengthscale.set_on(kernel.lengthscales)
    return kernel


def _named(kernel: gpk.Kernel, name: str) -> gpk.Kernel:
    kernel._name = str(name)  # Linear takes no name, and the others only Python identifiers
    return kernel


def _targets(bags: BagData, name: str, angles: np.ndarray) -> Targets:
    targets = Targets(bags.targets, bags.dims(TARGET), name, angles=angles)
    priors.TARGET_SCALE.set_on(targets.scales)
    targets.angles.prior = tfp.distributions.Normal(np.pi / 2, np.float64(priors.TARGET_ANGLE_SD))
    return targets


def layer_kernel(bags: BagData, *, order: int = 1) -> gpk.Kernel:
    """The multiresolution paper's kernel: a squared exponential on each layer, Matern 3/2 on space.

    With `order` above 1 it has the products of up to so many layers too. It has no priors.
    """
    parts: list[gpk.Kernel] = []
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c in bags.features]
        if plain:
            parts.append(_named(gpk.SquaredExponential(active_dims=bags.dims(*plain)), name))
    for name in bags.categorical:
        parts.append(_named(Categorical(active_dims=bags.dims(name)), name))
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


def _class_weights(bags: BagData, column: str) -> dict[float, float]:
    """Each class's share of the full variance, by its code: less for a rare one."""
    layer = bags.marginal([bags.columns.index(column)])
    codes, which = np.unique(layer.values, return_inverse=True)
    share = np.bincount(which.ravel(), layer.shares) / len(bags)
    floor, half = priors.RARE_CLASS_FLOOR, priors.RARE_CLASS_SHARE
    return dict(zip(codes, floor + (1 - floor) * share / (share + half), strict=True))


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
    while np.linalg.eigvalsh(R).min() < 1 - priors.STRONGEST_STARTING_CORRELATION - 1e-9:
        R = 0.9 * R + 0.1 * np.eye(len(R))  # a little weaker, until none is too strong
    angles = []
    for o, row in enumerate(np.linalg.cholesky(R)):
        angles += [np.arctan2(np.linalg.norm(row[k + 1 :]), row[k]) for k in range(o)]
    return np.array(angles)


def _correlation(coarse: BagData, fine: BagData) -> float:
    xy = coarse.dims(*coarse.spatial)
    nearest = KDTree(coarse.means()[:, xy]).query(fine.means()[:, xy])[1]
    ranks = pd.DataFrame({"coarse": _ranks(coarse), "fine": _ranks(fine).groupby(nearest).mean()})
    return float(np.nan_to_num(ranks.corr("spearman", min_periods=5).iloc[0, 1]))


def _ranks(bags: BagData) -> pd.Series:
    return pd.Series(KINDS[bags.kind].levels(bags)).rank()
