"""Estimates for polygons that no one observed."""

import geopandas as gpd
import numpy as np
import xarray as xr
from scipy import sparse

from ..bags.data import BagData
from ..bags.knowledge import Limit
from ..bags.parts import is_composition
from ..bags.rates import has_rates, thresholds_by_target
from ..geometry.landscape import Landscape
from ..geometry.repairs import repaired
from ..io.paths import FilePath, label
from ..io.vectors import read_polygons
from ..kinds.base import tail_probability
from ..protocols import Mappable, Model, require
from ..residual.bands import Band
from ..tabular.columns import beside
from ..tabular.rows import Array, sum_matrix
from .bands import band_name, each_band, stack_draws
from .conservation import Conservation
from .integration import Integrator, Intersections
from .parts.zones import part_columns, sample_part_zones
from .rounding import controlled_rounding
from .signs import warn_below_zero
from .subgroups import whole_room, within_weights
from .zone_cutting import ZoneCutter, ZoneOverlay
from .zone_draws import ZoneDraws

_AT_ONCE = 2**23  # values of draws


def estimate_zones(
    model: Model,
    bags: BagData,
    zones: FilePath | gpd.GeoDataFrame,
    *,
    threshold: Limit = None,
    rate_threshold: Limit = None,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
    whole_numbers: bool = False,
) -> gpd.GeoDataFrame:
    """Estimate the total or the mean in polygons of your own, which no one observed.

    Do not add up the limits of a map's cells: their errors partly cancel. This takes joint draws.

    Args:
        model: a fitted model.
        bags: from `read_bags`, whose regions the zones overlap.
        zones: polygons, as a path or a GeoDataFrame, in any CRS. They may overlap.
        threshold: a value, in the response's units, whose exceedance is wanted; or a dict of them
            by target. Default: none.
        rate_threshold: likewise, for the rate of a count or a total with weights. Default: none.
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        whole_numbers: whether counts also get `whole`: estimates in whole numbers, which keep
            every whole total.

    Returns:
        The zones, in their order, with `mean`, `sd`, `lower` and `upper`; `coverage`, the share of
        the zone that lies in the regions, which is all that the estimate describes; and with a
        threshold `exceedance`, the probability of lying above it. Limits of counts are whole.
        Counts and totals with weights also have `rate`, for each unit of the zone's weight, with
        `rate_sd`, `rate_lower`, `rate_upper` and any `rate_exceedance`. A column that has one of
        these names already gets `_input` added. With several targets or times they are
        `<target>_<time>_mean` and so on. A composition's parts have `share`, `share_sd`,
        `share_lower` and `share_upper`, and a whole that is mapped has `total_mean` and so on.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> zones = magg.simulate.regions(np.ones((30, 30)), 3, np.random.default_rng(1))
        >>> found = magg.estimate_zones(model, bags, zones[["geometry"]], threshold=10, draws=20)
        >>> found["exceedance"].tolist()
        [1.0, 1.0, 1.0]
    """
    tail_probability(level)
    thresholds = thresholds_by_target(bags, threshold, rate_threshold)
    frame, added = read_polygons(zones, "the zones"), dict[str, Array]()
    if is_composition(bags):
        wanted = level, thresholds[0], whole_numbers
        columns = part_columns(model, bags, zone_shapes(frame), *wanted, draws, conserve, seed)
        return beside(frame, {band_name(key): values for key, values in columns.items()})
    for key, band in each_band(bags):
        drawn = draw_zones(model, band, frame, draws, conserve, seed)
        summary = drawn.summary(level, *(each.get(band.response) for each in thresholds))
        if whole_numbers and drawn.in_whole_numbers:
            summary["whole"] = drawn.in_whole_numbers(1.0)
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
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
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
    if is_composition(bags):
        return sample_part_zones(model, bags, zone_shapes(frame), draws, conserve, seed)

    def drawn(band_bags: BagData, band: Band | None) -> xr.DataArray:
        sample = draw_zones(
            model, band_bags, frame, draws, conserve, seed, for_moments=False, band=band
        )
        return xr.DataArray(sample.real.T, dims=("draw", "zone"))

    sample = stack_draws(bags, drawn)
    return sample if sample.ndim > 2 else sample.to_numpy()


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
    overlay = ZoneOverlay.from_zones(frame := zone_shapes(zones), bags)
    atoms, members = overlay.atoms, overlay.members
    integrator = Integrator(model, bags, draws, conserve, seed, for_moments=for_moments, band=band)
    overlaps = _intersections(integrator, overlay.cutter(), overlay.landscape)
    if allocate and integrator.kind.extensive:
        overlaps = overlay.allocated(overlaps, bags.ids)

    into, coverage = overlay.sums(overlaps.cell, overlaps.pixels)
    weight, size = overlaps.weight, np.ones(len(frame))
    if not integrator.kind.extensive:  # a zone with no weight is averaged by area
        weight = weight + 1e-12 * weight.max() * overlaps.pixels / overlaps.pixels.max()
        size = into @ weight
    empty = integrator.masked & (into @ overlaps.weight == 0)
    size = np.where((coverage > 0) & ~empty, size, np.nan)

    conservation = integrator.conservation(members)
    adjustment = conservation.of_draws(*overlaps.amounts(len(atoms))) if conservation else None
    smooth, real = both = np.empty((2, len(frame), 1 + draws))
    levels = np.zeros(len(weight))  # the mean of each intersection
    for some in np.array_split(np.arange(1 + draws), len(weight) * draws // _AT_ONCE + 1):
        for k in range(2 * bool(len(some))):
            value = overlaps.value[:, k, some].astype(float)
            if adjustment:
                value = adjustment.of_draws(k, some).apply(value, overlaps.atom)
            value = integrator.finished(members, overlaps, value, noise=bool(k))
            levels += 0 if k else value[:, some > 0].sum(axis=1) / draws
            both[k][:, some] = integrator.within(into @ (weight[:, None] * value) / size[:, None])
    mean = smooth[:, 1:].mean(axis=1) if integrator.averager.link.curved else smooth[:, 0]
    variance = np.mean(((smooth - mean[:, None]) ** 2 + (real - smooth) ** 2)[:, 1:], axis=1)
    reaches = into @ sum_matrix(overlaps.atom, overlaps.weight, len(atoms)).T  # [Z, A]
    ends = _possible_counts(conservation, reaches, real[:, 1:])
    exposure = reaches.sum(axis=1) if has_rates(bags) else None
    moments = integrator.within(mean), variance**0.5
    most = reaches.sum(axis=1) if integrator.is_subgroup else None

    def in_whole_numbers(unit: float) -> Array:
        counts, atom = unit * weight * levels, overlaps.atom
        if integrator.is_subgroup:
            room, is_enough = whole_room(weight, atom, np.ceil(np.bincount(atom, counts) - 1e-3))
            room = np.where(is_enough, room, np.inf).clip(max=np.ceil(weight))
            counts = within_weights(counts[:, None], room, atom, counts[:, None])[:, 0]
        blocks = conservation.blocks() if conservation else None
        return into @ controlled_rounding(counts, overlaps.cell + 1, atom, blocks) / size

    kind, rounding = integrator.kind, in_whole_numbers if integrator.kind.discrete else None
    return ZoneDraws(kind, coverage, *moments, real[:, 1:], exposure, ends, most, rounding)


def _possible_counts(
    conservation: Conservation | None, reaches: sparse.csr_array, real: Array
) -> Array | None:
    """Return the least and the most [2, Z] that the observations leave to each zone's count.

    Ranges are narrow, so where a zone reaches one its draws show both.
    """
    if conservation is None or not conservation.kind.discrete:
        return None
    ranged = conservation.members[conservation.bags.is_suppressed].sum(axis=0)
    most = (reaches > 0) @ conservation.atom_limits()[1]
    return np.where(
        reaches @ ranged > 0, [real.min(axis=1), real.max(axis=1)], [0 * real[:, 0], most]
    )


def zone_shapes(zones: FilePath | gpd.GeoDataFrame) -> gpd.GeoSeries:
    """Read some zones, and repair their shapes."""
    frame = read_polygons(zones, "the zones")
    return repaired(frame.geometry, frame.index.to_numpy(), label(zones, "the zones"))


def _intersections(
    integrator: Integrator, cutter: ZoneCutter, landscape: Landscape
) -> Intersections:
    """Average the draws over each atom's part in each zone, and over the rest of it."""
    tiling, labels = cutter.tiling(), (cutter.parcels[1:], cutter.cell, cutter.atom, cutter.blocks)
    store = integrator.kept_tiles(
        "zones", len(tiling.tiles), lambda: (landscape.checksum, tiling.key, labels)
    )
    return integrator.intersections("Zones", cutter, tiling.tiles, store=store)
