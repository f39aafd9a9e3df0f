"""`rank_samples`: where one more observation would narrow the map most."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..errors import InputError
from ..geometry.output_grid import output_grid
from ..geometry.projection import reproject
from ..io.paths import FilePath
from ..io.rasters import read_grid
from ..io.vectors import read_polygons
from ..maps import sample_maps, sample_zones
from ..maps.integration import landscape_of
from ..protocols import Model
from ..tabular.columns import beside
from ..tabular.rows import Array, compact_parts

_MOST_VALUES = 2**26  # of the draws of all the cells
_TOGETHER = 600  # zones or cells whose errors are taken to be correlated


def rank_samples(
    model: Model,
    bags: BagData,
    zones: FilePath | gpd.GeoDataFrame | None = None,
    *,
    count: int = 100,
    standard_error: float = 0.0,
    grid: Any = None,
    resolution: float | None = None,
    draws: int = 500,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Rank zones or cells by how much observing them would narrow the map.

    The map's width is the sum of all their sds. Observing one takes away its own, and some of
    those whose errors go with it. They are chosen in turn, each given those before it, so the first
    few of any number make a sample that does not repeat itself.

    Args:
        model: a fitted model.
        bags: from `read_bags`, of one target and time.
        zones: those that could be observed, as a path or a GeoDataFrame. Default: the map's cells.
        count: how many are chosen in turn. The others follow, by what each would add to those.
        standard_error: that a new observation would have, in the response's units.
        grid: of the cells, as in `disaggregate`. Default: the finest raster's.
        resolution: in place of `grid`, a cell's side, in the units of the regions' CRS.
        draws: how many joint draws show the errors.
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        The zones, or the cells as squares, with the best first: their `rank` from 1, their present
        `sd`, and their `gain`, the share of the map's width that each would take away. Any outside
        the regions are left out.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.rank_samples(model, bags, count=3, draws=50)["rank"].head(3).tolist()
        [1, 2, 3]
    """
    if is_composition(bags):
        raise InputError('Samples are ranked for one quantity. Fit a part with kind="count".')
    if count < 1 or not standard_error >= 0 or draws < 20:
        raise InputError("Give a count of 1 or more, an error of 0 or more, and 20 draws or more.")
    if zones is not None and (grid is not None or resolution):
        raise InputError("Both zones and cells are given. Keep zones, or a grid or a resolution.")
    landscape = landscape_of(bags)
    if zones is None:
        cells = output_grid([landscape], read_grid(grid), resolution)
        if cells.whole.size * draws > _MOST_VALUES:
            raise InputError(
                f"There are {cells.whole.size:,} cells, and the limit with {draws} draws is "
                f"{_MOST_VALUES // draws:,}. Give a coarser resolution, or zones."
            )
        sample = sample_maps(model, bags, draws, grid=cells, seed=seed).to_numpy()
        row, column = np.indices(cells.shape).reshape(2, -1)
        frame = gpd.GeoDataFrame({"row": row, "column": column}, geometry=cells.boxes(row, column))
    else:
        frame = read_polygons(zones, "the zones")
        sample = np.asarray(sample_zones(model, bags, frame, draws, seed=seed))
    sample = sample.reshape(draws, -1).T
    inside = np.isfinite(sample).all(axis=1)
    if not inside.any():
        raise InputError("None of the zones lies in the regions. Check the CRS of both.")
    frame, sample = frame[inside], sample[inside]
    bounds = shapely.bounds(reproject(frame.geometry, landscape.plane).to_numpy())
    order, gains = greedy_design(sample, (bounds[:, :2] + bounds[:, 2:]) / 2, count, standard_error)
    columns = {"rank": np.arange(len(order)) + 1, "gain": gains, "sd": sample.std(axis=1)[order]}
    return beside(frame.iloc[order], columns)


def greedy_design(sample: Array, places: Array, count: int, error: float) -> tuple[Array, Array]:
    """Order units by their joint draws [N, S], with the share of the summed sds that each takes.

    A pick conditions those near it as if they were normal. Far correlations would be mostly noise.
    """
    errors = (sample - sample.mean(axis=1, keepdims=True)) / (sample.shape[1] - 1) ** 0.5
    groups, gains = compact_parts(places, np.arange(len(places)), _TOGETHER), np.zeros(len(places))
    width, group_of = np.linalg.norm(errors, axis=1).sum() or 1.0, np.zeros(len(places), int)
    for number, rows in enumerate(groups):
        group_of[rows], gains[rows] = number, _gains(errors[rows], error)
    chosen, taken = list[int](), list[float]()
    for _ in range(min(count, len(places))):
        chosen.append(best := int(gains.argmax()))
        taken.append(gains[best])
        rows, own = groups[group_of[best]], errors[best].copy()
        # A square-root filter's update, which leaves the posterior covariance with no new noise.
        variance = max(own @ own + error**2, 1e-300)
        errors[rows] -= np.outer(errors[rows] @ own, own) / (variance + error * variance**0.5)
        gains[rows] = _gains(errors[rows], error)
        gains[chosen] = -np.inf
    rest = np.argsort(-gains, kind="stable")[: len(places) - len(chosen)]
    return np.append(chosen, rest).astype(int), np.append(taken, gains[rest]) / width


def _gains(errors: Array, error: float) -> Array:
    """Return what observing each unit would take from the sum of all their sds."""
    sd = np.linalg.norm(errors, axis=1)
    unit = errors / sd.clip(min=1e-9 * sd.max() + 1e-300)[:, None]
    chance = 1 / (errors.shape[1] - 1)  # the squared correlation of independent draws
    explained = ((unit @ unit.T) ** 2 - chance) / (1 - chance)
    explained *= (sd**2 / (sd**2 + error**2).clip(min=1e-300))[:, None]
    return ((1 - np.sqrt((1 - explained).clip(min=0))) @ sd).clip(min=0)
