"""`disaggregate`: the mean, sd and interval of every cell."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.wholes import mapped_together
from ..compute.runner import current
from ..errors import InputError
from ..geometry.grid import Grid, Window
from ..geometry.lazy import TILES_IN, lazy_dataset
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import MapCutter
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..io.writing import loaded
from ..kinds import Mean
from ..kinds.base import tail_probability
from ..protocols import Mappable, Model, require
from ..tabular.rows import Array
from .bands import stack_bands
from .cells import Cells, MapPieces, cell_statistics
from .integration import Integrator, landscape_of
from .parts.cells import part_maps


def disaggregate(
    model: Model,
    bags: BagData,
    *,
    grid: FilePath | xr.DataArray | Grid | None = None,
    resolution: float | None = None,
    conserve: bool | None = None,
    latent: bool = False,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
    lazy: bool = False,
    whole_numbers: bool = False,
) -> xr.Dataset:
    """Make the map: an estimate and an interval for every cell of the regions.

    It works a tile at a time. `magg.Compute` says where the tiles run.

    Args:
        model: a fitted model.
        bags: from `read_bags`: the fitted ones, or others with the same covariates.
        grid: a raster, as a path or an xarray, whose grid is copied. Default: the finest raster's.
        resolution: in place of `grid`, a cell's side, in the units of the regions' CRS.
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
        latent: whether to map the kernel's f: for counts the log of the rate for each unit of
            weight, for proportions the logit or the probit. It lacks the residual process, and is
            not conserved.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        lazy: whether the maps are left out of memory, and each window is made when it is read.
            The draws are still taken at once, and what they give is kept on disk: 20 bytes or so
            for each cell, in `TMPDIR` or the folder of a `magg.Compute`.
        whole_numbers: whether counts also get `whole`: estimates in whole numbers, which keep
            every whole total.

    Returns:
        Maps [y, x] with their CRS, in the response's units, and NaN outside the regions. `mean`,
        `sd`, `lower` and `upper` are of each cell's real value: for counts and totals, the amount
        in the cell. `surface_sd`, `surface_lower` and `surface_upper` leave out the scatter of real
        cells. Counts and totals with weights also have a `rate`, for each unit of weight.
        `region_value` is the map's sum or mean over each region's own share of the cells, in the
        order of the bags. With several targets or times the maps have those axes too. A
        composition has `share`, `share_sd`, `share_lower` and `share_upper` in place of the
        surface's maps and the rate; and if its whole is mapped, `total_mean` and so on.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> maps = magg.disaggregate(model, bags, draws=20)
        >>> maps["mean"].shape, np.allclose(maps["region_value"], bags.y)
        ((30, 30), True)
    """
    if latent and conserve:
        raise InputError("A latent map has nothing to add up to. Leave out conserve.")
    require(model, Mappable)
    check_options(draws, level)
    bags = model.aligned(bags)
    output = output_grid(bags.geography.landscapes, read_grid(grid), resolution, lazy=lazy)
    by_region: list[Array] = []
    kept: list[bool] = []
    sizes = Counter(map(len, bags.by_target_and_time()))  # bands of one size are much alike

    def maps_of(band: BagData) -> xr.Dataset:
        landscape, band = landscape_of(band), replace(band, kind=Mean.name) if latent else band
        atoms, members = partition(output.in_pixels(landscape.regions.loc[band.ids]))
        options: dict[str, Any] = {"latent": latent, "cells": output.whole.size}
        options["maps"] = sizes[len(band)]
        integrator = Integrator(model, band, draws, not latent and conserve, seed, **options)
        cutter = MapCutter.for_grid(landscape, atoms, output)
        tiling = cutter.tiling()

        def key() -> object:
            return landscape.checksum, output.key, tiling.key

        source = MapPieces(cutter, tiling.tiles, output.whole.size, key)
        cells, values = cell_statistics(integrator, band, members, source, level, whole_numbers)
        by_region.append(values)
        kept.append(cells.store.is_lasting)
        names = [name for name in cells.names if name != "rate" or landscape.weights is not None]
        windows = np.array([window for window, _ in tiling.tiles])
        maps = lazy_dataset(partial(_window_of, cells, windows, output.shape[1]), names, output)
        return maps if lazy else loaded(maps)

    if is_composition(bags) and not latent:
        dataset, mapped = part_maps(
            model, bags, output, level, whole_numbers, draws, conserve, seed
        )
        order = np.concatenate(mapped_together(bags)).argsort()
    else:
        dataset, mapped = stack_bands(bags, maps_of, lazy=lazy), np.concatenate(by_region)
        order = np.concatenate(bags.by_target_and_time()).argsort()
    for array in dataset.data_vars.values() if lazy and kept and all(kept) else ():
        array.encoding[TILES_IN] = current().folder
    dataset["region_value"] = xr.DataArray(mapped[order], {"region": bags.ids})
    kinds = dict.fromkeys(bags.kinds, Mean.name) if latent else bags.kinds
    if bags.targets:
        dataset.coords["kind"] = "target", [kinds[name] for name in dataset["target"].data]
    kind = Mean.name if latent else ", ".join(kinds.values())
    return dataset.assign_attrs(response=bags.response, kind=kind, level=level)


def _window_of(cells: Cells, tiles: Array, width: int, window: Window) -> dict[str, Array]:
    """Assemble a window of a map so wide, whose `tiles` [T, 4] are the fields of `Window`s."""
    maps = {name: np.full(window.size, np.nan) for name in cells.names}
    for number in window.meets(tiles):
        for cell, statistics in cells.tile_statistics(number):
            row, column = np.divmod(cell, width)
            row, column = row - window.top, column - window.left
            inside = (
                (row >= 0) & (row < window.shape[0]) & (column >= 0) & (column < window.shape[1])
            )
            some = slice(None) if inside.all() else inside
            place = (row * window.shape[1] + column)[some]
            for name, values in statistics.items():
                maps[name][place] = values[some]
    return {name: values.reshape(window.shape) for name, values in maps.items()}


def check_options(draws: int, level: float) -> None:
    tail_probability(level)
    if draws < 2:
        raise InputError(f"draws is {draws}. An sd needs 2 or more.")
