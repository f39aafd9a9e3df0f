"""`disaggregate`: the mean, sd and interval of every cell."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..bags.cutting import every_pixel
from ..bags.data import BagData
from ..errors import InputError
from ..geometry.grid import Grid, Window
from ..geometry.lazy import lazy_dataset
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import MapCutter, MapTile
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..io.writing import loaded
from ..kinds import Mean
from ..kinds.base import tail_probability
from ..protocols import Mappable, Model, require
from ..tabular.rows import Array
from .bands import bags_by_band, stack_bands
from .cells import Cells, MapPieces, cell_statistics
from .integration import Integrator, landscape_of, rows_as_tile

_AT_ONCE = 2**18  # pixels of bags that have no geometry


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
        order of the bags. With several targets or times the maps have those axes too.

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
    bags = model.aligned(bags)
    output = output_grid(bags.geography.landscapes, read_grid(grid), resolution, lazy=lazy)
    by_region = []

    def maps_of(band: BagData) -> xr.Dataset:
        landscape, band = landscape_of(band), replace(band, kind=Mean.name) if latent else band
        atoms, members = partition(output.in_pixels(landscape.regions.loc[band.ids]))
        options: dict[str, Any] = {"latent": latent, "cells": output.whole.size}
        integrator = _integrator(
            model, band, draws, not latent and conserve, seed, level, **options
        )
        cutter = MapCutter.for_grid(landscape, atoms, output)
        tiling = cutter.tiling()

        def key() -> object:
            return landscape.checksum, output.key, tiling.key

        source = MapPieces(cutter, tiling.tiles, output.whole.size, key)
        cells, values = cell_statistics(integrator, band, members, source, level, whole_numbers)
        by_region.append(values)
        names = [name for name in cells.names if name != "rate" or landscape.weights is not None]
        windows = np.array([window for window, _ in tiling.tiles])
        maps = lazy_dataset(partial(_window_of, cells, windows, output.shape[1]), names, output)
        return maps if lazy else loaded(maps)

    dataset = stack_bands(bags, maps_of, lazy=lazy)
    order = np.argsort(np.concatenate(bags.by_target_and_time()))
    dataset["region_value"] = xr.DataArray(np.concatenate(by_region)[order], {"region": bags.ids})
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


def predict_pixels(
    model: Model,
    bags: BagData,
    *,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
    whole_numbers: bool = False,
) -> pd.DataFrame:
    """Estimate every pixel of bags from tables or arrays, which have no grid to be mapped on.

    Args:
        model: a fitted model.
        bags: with one layer, or with layers that are matched.
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        whole_numbers: whether counts also get `whole`, as in `disaggregate`.

    Returns:
        A row for each pixel, indexed by its bag, with its covariates, `mean`, `sd`, `lower`,
        `upper` and the other results of `disaggregate`.

    Examples:
        >>> import gpflow, magg
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.Linear())  # y is twice the mean x
        >>> magg.predict_pixels(model, bags)["mean"].round(1).tolist()
        [0.0, 4.0, 2.0, 6.0, 4.0, 8.0]
    """
    bands = bags_by_band(bags)
    if len(bands) > 1:
        options: dict[str, Any] = {
            "conserve": conserve,
            "level": level,
            "draws": draws,
            "seed": seed,
            "whole_numbers": whole_numbers,
        }
        return pd.concat([predict_pixels(model, band, **options) for band in bands.values()])
    require(model, Mappable)
    bags = model.aligned(bags)
    layer = every_pixel(bags)
    weights = layer.weights * (bags.exposure > 0)[layer.bag]
    whole = rows_as_tile(layer, np.arange(len(layer.bag)), layer.bag, weights)
    starts = range(0, len(whole.X), _AT_ONCE)
    tiles = [whole.take(slice(i, i + _AT_ONCE)) for i in starts]
    integrator = _integrator(model, bags, draws, conserve, seed, level)
    maps = _statistics_of_pieces(integrator, bags, tiles, len(whole.X), level, whole_numbers)
    index = bags.index[layer.bag]
    inputs = pd.DataFrame(layer.values, index, list(layer.columns)).drop(columns=list(bags.labels))
    return pd.concat([inputs, pd.DataFrame(maps, index)], axis=1)


def predict_members(
    model: Model, wholes: BagData, members: BagData, parent: Array, seed: int
) -> pd.DataFrame:
    """Predict bags that make up larger ones, `wholes[parent]`, as the cells of a map of those."""
    layer = members.matched("Splitting regions")
    weights = layer.shares * members.exposure[layer.bag]
    whole = rows_as_tile(layer, layer.bag, parent[layer.bag], weights)
    integrator = _integrator(model, wholes, 200, None, seed, 0.95)
    maps = _statistics_of_pieces(integrator, wholes, [whole], len(members), 0.95)
    return pd.DataFrame(maps)[["mean", "sd", "lower", "upper"]]


def _statistics_of_pieces(
    integrator: Integrator,
    bags: BagData,
    tiles: list[MapTile],
    cells: int,
    level: float,
    whole_numbers: bool = False,
) -> dict[str, Array]:
    """Compute the cells' statistics from pieces that are at hand, whose atoms are the bags."""
    source = MapPieces(lambda tile: [tile], tiles, cells)
    members = sparse.eye_array(len(bags), format="csr")
    return cell_statistics(integrator, bags, members, source, level, whole_numbers)[
        0
    ].all_statistics(source)


def _integrator(
    model: Model,
    bags: BagData,
    draws: int,
    conserve: bool | None,
    seed: int,
    level: float,
    **options: Any,
) -> Integrator:
    tail_probability(level)
    if draws < 2:
        raise InputError(f"draws is {draws}. An sd needs 2 or more.")
    return Integrator(model, bags, draws, conserve, seed, **options)
