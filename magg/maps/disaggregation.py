"""`disaggregate`: the mean, sd and interval of every cell."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..arrays import Array
from ..bags.data import BagData
from ..errors import InputError
from ..geometry.grid import to_xarray
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import MapTile, map_tiles
from ..io.rasters import read_grid
from ..kinds import Mean
from ..kinds.base import tail_of
from ..protocols import Mappable, Model, require
from .bands import bags_by_band, stack_bands
from .cells import cell_statistics
from .integration import Integrator, landscape_of

_AT_ONCE = 2**18  # pixels of bags that have no geometry


def disaggregate(
    model: Model,
    bags: BagData,
    *,
    grid: Any = None,
    resolution: float | None = None,
    conserve: bool | None = None,
    latent: bool = False,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """Map a fitted model over the regions of `bags`, a tile at a time.

    Args:
        grid: a raster (a path or an xarray) whose grid is copied. Default: the finest covariate's.
        resolution: or a cell size, in the units of the regions' CRS.
        conserve: whether the map adds up to the observations. Default: unless they have
            standard errors.
        latent: whether to map f itself: for counts the log of the rate for each unit of weight,
            for proportions the logit or the probit. It is not conserved.
        level: the probability that an interval holds.
        draws: of the posterior. An sd has a relative error near 1 / sqrt(2 draws).

    Returns:
        `mean`, `sd`, `lower` and `upper` of each cell's real value, NaN outside the regions: a
        count for counts and totals. `surface_sd`, `surface_lower` and `surface_upper` leave out
        the scatter of real cells. Counts and totals with weights also have a `rate`.
        `region_value` is the map's sum or mean over each region's own share of the cells, in the
        order of the bags. With several targets or times the maps have those axes too.
    """
    if latent and conserve:
        raise InputError("A latent map has nothing to add up to. Leave out conserve.")
    require(model, Mappable)
    bags = model.aligned(bags)
    output, by_region = output_grid(bags.landscapes, read_grid(grid), resolution), []

    def maps_of(own: BagData) -> xr.Dataset:
        landscape, own = landscape_of(own), replace(own, kind=Mean.name) if latent else own
        atoms, members = partition(output.in_pixels(landscape.regions.loc[own.ids]))
        options: Any = {"latent": latent, "cells": output.whole.size}
        maps, values = cell_statistics(
            _integrator(model, own, draws, False if latent else conserve, seed, level, **options),
            own,
            members,
            lambda: map_tiles(landscape, atoms, output),
            output.whole.size,
            level,
        )
        if landscape.weights is None:
            maps.pop("rate", None)
        by_region.append(values)
        return to_xarray({k: v.reshape(output.shape) for k, v in maps.items()}, output)

    dataset = stack_bands(bags, maps_of)
    order = np.argsort(np.concatenate(bags.by_target_and_time()))
    dataset["region_value"] = xr.DataArray(np.concatenate(by_region)[order], {"region": bags.ids})
    kind = Mean.name if latent else ", ".join(bags.kinds)
    return dataset.assign_attrs(response=bags.response, kind=kind, level=level)


def predict_pixels(
    model: Model,
    bags: BagData,
    *,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """`disaggregate` for bags with no geometry: a row for each of their matched pixels, by bag."""
    if len(bands := bags_by_band(bags)) > 1:
        options: Any = {"conserve": conserve, "level": level, "draws": draws, "seed": seed}
        return pd.concat([predict_pixels(model, own, **options) for own in bands.values()])
    require(model, Mappable)
    bags = model.aligned(bags)
    layer = bags.matched("A prediction of pixels")
    weights = layer.weights * (bags.exposure > 0)[layer.bag]
    whole = MapTile(np.arange(len(layer.bag)), layer.bag, layer.values, weights, layer.pixels)
    starts = range(0, len(whole.X), _AT_ONCE)
    maps, _ = cell_statistics(
        _integrator(model, bags, draws, conserve, seed, level),
        bags,
        sparse.eye_array(len(bags), format="csr"),
        lambda: (MapTile(*(x[i : i + _AT_ONCE] for x in whole)) for i in starts),
        len(whole.X),
        level,
    )
    index = bags.index[layer.bag]
    inputs = pd.DataFrame(layer.values, index, list(layer.columns)).drop(columns=list(bags.labels))
    return pd.concat([inputs, pd.DataFrame(maps, index)], axis=1)


def predict_members(
    model: Model, wholes: BagData, members: BagData, parent: Array, seed: int
) -> pd.DataFrame:
    """Bags that make up larger ones, `wholes[parent]`, as the cells of a map of those."""
    layer = members.matched("Splitting regions")
    weights = layer.shares * members.exposure[layer.bag]
    whole = MapTile(layer.bag, parent[layer.bag], layer.values, weights, layer.pixels)
    integrator = _integrator(model, wholes, 200, None, seed, 0.95)
    own = sparse.eye_array(len(wholes), format="csr")
    maps, _ = cell_statistics(integrator, wholes, own, lambda: [whole], len(members), 0.95)
    return pd.DataFrame(maps)[["mean", "sd", "lower", "upper"]]


def _integrator(
    model: Model,
    bags: BagData,
    draws: int,
    conserve: bool | None,
    seed: int,
    level: float,
    **options: Any,
) -> Integrator:
    tail_of(level)
    if draws < 2:
        raise InputError(f"draws is {draws}. An sd needs 2 or more.")
    return Integrator(model, bags, draws, conserve, seed, **options)
