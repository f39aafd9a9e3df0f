"""What drives a map: shares of its variance, effects, and what the parameters say."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..backend.copies import read_once
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.sampling import thin, thin_unsorted
from ..covariances import Term, terms_of
from ..covariances.terms import leaves
from ..errors import InputError, listed
from ..kernels import Targets
from ..kinds import KINDS, Mean
from ..maps.coefficients import coefficients, typical, without_nugget
from ..maps.components import Components
from ..maps.integration import surface_of
from ..mean_functions import as_elastic_net
from ..protocols import Mappable, Model, require, supports
from ..protocols.mapping import GaussianProcess
from ..tabular.columns import code_of
from ..tabular.rows import Array, group_means, spans_of, weighted_quantiles

NOISE, _PIXELS, _POINTS, _STEPS = "noise", 20_000, 1000, 40
_SAMPLE, _DRAWS = 300, 100
_FOR_QUANTILES = 2**18  # rows


def sobol_indices(model: Model, bags: BagData, *, by_bag: bool = False) -> pd.Series | pd.DataFrame:
    """The share of the map's variance that each covariate, space and noise account for.

    The variance is that of the posterior mean of f over the pixels, plus noise. A component has
    its own variance, and a pair `a & b` twice their covariance, which may be negative. Every bag
    weighs the same.

    Args:
        model: a fitted model.
        bags: over whose pixels the variance is taken.
        by_bag: whether each bag gets its own shares, from its own pixels alone.

    Returns:
        A Series of shares that sum to 1. With several targets it is a table with a column for each,
        and with `by_bag` one with a row for each bag.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.sobol_indices(model, bags).idxmax()
        'elevation'
    """
    require(model, GaussianProcess)
    bags = model.aligned(bags)
    if by_bag:
        rows = bags.by_target_and_time()
        bands = (bags[some] for some in rows)
        tables = [variance_shares(Components(model, band), band, True) for band in bands]
        return pd.concat(tables).iloc[np.argsort(np.concatenate(rows))]
    by_target: dict[str, Any] = {}
    for target in bags.each_target():
        parts = (
            [target]
            if bags.is_point_data
            else [target[rows] for rows in target.by_target_and_time()]
        )
        shares = [variance_shares(Components(model, part), part).iloc[0] for part in parts]
        by_target[target.response] = sum(shares) / len(shares)
    return (
        pd.DataFrame(by_target)
        if len(by_target) > 1
        else by_target[target.response].rename(target.response)
    )


def variance_shares(components: Components, bags: BagData, by_bag: bool = False) -> pd.DataFrame:
    bags = bags if by_bag else bags[:: len(bags) // _POINTS + 1]
    layer = _pixels(bags, max(_PIXELS // len(bags), 64))
    group = layer.bag if by_bag else np.zeros(len(layer.bag), int)
    parts = {name: values[:, :1] for name, values in components.at(layer.values).items()}
    parts = {name: f - group_means(group, f, layer.shares)[group] for name, f in parts.items()}
    products = {name: f * f for name, f in parts.items()}
    products |= {f"{a} & {b}": 2 * parts[a] * parts[b] for a, b in combinations(parts, 2)}
    products[NOISE] = _noise(components.model, bags, layer.values)
    table = pd.DataFrame(
        {k: group_means(group, v, layer.shares)[:, 0] for k, v in products.items()}
    )
    table = table.div(table.sum(axis=1), axis=0)
    return table.set_axis(bags.index) if by_bag else table


def _pixels(bags: BagData, most: int) -> Layer:
    """Sample the bags' pixels.

    Layers that are not matched are taken to be independent within a bag.
    """
    if bags.overlay is not None:
        return thin(bags.overlay, most)
    rng, bag, blocks = np.random.default_rng(0), np.repeat(np.arange(len(bags)), most), []
    for layer in bags.layers.values():
        steps = rng.permuted(np.tile((np.arange(most) + 0.5) / most, (len(bags), 1)), axis=1)
        blocks.append(layer.values[np.searchsorted(np.cumsum(layer.shares), bag + steps.ravel())])
    return Layer.from_rows(bag, len(bags), np.hstack(blocks), np.ones(len(bag)), bags.columns)


def _noise(model: GaussianProcess, bags: BagData, X: Array) -> Array:
    """The likelihood's residual and any noise on pixels, as a variance of f, [N, 1]."""
    likelihood, units = model.likelihood_of(bags.response), model.units.for_target(bags.response)
    variance = np.zeros(len(X))
    for term in terms_of(model.standard.kernel, X.shape[1]):
        variance += term.kernel(units.inputs(X), full_cov=False).numpy() if term.is_noise() else 0
    kind, link = KINDS[bags.kind], model.link_for(bags)
    variance += kind.latent_noise(likelihood, link, units.inputs(X), units.shift)
    return units.scale**2 * variance[:, None]


def effect(model: Model, bags: BagData, column: str, *, level: float = 0.95) -> pd.DataFrame:
    """How f changes along one covariate, with the others held at typical values.

    f is the value itself for a mean, the log rate for a count, and the logit for a proportion.
    The covariate's surroundings change with it. An effect is an association, and need be no cause.

    Args:
        model: a fitted model.
        bags: of one target. They give the covariate's range and the typical values.
        column: the covariate's name.
        level: the probability that the band holds the real effect.

    Returns:
        `mean`, `sd`, `lower` and `upper` of f about its average, and the `share` of the pixels near
        each value. It is indexed by the covariate's values, or by the codes of its classes, with a
        `label` if they have names. `magg.plots.effect` draws it.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> curve = magg.effect(model, bags, "elevation")["mean"]
        >>> round(np.polyfit(curve.index, curve, 1)[0], 3)  # °C for each metre
        -0.006
    """
    return effects(model, bags, [column], level)[column]


def effects(
    model: Model, bags: BagData, columns: Sequence[str], level: float = 0.95
) -> dict[str, pd.DataFrame]:
    """Give the `effect` of each of some columns, from one prediction."""
    known = [*bags.features, *bags.categorical]
    for column in (column for column in columns if column not in known):
        raise InputError(f"{column!r} is no covariate. Use one of: {listed(known, 20)}.")
    if len(bags.by_target()) > 1:
        raise InputError("An effect is on one target. Use bags.select(target=...).")
    gp = supports(model, GaussianProcess)
    require(model, GaussianProcess if gp else Mappable)
    if not columns:
        return {}
    bags = model.aligned(bags)
    steps = [_steps(bags, column) for column in columns]
    spans = spans_of([len(values) for values, _ in steps])
    X = np.repeat(typical(bags), spans[-1].stop, axis=0)
    for column, (values, _), span in zip(columns, steps, spans, strict=True):
        X[span, bags.columns.index(column)] = values
    if gp:
        (mean, covariance), link = without_nugget(gp, gp.posterior(), X), gp.link_for(bags)
    else:
        last = bags[bags.by_target_and_time()[-1]]
        surface = surface_of(model, last, _DRAWS, np.random.default_rng(0))
        f, link = surface.at(X)[0], surface.link or KINDS[bags.kind].links[0]
        mean, covariance = f[:, 0], np.atleast_2d(np.cov(f[:, 1:]))
    curves = {}
    for column, step, span in zip(columns, steps, spans, strict=True):
        curves[column] = _curve(bags, column, *step, mean[span], covariance[span, span], level)
        curves[column].attrs["link"] = link.name
    return curves


def _steps(bags: BagData, column: str) -> tuple[Array, Array]:
    """Return the values at which a column's effect is given, and the share of pixels near each."""
    values, share = _histogram(
        bags.marginal(bags.column_dims([column])), column in bags.categorical
    )
    kept = ~np.isin(values, bags.knowledge.excluded.get(column, ()))
    return values[kept], share[kept]


def _curve(
    bags: BagData,
    column: str,
    values: Array,
    share: Array,
    mean: Array,
    covariance: Array,
    level: float,
) -> pd.DataFrame:
    with_average = covariance @ share
    variance = np.diag(covariance) - 2 * with_average + share @ with_average
    mean, sd = mean - share @ mean, np.sqrt(variance.clip(min=0))
    lower, upper = Mean().limits(mean, sd, level, real=False)
    table = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "share": share}
    curve = pd.DataFrame(table, pd.Index(values, name=column))
    if column in bags.knowledge.legends:
        curve["label"] = [bags.knowledge.class_name(column, code) for code in values]
    elif bags.geography.points and column in bags.categorical:
        curve["label"] = [bags.geography.points.names.get(code, "") for code in values]
    curve.attrs = {"categorical": column in bags.categorical, "kind": bags.kind}
    return curve


def _histogram(layer: Layer, categorical: bool) -> tuple[Array, Array]:
    x = layer.values[:, 0]
    if categorical:
        values, nearest = np.unique(x, return_inverse=True)
    else:
        some = thin_unsorted(layer, max(_FOR_QUANTILES // len(layer), 64))
        low, high = weighted_quantiles(some.values[:, 0], some.shares, [0.002, 0.998])
        values = np.unique(np.linspace(low, high, _STEPS))
        nearest = np.searchsorted((values[1:] + values[:-1]) / 2, x)
    return values, np.bincount(nearest, layer.shares, len(values)) / len(layer)


def target_correlations(model: Model, bags: BagData) -> pd.DataFrame:
    """How closely several targets go together, as the model has learnt it.

    It is the prior correlation of their f at one pixel, with the kernel's terms pooled by their
    variance over the bags. Each `Targets` kernel also has its own `correlations()`.

    Args:
        model: a model of several targets.
        bags: those that it was fitted to.

    Returns:
        A square table by target, with values from -1 to 1.

    Examples:
        >>> import gpflow, magg
        >>> X, y = [[0.0], [1.0], [2.0]], [1.0, 2.0, 4.0]
        >>> bags = magg.stack(*(magg.BagData.from_arrays(X, y, response=name) for name in "ab"))
        >>> targets = magg.kernels.Targets(bags.targets, bags.dims("target"), angles=np.pi / 3)
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.RBF(active_dims=[0]) * targets)
        >>> magg.target_correlations(model, bags)
             a    b
        a  1.0  0.5
        b  0.5  1.0
    """
    gp = require(model, GaussianProcess)
    if not any(isinstance(leaf, Targets) for leaf in leaves(gp.kernel)):
        raise InputError("The model has no Targets kernel, and so no correlations. Fit several.")
    bags = model.aligned(bags)
    X, names = gp.units.inputs(bags.means()[:: len(bags) // _SAMPLE + 1]), list(bags.targets)

    each = np.array([np.column_stack([X[:, :-1], np.full(len(X), code_of(n))]) for n in names])
    C = sum(_between_targets(t, each) for t in terms_of(read_once(gp.standard.kernel), X.shape[1]))
    return pd.DataFrame(C / np.sqrt(np.outer(np.diag(C), np.diag(C))), names, names)


def _between_targets(term: Term, X: Array) -> Array:
    """Return a term's covariances [T, T] over some pixels, given for each target as [T, N, D]."""
    inner, outer = term.split([last := term.width - 1])

    def over_pixels(a: Array, b: Array) -> float:
        K = inner.kernel(a, b).numpy()
        return float(np.diag(K).mean() - K.mean())

    some = X if last in inner.dims else X[:1]
    C = np.array([[over_pixels(a, b) for a in some] for b in some])
    return C * (outer.kernel(X[:, 0], X[:, 0]).numpy() if outer else np.ones((len(X), len(X))))


def linear_coefficients(model: Model, bags: BagData) -> pd.DataFrame:
    """Give one slope for each covariate and target.

    They are the elastic net's, if the model has one. If not, they are `magg.coefficients` averaged
    over the bags.

    Args:
        model: a fitted model.
        bags: those that it was fitted to.

    Returns:
        A row for each covariate and a column for each target, in units of f for each unit of the
        covariate.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.linear_coefficients(model, bags).round(3)
                   temperature
        feature
        elevation       -0.006
    """
    gp, by_target = require(model, GaussianProcess), {}
    for name, rows in bags.by_target().items():
        if net := as_elastic_net(gp.mean_function):
            low, high = gp.units.original(np.outer([-1.0, 1.0], np.ones(len(bags.columns))))
            row = net.coefficients[list(net.codes).index(code_of(name)) if bags.targets else 0]
            slopes = row * gp.units.for_target(name).scale * 2 / (high - low)
            by_target[name] = {bags.columns[d]: slopes[d] for d in net.active_dims or ()}
        else:
            means = coefficients(model, bags[rows[:: len(rows) // 50 + 1]]).mean()
            by_target[name] = {feature: means[f"{feature}_mean"] for feature in bags.features}
    return pd.DataFrame(by_target).rename_axis("feature")
