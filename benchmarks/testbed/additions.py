"""Covariates that a user might add, which know nothing that the others and the regions do not."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from rasterio.features import rasterize
from scipy import ndimage

from magg import Covariate
from magg.geometry.grid import Grid, to_xarray
from magg.simulate import field

from .problem import Problem
from .truths import band, covariate

_SIDE = 400  # pixels, of the grid on which they lie


class Canvas:
    """A problem's covariates and regions on one grid, and random fields to mix with them."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.grid = problem, problem.grid.coarser(_SIDE)
        self.rng, outlines = np.random.default_rng(seed), problem.regions.to_crs(self.grid.crs)
        numbered = zip(outlines.geometry, range(len(outlines)), strict=True)
        owner = rasterize(numbered, self.grid.shape, -1, transform=self.grid.transform, dtype="i4")
        self.width = np.sqrt(np.median(np.bincount(owner[owner >= 0])))  # of a region, in pixels
        self.owner = _filled(np.where(owner >= 0, owner, np.nan)).astype(int)
        self.bands = [
            _standard(_filled(values))
            for one in problem.covariates
            for values in _bands(one, self.grid)
        ]

    def noise(self, regions: float) -> np.ndarray:
        """With features about so many regions across."""
        height, width = self.grid.shape
        return _standard(field(max(height, width), regions * self.width, self.rng)[:height, :width])

    def blurred(self, values: np.ndarray, regions: float) -> np.ndarray:
        return _standard(ndimage.gaussian_filter(values, regions * self.width))

    def named(self, layers: dict[str, np.ndarray]) -> list[Covariate]:
        return [covariate(name, v, self.grid, v.dtype.kind == "i") for name, v in layers.items()]


def useless(canvas: Canvas) -> list[Covariate]:
    """Random fields from far finer than a region to wider than one, and a map of random classes."""
    fields = {f"noise{k}": canvas.noise(size) for k, size in enumerate((0.03, 0.1, 0.3, 1))}
    classes = np.digitize(canvas.noise(0.2) + 0.5 * canvas.noise(0.05), [-1, 0, 0.7, 1.5, 2.2])
    return canvas.named(fields | {"classes": classes})


def redundant(canvas: Canvas) -> list[Covariate]:
    """Five terrain layers, made from the elevation if there is one, and else from the last band."""
    names = [str(one.name or one.source).lower() for one in canvas.problem.covariates]
    heights = [one for one, n in zip(canvas.problem.covariates, names, strict=True) if "elev" in n]
    height = _filled(_bands(heights[0], canvas.grid)[0]) if heights else canvas.bands[-1]
    south, east = np.gradient(height)
    rough = ndimage.maximum_filter(height, 3) - ndimage.minimum_filter(height, 3)
    layers = {"slope": np.hypot(south, east), "east": east, "north": -south, "roughness": rough}
    return canvas.named(layers | {"position": height - ndimage.gaussian_filter(height, 4)})


def confounded(canvas: Canvas) -> list[Covariate]:
    """Between regions they follow the observations or a true covariate. Within them, nothing."""
    problem = canvas.problem
    levels = np.bincount(problem.region, problem.flat(), len(problem.regions))
    count = np.bincount(problem.region, minlength=len(levels))
    sizes = np.bincount(problem.region, problem.size) if problem.kind == "count" else count
    ranks = np.argsort(np.argsort(levels / sizes)).astype(float)
    observed, cause = canvas.blurred(ranks[canvas.owner], 0.5), canvas.blurred(canvas.bands[0], 0.5)
    layers = {
        "symptom": observed + 0.7 * canvas.noise(0.5) + canvas.noise(0.08),
        "companion": cause + 0.3 * canvas.noise(0.5) + canvas.noise(0.08),
    }
    return canvas.named(layers)


def embedding(canvas: Canvas) -> list[Covariate]:
    """64 bands, as a foundation model gives: bent mixtures of the covariates and of much else."""
    others = [canvas.noise(size) for size in np.geomspace(0.03, 1, 12)]
    sources = np.array([*canvas.bands[:12], *others])
    mixing = canvas.rng.normal(size=(64, len(sources))) / len(sources) ** 0.5
    bands = np.tanh(np.tensordot(mixing, sources, 1))
    bands += 0.05 * canvas.rng.normal(size=bands.shape)
    layers = to_xarray({str(k): b.astype(np.float32) for k, b in enumerate(bands)}, canvas.grid)
    return [Covariate(layers, "embedding")]


ADDITIONS: dict[str, Callable[[Canvas], list[Covariate]]] = {
    addition.__name__: addition for addition in (useless, redundant, confounded, embedding)
}


def with_addition(problem: Problem, name: str, seed: int = 0) -> Problem:
    added = ADDITIONS[name](Canvas(problem, seed))
    return replace(problem, covariates=(*problem.covariates, *added))


def _bands(one: Covariate, grid: Grid) -> list[np.ndarray]:
    """The first band, averaged onto the grid. Classes are averaged too: it is only a texture."""
    if isinstance(one.source, xr.DataArray):  # those of the bed are on the grid already
        return [one.source.to_numpy()]
    return [band(one.source, grid)]


def _filled(values: np.ndarray) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(np.isnan(values), None, False, True)
    return values[tuple(nearest)]


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()
