"""The scales of the residual process that are too fine for a lattice, drawn piece by piece.

They are the scatter of real cells about the surface. Each source of it has a pool of draws, and a
piece takes one row of each pool, by a hash of its patch, its pixel or its zone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.tiles import MapTile
from ..tabular.rows import Array, hashed
from .fields import PATCH, patches, pooled
from .law import PIXEL, ZONE, Law

POOL = 512  # rows, for each source


@dataclass(frozen=True, eq=False)
class Scatter:
    """The sources of the scatter of real cells.

    The first source is what a kernel's own terms leave to each pixel. The others are the law's:
    some fields, the pixel's nugget, the zone's, and the slopes that the regions cannot see.
    """

    law: Law | None
    fields: Array  # those of the law that no lattice holds
    dims: tuple[int, ...]  # the columns of x and y, if there are any

    def variances(self, columns: Array) -> Array:
        """Return the sources' variances [J, S], where each draw follows one of the law's."""
        ones = np.ones((1, len(columns)))
        if self.law is None:
            return ones
        nuggets = [PIXEL, ZONE] if self.law.spread.zone_sizes else [PIXEL]
        drawn = self.law.variances[columns][:, [*self.fields, *nuggets]].T
        return np.vstack([ones, drawn, *(ones * sd**2 for sd in self.law.unseen[:, 2])])

    def design(self, tile: MapTile, X: Array, f: Array, leftover: Array) -> tuple[Array, Array]:
        """Each piece's rows among all the pools, and its weights on them, both [J, N].

        `X` are its standard inputs, and `f` its posterior mean.
        """
        xy, pixels, law = X[:, self.dims], tile.pixels.clip(min=1), self.law
        if self.dims:  # the same pixel has the same nugget in every region, cut and band
            pixel = hashed(*np.round(xy.T * 2**20).astype(np.int64))
        else:
            pixel = hashed(tile.cell, tile.atom, X.sum(axis=1).view(np.int64))
        sources = [(pixel, np.sqrt(leftover / pixels))]
        if law is not None:
            amplitude = law.spread.by_level(f)
            for k, length in zip(self.fields, law.scales.lengths[self.fields], strict=True):
                keys = patches(xy, length, k) if law.scales.dims else hashed(tile.atom, k)
                area = PATCH * (length / law.scales.pixel) ** 2
                if not law.scales.dims and length < law.spread.width:
                    keys = hashed(pixel, k)  # no one knows which pixels share a patch
                sources.append((keys, amplitude * np.sqrt((area / pixels).clip(max=1))))
            sources.append((pixel, amplitude * law.spread.nugget_factor(f) / np.sqrt(pixels)))
            if law.spread.has_zones(tile.zones):
                zone = hashed(tile.zones[:, 0].astype(np.int64))
                sources.append((zone, amplitude * law.spread.by_zone_size(tile.zones)))
            elif law.spread.zone_sizes:
                sources.append((pixel, amplitude / np.sqrt(pixels)))
            sources += [(0 * pixel, X[:, int(d)] - centre) for d, centre, _ in law.unseen]
        rows, signs = pooled(np.array([keys for keys, _ in sources]), POOL)
        rows += POOL * np.arange(len(sources))[:, None]
        return rows, signs * np.array([weights for _, weights in sources])
