"""The max-and-smooth paper's simulation at its size, on simulated covariates: one data set each."""

from time import perf_counter

import numpy as np

import magg
from magg.geometry.grid import to_xarray
from magg.simulate import districts, field as smooth_field, square_grid, sums_over

from .measuring import isolated, peak_megabytes, show

SIDE, PIXEL = 887, 30.0  # 786,769 pixels
BETA = np.array([-0.002, -0.25, -0.38, 0.26, 0.68, 0.016, -0.27, -0.82, 0.24, 0.1])  # its Table 1
MODELS = {
    "BayesGLM": {"field": "none", "laplace": False},
    "Laplace": {"field": "none"},
    "Laplace-WN": {"field": "white"},
    "Laplace-GP": {"ranges": list(PIXEL * np.arange(2.5, 17.6, 0.25))},
}


def one_fit(wave: float, name: str) -> dict[str, float]:
    rng, grid = np.random.default_rng(0), square_grid(SIDE, PIXEL)
    X = [0.25 * smooth_field(SIDE, 30, rng) + 0.2 * smooth_field(SIDE, 2, rng) for _ in BETA]
    angle = 2 * np.pi * np.arange(1, SIDE + 1) / SIDE
    truth = 2 + np.tensordot(BETA, X, 1) + wave * (np.sin(angle)[:, None] + np.cos(angle))
    wards = districts(grid, 198, rng)
    pixels = wards.area / PIXEL**2
    wards["y"] = rng.poisson(pixels * np.exp(sums_over(wards, grid, truth) / pixels))
    rasters = to_xarray({f"x{k}": x.astype(np.float32) for k, x in enumerate(X)}, grid)
    bags = magg.read_bags(wards, rasters, id="district", response="y", kind="count")

    started = perf_counter()
    model = magg.MaxAndSmooth(bags, **MODELS[name])
    model.sample(1500, burn_in=500, chains=1)
    maps = magg.disaggregate(model, bags, latent=True, draws=100)
    cost = {"seconds": perf_counter() - started, "GB": peak_megabytes() / 1e3}
    error, sd = maps["mean"].to_numpy() + np.log(PIXEL**2) - truth, maps["sd"].to_numpy()
    scores = {"rmse": np.sqrt(np.mean(error**2)), "mad": np.abs(error).mean(), "PosSD": sd.mean()}
    scores["coverage"] = np.mean(np.abs(error) <= 1.96 * sd)
    return scores | model.criteria()[["dic", "waic"]].to_dict() | cost


def main() -> None:
    for setting, wave in (("S1", 0.0), ("S2", 0.05), ("S3", 0.1)):
        show({(setting, name): isolated(one_fit, wave, name) for name in MODELS})
