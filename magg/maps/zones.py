"""Estimates for polygons that no one observed."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from ..arrays import Array, sum_matrix
from ..bags.data import BagData
from ..columns import distinct_names
from ..covariances.bases import ROWS
from ..geometry.landscape import Landscape, MapTile
from ..geometry.polygons import partition, polygons_of
from ..geometry.projection import near, reproject
from ..io.regions import repaired
from ..io.vectors import label, read_polygons
from ..kinds import KINDS
from ..kinds.base import tail_of
from ..protocols import Mappable, Model, require
from .bands import bags_by_band, band_name
from .conservation import Adjustment
from .integration import Integrator, Intersections, landscape_of, mean_of
from .samples import realised
from .signs import warn_below_zero

_REPEATS = 5  # of the scatter, for each draw of the surface


def estimate_zones(
    model: Model,
    bags: BagData,
    zones: Any,
    *,
    threshold: float | None = None,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """The zones' own columns, in their order, with the total or mean of each.

    Adds `mean`, `sd`, `lower` and `upper`, from joint draws; `coverage`, the share of the zone
    that lies in the regions, which is all that the estimate describes; and with a `threshold`,
    `exceedance`, the probability of lying above it. A column that has one of these names already
    gets `_input` added. With several targets or times they are `<target>_<time>_mean` and so on.
    The other options are those of `disaggregate`.
    """
    tail, frame, added = tail_of(level), read_polygons(zones, "the zones"), dict[str, Array]()
    for key, own in bags_by_band(bags).items():
        coverage, mean, real = _draw(model, own, zones, draws, conserve, seed, _REPEATS)
        warn_below_zero(model.aligned(own), mean)
        lower, upper = np.quantile(real, [tail, 1 - tail], axis=1)
        found = {"mean": mean, "sd": real.std(axis=1), "lower": np.minimum(lower, mean)}
        found |= {"upper": np.maximum(upper, mean), "coverage": coverage}
        if threshold is not None:
            found["exceedance"] = np.where(np.isnan(mean), np.nan, (real > threshold).mean(axis=1))
        added |= {band_name((*key, name)): values for name, values in found.items()}
    taken = {name.lower() for name in added}
    clashing = [name for name in frame.columns if str(name).lower() in taken]
    names = distinct_names(clashing, [*added, *frame.columns], str.lower)
    return frame.rename(columns=dict(zip(clashing, names, strict=True))).assign(**added)


def sample_zones(
    model: Model,
    bags: BagData,
    zones: Any,
    draws: int,
    *,
    conserve: bool | None = None,
    seed: int = 0,
) -> Array:
    """Joint draws [draws, zones] of the totals or means that `estimate_zones` sums up."""
    return _draw(model, bags, zones, draws, conserve, seed, 1).real.T


class _Draws(NamedTuple):
    coverage: Array  # [Z]
    mean: Array  # [Z]
    real: Array  # [Z, draws * repeats]


def _draw(
    model: Model,
    bags: BagData,
    zones: Any,
    draws: int,
    conserve: bool | None,
    seed: int,
    repeats: int,
) -> _Draws:
    require(model, Mappable)
    bags = model.aligned(bags)
    landscape, frame = landscape_of(bags), read_polygons(zones, "the zones")
    shapes = repaired(frame.geometry, frame.index.to_numpy(), label(zones, "the zones"))
    wanted = landscape.finest.grid.in_pixels(near(shapes, landscape.regions))
    wanted[~np.isfinite(shapely.bounds(wanted)).all(axis=1)] = shapely.Polygon()
    atoms, members = partition(landscape.finest.grid.in_pixels(landscape.regions.loc[bags.ids]))
    zone_atoms, zone_members = partition(wanted, sliver=1e-6)
    integrator = Integrator(model, bags, draws, conserve, seed, antithetic=repeats > 1)
    overlaps = _integrate(integrator, landscape, atoms, zone_atoms)

    into = zone_members @ sum_matrix(
        overlaps.cell.clip(min=0), 1.0 * (overlaps.cell >= 0), len(zone_atoms)
    )
    pixels, area = into @ overlaps.pixels, reproject(shapes, landscape.plane).area.to_numpy()
    share = np.nan_to_num(pixels * landscape.unit_area / area).clip(max=1)
    coverage = np.where((share.round(4) == 0) & (pixels >= 1), share, share.round(4))
    weight, size = overlaps.weight, np.ones(len(frame))
    if not KINDS[bags.kind].extensive:  # a zone with no weight is averaged by area
        weight = weight + 1e-12 * weight.max() * overlaps.pixels / overlaps.pixels.max()
        size = into @ weight
    empty = integrator.masked & (into @ overlaps.weight == 0)
    size = np.where((coverage > 0) & ~empty, size, np.nan)

    smooth = overlaps.value
    if integrator.conserve:
        by_atom = sum_matrix(overlaps.atom, overlaps.weight, len(atoms))
        adjustment = Adjustment.to_match(bags, members, by_atom.sum(axis=1), by_atom @ smooth)
        smooth = adjustment.of(smooth, overlaps.atom)
    many = overlaps._replace(
        value=np.hstack([overlaps.value[:, :1], *[overlaps.value[:, 1:]] * repeats])
    )
    real = into @ (weight[:, None] * realised(integrator, bags, members, many)) / size[:, None]
    mean = into @ (weight * mean_of(KINDS[bags.kind], smooth)) / size
    return _Draws(coverage, integrator.within(mean), integrator.within(real))


def _integrate(
    integrator: Integrator, landscape: Landscape, atoms: Array, zones: Array
) -> Intersections:
    """Each atom cut by the zones, which stand for cells. The rest of an atom has the cell -1."""
    tree, grid, done = shapely.STRtree(zones), landscape.finest.grid, []
    cut, cells = [], []
    for a, atom in enumerate(atoms):
        met = tree.query(atom, predicate="intersects")
        rest = shapely.difference(atom, shapely.union_all(zones[met])) if len(met) else atom
        for cell, shape in zip(
            [*met, -1], [*shapely.intersection(zones[met], atom), rest], strict=True
        ):
            if shape.area > 1e-9 * atom.area:
                block = max(1, int(np.sqrt(min(atom.area / 1024, shape.area / 16))))
                for pieces in landscape.cut(polygons_of(shape), grid, block):
                    cut.append((a, pieces))
                    cells.append(np.full(len(pieces.X), cell))
        if cut and (sum(map(len, cells)) > ROWS or a == len(atoms) - 1):
            tile = MapTile.of(landscape, cut)[0]._replace(cell=np.concatenate(cells))
            done.append(integrator.integrate(tile, a))
            cut, cells = [], []
    return Intersections.joined(done)
