"""What people use today: tobler's area weights, and a random forest corrected to the regions."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from rasterio.features import rasterize
from rasterio.warp import Resampling, reproject
from sklearn.ensemble import RandomForestRegressor
from tobler.area_weighted import area_interpolate

from magg.app.config import Config
from magg.geometry.grid import Grid


def cell_polygons(grid: Grid, wanted: np.ndarray) -> gpd.GeoDataFrame:
    row, column = np.nonzero(wanted)
    corners = *(grid.transform @ (column, row + 1)), *(grid.transform @ (column + 1, row))
    return gpd.GeoDataFrame(geometry=shapely.box(*corners), crs=grid.crs)


def area_weights(config: Config, targets: gpd.GeoDataFrame) -> np.ndarray:
    source, name = gpd.read_file(config.observations[0].path), config.observations[0].response[0]
    role = (
        "extensive_variables" if config.observations[0].kind == ["count"] else "intensive_variables"
    )
    return area_interpolate(source, targets.to_crs(source.crs), **{role: [name]})[name].to_numpy()


def forest(config: Config, grid: Grid) -> np.ndarray:
    """Learns region means (log density, for counts) from region-mean covariates."""
    regions = gpd.read_file(config.observations[0].path).to_crs(grid.crs)
    numbered = zip(regions.geometry, range(len(regions)), strict=True)
    owner = rasterize(numbered, grid.shape, -1, transform=grid.transform, dtype="int32")
    inside, y = owner >= 0, regions[config.observations[0].response[0]].to_numpy(float)
    X, region = np.column_stack([layer[inside] for layer in _features(config, grid)]), owner[inside]
    X, size = np.where(np.isnan(X), np.nanmean(X, axis=0), X), np.bincount(region)
    means = np.column_stack([np.bincount(region, x) / size for x in X.T])
    counts = config.observations[0].kind == ["count"]
    trees = RandomForestRegressor(300, n_jobs=-1, random_state=0)
    guess = trees.fit(means, np.log(y / size) if counts else y).predict(X)
    result = np.full(grid.shape, np.nan)
    if counts:
        result[inside] = np.exp(guess) * (y / np.bincount(region, np.exp(guess)))[region]
    else:
        result[inside] = guess + (y - np.bincount(region, guess) / size)[region]
    return result


def _features(config: Config, grid: Grid) -> list[np.ndarray]:
    """Each band's mean in each cell; for a category, the share of each class."""
    layers = []
    for covariate in config.covariates:
        with rasterio.open(covariate.path) as file:
            bands = file.read(masked=True)
            if covariate.categorical:
                bands = map(bands[0].__eq__, np.unique(bands.compressed()))
            for band in bands:
                layers.append(np.full(grid.shape, np.nan, np.float32))
                reproject(
                    band.astype(np.float32).filled(np.nan),
                    layers[-1],
                    src_transform=file.transform,
                    src_crs=file.crs,
                    src_nodata=np.nan,
                    dst_transform=grid.transform,
                    dst_crs=grid.crs,
                    resampling=Resampling.average,
                )
    return layers
