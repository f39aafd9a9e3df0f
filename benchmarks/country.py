"""A simulated country of any size, written a tile at a time: people by district, and streets."""

from pathlib import Path

import numpy as np
import rasterio
import shapely
from scipy import ndimage

from magg.geometry.coverage import covered_by_each
from magg.geometry.grid import Grid
from magg.geometry.tiles import Tiling
from magg.simulate import districts, field, square_grid

_TILE, _COARSE = 2048, 256  # pixels on a side: of a file, and of the fields that span the country
CONFIG = """
covariates = [{ path = "streets/*.tif", name = "streets" }]
[observations]
path = "districts.gpkg"
id = "district"
response = "people"
kind = "count"
"""


def write_country(side: int, regions: int, folder: str) -> dict[str, float]:
    """`country.toml` and its inputs; and in `truth`, each pixel's people."""
    rng, grid = np.random.default_rng(0), square_grid(side, 100)
    wide = field(_COARSE, _COARSE / 25, rng), field(_COARSE, _COARSE / 10, rng)
    table, totals = districts(grid, regions, rng), np.zeros(regions)
    tiling = Tiling.of(grid.in_pixels(table.geometry), _TILE)
    for number, (window, near) in enumerate(tiling.tiles):
        if not (window := window.within(grid.whole)).size:
            continue
        place = np.mgrid[window.slices] * ((_COARSE - 1) / side)
        streets, hidden = (ndimage.map_coordinates(one, place, order=1) for one in wide)
        height, width = window.shape
        streets += field(_TILE, 2, rng)[:height, :width]
        hidden = 0.3 * hidden + 0.5 * field(_TILE, 4, rng)[:height, :width]
        people = rng.poisson(np.exp(1 + 0.7 * streets + hidden))
        owner, position, share = covered_by_each(tiling.shapes[near], window)
        totals[near] += np.bincount(owner, share * people.ravel()[position], len(near))
        for name, values in {"streets": streets, "truth": people}.items():
            _write(values, grid.cut(window), Path(folder, name, f"{number}.tif"))
    table.assign(people=totals.round()).to_file(Path(folder, "districts.gpkg"))
    Path(folder, "country.toml").write_text(CONFIG)
    return {"pixels": float(shapely.area(tiling.shapes).sum())}


def _write(values: np.ndarray, grid: Grid, path: Path) -> None:
    path.parent.mkdir(exist_ok=True, parents=True)
    options = {"crs": grid.crs, "transform": grid.transform, "dtype": "float32"}
    options |= {"tiled": True, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", *grid.shape[::-1], 1, **options) as file:
        file.write(values.astype(np.float32), 1)


def scores(folder: Path, out: Path) -> dict[str, float]:
    """Of the written maps, against the truth."""
    sums = np.zeros(4)
    for path in sorted((folder / "truth").glob("*.tif")):
        with rasterio.open(path) as file:
            truth, bounds = file.read(1), file.bounds
        mean, lower, upper = (_read(out / f"{n}.tif", bounds) for n in ("mean", "lower", "upper"))
        held = (lower <= truth) & (truth <= upper)
        sums += [x.sum(dtype=float) for x in (np.abs(mean - truth) / 2, truth, held, truth >= 0)]
    return {"misplaced": sums[0] / sums[1], "coverage": sums[2] / sums[3]}


def _read(path: Path, bounds: tuple[float, ...]) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(1, window=file.window(*bounds))
