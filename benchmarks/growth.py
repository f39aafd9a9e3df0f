"""How time and memory grow with the dates, targets, classes, bands and regions of a job.

Each is run at a usual size and at ten times that. One runs by name, at any sizes:
`python -m benchmarks.growth dates 5 50`.
"""

import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from rasterio import features

from magg.geometry.grid import Grid
from magg.simulate import districts, field, square_grid, sums_over

from .forecast import foretold
from .measuring import command, isolated, show

USUAL = {"dates": 5, "targets": 2, "classes": 300, "bands": 10, "regions": 10_000}
_SIDE, _REGIONS, _PIXELS_IN_A_REGION = 200, 100, 16


def write_job(what: str, size: int, folder: str) -> dict[str, float]:
    """Write `job.toml` and its inputs: counts in 100 regions of 400 pixels, with two covariates.

    Where the regions are what grows, each has 16 pixels.
    """
    sizes = {"dates": 1, "targets": 1, "classes": 0, "bands": 2, "regions": _REGIONS} | {what: size}
    side = round((size * _PIXELS_IN_A_REGION) ** 0.5) if what == "regions" else _SIDE
    rng, grid = np.random.default_rng(0), square_grid(side, 100)
    bands = np.array([field(side, 10, rng) + field(side, 2, rng) for _ in range(sizes["bands"])])
    log_rate = 1 + 0.4 * bands[0] - 0.2 * bands[1] + 0.3 * field(side, 15, rng)
    covariates = '{ path = "bands.tif" }'
    _write(bands, grid, Path(folder, "bands.tif"))
    if sizes["classes"]:  # patches, as soil units or parcels are
        patches = districts(grid, 2 * size, rng).geometry
        burnt = zip(patches, np.arange(len(patches)) % size, strict=True)
        classes = features.rasterize(burnt, grid.shape, transform=grid.transform)
        log_rate += 0.3 * rng.normal(size=size)[classes]
        covariates += ', { path = "classes.tif", categorical = true }'
        _write(classes[None], grid, Path(folder, "classes.tif"))
    regions = districts(grid, sizes["regions"], rng)
    regions.to_file(Path(folder, "regions.gpkg"))
    expected, names = sums_over(regions, grid, np.exp(log_rate)), []
    table = pd.DataFrame({"district": np.tile(regions["district"], sizes["dates"])})
    table["year"] = np.repeat(1970 + np.arange(sizes["dates"]), len(regions))
    trend = np.exp(0.2 * np.sin(table["year"] / 3)) * np.tile(expected, sizes["dates"])
    for number in range(sizes["targets"]):
        names.append(f"cases_{number}")
        table[names[-1]] = rng.poisson(trend * rng.gamma(100, 0.01, len(table)) * (1 + number))
    table.to_csv(Path(folder, "counts.csv"), index=False)
    Path(folder, "job.toml").write_text(
        f'covariates = [{covariates}]\n[observations]\npath = "regions.gpkg"\n'
        f'table = "counts.csv"\nid = "district"\nkind = "count"\nresponse = {json.dumps(names)}\n'
        + 'time = "year"\n'
        * (what == "dates")
    )
    return {}


def _write(values: np.ndarray, grid: Grid, path: Path) -> None:
    options = {"crs": grid.crs, "transform": grid.transform, "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", *grid.shape[::-1], len(values), **options) as file:
        file.write(values.astype(np.float32))


def measured(what: str, size: int) -> dict[str, float]:
    """Time `magg run`, and hold `magg check`'s forecast against it."""
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_job, what, size, folder)
        config, out = Path(folder, "job.toml"), Path(folder, "out")
        told, found = isolated(foretold, str(config)), command("run", config, "--out", out)
        found |= json.loads((out / "summary.json").read_text())["seconds"]
    ratios = told["seconds"] / found["seconds"], told["memory"] / 1e9 / found["GB"]
    return found | dict(zip(("time foretold", "memory foretold"), ratios, strict=True))


def main(chosen: Sequence[str] = ()) -> None:
    for what in chosen[:1] or USUAL:
        sizes = [*map(int, chosen[1:])] or [USUAL[what], 10 * USUAL[what]]
        show({f"{size:,} {what}": measured(what, size) for size in sizes})


if __name__ == "__main__":
    main(sys.argv[1:])
