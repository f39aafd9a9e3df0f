"""A composition in polygons that no one observed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr
from scipy import sparse

from ...bags.data import BagData
from ...protocols import Model
from ...tabular.rows import Array
from ..bands import BandKey, band_dims, stacked_bands
from ..cells import MapPieces
from ..zone_cutting import ZoneOverlay
from .cells import all_draws
from .draws import PartDraws, PartsIntegrator, each_time
from .statistics import PartMoments


class _Zoned(NamedTuple):
    """One time's draws where the zones meet the regions."""

    keys: list[BandKey]
    integrator: PartsIntegrator
    drawn: PartDraws
    into: sparse.csr_array  # [Z, n]
    coverage: Array  # [Z]

    def summed(self, counts: Array) -> Array:
        """Add up counts [n, ...] by zone. A zone outside the regions has NaN."""
        sums = (self.into @ counts.reshape(len(counts), -1)).astype(float)
        sums[self.coverage == 0] = np.nan
        return sums.reshape(-1, *counts.shape[1:])


def _each(
    model: Model,
    bags: BagData,
    zones: gpd.GeoSeries,
    *drawing: Any,
    allocate: bool = False,
    **options: Any,
) -> Iterator[_Zoned]:
    for keys, integrator in each_time(model, bags, *drawing, **options):
        overlay = ZoneOverlay.from_zones(zones, integrator.first)
        integrator.divide(overlay.members)
        cutter = overlay.cutter()
        drawn = all_draws(integrator, MapPieces(cutter, cutter.tiling().tiles, 0), "Zones")
        if allocate:
            drawn = drawn._replace(overlaps=overlay.allocated(drawn.overlaps, integrator.first.ids))
        yield _Zoned(
            keys, integrator, drawn, *overlay.sums(drawn.overlaps.cell, drawn.overlaps.pixels)
        )


def part_columns(
    model: Model,
    bags: BagData,
    zones: gpd.GeoSeries,
    level: float,
    thresholds: Mapping[str, float],
    whole_numbers: bool,
    *drawing: Any,
    allocate: bool = False,
) -> dict[BandKey, Array]:
    """Return the zones' columns, each under the parts of its name.

    With `allocate`, all of a region's parts go to the zones, unless they only graze it.
    """
    columns: dict[BandKey, Array] = {}
    for zoned in _each(model, bags, zones, *drawing, allocate=allocate):
        keys, integrator, drawn, _, coverage = zoned
        cell, atom, weight, *_ = drawn.overlaps
        smooth = integrator.counts(drawn, noise=False, exact=False).mean(axis=-1)
        counts = integrator.expected(weight, atom, smooth.sum(axis=1), smooth)
        real, mean = (
            zoned.summed(integrator.counts(drawn, noise=True, exact=False)),
            zoned.summed(counts),
        )
        whole, people = real.sum(axis=1, keepdims=True), mean.sum(axis=1, keepdims=True)
        errors = (real - whole * (mean / people.clip(min=1e-300))[..., None]) / whole.clip(min=1e-9)
        reaches = zoned.into @ integrator.by_region(atom, 1.0 * (weight > 0)).T > 0
        moments = PartMoments(
            mean,
            np.mean((real - mean[..., None]) ** 2, axis=-1),
            np.sum(errors**2, axis=-1) / (whole > 0).sum(axis=-1).clip(min=1),
            np.mean((whole[:, 0] - people) ** 2, axis=-1) if integrator.whole else None,
            zoned.into @ weight if integrator.is_within_weights else None,
            reaches @ integrator.most,
        )
        of_parts = moments.of_parts(level)
        of_parts = {k: np.where(coverage[:, None] > 0, v, np.nan) for k, v in of_parts.items()}
        if whole_numbers:
            of_parts["whole"] = zoned.summed(integrator.rounded(counts, cell, atom))
        for k, key in enumerate(keys):
            columns |= {(*key, name): values[:, k] for name, values in of_parts.items()}
            columns[(*key, "coverage")] = coverage
            if (threshold := thresholds.get(integrator.names[k])) is not None:
                above = np.mean(real[:, k].round() > threshold, axis=-1)
                columns[(*key, "exceedance")] = np.where(coverage > 0, above, np.nan)
        for name, values in moments.of_whole(level).items():
            first, last = name.split("_")
            columns[(first, *keys[0][1:], last)] = np.where(coverage > 0, values, np.nan)
    return columns


def sample_part_zones(
    model: Model, bags: BagData, zones: gpd.GeoSeries, *drawing: Any
) -> xr.DataArray:
    """Draw every part in the zones, [draw, target, (time,) zone]."""
    parts = {}
    for zoned in _each(model, bags, zones, *drawing, for_moments=False):
        counts = zoned.summed(zoned.integrator.counts(zoned.drawn, noise=True, exact=True))
        for k, key in enumerate(zoned.keys):
            parts[key] = xr.Dataset({"draws": (("draw", "zone"), counts[:, k].T)})
    return stacked_bands(parts, band_dims(bags))["draws"].transpose("draw", ...)
