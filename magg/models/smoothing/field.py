"""The dense field: its covariance between bags at each of its ranges, and its draws."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...bags.data import BagData
from ...bags.layer import Layer
from ...covariances.bases import ROWS
from ...covariances.histogram import averaging
from ...covariances.lattice import Lattice, Profile
from ...errors import InputError
from ...geometry.landscape import OverlayPieces
from ...tabular.rows import Array
from .samplers import Chain

Correlation = Callable[[Array], Array]  # of distance / range
_MOST_NODES = 2**21


def exponential(distance: Array) -> Array:
    return np.exp(-distance)


def white(distance: Array) -> Array:
    return 1.0 * (distance == 0)


@dataclass(frozen=True, eq=False)
class DenseField:
    """A field on a lattice whose nodes are the pixels, if they form a grid of up to two million."""

    lattice: Lattice
    shares: sparse.csr_array  # [B, G]
    correlation: Correlation
    ranges: Array  # [R], in the units of x and y

    @classmethod
    def from_bags(cls, bags: BagData, correlation: Correlation, ranges: Array | None) -> DenseField:
        if not bags.spatial:
            raise InputError("A field needs the pixels' places. Mark two columns as spatial.")
        places = _places(bags)
        lattice = Lattice.through(places.values, _MOST_NODES)
        shares = averaging(places) @ lattice.weights(places.values, np.ones(len(places.values)))
        shares.eliminate_zeros()
        if ranges is None:
            ranges = lattice.step * np.geomspace(2, max(max(lattice.shape) / 4, 4), 61)
        if not (ranges.size and (ranges > 0).all()):
            raise InputError(
                f"ranges is {ranges}. Give distances above 0, in the units of x and y."
            )
        return cls(lattice, shares, correlation, ranges)

    def profile(self, which: int) -> Profile:
        return lambda steps: self.correlation(steps * self.lattice.step / self.ranges[which])

    def covariances(self) -> Array:
        """Return Sigma [R, B, B], from a pair-distance table, or by FFT where that misfits."""
        H = self.shares
        if self.correlation is white:
            return (H @ H.T).toarray()[None]
        widths, distances, values = self.lattice.gaussians(0.2)
        wanted = np.array([self.profile(r)(distances) for r in range(len(self.ranges))])
        bins = np.linalg.lstsq(values, wanted.T, rcond=1e-8)[0].T  # [R, J]
        if np.abs(bins @ values.T - wanted).max() < 1e-5:
            return np.tensordot(bins, self.lattice.pair_sums(H, widths), 1)
        chunks = [H[start : start + 8] for start in range(0, H.shape[0], 8)]
        return np.array(
            [
                np.hstack(
                    [H @ self.lattice.convolve(self.profile(r), h.T.toarray()) for h in chunks]
                )
                for r in range(len(self.ranges))
            ]
        )

    def draws(
        self, chain: Chain, picked: Array, known: Array, Sigmas: Array, rng: np.random.Generator
    ) -> Array:
        """The field at its nodes, [G, 1 + picked], given its averages over the `known` bags.

        Column 0 averages every draw of the chain. Each other has one draw's variance and range.
        """
        (_, eta, variance, which), lattice, H = chain, self.lattice, self.shares[known]
        fields = np.zeros((1 + len(picked), lattice.size), np.float32)
        for r in np.unique(which):
            profile, kriging = self.profile(r), linalg.pinvh(Sigmas[r][known][:, known], rtol=1e-9)
            share = eta[which == r].sum(axis=0) / len(eta)
            fields[0] += lattice.convolve(profile, H.T @ (kriging @ share[:, None]))[:, 0]
            at_range = np.flatnonzero(which[picked] == r)
            for some in np.array_split(at_range, len(at_range) // 24 + 1) if len(at_range) else []:
                prior = lattice.draw(profile, len(some), rng) * np.sqrt(variance[picked[some]])
                missed = eta[picked[some]].T - H @ prior
                fields[1 + some] = (prior + lattice.convolve(profile, H.T @ (kriging @ missed))).T
        return np.ascontiguousarray(fields.T)


def pixels(bags: BagData) -> Iterator[tuple[Array, Array]]:
    """Every pixel [N, D] with its weight, some at a time. The overlay may hold only blocks."""
    if bags.landscape is None or bags.landscape.sample:
        layer = bags.matched("The posterior sd")
        for rows in np.array_split(np.arange(len(layer.values)), len(layer.values) // ROWS + 1):
            yield layer.values[rows], layer.weights[rows]
    else:
        yield from ((piece.X, piece.weight) for region in _cut(bags) for piece in region)


def _cut(bags: BagData) -> Iterator[Iterable[OverlayPieces]]:
    assert bags.landscape is not None
    grid = bags.landscape.grid
    for shape in grid.in_pixels(bags.landscape.regions.loc[bags.ids]):
        yield bags.landscape.cut(shape, grid, 1)


def _places(bags: BagData) -> Layer:
    """Return x and y of every pixel. The bags' own layer holds only those of blocks of them."""
    if bags.landscape is None or bags.landscape.sample:
        return bags.marginal(bags.space_dims)
    layers = []
    for region in _cut(bags):
        rows = np.vstack([np.column_stack([piece.X[:, -2:], piece.weight]) for piece in region])
        layers.append(
            Layer.from_rows(np.zeros(len(rows), int), 1, rows[:, :2], rows[:, 2], bags.spatial)
        )
    return Layer.concatenate(layers)
