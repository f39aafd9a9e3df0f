"""magg's defaults beside tobler and a random forest, on true cells, blocks and tracts."""

import geopandas as gpd
import numpy as np
from exactextract import exact_extract

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.io.labelled import to_xarray

from .baselines import area_weights, cell_polygons, forest
from .measuring import ROOT, show
from .scoring import crps, data, score, true_cells


def main() -> None:
    rows = {}
    for case in ("bavaria", "dew_point", "olinda"):
        config = read_config(ROOT / "configs" / f"{case}.toml")
        bags, _, grid, *_ = read_inputs(config)
        model = magg.default_model(bags)
        magg.fit(model, bags, progress=False)
        trees = forest(config, grid)
        if case == "olinda":
            tracts = gpd.read_file(data(case, "truth_tracts.gpkg"))
            truth, shapes = tracts["population"].to_numpy(float), tracts[["geometry"]]
            found, draws = (
                magg.estimate_zones(model, bags, shapes),
                magg.sample_zones(model, bags, shapes, 200),
            )
            raster = to_xarray({"trees": trees}, grid)["trees"]
            trees = exact_extract(raster, shapes.to_crs(grid.crs), "sum", output="pandas")[
                "sum"
            ].to_numpy()
            even = area_weights(config, shapes)
        else:
            truth, found = true_cells(case), magg.disaggregate(model, bags, grid=grid)
            draws, even = magg.sample_maps(model, bags, 200, grid=grid).to_numpy(), truth.copy()
            even[np.isfinite(truth)] = area_weights(config, cell_polygons(grid, np.isfinite(truth)))
        rows[case, "magg"] = score(truth, found["mean"], found["lower"], found["upper"])
        rows[case, "magg"]["crps"] = crps(truth, draws)
        for name, guess in (("tobler", even), ("forest", trees)):
            rows[case, name] = score(truth, guess) | {"crps": crps(truth, guess[None])}
        if case == "bavaria":
            blocks, sums = _blocks(truth, truth), _blocks(draws, truth)
            limits = np.quantile(sums, [0.025, 0.975], axis=0)
            rows["bavaria, 10 km", "magg"] = score(blocks, sums.mean(axis=0), *limits) | {
                "crps": crps(blocks, sums)
            }
            for name, guess in (
                ("tobler", _blocks(even, truth)),
                ("forest", _blocks(trees, truth)),
            ):
                rows["bavaria, 10 km", name] = score(blocks, guess) | {
                    "crps": crps(blocks, guess[None])
                }
    show(rows)


def _blocks(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Sums of the scored cells in each block of 10 x 10 that has any, [..., blocks]."""
    row, column = np.nonzero(np.isfinite(truth))
    _, block = np.unique(row // 10 * 1000 + column // 10, return_inverse=True)
    return np.apply_along_axis(
        lambda cells: np.bincount(block, cells), -1, values[..., row, column]
    )
