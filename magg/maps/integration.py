"""A model's draws, made ready to be averaged where each cell meets each atom of the regions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..backend.devices import deterministic, warn_of_missing_gpu
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import bounded_kind
from ..bags.schema import PER_BAG
from ..bags.subgroups import is_subgroup
from ..bags.support import other_units
from ..compute import TileStore, digest, kept_tiles
from ..compute.runner import each_tile
from ..compute.store import Arrays
from ..errors import InputError, InputWarning
from ..geometry.grid import Window
from ..geometry.landscape import Landscape
from ..geometry.output_grid import NO_RASTERS
from ..geometry.tiles import MapTile
from ..kinds import KINDS, Identity, Kind
from ..protocols import JointlyMappable, Mappable, Model, Surface, require, supports
from ..protocols.mapping import GaussianProcess
from ..residual.bands import Band, Normals
from ..residual.conditioning import add_conserving_field, add_residual_process
from ..residual.inference import fitted_law, law_for
from ..residual.terms import replacing_fields
from ..tabular.rows import Array, sum_matrix
from .averaging import Averager
from .conservation import Conservation
from .passes import Cutter
from .subgroups import sampled_within_weights, within_weights

_ONE_BAND = "This is of one target at one time. Use bags.select(target=, time=)."
_AT_ONCE = 2**24  # values of draws
_PROBES = 4096  # pixels, at which draws are known again
_MOST_LEVEL_IN_SINGLE = 1000  # sds from 0: float32 then rounds by a ten-thousandth of one


class Intersections(NamedTuple):
    """The ground where each cell meets each atom. Samples and zones are assembled from it."""

    cell: Array  # [n]
    atom: Array  # [n]
    weight: Array  # [n]
    pixels: Array  # [n]
    value: Array  # [n, ...]: the draws of its mean level

    def amounts(self, atoms: int) -> tuple[Array, Array]:
        """Return the weight of each of so many atoms, and the weighted sums of its draws."""
        by_atom = sum_matrix(self.atom, self.weight, atoms).tocsc()
        flat = self.value.reshape(len(self.value), -1)
        sums, step = np.zeros((atoms, flat.shape[1])), _AT_ONCE // flat.shape[1] + 1
        for start in range(0, len(flat), step):  # each part is copied to double precision
            sums += by_atom[:, start : start + step] @ flat[start : start + step]
        return by_atom.sum(axis=1), sums.reshape(atoms, *self.value.shape[1:])

    @classmethod
    def joined(cls, parts: list[Intersections]) -> Intersections:
        """Join some parts, in order of cell and then of atom.

        The list is emptied, so that its memory is not held twice.
        """
        cell, atom, *_ = fields = [np.concatenate(field) for field in zip(*parts, strict=True)]
        parts.clear()
        order = np.lexsort((atom, cell))
        return cls(*(field[order] for field in fields))


@dataclass(frozen=True, eq=False)
class _Intersect:
    """Gives the fields of one tile's `Intersections`. It is sent to a cluster."""

    averager: Averager
    cutter: Cutter
    kept: Any  # an index into the averager's draws

    def __call__(self, tile: Any) -> Arrays:
        averager, none = self.averager, np.empty(0, np.int64)
        values = np.empty((0, 2, averager.columns), averager.dtype)[self.kept]
        parts = [Intersections(none, none, np.empty(0), np.empty(0), values)]
        for pieces, value in averager.means(self.cutter(tile)):
            cell, atom = (field[pieces.intersections.first] for field in pieces.tile[:2])
            parts.append(
                Intersections(cell, atom, pieces.weight, pieces.pixels, value[self.kept].copy())
            )
        return Intersections.joined(parts)._asdict()


class Integrator:
    """The draws of one target at one time, residual included, ready to be reduced to any parts."""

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
        maps: int = 1,
        for_moments: bool = True,
        latent: bool = False,
        band: Band | None = None,
    ) -> None:
        """Take the draws, and condition them on the bags.

        With `latent`, the values are f itself, and the bags must be means.

        With a `band`, they are drawn jointly with those of its other bands, given the same seed.
        """
        if draws < 1:
            raise InputError(f"The number of draws is {draws}. Give 1 or more.")
        warn_of_missing_gpu()
        _warn_of_other_ground(model, bags)
        self.conserve, self._pinned = conserve is None or bool(conserve), bool(conserve)
        self.kind = kind = KINDS[bags.kind] if latent else bounded_kind(bags)
        self.bags, self.latent = bags, latent
        self.bounds = None if latent else bags.bounds
        # An amount is 0 where all is excluded, and an average has no value there.
        self.masked = bool(bags.knowledge.excluded) and not kind.extensive
        rng = np.random.default_rng(seed)
        mirrored = for_moments and bool(kind.linked or self.bounds)
        if band:
            joint = require(model, JointlyMappable, "Draw them one by one, with bags.select.")
            surface = joint.joint_surface(bags, band.among, draws, rng, antithetic=mirrored)
        else:
            law = fitted_law(model, bags) if not latent and bags.is_observed.all() else None
            with replacing_fields(law.scales.dims if law else ()):
                surface = surface_of(model, bags, draws, rng, antithetic=mirrored)
        link, layer = Identity() if latent else surface.link_for(bags), bags.matched("A map")
        law = None if latent or surface.complete else law_for(model, bags, seed)
        normals = Normals(seed, draws, band, mirrored, for_moments)
        drawn = add_residual_process(surface.expansion(layer.values[:1]), law, bags, link, normals)
        if self.conserve and law is None and not kind.linked:
            exact = bags if conserve else replace(bags, y=np.where(bags.is_exact, bags.y, np.nan))
            drawn = add_conserving_field(drawn, exact, link)
        dtype = _precision(surface, kind, bool(self.bounds))
        self.is_subgroup = is_subgroup(bags)
        self.averager = Averager(
            drawn, link, dtype, max(cells, len(layer.values)), self.is_subgroup, maps
        )
        self._seed = [seed, band.number if band else 0]
        self._rng = np.random.default_rng([*self._seed, 1])
        known = (
            [getattr(bags, name) for name in PER_BAG],
            bags.bounds,
            self.masked,
            self.is_subgroup,
        )
        self._settings = kind.name, link, dtype, draws, seed, conserve, mirrored, known

    def intersections(
        self,
        label: str,
        cutter: Cutter,
        tiles: Sequence[tuple[Window, Array]],
        kept: Any = ...,
        store: TileStore | None = None,
    ) -> Intersections:
        """Average the draws over each intersection in some tiles. `kept` indexes those to keep."""
        results = each_tile(label, _Intersect(self.averager, cutter, kept), tiles, store)
        return Intersections.joined([Intersections(**arrays) for arrays in results])

    def averaged(self, pieces: MapTile) -> Intersections:
        """Average the draws over each intersection in some pieces that are at hand."""
        return Intersections(**_Intersect(self.averager, lambda tile: [tile], ...)(pieces))

    def conservation(self, members: sparse.csr_array) -> Conservation | None:
        """Return what the observations ask of the draws, unless they are not to be conserved."""
        seed = [*self._seed, 2]
        return Conservation(self.bags, members, self._pinned, seed) if self.conserve else None

    def finished(
        self, members: sparse.csr_array, overlaps: Intersections, value: Array, noise: bool
    ) -> Array:
        """Keep some draws [n, S] of a subgroup within its weights, and add any sampling `noise`.

        Each known total is kept.
        """
        if not self.kind.discrete or not (noise or self.is_subgroup):
            return value
        (weight, atom), rng = (overlaps.weight, overlaps.atom), self._rng
        expected = value * weight[:, None]
        if self.is_subgroup:
            expected = within_weights(expected, weight, atom, expected)
        counts = expected.copy() if self.is_subgroup else expected
        if noise:
            fixed = self.conserve & (members[self.bags.is_observed].sum(axis=0) > 0)
            order, ends = np.argsort(atom, kind="stable"), np.cumsum(np.bincount(atom))[:-1]
            for number, rows in enumerate(np.split(order, ends)):
                if len(rows):
                    counts[rows] = self.kind.sample(counts[rows], fixed[number], rng)
        if noise and self.is_subgroup:
            counts = sampled_within_weights(counts, weight, atom, expected, rng)
        value = counts / np.where(weight > 0, weight, np.inf)[:, None]
        return value.clip(max=1) if self.is_subgroup else value

    def within(self, values: Array) -> Array:
        """Clip values to the bounds, which their sums can pass by a last digit."""
        return values.clip(*self.bounds) if self.bounds else values

    def kept_tiles(self, stage: str, count: int, key: Callable[[], object]) -> TileStore | None:
        """Return the store for tiles of these very draws, if tiles are kept.

        `key` gives all else that they need.
        """
        store = kept_tiles(stage, count, lambda: digest(self._settings, key()))
        if store:
            X, draws = self.bags.matched("A map").values, self.averager.draws
            f, leftover = draws.expansion.at(X[:: len(X) // _PROBES + 1])
            law = np.resize(np.log(draws.variances[:, 1:].sum(axis=1) + 1e-300), len(f))
            store.discard_unless_made_with(np.column_stack([f[:, :3], leftover, law]))
        return store


def rows_as_tile(layer: Layer, cell: Array, atom: Array, weight: Array) -> MapTile:
    zones = np.empty((len(cell), 0)) if layer.zones is None else layer.zones
    return MapTile(cell, atom, layer.values, weight, layer.pixels, zones)


def landscape_of(bags: BagData) -> Landscape:
    if bags.geography.landscapes and bags.landscape is None:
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
    """Choose the dtype of the draws.

    Under a link the mean is one of draws, whose noise hides the rounding.
    """
    if kind.linked:
        return "float32"
    units = surface.units
    far_from_zero = units is not None and abs(units.shift) > _MOST_LEVEL_IN_SINGLE * units.scale
    return "float64" if bounded or far_from_zero else surface.precision
