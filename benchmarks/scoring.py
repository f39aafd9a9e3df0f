"""Scores against the truth files, which only the benchmarks and tests read."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
from exactextract import exact_extract
from rasterio.features import geometry_mask

TRUTHS = {
    "bavaria": ("districts.gpkg", "truth_population_1km.tif"),
    "dew_point": ("counties.gpkg", "truth_dew_point_4km.tif"),
}


def data(*parts: str) -> Path:
    return Path(os.environ["MAGG_DATA"]).joinpath(*parts)


def true_cells(case: str) -> np.ndarray:
    """The truth in the cells whose centres the regions hold, and NaN elsewhere."""
    regions, truth = TRUTHS[case]
    with rasterio.open(data(case, truth)) as file:
        shapes = gpd.read_file(data(case, regions)).to_crs(file.crs).geometry
        values = file.read(1, masked=True).astype(float).filled(np.nan)
        return np.where(geometry_mask(shapes, file.shape, file.transform), np.nan, values)


def score(truth: np.ndarray, mean: np.ndarray, *limits: np.ndarray) -> dict[str, float]:
    known = np.isfinite(truth)
    truth, error = truth[known], (np.asarray(mean) - truth)[known]
    scores = {"rmse": np.sqrt(np.mean(error**2))}
    if truth.min() >= 0:
        scores["misplaced"] = np.abs(error).sum() / 2 / truth.sum()
    if limits:
        lower, upper = (np.asarray(limit)[known] for limit in limits)
        scores |= {
            "coverage": np.mean((lower <= truth) & (truth <= upper)),
            "width": np.mean(upper - lower),
        }
    return {name: float(value) for name, value in scores.items()}


def crps(truth: np.ndarray, draws: np.ndarray) -> float:
    """From draws [S, ...], free of a finite sample's bias. For one draw, the absolute error."""
    known = np.isfinite(truth)
    ordered, count = np.sort(draws[:, known], axis=0), len(draws)
    spread = (2 * np.arange(count) - count + 1) @ ordered / max(count * (count - 1), 1)
    return float(np.mean(np.abs(ordered - truth[known]).mean(axis=0) - spread))


def score_cells(case: str, folder: Path) -> dict[str, float]:
    return score(
        true_cells(case), *(_band(folder / f"{name}.tif") for name in ("mean", "lower", "upper"))
    )


def district_sums(folder: Path) -> dict[str, float]:
    """Madagascar's written map against its cases, summed as a GIS would sum it."""
    districts = gpd.read_file(data("madagascar", "districts.gpkg"))
    sums = exact_extract(str(folder / "mean.tif"), districts, "sum", output="pandas")["sum"]
    with rasterio.open(folder / "mean.tif") as file:
        outside, mean = geometry_mask(districts.geometry, file.shape, file.transform), file.read(1)
    return {
        "holes": int((~np.isfinite(mean) & ~outside).sum()),
        "map / cases": float(np.nansum(mean, dtype=float) / districts["inc"].sum()),
        "median zonal gap": float(np.median(np.abs(sums / districts["inc"] - 1))),
    }


def _band(path: Path) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(1)
