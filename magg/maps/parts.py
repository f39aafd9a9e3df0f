"""Parts: where one output cell meets one atom of the regions. Maps are assembled from them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from ..bags.data import BagData
from ..bags.ragged import Array, distinct
from ..errors import InputError
from ..io.grid import Grid, Window
from ..io.landscape import Landscape, Pieces
from ..likelihoods.links import Link, mapped_link
from ..models.observations import LINKED
from .conservation import spread_residuals
from .noise import PixelNoise, volatility
from .surface import ROWS, Model, Surface

_CELLS = 160  # along the side of a tile
_POOL = 1024


class Patch(NamedTuple):
    """Pieces, with the cell and the atom of each."""

    cell: Array  # [P]; -1 if it is off the grid
    atom: Array  # [P]
    X: Array  # [P, D]
    weight: Array  # [P]
    pixels: Array  # [P], counted in the finest raster's

    @classmethod
    def of(cls, landscape: Landscape, cut: list[tuple[int, Pieces]]) -> tuple[Patch, Pieces]:
        pieces = Pieces.joined([pieces for _, pieces in cut])
        atom = np.repeat([atom for atom, _ in cut], [len(pieces.X) for _, pieces in cut])
        X = pieces.X
        if landscape.labels:
            X = np.column_stack([X, np.tile(landscape.labels, (len(X), 1))])
        return cls(atom, atom, X, pieces.weight, pieces.area / landscape.unit_area), pieces


class Parts(NamedTuple):
    cell: Array  # [n]
    atom: Array  # [n]
    weight: Array  # [n]
    pixels: Array  # [n]
    value: Array  # [n, 1 + S]: the mean rate, proportion or value over the part, in each draw
    scatter: Array  # [n]: the variance of the real one about that

    @classmethod
    def joined(cls, parts: list[Parts]) -> Parts:
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class Integrator:
    """Evaluates a model's draws on pieces, and averages them over parts."""

    def __init__(
        self,
        model: Model,
        bags: BagData,
        draws: int,
        conserve: bool | None,
        seed: int,
        mirrored: bool = True,
        latent: bool = False,
    ) -> None:
        """With `latent`, the values are f itself, and the bags must be of the kind "mean"."""
        if draws < 1:
            raise InputError(f"The number of draws is {draws}. Give 1 or more.")
        self.conserve = bags.standard_error is None if conserve is None else conserve
        self.kind, self.seed, linked = bags.kind, seed, bags.kind in LINKED
        likelihood = model.likelihood_of(bags.response)
        self.link = Link("identity") if latent else mapped_link(likelihood, bags.kind)
        self.surface = Surface(model, bags, draws, np.random.default_rng(seed), mirrored and linked)
        self.noise = PixelNoise.of(self.surface, bags, self.link)
        if self.conserve and not linked:
            spread_residuals(self.surface, bags)
        # Under a link the mean is one of draws, whose noise hides the rounding.
        if linked or getattr(model, "precision", "") == "float32":
            self.surface.round_to(np.float32)

    def parts(self, patch: Patch, number: int) -> Parts:
        """The same result each time for the same patch and number."""
        part, first = distinct(patch.cell, patch.atom)
        weight, pixels = np.bincount(part, patch.weight), np.bincount(part, patch.pixels)
        share = shares(part, patch.weight, patch.pixels)
        value = np.zeros((len(first), 1 + self.surface.draws), self.surface.dtype)
        scatter = np.zeros(len(first))
        rng = np.random.default_rng([self.seed, number])
        for start in range(0, len(part), ROWS):
            rows = slice(start, start + ROWS)
            f, leftover = self.surface.at(patch.X[rows])
            if self.kind in LINKED:
                if leftover.max() > 1e-4:
                    f[:, 1:] += _noise(leftover, f[:, 1:].shape[1], rng)
                f = self.link.mean(f)
                each = volatility(self.kind, f[:, 1:].mean(axis=1))
            else:
                each = leftover * share[rows] / patch.pixels[rows].clip(min=1)
            span = slice(part[rows].min(), part[rows].max() + 1)
            average = summing(part[rows] - span.start, share[rows])
            value[span] += f if len(first) == len(part) else average.astype(f.dtype) @ f
            scatter[span] += average @ each
        if self.kind in LINKED:
            scatter *= self.noise.strength / np.where(weight > 0, weight, np.inf)
        return Parts(patch.cell[first], patch.atom[first], weight, pixels, value, scatter)


def _noise(variance: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rows from a pool of normal draws, each with a sign: far quicker than a draw for each."""
    pool = rng.standard_normal((min(len(variance), _POOL), draws), np.float32)
    rows = pool if len(pool) == len(variance) else pool[rng.integers(len(pool), size=len(variance))]
    return rows * (rng.choice([-1, 1], len(rows)) * variance**0.5).astype(np.float32)[:, None]


def mean_of(kind: str, value: Array) -> Array:
    """The posterior mean. Column 0 holds it only where no link bends the draws."""
    return value[:, 1:].mean(axis=1, dtype=float) if kind in LINKED else value[:, 0]


def summing(group: Array, weights: Array, count: int | None = None) -> sparse.csc_array:
    """The matrix [groups, N] that adds up the weighted rows of each group."""
    shape = count or group.max() + 1, len(group)
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), shape)


def shares(group: Array, weight: Array, pixels: Array) -> Array:
    """Each row's share of its group: by weight, or by area in a group that has no weight."""
    measure = np.where(np.bincount(group, weight)[group] > 0, weight, pixels)
    return measure / np.bincount(group, measure)[group]


def landscape_of(bags: BagData) -> Landscape:
    if bags.landscapes and bags.landscape is None:
        raise InputError(
            "Joint draws are of one target at one time. Use bags.select(target=, time=)."
        )
    if bags.landscape is None:
        raise InputError(
            "These bags were not cut from rasters, so there is no ground to map. Build them with "
            "magg.read_bags, or use magg.predict_pixels."
        )
    return bags.landscape


def patches(landscape: Landscape, atoms: Array, grid: Grid) -> Iterator[Patch]:
    """The pieces of atoms, in the grid's pixel coordinates, a tile of cells at a time.

    Cells are split until they are as fine as the finest raster. The parts of an atom that lie
    off the grid come too, since they take their share of its total.
    """
    split = max(1, int(np.ceil(np.sqrt(landscape.pixel_area(grid) / landscape.unit_area) - 0.02)))
    fine, shapes = grid.split(split), shapely.transform(atoms, lambda xy: xy * split)
    tree, (height, width) = shapely.STRtree(atoms), grid.shape
    for tile in Window.around(shapely.total_bounds(atoms)).tiles(
        max(1, min(_CELLS, 1024 // split))
    ):
        near = np.sort(tree.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom)))
        within = Window(*(edge * split for edge in tile))
        cut = [
            (a, pieces) for a in near for pieces in landscape.cut(shapes[a], fine, split, within)
        ]
        if cut:
            patch, (row, column, *_) = Patch.of(landscape, cut)
            on = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            yield patch._replace(cell=np.where(on, row * width + column, -1))
