"""The kernel for those who name none. Its priors are in `magg.priors`, each with its reason."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import combinations
from math import sqrt

import gpflow
import numpy as np
import pandas as pd
import tensorflow_probability as tfp
from gpflow import kernels as gpk
from scipy.spatial import KDTree

from .. import priors
from ..bags.data import BagData
from ..bags.knowledge import CONTEXT
from ..bags.parts import is_composition
from ..bags.scaling import Scaling
from ..bags.schema import TARGET
from ..bags.variation import association
from ..errors import InputError, listed
from ..kernels import Additive, Categorical, Targets
from ..kernels.marks import in_standard_units
from ..kernels.terms import named, term
from ..kernels.varying import Column
from ..kinds import KINDS
from ..priors import MOST_CURVES, LogNormal
from ..protocols.methods import varying_columns
from ..tabular.rows import Array
from .covariates import covariate_terms
from .instances import instance_features, instance_terms
from .interactions import interaction_terms

_MOST_DATED, _DATES = 4, 256  # covariates with a slope for each time; and their inducing points
Varying = Sequence[str] | Mapping[str, Sequence[str]]
Slopes = dict[str, list[str]]  # the columns whose coefficients follow each place


def default_kernel(
    bags: BagData, *, exact: bool = False, varying: Varying = (), scaling: Scaling | None = None
) -> gpk.Kernel:
    """The kernel of `default_model`, to look at or to add to.

        k = level + sum over covariates (classes, or line + curve) + space + time

    The covariates share one budget of variance, so many of them are each held back. Means and
    totals also have noise on each pixel. With several times, slopes may differ between them.
    Two covariates get a surface where the regions clearly show that they act together. With no
    geography, all the features have one.
    Every parameter has a prior, in standard units.

    Args:
        bags: those that will be fitted.
        exact: whether it is for `AggregatedGPR`, which can carry a rougher field in space.
        varying: covariates whose coefficients vary over space and time; or for points with several
            places, a dict of them by the place that they follow.
        scaling: the one that the model will have. With it, the covariates of regions also act
            through their surroundings, and in pairs. Default: only on their own pixels.

    Returns:
        A sum of GPflow kernels, each named after what it reads.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> [term.name for term in magg.default_kernel(bags).kernels]
        ['level', 'elevation_line', 'elevation_curve', 'space', 'pixel_noise']
    """
    slopes = varying_columns(bags, varying)
    if bags.is_point_data:
        return in_standard_units(_sum_of_groups(bags, slopes, _point_terms(bags, slopes)))
    space = _space_terms(bags, exact and not bags.one_pixel_each, slopes)
    groups, users = {}, {}
    for number, (targets, columns) in enumerate(_by_targets(bags).items()):
        name = "covariates" + f"_{number + 1}" * (number > 0)
        groups[name] = _covariates(_bags_of_targets(bags, targets), scaling, columns, exact)
        users[name] = targets
    return in_standard_units(_sum_of_groups(bags, slopes, groups | {"space": space}, users))


def _covariates(
    bags: BagData, scaling: Scaling | None, columns: list[str], exact: bool
) -> list[gpk.Kernel]:
    features = instance_features(bags, columns)
    terms = covariate_terms(bags, scaling, [name for name in columns if name not in features])
    terms += instance_terms(bags, features, exact) if features else []
    return terms + interaction_terms(bags, scaling, columns) + _slopes_by_date(bags, columns)


def _by_targets(bags: BagData) -> dict[tuple[str, ...], list[str]]:
    """The covariates, by the targets on which they act."""
    names, by_targets = tuple(bags.targets or [bags.response]), dict[tuple[str, ...], list[str]]()
    for column in (*bags.categorical, *bags.features):
        wanted = bags.knowledge.targets.get(column, names)
        if strays := [name for name in wanted if name not in names]:
            raise InputError(
                f"{column!r} is a covariate of {listed(strays)}, which is not among the responses: "
                f"{listed(names)}. Mend its targets."
            )
        by_targets.setdefault(tuple(name for name in names if name in wanted), []).append(column)
    return {targets: columns for targets, columns in by_targets.items() if targets}


def _bags_of_targets(bags: BagData, targets: Sequence[str]) -> BagData:
    rows = [positions for name, positions in bags.by_target().items() if name in targets]
    return bags[np.concatenate(rows)] if 0 < len(rows) < len(bags.by_target()) else bags


def _sum_of_groups(
    bags: BagData,
    slopes: Slopes,
    groups: dict[str, list[gpk.Kernel]],
    users: Mapping[str, Sequence[str]] | None = None,
) -> gpk.Kernel:
    """Sum some groups of terms, with a level and time.

    Each group of terms has its own matrix between the targets.

    That is of all targets, or of the group's `users`.
    """
    if bags.time:
        groups["space"] += _time_terms(bags, [c for columns in slopes.values() for c in columns])
    wide = priors.LEVEL_VARIANCE
    level = Categorical(wide, bags.dims(TARGET)) if bags.targets else gpk.Constant(wide)
    gpflow.set_trainable(level, False)
    if not bags.targets:
        return gpk.Sum([named(level, "level"), *(k for terms in groups.values() for k in terms)])
    angles = cache(partial(starting_angles, bags))
    targets = {name: tuple((users or {}).get(name, bags.targets)) for name in groups}
    products = [
        named(
            gpk.Sum(terms) * _targets(bags, name, targets[name], angles(targets[name])),
            terms[0].name,
        )
        for name, terms in groups.items()
        if terms
    ]
    return gpk.Sum([named(level, "level"), *products])


def _space_terms(bags: BagData, rough: bool, slopes: Slopes) -> list[gpk.Kernel]:
    """The terms of regions on x and y, and any noise on their pixels."""
    if not bags.spatial:
        return []
    chosen, asked = KINDS.priors_for(bags.kinds.values()), slopes.get("space", [])
    terms = _fields(bags, rough, chosen)
    if bags.overlay is not None and chosen.pixel_noise:
        pixel = list(range(len(bags.columns) - len(bags.labels)))
        terms.append(term(gpk.White, "pixel_noise", pixel, chosen.pixel_noise))
    return terms + [_slope(bags, n, priors.SLOPE_VARIANCE.shared_by(len(asked))) for n in asked]


def _fields(bags: BagData, rough: bool, chosen: priors.KindPriors) -> list[gpk.Kernel]:
    """Build the fields in space.

    A `rough` field is for the insides of regions. Inducing points could not follow it.
    """
    xy, family = bags.space_dims, gpk.Matern12 if rough and chosen.rough_field else gpk.Matern32
    terms = [term(family, "space", xy, chosen.space_variance, chosen.space_lengthscale)]
    if rough:
        terms.append(term(gpk.RBF, "trend", xy, priors.TREND_VARIANCE, priors.TREND_LENGTHSCALE))
    return terms


def _point_terms(bags: BagData, slopes: Slopes) -> dict[str, list[gpk.Kernel]]:
    """Build the terms of points, which show interactions and detail that regions average away."""
    variance = priors.POINT_CLASS_VARIANCE
    effects = [term(Categorical, f"{c}_classes", bags.dims(c), variance) for c in bags.categorical]
    effects += _features(bags)
    space, nearby = list[gpk.Kernel](), list[gpk.Kernel]()
    for place, pair in bags.places.items():
        xy = bags.column_dims(pair)
        wide, near = _wide_and_near(bags, place, xy)
        space.append(wide)
        nearby.append(near)
        if names := slopes.get(place):
            lines = _lines(bags.column_dims(names), priors.POINT_SLOPE_VARIANCE)
            field = term(gpk.Matern32, "slope", xy, lengthscale=priors.POINT_SLOPE_LENGTHSCALE)
            space.append(named(lines * field, f"{place}_slopes"))
    if varying := bags.column_dims([name for names in slopes.values() for name in names]):
        lines = _lines(varying, priors.FEATURE_NOISE_VARIANCE)
        nearby.append(named(lines * term(gpk.White, "noise", varying), "scatter"))
    return {"covariates": effects, "space": space, "nearby": nearby}


def _features(bags: BagData) -> list[gpk.Kernel]:
    """Build lines, one surface over all the features, and a rough curve along each."""
    if not (dims := bags.column_dims(bags.features)):
        return []
    lengthscales = priors.POINT_CURVE_LENGTHSCALE.times(np.full(len(dims), sqrt(len(dims))))
    terms = [
        term(gpk.Linear, "lines", dims, priors.POINT_LINE_VARIANCE.shared_by(len(dims))),
        term(gpk.Matern32, "curves", dims, priors.POINT_CURVE_VARIANCE, lengthscales),
    ]
    rough = priors.ROUGH_CURVE_VARIANCE.shared_by(len(dims)), priors.ROUGH_CURVE_LENGTHSCALE
    for d in dims if len(dims) <= MOST_CURVES else ():
        terms.append(term(gpk.Matern12, f"{bags.columns[d]}_rough", [d], *rough))
    return terms


def _wide_and_near(bags: BagData, place: str, xy: list[int]) -> list[gpk.Kernel]:
    share = 1 / len(bags.places)
    wide = priors.WIDE_FIELD_VARIANCE.times(share), priors.WIDE_FIELD_LENGTHSCALE
    near = priors.NEAR_FIELD_VARIANCE.times(share), priors.NEAR_FIELD_LENGTHSCALE
    fields = [
        term(gpk.Matern32, place, xy, *wide),
        term(gpk.Matern12, f"{place}_nearby", xy, *near),
    ]
    if not (bags.geography.points and bags.geography.points.group):
        return fields
    same = term(Categorical, "group", bags.dims(bags.geography.points.group))
    return [named(field * same, field.name) for field in fields]


def _time_terms(bags: BagData, varying: list[str]) -> list[gpk.Kernel]:
    assert bags.time is not None
    when = bags.dims(bags.time.column)
    drift = partial(term, gpk.Matern32, "time", when, lengthscale=priors.TIME_LENGTHSCALE)
    terms = [drift(priors.TIME_VARIANCE)]
    if bags.spatial:
        pattern = priors.SPACE_TIME_VARIANCE, priors.SPACE_TIME_LENGTHSCALE
        field = term(gpk.Matern32, "space", bags.space_dims, *pattern)
        terms.append(named(field * drift(), "space_time"))
    if varying:
        variance = priors.TIME_SLOPE_VARIANCE.shared_by(len(varying))
        lines = term(gpk.Linear, "lines", bags.column_dims(varying), variance)
        terms.append(named(lines * drift(), "time_slopes"))
    return terms


def _slopes_by_date(bags: BagData, columns: list[str]) -> list[gpk.Kernel]:
    """Give the most promising covariates a slope that is rough in time, and so may reverse."""
    if (
        not bags.time
        or len(np.unique(bags.marginal(when := bags.dims(bags.time.column)).values)) < 2
    ):
        return []
    direct = [c for c in bags.features if c in columns and bags.knowledge.effects.get(c) != CONTEXT]
    dims = np.array(bags.column_dims(direct), int)
    terms, best = [], dims[np.argsort(-association(bags)[dims], kind="stable")[:_MOST_DATED]]
    for d in np.sort(best).tolist():
        variance = priors.DATE_SLOPE_VARIANCE.shared_by(len(best))
        dates = term(gpk.Matern12, "date", when, variance, priors.DATE_LENGTHSCALE)
        dates.inducing_times = _DATES // len(best)
        terms.append(named(dates * Column(d), f"{bags.columns[d]}_by_date"))
    return terms


def _slope(bags: BagData, name: str, variance: LogNormal) -> gpk.Kernel:
    """Build the term that is one covariate times a field in space."""
    xy = bags.space_dims
    field = term(gpk.Matern32, "slope", xy, variance, priors.SLOPE_LENGTHSCALE)
    return named(field * Column(bags.columns.index(name)), f"{name}_slope")


def _lines(dims: list[int], variance: LogNormal) -> gpk.Kernel:
    """A line along each column, with a variance of its own."""
    lines = gpk.Linear(np.ones(len(dims)), dims)
    variance.shared_by(len(dims)).set_on(lines.variance)
    return lines


def _targets(bags: BagData, name: str, names: Sequence[str], angles: np.ndarray) -> Targets:
    targets = Targets(names, bags.dims(TARGET), name, angles=angles)
    is_unplaced = is_composition(bags) and not bags.spatial
    (priors.UNPLACED_PART_SCALE if is_unplaced else priors.TARGET_SCALE).set_on(targets.scales)
    targets.angles.prior = tfp.distributions.Normal(np.pi / 2, np.float64(priors.TARGET_ANGLE_SD))
    return targets


def layer_kernel(bags: BagData, *, order: int = 1) -> gpk.Kernel:
    """The multiresolution paper's kernel, which has one term for each layer and no priors.

        k = sum over layers of SquaredExponential(layer's columns) + Matern32(x, y)

    A category gets a `Categorical` term, a time a squared exponential, and several targets multiply
    the whole by `Targets`.

    Args:
        bags: those that will be fitted.
        order: above 1, the products of up to so many terms are added, as in `kernels.Additive`.

    Returns:
        A GPflow kernel, in standard units.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> [(term.name, type(term).__name__) for term in magg.layer_kernel(bags).kernels]
        [('elevation', 'SquaredExponential'), ('space', 'Matern32')]
    """
    if bags.knowledge.targets:
        raise InputError("Only the default kernel gives targets their own covariates. Use that.")
    parts: list[gpk.Kernel] = []
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c in bags.features]
        if plain:
            parts.append(named(gpk.SquaredExponential(active_dims=bags.column_dims(plain)), name))
    for name in bags.categorical:
        parts.append(named(Categorical(active_dims=bags.column_dims([name])), name))
    if bags.spatial:
        parts.append(gpk.Matern32(active_dims=bags.space_dims, name="space"))
    if bags.time:
        parts.append(gpk.SquaredExponential(active_dims=bags.dims(bags.time.column), name="time"))
    kernel = gpk.Sum(parts) if order == 1 else Additive(parts, order)
    targets = [Targets(bags.targets, bags.dims(TARGET))] if bags.targets else []
    return in_standard_units(gpk.Product([kernel, *targets]) if targets else kernel)


def starting_angles(bags: BagData, names: Sequence[str]) -> Array:
    """Choose the angles at which the targets' correlations start.

    From 0, minibatch steps find them only slowly.

    Each is the rank correlation of the coarser target's bags with the finer one's nearest.
    """
    if not bags.spatial or set(names) - set(bags.observed().by_target()):
        return np.full(len(names) * (len(names) - 1) // 2, np.pi / 2)
    seen = [bags.select(target=name).observed() for name in names]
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
    xy = coarse.space_dims
    nearest = KDTree(coarse.means()[:, xy]).query(fine.means()[:, xy])[1]
    ranks = pd.DataFrame({"coarse": _ranks(coarse), "fine": _ranks(fine).groupby(nearest).mean()})
    return float(np.nan_to_num(ranks.corr("spearman", min_periods=5).iloc[0, 1]))


def _ranks(bags: BagData) -> pd.Series:
    return pd.Series(KINDS[bags.kind].levels(bags)).rank()
