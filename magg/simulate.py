"""Simulated landscapes, whose truth is known: for the demo, the notebooks and trying things out."""

from copy import deepcopy
from functools import cache
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy import ndimage

from .bags.data import BagData
from .geometry.coverage import covered
from .geometry.grid import Grid, Window, to_xarray
from .io.bags import read_bags
from .tabular.rows import Array

__all__ = ["Country", "country", "example_bags", "example_model", "field", "raster", "regions"]


def square_grid(side: int, size: float = 100.0) -> Grid:
    return Grid(Affine(size, 0, 4_000_000, 0, -size, 3_000_000), (side, side), CRS("EPSG:3035"))


def field(side: int, width: float, rng: np.random.Generator) -> Array:
    """A smooth random surface, with a mean of 0 and a standard deviation of 1.

    Args:
        side: the number of pixels along each side.
        width: the sd of the Gaussian blur that smooths it, in pixels.
        rng: the source of random numbers.

    Returns:
        An array [side, side].

    Examples:
        >>> surface = field(50, 4, np.random.default_rng(0))
        >>> surface.shape, round(surface.std(), 6)
        ((50, 50), 1.0)
    """
    size = side + int(min(4 * width, side))
    waves = np.fft.rfft2(rng.standard_normal((size, size)))
    drawn = np.fft.irfft2(ndimage.fourier_gaussian(waves, width, size), (size, size))[:side, :side]
    return (drawn - drawn.mean()) / drawn.std()


def districts(
    grid: Grid, count: int, rng: np.random.Generator, crowding: Array | None = None
) -> gpd.GeoDataFrame:
    """Voronoi regions, smaller where `crowding` [H, W] is high."""
    chance = None if crowding is None else crowding.ravel() / crowding.sum()
    row, column = np.divmod(
        rng.choice(grid.whole.size, count, replace=False, p=chance), grid.shape[1]
    )
    seeds = shapely.multipoints(
        np.column_stack(grid.transform @ (column + rng.random(count), row + 0.5))
    )
    frame = shapely.box(*grid.transform @ (0, 0), *grid.transform @ grid.shape[::-1])
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=frame))
    names = [f"D{number:03}" for number in range(1, count + 1)]
    return gpd.GeoDataFrame(
        {"district": names}, geometry=shapely.intersection(cells, frame), crs=grid.crs
    )


def sums_over(shapes: gpd.GeoDataFrame, grid: Grid, values: Array) -> Array:
    sums = []
    for shape in grid.in_pixels(shapes.geometry):
        window = Window.around(shape.bounds).within(grid.whole)
        position, share = covered(shape, window)
        sums.append(values[slice(*window[:2]), slice(*window[2:])].ravel()[position] @ share)
    return np.array(sums)


def raster(values: Array, size: float = 100.0, name: str = "values") -> xr.DataArray:
    """Place a square array on the ground, so that `magg.read_bags` takes it for a covariate.

    All such rasters share their top left corner and their CRS, EPSG:3035.

    Args:
        values: a square array, with north at the top.
        size: a pixel's side, in metres.
        name: the covariate's.

    Returns:
        An xarray with its CRS.

    Examples:
        >>> raster(np.ones((4, 4)), size=250).rio.resolution()
        (250.0, -250.0)
    """
    return to_xarray({name: values}, square_grid(len(values), size))[name]


def regions(truth: Array, count: int, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """Random districts over a true map, with what a statistics office would publish of each.

    Args:
        truth: a square array of 100 m pixels, which lies where `raster` would put it.
        count: the number of districts.
        rng: the source of random numbers.

    Returns:
        Polygons with a name in `district`, and the `total` and the `mean` of the truth in each.

    Examples:
        >>> found = regions(np.ones((10, 10)), 5, np.random.default_rng(0))
        >>> len(found), round(found["total"].sum())
        (5, 100)
    """
    grid = square_grid(len(truth))
    shapes = districts(grid, count, rng)
    total = sums_over(shapes, grid, truth)
    return shapes.assign(total=total, mean=total / (shapes.area / 1e4))


class Country(NamedTuple):
    """The simulated country that `country` returns. It is 20 km across.

    Attributes:
        districts: 70 polygons, with a name in `district` and a count in `people`.
        land_cover: at 100 m. The classes 1 to 4 are forest, fields, suburbs and towns.
        elevation: in metres, at 400 m.
        truth: the people in each 100 m cell, which a map should recover.

    Examples:
        >>> districts, land_cover, elevation, truth = country()
        >>> land_cover.shape, elevation.shape
        ((200, 200), (50, 50))
    """

    districts: gpd.GeoDataFrame
    land_cover: xr.DataArray
    elevation: xr.DataArray
    truth: xr.DataArray


def country(seed: int = 0) -> Country:
    """The landscape of `magg demo`: people who live mostly in towns, and on low ground.

    Args:
        seed: each gives another country.

    Returns:
        Its districts, its covariates and its true map.

    Examples:
        >>> country().districts[["district", "people"]].shape
        (70, 2)
    """
    rng, fine = np.random.default_rng(seed), square_grid(200)
    height = field(50, 5, rng)
    under = np.kron(height, np.ones((4, 4)))
    built = field(200, 9, rng) + 0.6 * field(200, 2, rng) - 0.4 * under
    cover = np.where(field(200, 5, rng) + 0.5 * under > 0.3, 1, 2)  # forest or fields
    cover = np.select([built > 1.9, built > 1.0], [4, 3], cover)  # towns and their suburbs
    rate = np.array([0, 0.2, 1.5, 15, 60])[cover] * np.exp(
        -0.4 * under + 0.15 * field(200, 25, rng)
    )
    people = rng.poisson(rate * rng.gamma(3, 1 / 3, rate.shape)).astype(float)
    shapes = districts(fine, 70, rng, np.sqrt(rate))
    shapes["people"] = sums_over(shapes, fine, people).round()
    rasters = raster(cover, 100, "land_cover"), raster(600 + 150 * height, 400, "elevation")
    return Country(shapes, *rasters, raster(people, 100, "truth"))


def example_bags() -> BagData:
    """A very small problem, on which most examples in the reference run.

    The mean temperature, in °C, is known for 30 districts, and the elevation, in metres, for
    30 by 30 pixels of 100 m. The true temperature falls by 0.006 °C with each metre.

    Returns:
        Bags with the response `temperature` and the covariate `elevation`.

    Examples:
        >>> example_bags()
        BagData(30 bags, mean 'temperature'; elevation: 900 pixels, space: 900 pixels)
    """
    rng = np.random.default_rng(0)
    elevation = 800 + 200 * field(30, 4, rng)
    temperature = 20 - 0.006 * elevation + 0.2 * field(30, 6, rng)
    known = regions(temperature, 30, rng).rename(columns={"mean": "temperature"})
    covariate = raster(elevation, name="elevation")
    return read_bags(known, covariate, id="district", response="temperature", kind="mean")


def example_model() -> Any:
    """The default model, fitted to `example_bags`. The first call takes a few seconds.

    Returns:
        An `AggregatedGPR`, which is yours to change.

    Examples:
        >>> type(example_model()).__name__
        'AggregatedGPR'
    """
    return deepcopy(_fitted_example())


@cache
def _fitted_example() -> Any:
    from .defaults import default_model  # these import TensorFlow
    from .training import fit

    model = default_model(example_bags())
    fit(model, progress=False)
    return model
