"""Averaging a model's draws where each cell of a map meets each atom of the regions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, distinct, group_shares, sum_matrix
from ..bags.data import BagData
from ..bags.scaling import warp_of
from ..covariances.bases import ROWS
from ..errors import InputError
from ..geometry.landscape import Landscape
from ..geometry.output_grid import NO_RASTERS
from ..geometry.tiles import MapTile
from ..kinds import KINDS, Identity, Kind, Link
from ..protocols import Mappable, Model, Surface, require
from .residuals import Patches, PixelNoise, kriged_residuals

_POOL = 1024
_ONE_BAND = "Joint draws are of one target at one time. Use bags.select(target=, time=)."


class Intersections(NamedTuple):
    """Where one cell meets one atom. Maps and zones are assembled from them."""

    cell: Array  # [n]
    atom: Array  # [n]
    weight: Array  # [n]
    pixels: Array  # [n]
    value: Array  # [n, 1 + S]: its mean level, in each draw
    scatter: Array  # [n]: the variance of the real one about that

    @classmethod
    def joined(cls, overlaps: list[Intersections]) -> Intersections:
        return cls(*(np.concatenate(field) for field in zip(*overlaps, strict=True)))


class Integrator:
    """Evaluates a model's draws on pieces, and averages them over intersections."""

    def __init__(
        self,
        model: Model,
        bags: BagData,
        draws: int,
        conserve: bool | None,
        seed: int,
        antithetic: bool = True,
        latent: bool = False,
    ) -> None:
        """With `latent`, the values are f itself, and the bags must be means."""
        if draws < 1:
            raise InputError(f"The number of draws is {draws}. Give 1 or more.")
        self.conserve = bags.standard_error is None if conserve is None else conserve
        self.kind = KINDS[bags.kind] if latent else bags.bounded_kind()
        self.draws, self.seed, self.latent = draws, seed, latent
        self._bounds = bags.bounds or (-np.inf, np.inf)
        self.bounded = bags.bounds is not None and not (latent or self.kind.linked)
        # An amount is 0 where all is excluded, and an average has no value there.
        self.masked = bool(bags.knowledge.excluded) and not self.kind.extensive
        linked, rng = self.kind.linked, np.random.default_rng(seed)
        self.surface = surface = surface_of(
            model, bags, draws, rng, antithetic=antithetic and (linked or self.bounded)
        )
        self.link = Identity() if latent else surface.link or self.kind.links[0]
        _check_link(self.link, self.kind)
        if self.bounded:
            self.link = (surface.units and surface.units.warp) or warp_of(bags) or self.link
        self.noise = PixelNoise.of(surface, bags, self.link)
        # Under a link the mean is one of draws, whose noise hides the rounding.
        self.dtype = np.dtype(
            "float32" if linked else "float64" if self.bounded else surface.precision
        )
        self.patches, self.residuals = None if latent else Patches.of(surface, bags), None
        if self.conserve and not linked:
            self.residuals = kriged_residuals(surface, bags, self.link, self.dtype)
        surface.round_to(self.dtype)
        if self.conserve and linked and surface.scatter:
            self.noise = self.noise.split(surface, bags, self.link, rng)
            self.residuals = self.noise.smooth

    def within(self, values: Array) -> Array:
        """Sums of values that lie within the bounds can pass them by a last digit. These do not."""
        return values.clip(*self._bounds) if self.bounded else values

    def integrate(self, tile: MapTile, number: int) -> Intersections:
        """The same result each time for the same tile and number."""
        group, first = distinct(tile.cell, tile.atom)
        weight, pixels = np.bincount(group, tile.weight), np.bincount(group, tile.pixels)
        share = group_shares(group, tile.weight, tile.pixels)
        value = np.zeros((len(first), 1 + self.draws), self.dtype)
        scatter = np.zeros(len(first))
        rng = np.random.default_rng([self.seed, number])
        for start in range(0, len(group), ROWS):
            rows = slice(start, start + ROWS)
            f, leftover = self.surface.at(tile.X[rows])
            if self.residuals:
                f += self.residuals(tile.X[rows])
            if self.kind.linked:
                if leftover.max() > 1e-4:
                    f[:, 1:] += _noise(leftover, f[:, 1:].shape[1], rng)
                f = self.link.mean(f)
                each = self.kind.pixel_variance(f[:, 1:].mean(axis=1))
            else:
                each = leftover * share[rows] / tile.pixels[rows].clip(min=1)
                if self.patches:
                    each += self.patches.variance(f[:, 0], pixels[group[rows]])
                if self.bounded:
                    each *= self.link.slope(f[:, 1:]).mean(axis=1) ** 2
                    f = self.link.mean(f)
                    f[:, 0] = f[:, 1:].mean(axis=1)
            span = slice(group[rows].min(), group[rows].max() + 1)
            average = sum_matrix(group[rows] - span.start, share[rows])
            value[span] += f if len(first) == len(group) else average.astype(f.dtype) @ f
            scatter[span] += average @ each
        if self.kind.linked:
            scatter *= self.noise.strength / np.where(weight > 0, weight, np.inf)
        return Intersections(tile.cell[first], tile.atom[first], weight, pixels, value, scatter)


def _noise(variance: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rows from a pool of normal draws, each with a sign: far quicker than a draw for each."""
    pool = rng.standard_normal((min(len(variance), _POOL), draws), np.float32)
    rows = pool if len(pool) == len(variance) else pool[rng.integers(len(pool), size=len(variance))]
    return rows * (rng.choice([-1, 1], len(rows)) * variance**0.5).astype(np.float32)[:, None]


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


def _check_link(link: Link, kind: Kind) -> None:
    if not kind.follows(link):
        origin = link.origin or f"This model has the {link.name} link"
        raise InputError(
            f"{origin}, and a map of a {kind.name} needs the "
            f"{' or the '.join(own.name for own in kind.links)} link. {KINDS.remedy_for(link)}; or "
            "map f itself, with latent=True."
        )
