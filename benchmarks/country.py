"""A simulated country of any size, from a folder of tiles to written maps."""

import json
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import distributed
import numpy as np
import rasterio
import shapely
from scipy import ndimage

import magg
from magg.compute import TileStore, each_tile
from magg.geometry.coverage import covered_by_each
from magg.geometry.grid import Grid
from magg.geometry.tiles import Tiling
from magg.simulate import districts, field, square_grid

from .measuring import command, isolated, show

SIZES = (2805, 198), (8870, 774)  # pixels on a side, and regions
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
    tiling = Tiling.over(grid.in_pixels(table.geometry), _TILE)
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
    sums = np.zeros(6)
    for path in sorted((folder / "truth").glob("*.tif")):
        with rasterio.open(path) as file:
            truth, bounds = file.read(1), file.bounds
        names = "mean", "sd", "lower", "upper"
        mean, sd, lower, upper = (_read(out / f"{name}.tif", bounds) for name in names)
        held = (lower <= truth) & (truth <= upper)
        each = np.abs(mean - truth) / 2, truth, held, truth >= 0, sd**2, (mean - truth) ** 2
        sums += [x.sum(dtype=float) for x in each]
    return {
        "misplaced": sums[0] / sums[1],
        "coverage": sums[2] / sums[3],
        "sd / error": (sums[4] / sums[5]) ** 0.5,
    }


def _read(path: Path, bounds: tuple[float, ...]) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(1, window=file.window(*bounds))


def run(folder: Path, more: str = "") -> dict[str, float]:
    """`more` follows the keys of [observations]."""
    (config := folder / "run.toml").write_text(CONFIG + more)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        found = command("run", config, "--out", out := Path(scratch))
        stages = json.loads((out / "summary.json").read_text())["seconds"]
        found["report, MB"] = (out / "report.html").stat().st_size / 1e6
        return found | stages | scores(folder, out)


def _moments(cells: int, _: int) -> dict[str, np.ndarray]:
    return {name: np.ones(cells, np.float32) for name in "abcde"}


def gathering(client: distributed.Client, folder: Path, tiles: int = 200) -> dict[str, float]:
    """How fast the command's own process can take in tiles that cost the workers nothing."""
    task, store = partial(_moments, cells := 512**2), TileStore(folder / "gathered")
    with magg.Compute(client, progress=False):
        list(each_tile("", task, range(8)))
        started = perf_counter()
        for _ in each_tile("", task, range(tiles), store):
            pass
    return {"ns a cell": 1e9 * (perf_counter() - started) / (tiles * cells)}


def variations(folder: Path) -> None:
    rows = {"another seed": run(folder, "[training]\nseed = 1")}
    rows |= {f"pixels = {n}": run(folder, f"pixels = {n}") for n in (128, '"all"')}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, set_as_default=False, **options) as client:
        rows["two workers"] = run(folder, f'[compute]\nscheduler = "{client.scheduler.address}"')
        show(rows)
        show({"gathering": gathering(client, folder)})


def main() -> None:
    for side, regions in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            pixels = isolated(write_country, side, regions, folder)["pixels"]
            show({f"{pixels:,.0f} pixels": run(Path(folder))})
            if side == SIZES[0][0]:
                variations(Path(folder))
