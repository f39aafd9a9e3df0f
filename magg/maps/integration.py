"""A model's draws, made ready to be averaged where each cell meets each atom of the regions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, distinct, group_shares, sum_matrix
from ..bags.data import PER_BAG, BagData
from ..bags.scaling import warp_of
from ..bags.support import other_units
from ..compute import TileStore, digest, kept_tiles
from ..devices import deterministic, warn_of_missing_gpu
from ..errors import InputError, InputWarning
from ..geometry.landscape import Landscape
from ..geometry.output_grid import NO_RASTERS
from ..geometry.tiles import MapTile
from ..kinds import KINDS, Identity, Kind, Link
from ..protocols import (
    GaussianProcess,
    JointlyMappable,
    Mappable,
    Model,
    Surface,
    require,
    supports,
)
from ..threads import meanwhile
from .averaging import Averager, Scatter
from .persistence import Band
from .residuals import Residuals, sample_of

_ONE_BAND = "This is of one target at one time. Use bags.select(target=, time=)."
_PROBES = 4096  # pixels, at which draws are known again
_MOST_LEVEL_IN_SINGLE = 1000  # sds from 0: float32 then rounds by a ten-thousandth of one


class Intersections(NamedTuple):
    """Where one cell meets one atom. Samples and zones are assembled from them."""

    cell: Array  # [n]
    atom: Array  # [n]
    weight: Array  # [n]
    pixels: Array  # [n]
    value: Array  # [n, 1 + S]: its mean level, in each draw
    scatter: Array  # [n]: the variance of the real one about that
    independent: Array  # [n]: the part of that which averages out piece by piece

    @classmethod
    def of(cls, averager: Averager, source: Iterable[MapTile]) -> Intersections:
        """In an order that does not depend on the tiles. Each must hold whole intersections."""
        none, values = np.empty(0, np.int64), np.empty((0, averager.columns), averager.dtype)
        empty = np.empty(0)
        found = [cls(none, none, empty, empty, values, empty, empty)]
        for pieces, value, *scatter in averager.means(source):
            cell, atom = (field[pieces.intersections.first] for field in pieces.tile[:2])
            value = value.astype(averager.dtype, copy=False)
            found.append(cls(cell, atom, pieces.weight, pieces.pixels, value, *scatter))
        return cls.joined(found)

    @classmethod
    def joined(cls, parts: list[Intersections]) -> Intersections:
        """By cell and then by atom. The list is emptied, so that its memory is not held twice."""
        cell, atom, *_ = fields = [np.concatenate(field) for field in zip(*parts, strict=True)]
        parts.clear()
        order = np.lexsort((atom, cell))
        return cls(*(field[order] for field in fields))

    def merged(self, patches: Callable[[Array], Array]) -> Intersections:
        """With the parts that tiles cut one into as one again. `patches` is `Scatter.variance`."""
        group, first = distinct(self.cell, self.atom)
        if len(first) == len(group):
            return self
        share = group_shares(group, self.weight, self.pixels)
        weight, pixels = np.bincount(group, self.weight), np.bincount(group, self.pixels)
        independent = np.bincount(group, share**2 * self.independent)
        strength = (self.scatter - self.independent) / patches(self.pixels).clip(min=1e-300)
        scatter = independent + patches(pixels) * np.bincount(group, share * strength)
        value = (sum_matrix(group, share) @ self.value).astype(self.value.dtype)
        sizes = self.cell[first], self.atom[first], weight, pixels
        return Intersections(*sizes, value, scatter, independent)


class Integrator:
    """The draws of one target at one time, with what they miss of the observations."""

    @deterministic()
    def __init__(
        self,
        model: Model,
        bags: BagData,
        draws: int,
        conserve: bool | None,
        seed: int,
        *,
        cells: int = 0,
        antithetic: bool = True,
        latent: bool = False,
        band: Band | None = None,
    ) -> None:
        """With `latent`, the values are f itself, and the bags must be means.

        With a `band`, they are drawn jointly with those of its other bands, given the same seed.
        """
        if draws < 1:
            raise InputError(f"The number of draws is {draws}. Give 1 or more.")
        warn_of_missing_gpu()
        _warn_of_other_ground(model, bags)
        self.conserve = bags.standard_error is None if conserve is None else conserve
        self.kind = kind = KINDS[bags.kind] if latent else bags.bounded_kind()
        self.draws, self.seed, self.latent, self.band = draws, seed, latent, band
        self.bounded = bags.bounds is not None and not (latent or kind.linked)
        self.bounds = bags.bounds if self.bounded else None
        # An amount is 0 where all is excluded, and an average has no value there.
        self.masked = bool(bags.knowledge.excluded) and not kind.extensive
        rng, mirrored = np.random.default_rng(seed), antithetic and (kind.linked or self.bounded)
        sample = meanwhile(sample_of, bags)
        if band:
            joint = require(model, JointlyMappable, "Draw them one by one, with bags.select.")
            surface = joint.joint_surface(bags, band.among, draws, rng, antithetic=mirrored)
            rng, seed = band.normals(seed), band.seed(seed)  # type: ignore[assignment]
        else:
            surface = surface_of(model, bags, draws, rng, antithetic=mirrored)
        self.surface, link = surface, Identity() if latent else surface.link or kind.links[0]
        _check_link(link, kind)
        if self.bounded:
            link = (surface.units and surface.units.warp) or warp_of(bags) or link
        dtype = _precision(surface, kind, self.bounded)
        averager = partial(
            Averager, kind=kind, link=link, draws=draws, dtype=dtype, bounded=self.bounded
        )
        self.residuals = residuals = Residuals(surface, bags, sample(), link, averager)
        expansion, scatter = residuals.expansion, Scatter()
        if not latent:
            expansion, scatter = residuals.shared_out(self.conserve, rng)
        size = max(cells, len(bags.matched("A map").values))
        self.averager = averager(expansion, scatter=scatter, size=size, seed=seed)
        known = [getattr(bags, name) for name in PER_BAG], bags.bounds, self.masked
        self._settings = kind.name, link, dtype, draws, seed, self.conserve, mirrored, known

    def within(self, values: Array) -> Array:
        """Sums of values that lie within the bounds can pass them by a last digit. These do not."""
        return values.clip(*self.bounds) if self.bounds else values

    def kept_tiles(self, stage: str, count: int, ground: Callable[[], Any]) -> TileStore | None:
        """Those of these very draws, if tiles are kept. `ground` gives all else that they need."""
        scatter = self.averager.scatter
        sizes = scatter.strength, *scatter.variance(np.array([1.0, 1e9])), *scatter.tilt
        sizes += (scatter.patch,)
        rounded = [f"{size:.5g}" for size in sizes]
        store = kept_tiles(stage, count, lambda: digest(self._settings, rounded, ground()))
        if store:
            X = self.residuals.sample.values
            f, leftover = self.averager.expansion.at(X[:: len(X) // _PROBES + 1])
            store.agree_on(np.column_stack([f[:, :3], leftover]))
        return store


def mean_of(kind: Kind, value: Array) -> Array:
    """The posterior mean. Column 0 holds it only where the draws pass through no link."""
    return value[:, 1:].mean(axis=1, dtype=float) if kind.linked else value[:, 0]


def landscape_of(bags: BagData) -> Landscape:
    if bags.landscapes and bags.landscape is None:
        raise InputError(_ONE_BAND)
    if bags.landscape is None:
        raise InputError(NO_RASTERS)
    return bags.landscape


def surface_of(
    model: Model, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
) -> Surface:
    if len(bags.by_target_and_time()) > 1:
        raise InputError(_ONE_BAND)
    return require(model, Mappable).posterior_surface(bags, draws, rng, antithetic=antithetic)


def _warn_of_other_ground(model: Model, bags: BagData) -> None:
    """Warn of covariates so unlike the fitted ones that the map is of no use."""
    if model.layout is None:
        return
    support, gp = model.layout.support_of(bags.response), supports(model, GaussianProcess)
    cautions = support.beyond_range(bags) if support else []
    for caution in cautions + (other_units(bags, gp.units, anywhere=not support) if gp else []):
        if caution.grave:
            warnings.warn(caution, InputWarning, stacklevel=1)


def _precision(surface: Surface, kind: Kind, bounded: bool) -> str:
    """Of the draws. Under a link the mean is one of draws, whose noise hides the rounding."""
    if kind.linked:
        return "float32"
    units = surface.units
    far_from_zero = units is not None and abs(units.shift) > _MOST_LEVEL_IN_SINGLE * units.scale
    return "float64" if bounded or far_from_zero else surface.precision


def _check_link(link: Link, kind: Kind) -> None:
    if not kind.follows(link):
        has = link.description or f"This model has the {link.name} link"
        raise InputError(
            f"{has}, and a map of a {kind.name} needs the "
            f"{' or the '.join(own.name for own in kind.links)} link. {KINDS.remedy_for(link)}; or "
            "map f itself, with latent=True."
        )
