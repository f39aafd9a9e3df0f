"""Simulated landscapes, whose truth is known: for the demo, the notebooks and trying things out."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy import ndimage

from .arrays import Array
from .geometry.coverage import covered
from .geometry.grid import Grid, Window, to_xarray

__all__ = ["Country", "country", "field", "raster", "regions"]


def square_grid(side: int, size: float = 100.0) -> Grid:
    return Grid(Affine(size, 0, 4_000_000, 0, -size, 3_000_000), (side, side), CRS("EPSG:3035"))


def field(side: int, width: float, rng: np.random.Generator) -> Array:
    """A standardised random field whose features are about `width` pixels across."""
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
    """A square array as a raster with pixels of `size` metres. All share their top left corner."""
    return to_xarray({name: values}, square_grid(len(values), size))[name]


def regions(truth: Array, count: int, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """Random districts over a square array of 100 m pixels, with its `total` and `mean` in each."""
    found = districts(grid := square_grid(len(truth)), count, rng)
    total = sums_over(found, grid, truth)
    return found.assign(total=total, mean=total / (found.area / 1e4))


class Country(NamedTuple):
    districts: gpd.GeoDataFrame  # with `people`
    land_cover: xr.DataArray  # at 100 m: forest, fields, suburbs, towns
    elevation: xr.DataArray  # at 400 m
    truth: xr.DataArray  # people at 100 m


def country(seed: int = 0) -> Country:
    """The demo's."""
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
    found = districts(fine, 70, rng, np.sqrt(rate))
    found["people"] = sums_over(found, fine, people).round()
    rasters = raster(cover, 100, "land_cover"), raster(600 + 150 * height, 400, "elevation")
    return Country(found, *rasters, raster(people, 100, "truth"))
