"""The default terms for the covariates of regions.

Each covariate has one learnt variance, its strength, which multiplies all of its terms. The
strength is split between the pixel itself and its surroundings by how much the regions can see of
each. So what hardly varies between regions is not trusted to vary the map within them.
"""

from __future__ import annotations

from functools import cached_property, partial
from math import sqrt
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow_probability as tfp
from gpflow import kernels as gpk

from .. import priors
from ..bags.data import BagData
from ..bags.knowledge import AUTO, CONTEXT, DIRECT
from ..bags.overlay import SPACE
from ..bags.scaling import Scaling
from ..bags.variation import (
    association,
    between_share,
    between_share_of_classes,
    region_width,
)
from ..covariances.context import Context
from ..errors import InputError
from ..kernels import Categorical
from ..kernels.terms import named, term, with_variance
from ..kinds import KINDS
from ..priors import MOST_CURVES
from .classes import class_strength, rare_class_weights

_LEAST_SHARE = 1e-4  # of a strength: a term with less would hardly be positive definite
Blurs = dict[str, priors.Blur]


class Group(NamedTuple):
    """Columns that share a strength: a raster's bands, or a table's column or layer."""

    name: str
    parts: dict[str, list[int]]  # each has a line, and perhaps a curve

    @property
    def dims(self) -> list[int]:
        return [d for dims in self.parts.values() for d in dims]


def covariate_terms(bags: BagData, units: Scaling | None, columns: list[str]) -> list[gpk.Kernel]:
    """Build the default terms of some columns.

    Without `units`, the model's, no surroundings can be placed on the map.
    """
    return _Builder(bags, units, columns).effects()


class _Builder:
    def __init__(self, bags: BagData, units: Scaling | None, columns: list[str]) -> None:
        self.bags, self.units = bags, units
        self.classes = [name for name in bags.categorical if name in columns]
        self.kind_priors = KINDS.priors_for(bags.kinds.values())
        self.priors = self.kind_priors.effects
        self.promise = association(bags)
        self.numeric = self._pooled(_numeric(bags, columns))

    @cached_property
    def scaled(self) -> BagData:
        return self.units.pixels(self.bags) if self.units else self.bags

    def effects(self) -> list[gpk.Kernel]:
        """Build each covariate's terms on its own pixel, and then those on its surroundings."""
        terms = [kernel for name in self.classes for kernel in self._classes(name)]
        parts = {name: dims for one in self.numeric for name, dims in one.parts.items()}
        small = {n: dims for n, dims in parts.items() if len(dims) == 1 or has_vectors(self.bags)}
        curved = self._best(small, MOST_CURVES)
        for one in self.numeric:
            sharing = self._sharing(one) * len(one.dims) / len(one.parts)
            zonal = self.priors.zonal_blurs if one.name in self.bags.knowledge.zonal else {}
            direct, around = self._split(one.name, one.dims, zonal | self.priors.blurs, sharing)
            on_pixel = self._lines_and_curves(one, direct, curved) if direct else []
            terms += with_strength(
                self.priors.strength.shared_by(len(self.numeric)), [*on_pixel, *around]
            )
        return terms

    def _classes(self, name: str) -> list[gpk.Kernel]:
        dims = self.bags.column_dims([name])
        if not self.kind_priors.classes_set_rates:
            direct, around = self._split(name, dims, priors.CLASS_BLURS)
            on_pixel = [term(Categorical, f"{name}_classes", dims, direct)] if direct else []
            return with_strength(priors.CLASS_STRENGTH, [*on_pixel, *around])
        contexts = self._contexts(name, dims, priors.LINKED_CLASS_BLURS)
        weights = rare_class_weights(self.bags, name, priors.RARE_CLASS_FLOOR)
        for context in contexts:
            sds = context.over(self.scaled, context.fitted).means().std(axis=0)
            rarity = np.array([weights[code] for code in context.patterns[:, 0]])
            context.weights = rarity / rarity.sum() / sds.clip(min=priors.LEAST_SD_OF_SHARES) ** 2
            with_variance(context, 1 / len(contexts))
        if self._effect(dims) == CONTEXT:
            return with_strength(self.priors.strength, list(contexts))
        on_pixel = term(partial(Categorical, weights=weights), f"{name}_classes", dims)
        around = with_strength(priors.LINKED_CLASS_CONTEXT_STRENGTH, list(contexts))
        return [*with_strength(class_strength(self.bags, name), [on_pixel]), *around]

    def _sharing(self, one: Group) -> int:
        return len(one.parts) if self.priors.bands_share else 1

    def _split(
        self, name: str, dims: list[int], blurs: Blurs, sharing: float = 1
    ) -> tuple[float, list[gpk.Kernel]]:
        """The pixel's own share of the strength, and the terms that have the rest."""
        if not (contexts := self._contexts(name, dims, blurs)):
            return 1, []
        layer, classes = self.scaled.marginal(dims), dims[0] in self.bags.class_dims
        seen = [(between_share_of_classes if classes else between_share)(layer)]
        seen += [between_share(k.over(self.scaled, k.fitted)) for k in contexts]
        auto = self._effect(dims) == AUTO
        power = priors.ZONAL_POWER if name in self.bags.knowledge.zonal else self.priors.power
        claims = np.array([auto, *contexts.values()]) * np.power(seen, power)
        direct, *others = (claims / claims.sum().clip(min=1e-300)).clip(min=_LEAST_SHARE)
        pairs = zip(contexts, others, strict=True)
        return direct * auto, [with_variance(k, share / sharing) for k, share in pairs]

    def _contexts(self, name: str, dims: list[int], blurs: Blurs) -> dict[Context, float]:
        """Each with its blur's weight. There are none where a covariate has no surroundings."""
        effect, (width, pixel), contexts = self._effect(dims), self._widths, {}
        if effect == CONTEXT and not width:
            raise InputError(
                f'{name!r} has effect = "context", and these bags have no surroundings. That '
                "needs regions of several pixels, with an x and a y, and magg.default_model."
            )
        if effect == DIRECT or not width or self.units is None:
            return {}
        for size, blur in (priors.ASKED_BLURS if effect == CONTEXT else blurs).items():
            context = Context(self.scaled, self.units, dims, f"{name}_{size}")
            context.blur(self.scaled, max(blur.sd * width, priors.LEAST_BLUR * pixel), width)
            contexts[context] = blur.weight
        return contexts

    def _lines_and_curves(self, one: Group, share: float, curved: list[str]) -> list[gpk.Kernel]:
        terms, share = [], share / self._sharing(one)
        for name, dims in one.parts.items():
            line = share / len(dims)
            variance = priors.BAND_SHARE.times(line) if len(one.parts) > 1 else line
            terms.append(term(gpk.Linear, f"{name}_line", dims, variance))
            if name in curved:
                reach = self.priors.curve_lengthscale.times(sqrt(len(dims)))
                curve = self.priors.curve_share.times(share)
                terms.append(term(gpk.RBF, f"{name}_curve", dims, curve, reach))
        return terms

    def _pooled(self, covariates: list[Group]) -> list[Group]:
        """Pool the least promising of very many covariates, as the bands of one."""
        free = {one.name: one.dims for one in covariates if self._effect(one.dims) == AUTO}
        if len(free) <= MOST_CURVES:
            return covariates
        kept = self._best(free, MOST_CURVES // 2)
        rest = [d for name, dims in free.items() if name not in kept for d in dims]
        apart = [one for one in covariates if one.name in kept or one.name not in free]
        return [*apart, Group("other covariates", {"other covariates": rest})]

    def _best(self, groups: dict[str, list[int]], count: int) -> list[str]:
        """The names, in their order, of those that follow the observations most closely."""
        ranked = sorted(groups, key=lambda name: -self.promise[groups[name]].max())
        return [name for name in groups if name in ranked[:count]]

    def _effect(self, dims: list[int]) -> str:
        return self.bags.knowledge.effects.get(self.bags.columns[dims[0]], AUTO)

    @cached_property
    def _widths(self) -> tuple[float, float]:
        placed = self.units and self.bags.spatial and self.bags.overlay is not None
        return region_width(self.scaled) if placed else (0.0, 0.0)


def with_strength(prior: priors.LogNormal, terms: list[gpk.Kernel]) -> list[gpk.Kernel]:
    """Each of the terms times one strength, which has this prior."""
    strength = named(gpk.Constant(), "strength")
    # It has orders of magnitude to cross, which would take a softplus hundreds of steps.
    strength.variance = gpflow.Parameter(1, transform=tfp.bijectors.Exp())
    prior.set_on(strength.variance)
    return [named(strength * kernel, kernel.name) for kernel in terms]


def _numeric(bags: BagData, columns: list[str]) -> list[Group]:
    groups, features = [], set(bags.features) & set(columns)
    for name, layer in bags.layers.items():
        each = {c: [bags.columns.index(c)] for c in layer.columns if c in features}
        if len(each) < 2 or not (_from_rasters(bags) or has_vectors(bags)):
            groups += [Group(column, {column: dims}) for column, dims in each.items()]
        elif _from_rasters(bags) and len(each) <= MOST_CURVES:
            groups.append(Group(name, each))
        else:
            groups.append(Group(name, {name: bags.column_dims(each)}))
    return groups


def _from_rasters(bags: BagData) -> bool:
    return bool(bags.geography.landscapes) or (
        bags.spatial == SPACE and bags.geography.crs is not None
    )


def has_vectors(bags: BagData) -> bool:
    """Whether a layer of several columns is one vector, as among the layers of several tables."""
    return not _from_rasters(bags) and len(bags.layers) > 1 + len(bags.labels)
