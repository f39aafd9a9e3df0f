"""magg's defaults beside tobler and a random forest, on true cells, blocks and tracts."""

import geopandas as gpd
import numpy as np
import xarray as xr
from exactextract import exact_extract
from matplotlib.figure import Figure

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.geometry.grid import to_xarray

from .baselines import area_weights, cell_polygons, forest
from .measuring import ROOT, show
from .scoring import crps, data, score, true_cells


def main() -> None:
    rows, foretold = {}, {}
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
        if case != "olinda":
            split = magg.validate_split(bags).scores.loc[bags.response, "magg"]
            errors = [
                np.nanmean(np.abs(guess - truth)) for guess in (found["mean"].to_numpy(), even)
            ]
            foretold[case, "merged regions"] = split[["error_ratio", "coverage"]].to_dict()
            foretold[case, "true cells"] = {
                "error_ratio": errors[0] / errors[1],
                "coverage": rows[case, "magg"]["coverage"],
            }
        if case == "bavaria":
            _picture(bags, found["mean"], truth)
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
    show(foretold)


def _picture(bags: magg.BagData, mean: xr.DataArray, truth: np.ndarray) -> None:
    """The README's."""
    figure = Figure(figsize=(12, 4.2), layout="compressed")
    axes, options = (
        figure.subplots(1, 3),
        {"scale": magg.plots.colour_scale(mean), "label": "people per km²"},
    )
    magg.plots.regions(bags, axes[0], like=mean, **options).set_title("96 district totals")
    magg.plots.raster(mean, axes[1], **options).set_title("magg")
    magg.plots.raster(mean.copy(data=truth), axes[2], **options).set_title("the census")
    for bar in figure.axes[3:5]:
        bar.remove()
    figure.savefig(ROOT / "docs" / "bavaria.png", dpi=110)


def _blocks(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Sums of the scored cells in each block of 10 x 10 that has any, [..., blocks]."""
    row, column = np.nonzero(np.isfinite(truth))
    _, block = np.unique(row // 10 * 1000 + column // 10, return_inverse=True)
    return np.apply_along_axis(
        lambda cells: np.bincount(block, cells), -1, values[..., row, column]
    )
