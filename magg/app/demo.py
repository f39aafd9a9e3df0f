"""The demo's simulated country: land cover at 100 m, elevation at 400 m, and people by district."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy import ndimage

from ..bags.ragged import Array
from ..io.coverage import covered
from ..io.grid import Grid, Window
from ..io.labelled import to_xarray
from ..io.writing import write_raster

_CONFIG = """\
# Everything in this folder is simulated.

[observations]
path = "districts.gpkg"
id = "district"
response = "people"
kind = "count"

[[covariates]]
path = "land_cover.tif"
categorical = true

[[covariates]]
path = "elevation.tif"
"""


def square_grid(side: int, size: float = 100.0) -> Grid:
    return Grid(Affine(size, 0, 4_000_000, 0, -size, 3_000_000), (side, side), CRS("EPSG:3035"))


def smooth_field(side: int, width: float, rng: np.random.Generator) -> Array:
    """A standardised random field whose features are about `width` pixels across."""
    size = side + int(min(4 * width, side))
    waves = np.fft.rfft2(rng.standard_normal((size, size)))
    field = np.fft.irfft2(ndimage.fourier_gaussian(waves, width, size), (size, size))[:side, :side]
    return (field - field.mean()) / field.std()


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


def sums_over(regions: gpd.GeoDataFrame, grid: Grid, values: Array) -> Array:
    sums = []
    for shape in grid.in_pixels(regions.geometry):
        window = Window.around(shape.bounds).within(grid.whole)
        position, share = covered(shape, window)
        sums.append(values[slice(*window[:2]), slice(*window[2:])].ravel()[position] @ share)
    return np.array(sums)


def write_inputs(folder: Path) -> tuple[Path, xr.DataArray]:
    """Write the rasters, districts and config. Returns the config and the true map."""
    rng, fine, coarse = np.random.default_rng(0), square_grid(200), square_grid(50, 400)
    height = smooth_field(50, 5, rng)
    under = np.kron(height, np.ones((4, 4)))
    built = smooth_field(200, 9, rng) + 0.6 * smooth_field(200, 2, rng) - 0.4 * under
    cover = np.where(smooth_field(200, 5, rng) + 0.5 * under > 0.3, 1, 2)  # forest or fields
    cover = np.select([built > 1.9, built > 1.0], [4, 3], cover)  # towns and their suburbs
    rate = np.array([0, 0.2, 1.5, 15, 60])[cover] * np.exp(
        -0.4 * under + 0.15 * smooth_field(200, 25, rng)
    )
    people = rng.poisson(rate * rng.gamma(3, 1 / 3, rate.shape)).astype(float)
    regions = districts(fine, 70, rng, np.sqrt(rate))
    regions["people"] = sums_over(regions, fine, people).round()

    folder.mkdir(parents=True, exist_ok=True)
    regions.to_file(folder / "districts.gpkg")
    rasters = (
        ("land_cover", cover, fine),
        ("elevation", 600 + 150 * height, coarse),
        ("truth", people, fine),
    )
    for name, values, grid in rasters:
        array = to_xarray({name: values}, grid)[name]
        write_raster(array, folder / f"{name}.tif", name)
    (folder / "demo.toml").write_text(_CONFIG, encoding="utf-8")
    return folder / "demo.toml", array
