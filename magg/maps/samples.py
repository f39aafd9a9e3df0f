"""Joint draws of the real values of whole maps."""

from typing import Any

import numpy as np
import xarray as xr

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..geometry.grid import Grid, to_xarray
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import MapCutter
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..protocols import Mappable, Model, require
from ..residual.bands import Band
from ..tabular.rows import Array, distinct, group_shares, sum_matrix
from .bands import stack_draws
from .integration import Integrator, Intersections, landscape_of
from .parts.cells import sample_part_maps


def sample_maps(
    model: Model,
    bags: BagData,
    draws: int,
    *,
    grid: FilePath | xr.DataArray | Grid | None = None,
    resolution: float | None = None,
    conserve: bool | None = None,
    noise: bool = True,
    seed: int = 0,
) -> xr.DataArray:
    """Draw whole maps that are each consistent with the data.

    Use them for the interval of anything that you work out from a map: do the sum on each draw, and
    take quantiles. Several targets and times are drawn jointly, so ratios and changes can be taken
    draw by draw. All the draws are held in memory.

    Args:
        model: a fitted model.
        bags: from `read_bags`, over whose regions the maps lie.
        draws: their number.
        grid: a raster, as a path or an xarray, whose grid is copied. Default: the finest raster's.
        resolution: in place of `grid`, a cell's side, in the units of the regions' CRS.
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
        noise: whether they are of real cells, with their scatter, or of the smooth surface.
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        An xarray [draw, y, x] in the response's units, with any targets and times after `draw`.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> maps = magg.sample_maps(model, bags, 20)
        >>> (maps < 13).sum(["x", "y"]).shape  # the number of cold cells, in each draw
        (20,)
    """
    require(model, Mappable)
    bags = model.aligned(bags)
    output = output_grid(bags.geography.landscapes, read_grid(grid), resolution)
    frame = to_xarray({}, output)
    if is_composition(bags):
        maps = sample_part_maps(model, bags, output, noise, draws, conserve, seed)
        return maps.rename(bags.response).rio.write_crs(output.crs, inplace=True)

    def drawn(band_bags: BagData, band: Band | None) -> xr.DataArray:
        landscape = landscape_of(band_bags)
        atoms, members = partition(output.in_pixels(landscape.regions.loc[band_bags.ids]))
        options: dict[str, Any] = {"cells": output.whole.size, "for_moments": False, "band": band}
        integrator = Integrator(model, band_bags, draws, conserve, seed, **options)
        cutter, conservation = (
            MapCutter.for_grid(landscape, atoms, output),
            integrator.conservation(members),
        )
        # An inexact value is weighed against the scatter, which takes both levels to tell.
        both, wanted = conservation and not conservation.is_exact, (int(noise), slice(1, None))
        kept = ... if both else (slice(None), *wanted)
        overlaps = integrator.intersections("Drawing", cutter, cutter.tiling().tiles, kept)
        value = overlaps.value[(slice(None), *wanted) if both else ...].astype(float)
        if conservation:
            adjustment = conservation.of_draws(*overlaps.amounts(len(atoms)))
            value = (adjustment.of_draws(*wanted) if both else adjustment).apply(
                value, overlaps.atom
            )
        value = integrator.finished(members, overlaps, value, noise)
        maps = _cells(integrator, overlaps, value, output.whole.size)
        return xr.DataArray(maps.reshape(draws, *output.shape), frame.coords, ("draw", "y", "x"))

    return stack_draws(bags, drawn).rename(bags.response).rio.write_crs(output.crs, inplace=True)


def _cells(integrator: Integrator, overlaps: Intersections, value: Array, size: int) -> Array:
    """Combine the intersections' values [n, S] into maps [S, cells]."""
    group, first = distinct(overlaps.cell)
    amount, cell = integrator.kind.extensive, overlaps.cell[first].clip(min=-1)
    weights = overlaps.weight if amount else group_shares(group, overlaps.weight, overlaps.pixels)
    maps = np.full((value.shape[1], size + 1), np.nan)  # the last takes what is off the grid
    maps[:, cell] = integrator.within(sum_matrix(group, weights) @ value).T
    if integrator.masked:
        maps[:, cell[np.bincount(group, overlaps.weight) == 0]] = np.nan
    return maps[:, :-1]
