"""What people use today: tobler, a random forest, and area-to-point kriging with a drift.

Each yields its maps under several settings, so that the truth can pick the best for it.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import rasterize
from scipy import linalg, optimize, sparse
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor
from tobler.area_weighted import area_interpolate
from tobler.dasymetric import masked_area_interpolate

from .testbed.problem import Problem
from .testbed.truths import averaged

URBAN = ([1, 2], [1, 2, 3], [1, 2, 3, 10, 11])  # CORINE's urban fabric; industry; parks and sport
_PIXELS_OF_A_ZONE, _POINTS = 100, 3000  # that stand for it; that stand for all the regions


class Guess(NamedTuple):
    setting: str
    mean: np.ndarray  # [U]
    sd: np.ndarray | None = None


def area_weights(problem: Problem) -> Iterator[Guess]:
    """tobler has no place for an exposure or for trials, so with those the map is the flat one."""
    if problem.weights:
        yield Guess("by the weights", problem.flat())
    else:
        role = {"extensive_variables" if problem.kind == "count" else "intensive_variables": ["y"]}
        yield Guess(
            "", area_interpolate(problem.regions, shapes_of(problem), **role)["y"].to_numpy()
        )


def land_cover(problem: Problem) -> Iterator[Guess]:
    """Only for Bavaria: its people are kept to classes that were picked from the legend."""
    for codes in URBAN:
        given = problem.regions, shapes_of(problem), str(problem.covariates[0].source), codes, ["y"]
        yield Guess(f"classes {codes}", masked_area_interpolate(*given)["y"].fillna(0).to_numpy())


def forest(problem: Problem) -> Iterator[Guess]:
    """Learns the regions' levels from their mean covariates, and is then corrected to them."""
    pixels, unit = _pixels(problem)
    to_units, to_regions = _averaging(unit), _averaging(problem.region, problem.size)
    levels, counts = to_regions @ _levels(problem), problem.kind == "count"
    wanted = np.log(levels + 0.1 * levels[levels > 0].min()) if counts else levels
    for coordinates, share, leaf in product((True, False), (1.0, 0.33), (1, 5)):
        X = (pixels if coordinates else pixels.drop(columns="place", level=0)).to_numpy()
        trees = RandomForestRegressor(200, max_features=share, min_samples_leaf=leaf, n_jobs=-1)
        guess = trees.set_params(random_state=0).fit(to_regions @ (to_units @ X), wanted).predict(X)
        setting = f"{'with' if coordinates else 'no'} coordinates, {share} of columns, leaf {leaf}"
        yield Guess(setting, corrected(problem, to_units @ (np.exp(guess) if counts else guess)))


def kriging(problem: Problem) -> Iterator[Guess]:
    """Of levels, by restricted likelihood, with a drift on no covariate, on each, or on all."""
    pixels, unit = _pixels(problem)
    units = pd.DataFrame(_averaging(unit) @ pixels.to_numpy(), columns=pixels.columns)
    xy, to_regions = units.pop("place").to_numpy(), _averaging(problem.region, problem.size)
    some = _sample(problem.region, max(_POINTS // len(problem.regions), 8))
    W = _averaging(problem.region[some], problem.size[some])
    between, y = cdist(xy[some], xy[some]), to_regions @ _levels(problem)
    reaches = np.ptp(xy, axis=0).max() * np.geomspace(0.005, 2, 12)
    covariances = {reach: W @ (W @ np.exp(-between / reach)).T for reach in reaches}
    names = list(units.columns.unique(0))
    for drift in dict.fromkeys([(), *((name,) for name in names), tuple(names)]):
        X = _drift(units[list(drift)].to_numpy(), to_regions)
        F = to_regions @ X
        fits = {reach: _restricted(K, F, y) for reach, K in covariances.items()}
        reach = min(fits, key=lambda reach: fits[reach][0])
        _, variance, nugget = fits[reach]
        K = covariances[reach] + nugget * np.eye(len(y))
        system = linalg.lu_factor(np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]]))
        mean, left = np.empty((2, len(xy)))
        for rows in np.array_split(np.arange(len(xy)), len(xy) // 5000 + 1):
            k = np.vstack([W @ np.exp(-cdist(xy[some], xy[rows]) / reach), X[rows].T])
            weights = linalg.lu_solve(system, k)
            mean[rows], left[rows] = y @ weights[: len(y)], 1 + nugget - (weights * k).sum(axis=0)
        sd = np.sqrt(variance * left.clip(min=0)) * (problem.size if problem.kind == "count" else 1)
        yield Guess(f"drift on {', '.join(drift) or 'nothing'}", corrected(problem, mean), sd)


def _drift(X: np.ndarray, to_regions: sparse.csr_array) -> np.ndarray:
    """A constant, and the directions that vary between the regions: at most one for each five."""
    X = (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0) > 1, X.std(axis=0), 1)  # not shares
    _, sizes, directions = np.linalg.svd(to_regions @ X, full_matrices=False)
    kept = directions[sizes > 1e-6 * sizes.max(initial=0)][: to_regions.shape[0] // 5]
    return np.column_stack([np.ones(len(X)), X @ kept.T])


def _restricted(K: np.ndarray, F: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """The least loss, and at that the field's variance and the nugget as a share of it."""
    contrasts = linalg.null_space(F.T)
    sizes, vectors = np.linalg.eigh(contrasts.T @ K @ contrasts)
    squares = (vectors.T @ contrasts.T @ y) ** 2

    def loss(log_nugget: float) -> float:
        total = sizes + np.exp(log_nugget)
        return np.log(total).mean() + np.log(np.mean(squares / total))

    best = optimize.minimize_scalar(loss, bounds=(-14, 2))
    return best.fun, np.mean(squares / (sizes + np.exp(best.x))), np.exp(best.x)


def _levels(problem: Problem) -> np.ndarray:
    """Each unit with its region's mean, rate or share."""
    return problem.flat() / (problem.size if problem.kind == "count" else 1)


def corrected(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """The units' values, once their levels are scaled or shifted to their regions'."""
    to_regions = _averaging(problem.region, problem.size)
    if problem.kind != "count":
        return levels + problem.flat() - (to_regions @ levels)[problem.region]
    levels = levels.clip(min=0.01 * _levels(problem).mean())
    return problem.flat() * levels / (to_regions @ levels)[problem.region]


def _averaging(group: np.ndarray, size: np.ndarray | None = None) -> sparse.csr_array:
    size = np.ones(len(group)) if size is None else size
    shares = size / np.bincount(group, size)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group)))))


def _sample(group: np.ndarray, most: int) -> np.ndarray:
    """The positions of at most so many members of each group."""
    shuffled = pd.Series(group).sample(frac=1, random_state=0)
    return shuffled.groupby(shuffled).head(most).index.to_numpy()


def shapes_of(problem: Problem) -> gpd.GeoDataFrame:
    if problem.zones is not None:
        return problem.zones.to_crs(problem.regions.crs)
    (row, column), grid = np.nonzero(problem.inside), problem.grid
    cells = shapely.box(*grid.xy(column, row + 1), *grid.xy(column + 1, row))
    return gpd.GeoDataFrame(geometry=cells, crs=grid.crs).to_crs(problem.regions.crs)


def _pixels(problem: Problem) -> tuple[pd.DataFrame, np.ndarray]:
    """Some pixels of each unit, and which that is. The columns are grouped by their raster."""
    grid, unit = problem.grid, np.arange(len(problem.truth))
    if problem.zones is None:
        row, column = np.nonzero(problem.inside)
    else:
        shapes = problem.zones.to_crs(grid.crs).geometry
        numbered = zip(shapes, unit, strict=True)
        owner = rasterize(numbered, grid.shape, -1, transform=grid.transform, dtype="int32")
        middles = ~grid.transform @ tuple(shapely.get_coordinates(shapes.representative_point()).T)
        row, column = (
            np.append(inside, middle.astype(int).clip(0, length - 1))  # a small zone has no pixel
            for inside, middle, length in zip(
                np.nonzero(owner >= 0), middles[::-1], grid.shape, strict=True
            )
        )
        some = _sample(unit := np.append(owner[owner >= 0], unit), _PIXELS_OF_A_ZONE)
        row, column, unit = row[some], column[some], unit[some]
    places = gpd.GeoSeries.from_xy(*grid.xy(column + 0.5, row + 0.5), crs=grid.crs)
    if places.crs is not None and places.crs.is_geographic:
        places = places.to_crs(places.estimate_utm_crs())
    columns = {("place", 0): places.x, ("place", 1): places.y}
    for one in problem.covariates:
        with rasterio.open(one.source) as file:
            bands = file.read(masked=True)
            if one.categorical:
                bands = map(bands[0].__eq__, np.unique(bands.compressed()))
            for k, band in enumerate(bands):
                values = averaged(band.astype(float).filled(np.nan), file, grid)
                columns[one.name or one.source.stem, k] = values[row, column]
    return (table := pd.DataFrame(columns)).fillna(table.mean()), unit
