"""Estimates for polygons that no one observed."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from scipy import sparse

from ..bags.data import BagData
from ..errors import InputWarning, listed
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.polygons import SLIVER, partition
from ..geometry.projection import near, reproject
from ..geometry.repairs import repaired
from ..geometry.tiles import MapTile, Tiling
from ..geometry.zoning import Parcels, ZoneIndex
from ..io.paths import FilePath, label
from ..io.vectors import read_polygons
from ..kinds import Kind
from ..kinds.base import tail_probability
from ..protocols import Mappable, Model, require
from ..residual.bands import Band
from ..tabular.columns import beside
from ..tabular.rows import Array, sum_matrix
from .bands import bags_by_band, band_name, stack_draws
from .integration import Integrator, Intersections, landscape_of
from .signs import warn_below_zero

_AT_ONCE, _PIECES_AT_ONCE = 2**23, 2**17  # the first in values of draws
_SIDE = 512  # pixels, of a tile
_GRAZED = 0.1  # of a region


def estimate_zones(
    model: Model,
    bags: BagData,
    zones: FilePath | gpd.GeoDataFrame,
    *,
    threshold: float | None = None,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Estimate the total or the mean in polygons of your own, which no one observed.

    Do not add up the limits of a map's cells: their errors partly cancel. This takes joint draws.

    Args:
        model: a fitted model.
        bags: from `read_bags`, whose regions the zones overlap.
        zones: polygons, as a path or a GeoDataFrame, in any CRS. They may overlap.
        threshold: a value, in the response's units, whose exceedance is wanted. Default: none.
        conserve: whether the result adds up to the observations. Default: it does, unless they have
            standard errors.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        The zones, in their order, with `mean`, `sd`, `lower` and `upper`; `coverage`, the share of
        the zone that lies in the regions, which is all that the estimate describes; and with a
        threshold `exceedance`, the probability of lying above it. A column that has one of these
        names already gets `_input` added. With several targets or times they are
        `<target>_<time>_mean` and so on.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> zones = magg.simulate.regions(np.ones((30, 30)), 3, np.random.default_rng(1))
        >>> found = magg.estimate_zones(model, bags, zones[["geometry"]], threshold=10, draws=20)
        >>> found["exceedance"].tolist()
        [1.0, 1.0, 1.0]
    """
    tail_probability(level)
    frame, added = read_polygons(zones, "the zones"), dict[str, Array]()
    for key, band in bags_by_band(bags).items():
        summary = draw_zones(model, band, frame, draws, conserve, seed).summary(level, threshold)
        warn_below_zero(model.aligned(band), summary["mean"])
        added |= {band_name((*key, name)): values for name, values in summary.items()}
    return beside(frame, added)


def sample_zones(
    model: Model,
    bags: BagData,
    zones: FilePath | gpd.GeoDataFrame,
    draws: int,
    *,
    conserve: bool | None = None,
    seed: int = 0,
) -> Array | xr.DataArray:
    """The joint draws behind `estimate_zones`, for differences, ratios and ranks of zones.

    Args:
        model: a fitted model.
        bags: from `read_bags`, whose regions the zones overlap.
        zones: polygons, as a path or a GeoDataFrame, in any CRS.
        draws: their number.
        conserve: whether the result adds up to the observations. Default: it does, unless they have
            standard errors.
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        An array [draws, zones] of totals or means. With several targets or times it is a DataArray
        [draw, target, time, zone], and is joint across those too.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> zones = magg.simulate.regions(np.ones((30, 30)), 3, np.random.default_rng(1))
        >>> magg.sample_zones(model, bags, zones, 20).shape
        (20, 3)
    """
    require(model, Mappable)
    frame, bags = read_polygons(zones, "the zones"), model.aligned(bags)

    def drawn(band_bags: BagData, band: Band | None) -> xr.DataArray:
        sample = draw_zones(
            model, band_bags, frame, draws, conserve, seed, for_moments=False, band=band
        )
        return xr.DataArray(sample.real.T, dims=("draw", "zone"))

    sample = stack_draws(bags, drawn)
    return sample if sample.ndim > 2 else sample.to_numpy()


class ZoneDraws(NamedTuple):
    kind: Kind
    coverage: Array  # [Z]
    mean: Array  # [Z]
    sd: Array  # [Z]
    real: Array  # [Z, draws]

    def summary(self, level: float, threshold: float | None = None) -> dict[str, Array]:
        lower, upper = self.kind.cell_limits(self.mean, self.sd, level)
        columns = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        columns["coverage"] = self.coverage
        if threshold is not None:
            above = (self.real > threshold).mean(axis=1)
            columns["exceedance"] = np.where(np.isnan(self.mean), np.nan, above)
        return columns


def draw_zones(
    model: Model,
    bags: BagData,
    zones: FilePath | gpd.GeoDataFrame,
    draws: int,
    conserve: bool | None,
    seed: int,
    *,
    for_moments: bool = True,
    allocate: bool = False,
    band: Band | None = None,
) -> ZoneDraws:
    """Draw the values of some zones.

    With `allocate`, all of a region's amount goes to the zones, unless they only graze it.
    """
    require(model, Mappable)
    bags = model.aligned(bags)
    landscape, frame = landscape_of(bags), read_polygons(zones, "the zones")
    shapes = repaired(frame.geometry, frame.index.to_numpy(), label(zones, "the zones"))
    wanted = landscape.grid.in_pixels(near(shapes, landscape.regions))
    wanted[~np.isfinite(shapely.bounds(wanted)).all(axis=1)] = shapely.Polygon()
    atoms, members = partition(landscape.grid.in_pixels(landscape.regions.loc[bags.ids]))
    zone_atoms, zone_members = partition(wanted, sliver=1e-6)
    integrator = Integrator(model, bags, draws, conserve, seed, for_moments=for_moments, band=band)
    overlaps = _intersections(integrator, landscape, atoms, zone_atoms)
    if allocate and integrator.kind.extensive:
        whole = sparse.diags_array(shapely.area(wanted)) @ zone_members  # of each atom's zone
        overlaps = _allocate_to_zones(
            overlaps, members, bags.ids, whole.max(axis=0).toarray().ravel()
        )

    into = zone_members @ sum_matrix(
        overlaps.cell.clip(min=0), 1.0 * (overlaps.cell >= 0), len(zone_atoms)
    )
    pixels, area = into @ overlaps.pixels, reproject(shapes, landscape.plane).area.to_numpy()
    share = np.nan_to_num(pixels * landscape.unit_area / area).clip(max=1)
    coverage = np.where((share.round(4) == 0) & (pixels >= 1), share, share.round(4))
    weight, size = overlaps.weight, np.ones(len(frame))
    if not integrator.kind.extensive:  # a zone with no weight is averaged by area
        weight = weight + 1e-12 * weight.max() * overlaps.pixels / overlaps.pixels.max()
        size = into @ weight
    empty = integrator.masked & (into @ overlaps.weight == 0)
    size = np.where((coverage > 0) & ~empty, size, np.nan)

    smooth, real = both = np.empty((2, len(frame), 1 + draws))
    for some in np.array_split(np.arange(1 + draws), len(weight) * draws // _AT_ONCE + 1):
        for k in range(2 * bool(len(some))):
            value = integrator.conserve_totals(members, overlaps, overlaps.value[:, k, some])
            value = integrator.sampled(members, overlaps, value) if k else value
            both[k][:, some] = integrator.within(into @ (weight[:, None] * value) / size[:, None])
    mean = smooth[:, 1:].mean(axis=1) if integrator.averager.link.curved else smooth[:, 0]
    variance = np.mean(((smooth - mean[:, None]) ** 2 + (real - smooth) ** 2)[:, 1:], axis=1)
    return ZoneDraws(integrator.kind, coverage, integrator.within(mean), variance**0.5, real[:, 1:])


def _allocate_to_zones(
    overlaps: Intersections, members: sparse.csr_array, ids: Array, areas: Array
) -> Intersections:
    """Take the weight off the ground outside the zones, in the atoms that have some inside.

    An atom is only grazed, and keeps its own, if the zones cover little of it and lie mostly in
    others. Borders that were drawn apart do that. `areas` are those of the zones, in pixels.
    """
    weight, pixels, count = overlaps.weight, overlaps.pixels, members.shape[1]
    zoned = overlaps.cell >= 0
    covered = np.bincount(overlaps.atom, pixels * zoned, count)
    wanted = covered >= _GRAZED * np.bincount(overlaps.atom, pixels, count)
    wanted[overlaps.atom[zoned & (pixels > 0.5 * areas[overlaps.cell])]] = True
    wanted &= np.bincount(overlaps.atom, weight * zoned, count) > 0
    kept = np.where(~zoned & wanted[overlaps.atom], 0, weight)
    after, before = (members @ np.bincount(overlaps.atom, w, count) for w in (kept, weight))
    partly = after < (1 - SLIVER) * before
    if partly.any():
        message = (
            f"The targets cover only a part of these sources, and get all of their amounts: "
            f"{listed(ids[partly])}. For that part's share alone, give allocate_total=False."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return overlaps._replace(weight=kept)


def _intersections(
    integrator: Integrator, landscape: Landscape, atoms: Array, zones: Array
) -> Intersections:
    """Each atom cut by the zones, which stand for cells. The rest of an atom has the cell -1."""
    parts, outside = ZoneIndex(zones).filled(atoms)
    cell, atom_areas = np.where(outside, -1, parts.zone), shapely.area(atoms)[parts.owner]
    blocks = np.sqrt(np.minimum(atom_areas / 1024, shapely.area(parts.shapes) / 16))
    parcels = landscape.parcels(parts.shapes, landscape.grid)
    labels = cell, parts.owner, blocks.astype(int).clip(min=1)
    tiling = Tiling.over(parcels.shapes, _SIDE)
    cutter = _ZoneCutter(landscape.for_tiles(), parcels, *labels)
    store = integrator.kept_tiles(
        "zones", len(tiling.tiles), lambda: (landscape.checksum, tiling.key, parcels[1:], labels)
    )
    return integrator.intersections("Zones", cutter, tiling.tiles, store=store)


@dataclass(frozen=True, eq=False)
class _ZoneCutter:
    """Gives the pieces in one tile, with their zones for cells. It is sent to a cluster."""

    landscape: Landscape
    parcels: Parcels
    cell: Array  # these three are by the parcels' owners
    atom: Array
    blocks: Array

    def __call__(self, tile: tuple[Window, Array]) -> Iterator[MapTile]:
        window, near = tile
        landscape, cut = self.landscape, list[OverlayPieces]()
        runs = landscape.pieces_by_run(self.parcels.take(near), self.atom, self.blocks, window)
        for pieces in chain(runs, [None]):
            cut += [pieces] if pieces else []
            if cut and (pieces is None or sum(len(some.X) for some in cut) > _PIECES_AT_ONCE):
                whole = OverlayPieces.joined(cut)
                yield MapTile.from_pieces(
                    landscape, whole, self.cell[whole.owner], self.atom[whole.owner]
                )
                cut = []
