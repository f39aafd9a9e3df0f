"""`disaggregate`: the mean, sd and interval of every cell."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from ..bags.data import BagData
from ..bags.ragged import Array, distinct
from ..errors import InputError
from ..io.labelled import to_xarray
from ..io.partition import partition
from ..io.target import target_grid
from ..models.predictions import limits, tail_of
from .conservation import Adjustment
from .parts import Integrator, Parts, Patch, landscape_of, mean_of, patches, shares, summing
from .surface import ROWS, Model

_KEPT_BYTES = 2**29  # of draws kept between the two passes; any more are computed again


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
            for proportions the logit. It is not conserved.
        level: the probability that an interval holds.
        draws: of the posterior. An sd has a relative error near 1 / sqrt(2 draws).

    Returns:
        `mean`, `sd`, `lower` and `upper` of each cell's real value, NaN outside the regions: a
        count for counts and totals. `surface_sd`, `surface_lower` and `surface_upper` leave out
        the scatter of real cells. Counts and totals with weights also have a `rate`.
        `region_value` is the map's sum or mean over each region's own share of the cells.
    """
    if latent:
        if conserve:
            raise InputError("A latent map has nothing to add up to. Leave out conserve.")
        bags, conserve = replace(bags, kind="mean"), False
    landscape = landscape_of(bags)
    target = target_grid(landscape, grid, resolution)
    atoms, members = partition(target.in_pixels(landscape.regions.loc[bags.ids]))
    maps, by_region = _cells(
        _integrator(model, bags, draws, conserve, seed, level),
        bags,
        members,
        lambda: patches(landscape, atoms, target),
        target.whole.size,
        level,
    )
    if landscape.weights is None:
        maps.pop("rate", None)
    dataset = to_xarray({k: v.reshape(target.shape) for k, v in maps.items()}, target)
    dataset["region_value"] = xr.DataArray(by_region, coords={"region": bags.ids})
    return dataset.assign_attrs(response=bags.response, kind=bags.kind, level=level)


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
    layer = bags.matched("A prediction of pixels")
    whole = Patch(np.arange(len(layer.bag)), layer.bag, layer.values, layer.weights, layer.pixels)
    maps, _ = _cells(
        _integrator(model, bags, draws, conserve, seed, level),
        bags,
        sparse.eye_array(len(bags), format="csr"),
        lambda: (Patch(*(x[i : i + ROWS] for x in whole)) for i in range(0, len(whole.X), ROWS)),
        len(whole.X),
        level,
    )
    index = pd.Index(bags.ids[layer.bag], name="id")
    inputs = pd.DataFrame(layer.values, index, list(layer.columns))
    return pd.concat([inputs, pd.DataFrame(maps, index)], axis=1)


def _integrator(
    model: Model, bags: BagData, draws: int, conserve: bool | None, seed: int, level: float
) -> Integrator:
    tail_of(level)
    if draws < 2:
        raise InputError(f"draws is {draws}. An sd needs 2 or more.")
    return Integrator(model, bags, draws, conserve, seed)


def _cells(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: Callable[[], Iterable[Patch]],
    size: int,
    level: float,
) -> tuple[dict[str, Array], Array]:
    """Every cell's statistics, and each region's mapped value."""
    count, room = members.shape[1], _KEPT_BYTES
    kept: dict[int, Parts] = {}

    def tiles() -> Iterator[Parts]:
        if kept and room > 0:
            return iter(kept.values())
        return (kept.get(i) or integrator.parts(patch, i) for i, patch in enumerate(source()))

    adjustment, totals = None, np.zeros((count, 4))  # weight, amount, scatter, and if it is fixed
    if integrator.conserve:
        sums = np.zeros((count, 1 + integrator.surface.draws))
        for i, parts in enumerate(tiles()):
            sums += summing(parts.atom, parts.weight, count) @ parts.value
            totals[:, 0] += np.bincount(parts.atom, parts.weight, count)
            totals[:, 2] += np.bincount(parts.atom, parts.weight**2 * parts.scatter, count)
            if (room := room - parts.value.nbytes) > 0:
                kept[i] = parts
        adjustment = Adjustment.to_match(bags, members, totals[:, 0], sums)
        totals[:, 1] = (adjustment.gain * sums + adjustment.shift * totals[:, :1])[:, 1:].mean(
            axis=1
        )
        totals[:, 3] = members[~np.isnan(bags.y)].sum(axis=0) > 0

    maps: dict[str, Array] = {}
    mapped = np.zeros((count, 2))
    for parts in tiles():
        value = parts.value if adjustment is None else adjustment.of(parts.value, parts.atom)
        scatter = _scatter(bags.kind, parts, value, totals[parts.atom], adjustment)
        parts = parts._replace(value=value, scatter=scatter)
        by_atom = summing(parts.atom, parts.weight, count)
        mapped += by_atom @ np.column_stack([mean_of(bags.kind, value), np.ones(len(value))])
        cell, found = _statistics(bags.kind, parts, level)
        for name, values in found.items():
            if name not in maps:
                maps[name] = np.full(size, np.nan)
            maps[name][cell[cell >= 0]] = values[cell >= 0]
    amount, weight = (members @ mapped).T
    return maps, amount if bags.kind in ("count", "total") else amount / weight


def _scatter(
    kind: str, parts: Parts, value: Array, totals: Array, adjustment: Adjustment | None
) -> Array:
    """The variance of each part's real mean, less what a known regional value takes away."""
    weight, mean = np.where(parts.weight > 0, parts.weight, np.inf), mean_of(kind, value)
    poisson = mean / weight if kind == "count" else 0
    if adjustment is None:
        return parts.scatter + poisson
    whole_weight, whole_amount, whole_scatter, fixed = totals.T
    gain = (adjustment.gain[:, 1:].mean(axis=1) ** 2)[parts.atom] if kind == "count" else 1
    own, whole = gain * parts.scatter + poisson, gain * whole_scatter
    pull = 1 / whole_weight.clip(min=1e-300)  # the part's move for each unit of the region's excess
    if kind == "count":
        whole, pull = whole + whole_amount, mean / whole_amount.clip(min=1e-300)
    conserved = own * (1 - 2 * pull * parts.weight) + pull**2 * whole
    return np.where(fixed, conserved.clip(min=0), own)


def _statistics(kind: str, parts: Parts, level: float) -> tuple[Array, dict[str, Array]]:
    group, first = distinct(parts.cell)
    average = summing(group, shares(group, parts.weight, parts.pixels))
    value, scatter = average @ parts.value, average.power(2) @ parts.scatter
    rate = mean_of(kind, value).copy()
    value -= rate[:, None]
    smooth = np.einsum("ns,ns->n", value[:, 1:], value[:, 1:]) / (value.shape[1] - 1)
    if kind == "proportion":  # the beta draws of `scattered`, which cannot pass 0 or 1
        most = (rate * (1 - rate) - smooth).clip(min=1e-300)
        scatter = most * scatter / (most + scatter)
    amount = kind in ("count", "total")
    size = np.bincount(group, parts.weight) if amount else 1.0
    found = {"mean": size * rate, "sd": size * np.sqrt(smooth + scatter)}
    found["lower"], found["upper"] = limits(kind, found["mean"], found["sd"], level, whole=True)
    found["surface_sd"] = size * np.sqrt(smooth)
    if kind == "count":  # log-normal
        spread = np.sqrt(np.log1p(smooth / (rate**2).clip(min=1e-300)))
        z = special.ndtri([[tail_of(level)], [1 - tail_of(level)]])
        pair = tuple(found["mean"] * np.exp(z * spread - spread**2 / 2))
    else:
        pair = limits(kind, found["mean"], found["surface_sd"], level, whole=False)
    found["surface_lower"], found["surface_upper"] = pair
    return parts.cell[first], found | ({"rate": rate} if amount else {})
