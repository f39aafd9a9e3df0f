"""The posterior of coefficients that vary over space and time.

A coefficient is the slope of f along a feature, from one sd below its mean to one above, with the
other features at their means. Where f is linear in the features that is the coefficient itself.
The feature's surroundings change with it.
It is in the units of f for each unit of the feature: log rates for counts, logits for proportions.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from datetime import datetime
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike
from pyproj import CRS
from rasterio.features import geometry_mask
from scipy.spatial import KDTree

from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..bags.schema import read_times
from ..bags.variation import coordinates
from ..covariances import terms_of
from ..covariances.bases import ROWS
from ..covariances.context import uniform_surroundings
from ..errors import InputError, listed
from ..geometry.grid import Grid, Window, moments_to_xarray
from ..geometry.lazy import lazy_dataset
from ..geometry.output_grid import grid_of_points, output_grid
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..io.writing import loaded
from ..protocols import Mappable, Model, Surface, require, supports
from ..protocols.abilities import is_stock_model
from ..protocols.mapping import GaussianProcess, Piecewise
from ..tabular.rows import Array
from .bands import stack_bands
from .integration import landscape_of, surface_of

INTERCEPT = "intercept"  # f with every feature at its mean
_PAIRS = 256


def coefficients(
    model: Model | gpflow.models.GPModel,
    at: BagData | ArrayLike,
    features: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Each covariate's slope at some places, with its uncertainty.

    A coefficient is the slope of f from one sd below the covariate's mean to one above, with the
    others at their means. Where f is linear in them, that is the usual coefficient.

    Args:
        model: one of magg's, or any GPflow model with a full covariance, such as GPRFITC.
        at: bags, whose centres and times are used; or inputs [N, D].
        features: the covariates' names; or with inputs, the positions of all of them. Default: all.

    Returns:
        A row for each place, with `<feature>_mean` and `<feature>_sd` in units of f for each unit
        of the covariate; and the same for the `intercept`.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.coefficients(model, bags[:2])["elevation_mean"].round(3).tolist()
        [-0.006, -0.006]
    """
    gp = _as_gaussian_process(model)
    if isinstance(at, BagData):
        at = gp.aligned(at)
        X, index, names = at.means(), at.index, _chosen(at, features)
        held, dims = at.column_dims(at.features), at.column_dims(names)
    elif features is None:
        raise InputError("With an array of inputs, give the positions of its features.")
    else:
        X, index, names = np.asarray(at, float), None, list(features)
        held = dims = list(features)
    mean, sd = _at_points(gp, X, held, dims)
    pairs = zip([INTERCEPT, *names], mean, sd, strict=True)
    columns = {f"{n}_{k}": v for n, m, s in pairs for k, v in (("mean", m), ("sd", s))}
    return pd.DataFrame(columns, index)


def coefficient_maps(
    model: Model,
    bags: BagData,
    features: Sequence[str] | None = None,
    *,
    grid: FilePath | xr.DataArray | Grid | None = None,
    resolution: float | None = None,
    time: float | str | datetime | None = None,
    draws: int = 200,
    seed: int = 0,
    lazy: bool = False,
) -> xr.Dataset:
    """Map the `coefficients` of a model that was built with `varying`.

    For points the map covers the cells near them, about 64 on a side unless a grid or a resolution
    is given. Every place of a point is then in its cell.

    Args:
        model: a fitted model.
        bags: over whose regions, or near whose points, the map lies.
        features: the covariates' names. Default: all.
        grid: a raster, as a path or an xarray, whose grid is copied. Default: the finest raster's.
        resolution: in place of `grid`, a cell's side, in the units of the regions' CRS.
        time: the one that is mapped. Default: for points the last, and for regions all.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        lazy: whether a map of regions is left out of memory, as in `disaggregate`.

    Returns:
        `mean` and `sd` [coefficient, y, x], with the `intercept` first; and axes for any targets
        and times.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> slopes = magg.coefficient_maps(model, bags, draws=20)["mean"]
        >>> round(float(slopes.sel(coefficient="elevation").mean()), 3)
        -0.006
    """
    names = _chosen(bags, features)
    held, dims = bags.column_dims(bags.features), bags.column_dims(names)
    require(model, Mappable if bags.geography.landscapes else GaussianProcess)
    bags = model.aligned(bags)
    if not bags.geography.landscapes:
        output = grid_of_points(coordinates(bags), bags.plane, read_grid(grid), resolution)
        when = _time(bags, time)
        maps = {
            name: _labelled(
                _from_points(model, bags[rows], output, when, held, dims), names, output
            )
            for name, rows in bags.by_target().items()
        }
        joined = xr.concat(list(maps.values()), xr.DataArray(list(maps), dims="target"))
        return joined if bags.targets else maps[bags.response]
    bags = bags if time is None else bags.select(time=time)
    output = output_grid(bags.geography.landscapes, read_grid(grid), resolution, lazy=lazy)
    rng = np.random.default_rng(seed)

    def maps_of(band: BagData) -> xr.Dataset:
        gp, landscape = supports(model, GaussianProcess), landscape_of(band)
        with uniform_surroundings(gp.kernel) if gp else nullcontext():
            surface = surface_of(model, band, draws, rng)
        shapes = output.in_pixels(landscape.regions.loc[band.ids])
        tree, middle = shapely.STRtree(shapes), typical(band)
        units = surface.units or Scaling.from_inputs(band)

        def read(window: Window) -> dict[str, Array]:
            moments = np.full((2, 1 + len(dims), window.size), np.nan)
            near = shapes[
                tree.query(shapely.box(window.left, window.top, window.right, window.bottom))
            ]
            if len(near):
                corner = Affine.translation(window.left, window.top)
                cells = np.flatnonzero(geometry_mask(near, window.shape, corner, True, True))
                places = np.column_stack(
                    [c.flat[cells] for c in output.centres(window, landscape.plane)]
                )
                for start in range(0, len(cells), ROWS):
                    X = np.repeat(middle, len(places[start : start + ROWS]), axis=0)
                    X[:, band.space_dims] = places[start : start + ROWS]
                    moments[..., cells[start : start + ROWS]] = _drawn(
                        surface, _contrasts(units, X, held, dims)
                    )
            return dict(zip(("mean", "sd"), moments.reshape(2, -1, *window.shape), strict=True))

        maps = lazy_dataset(read, ["mean", "sd"], output, {"coefficient": [INTERCEPT, *names]})
        return maps if lazy else loaded(maps)

    return stack_bands(bags, maps_of, lazy=lazy)


def _drawn(surface: Surface, contrasts: list[tuple[Array, Array, float]]) -> Array:
    """Return the means and sds of some contrasts of a surface's draws, [2, 1 + features, N]."""
    moments = []
    for c, (above, below, step) in enumerate(contrasts):
        slope = (surface.at(above)[0] - (surface.at(below)[0] if c else 0)) / step
        moments.append([slope[:, 0], np.sqrt(((slope[:, 1:] - slope[:, :1]) ** 2).mean(axis=1))])
    return np.swapaxes(moments, 0, 1)


class _StockModel:
    """A model of GPflow's own, with what a coefficient needs of a model and of its posterior."""

    units = Scaling()

    def __init__(self, model: gpflow.models.GPModel) -> None:
        cached = getattr(model, "posterior", lambda: model)  # GPRFITC, for one, has none
        self.kernel, self.predict_f = model.kernel, cached().predict_f
        self.standard = model

    def aligned(self, bags: BagData) -> BagData:
        return bags

    def posterior(self) -> _StockModel:
        return self


def _as_gaussian_process(model: Any) -> Any:
    return _StockModel(model) if is_stock_model(model) else require(model, GaussianProcess)


def _chosen(bags: BagData, features: Sequence[str] | None) -> list[str]:
    names = (
        [bags.columns[d] for d in bags.dims(*features)] if features is not None else bags.features
    )
    if strays := [name for name in names if name not in bags.features]:
        raise InputError(f"{listed(strays)} has no slope. Use one of: {listed(bags.features, 20)}.")
    return names


def typical(bags: BagData) -> Array:
    """Inputs [1, D] of the bags' middle, with their last time and the commonest of each class."""
    X = np.median(bags.means(), axis=0, keepdims=True)
    X[0, bags.dims(*bags.labels)] = bags.means()[:, bags.dims(*bags.labels)].max(axis=0)
    for d in bags.class_dims:
        layer = bags.marginal([d])
        X[0, d] = pd.Series(layer.shares).groupby(layer.values[:, 0]).sum().idxmax()
    return X


def _contrasts(
    units: Scaling, X: Array, held: list[int], dims: list[int]
) -> list[tuple[Array, Array, float]]:
    """Return the inputs above and below, and their step, for the intercept and each feature."""
    low, middle, high = units.original(np.outer([-1.0, 0.0, 1.0], np.ones(X.shape[1])))
    X, contrasts = X.copy(), []
    X[:, held] = middle[held]
    for d in dims:
        above, below = X.copy(), X.copy()
        above[:, d], below[:, d] = high[d], low[d]
        contrasts.append((above, below, high[d] - low[d]))
    return [(X, X, 1.0), *contrasts]


def without_nugget(model: GaussianProcess, posterior: Any, X: Array) -> tuple[Array, Array]:
    """The mean [N] and covariance [N, N] of f, less the noise that each pixel has of its own.

    Each pixel has surroundings like itself.
    """
    units = model.units
    with uniform_surroundings(model.kernel):
        (mean, covariance), scaled = posterior.predict_f(X, full_cov=True), units.inputs(X)
    nugget = sum(
        term.kernel(scaled, full_cov=False).numpy() if term.is_noise() else np.zeros(len(X))
        for term in terms_of(model.standard.kernel, X.shape[1])
    )
    scale = units.scales_at(scaled)
    return np.ravel(mean), np.reshape(covariance, (len(X), -1)) - np.diag(nugget * scale**2)


def _at_points(model: Any, X: Array, held: list[int], dims: list[int]) -> Array:
    """The means and sds, [2, 1 + features, N]."""
    units, posterior, count = model.units, model.posterior(), 1 + len(dims)
    if piecewise := supports(model, Piecewise):
        above, below, steps = zip(*_contrasts(units, X, held, dims), strict=True)
        weights = np.hstack([np.eye(count), -np.eye(count)[:, 1:]]) / np.array(steps)[:, None]
        mean, variance = piecewise.contrasts(np.array([*above, *below[1:]]), weights)
        return np.array([mean, np.sqrt(variance)])
    results = np.empty((2, count, len(X)))
    for rows in np.array_split(np.arange(len(X)), len(X) * count // _PAIRS + 1):
        above, below, steps = zip(*_contrasts(units, X[rows], held, dims), strict=True)
        inputs, half = np.vstack([*above, *below]), count * len(rows)
        mean, covariance = without_nugget(model, posterior, inputs)
        marginal = np.diag(covariance)
        less, step = np.repeat(np.arange(count) > 0, len(rows)), np.repeat(steps, len(rows))
        variance = marginal[:half] + less * (marginal[half:] - 2 * np.diag(covariance, half))
        moments = mean[:half] - less * mean[half:], np.sqrt(variance.clip(min=0))
        results[:, :, rows] = (np.array(moments) / step).reshape(2, count, -1)
    return results


def _time(bags: BagData, time: float | str | datetime | None) -> float | None:
    if bags.time is None:
        return None
    last = bags.means()[:, bags.dims(bags.time.column)].max()
    return last if time is None else read_times([time], "time")[0][0]


def _from_points(
    model: Model, bags: BagData, grid: Grid, time: float | None, held: list[int], dims: list[int]
) -> Array:
    """Map the coefficients of a model of points. A cell takes the classes of the nearest point."""
    known, plane = bags.means(), CRS(bags.plane) if bags.plane else grid.crs
    cells = np.column_stack([c.ravel() for c in grid.centres(grid.whole, plane)])
    pairs = [bags.column_dims(pair) for pair in bags.places.values()]
    tree = KDTree(np.vstack([known[:, pair] for pair in pairs]))
    away, nearest = tree.query(cells)
    reach = np.ptp(tree.data, axis=0).max() * max(0.04, 2 / len(known) ** 0.5)
    near = away <= max(reach, np.hypot(*(cells[-1] - cells[0])) / sum(grid.shape))  # or a cell
    X = known[nearest[near] % len(known)]
    for pair in pairs:
        X[:, pair] = cells[near]
    if bags.time:
        X[:, bags.dims(bags.time.column)] = time
    moments = np.full((2, 1 + len(dims), len(cells)), np.nan)
    moments[..., near] = _at_points(model, X, held, dims)
    return moments


def _labelled(moments: Array, names: list[str], grid: Grid) -> xr.Dataset:
    return moments_to_xarray(moments[0], moments[1], "coefficient", [INTERCEPT, *names], grid)
