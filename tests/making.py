"""Small inputs that the tests write themselves."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely
import xarray as xr
from affine import Affine

CRS = "EPSG:3035"
WEST, NORTH = 4_321_000, 3_210_000


def raster(values, size=1.0, west=0.0, north=0.0, crs=CRS, name=None):
    """An xarray whose top left corner is `west` and `north` of a point in Europe."""
    import rioxarray  # noqa: F401

    values = np.asarray(values)
    x = WEST + west + size * (np.arange(values.shape[-1]) + 0.5)
    y = NORTH + north - size * (np.arange(values.shape[-2]) + 0.5)
    array = xr.DataArray(values, {"y": y, "x": x}, ("band", "y", "x")[-values.ndim :], name)
    transform = Affine(size, 0, WEST + west, 0, -size, NORTH + north)
    return array.rio.write_crs(crs).rio.write_transform(transform)


def write_tif(path, values, size=1.0, crs=CRS, scale=None, **profile):
    values = np.asarray(values)
    transform = Affine(size, 0, WEST, 0, -size, NORTH)
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, values.dtype, **profile
    ) as file:
        file.write(values, 1)
        if scale:
            file.scales = [scale]
    return path


def box(left, top, right, bottom):
    """A rectangle in metres right of and below that same point."""
    return shapely.box(WEST + left, NORTH - bottom, WEST + right, NORTH - top)


def regions(shapes, y=None, ids=None):
    ids = ids or [f"r{number}" for number in range(len(shapes))]
    y = np.ones(len(shapes)) if y is None else y
    return gpd.GeoDataFrame({"id": ids, "y": y}, geometry=list(shapes), crs=CRS)


def checkerboard(count, side):
    """count x count square regions, row by row."""
    return [
        box(c * side, r * side, (c + 1) * side, (r + 1) * side)
        for r in range(count)
        for c in range(count)
    ]


def blocks(values, side, how=np.sum):
    """Reduce the last two axes over squares, in the order of `checkerboard`."""
    values = np.asarray(values)
    *lead, height, width = values.shape
    cut = values.reshape(*lead, height // side, side, width // side, side)
    return how(cut, axis=(-3, -1)).reshape(*lead, -1)


def ragged(rng, count=8, width=2, most=6):
    """Each bag's pixels and weights, and a response."""
    X = [
        rng.normal(size=width) + 0.6 * rng.normal(size=(n, width))
        for n in rng.integers(1, most + 1, count)
    ]
    return X, [rng.uniform(0.2, 2, len(x)) for x in X], rng.normal(size=count)


def write_bands(path, bands, transform=None, crs=CRS, **profile):
    """A GeoTIFF of bands [K, H, W], by default on the grid of `raster`."""
    count, height, width = bands.shape
    transform = transform or Affine(1, 0, WEST, 0, -1, NORTH)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **profile
    ) as file:
        file.write(bands)
    return path


def in_degrees(shapes, y=None):
    return regions(shapes, y).set_crs("EPSG:4326", allow_override=True)


def lon_lat(function, lon, lat):
    """An xarray of `function(lon, lat)` that says where it lies by the CF conventions alone."""
    lon, lat = np.asarray(lon, float), np.asarray(lat, float)
    axes = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    values = function(lon[None], lat[:, None]) + np.zeros((len(lat), len(lon)))
    return xr.DataArray(values, axes, ("lat", "lon"), "v")


def bags_of(frame, covariates, **options):
    import magg

    return magg.read_bags(
        frame, covariates, **{"id": "id", "response": "y", "kind": "count"} | options
    )


def untrained(bags):
    """A model of totals or means that maps at once, for tests of where things go."""
    import gpflow

    import magg

    return magg.default_model(bags, kernel=gpflow.kernels.Linear(active_dims=[0]))


def voronoi(count, side, rng, **columns):
    """Random polygons that tile a square, with some columns."""
    frame, seeds = box(0, 0, side, side), rng.random((count, 2)) * [side, -side] + [WEST, NORTH]
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=frame, ordered=True)
    shapes = shapely.intersection(shapely.get_parts(cells), frame)
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=CRS)


def shared_areas(first, second):
    """[first, second], pair by pair."""
    return shapely.area(shapely.intersection(first.geometry.to_numpy()[:, None], second.geometry))
