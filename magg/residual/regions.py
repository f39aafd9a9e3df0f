"""The residual process averaged over some regions, with the link linearised about the map.

    link(a region's level) = link(the level of the pilot) + J (f - pilot)

The pilot is the posterior mean so far. Fields that a lattice can hold are averaged exactly. Finer
ones, and the nuggets, are taken to be independent from region to region.

The residual's variance follows the level of f. A sampled zone must show how the others scatter,
so its level is what theirs is: that of a map which has not seen the sample.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from .. import priors
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.samples import is_sampled
from ..bags.sampling import thin
from ..bags.scaling import Scaling
from ..covariances.lattice import Lattice
from ..kinds import KINDS, Link
from ..tabular.rows import Array, distinct, sum_matrix
from .fields import PATCH, Bumps, add_fields, column_runs
from .kriging import Field, Kriging, Neighbourhood, neighbourhoods
from .law import PIXEL, ZONE, Scales, Spread
from .terms import FEW_DRAWS, mean_with_errors, sensitivities

_ROWS, _FEWEST_ROWS, _ALL_ROWS = 2048, 64, 2**19  # that stand for a region; and for all of them
_STEPS_IN_A_REGION, _STEPS_IN_A_LENGTH, _MOST_NODES = 10, 1.5, 2**18
_DAMPING = 0.65  # of a step of the pilot under a link
_JITTER = 1e-4  # of the variance that a field as wide as a region has, or the like


def sample_in_standard_units(bags: BagData, units: Scaling) -> Layer:
    """The rows that stand for each bag, in standard units."""
    layer = thin(bags.matched("A map"), int(np.clip(_ALL_ROWS // len(bags), _FEWEST_ROWS, _ROWS)))
    return layer.with_values(units.inputs(layer.values))


def observations(bags: BagData, link: Link) -> tuple[Array, Array]:
    """The f that would give each bag its observed level, and the variance of that by sampling."""
    levels, variance = KINDS[bags.kind].noisy_levels(bags)
    f = link.forward(((levels - link.floor) / link.factor).clip(*link.range))
    return f, variance / (link.factor * link.slope(f)) ** 2


class Regions:
    """The bags of one target and time. Those that are observed are the rows of its matrices."""

    def __init__(
        self, bags: BagData, rows: Layer, link: Link, scales: Scales, spread: Spread, base: Array
    ) -> None:
        """Linearise the bags' observations. `base` [N] is f at the `rows`, but for the residual."""
        self.rows, self.link, self.scales, self.spread, self.base = rows, link, scales, spread, base
        self.known, self.sampled = np.flatnonzero(bags.is_observed), is_sampled(bags)
        self.seen, self.sampling = np.full((2, len(bags)), np.nan)
        self.seen[self.known], self.sampling[self.known] = observations(bags.observed(), link)
        self.lattice: Lattice | None = None
        self.tabled, self.amplitude = np.empty(0, int), np.ones(1)  # the fields on it; [G]
        self.bumps: list[Bumps] = []  # of each
        if scales.dims:
            self._lay_lattice(rows.values[:, scales.dims])
        self.fine = np.append(spread.is_fine(scales), [True, True])
        missed = np.where(bags.is_observed, self.seen - self._aggregated(base), 0)
        self.linearise(*(base + each[rows.bag] / 2 for each in (missed, missed * ~self.sampled)))

    def _lay_lattice(self, xy: Array) -> None:
        low, span, lengths = xy.min(axis=0), np.ptp(xy, axis=0), self.scales.lengths
        step = max(self.spread.width / _STEPS_IN_A_REGION, lengths[0] / _STEPS_IN_A_LENGTH / 1.01)
        step = max(step, np.sqrt(span.prod() / _MOST_NODES), span.max() / _MOST_NODES**0.5 / 8)
        # A pixel's place may be that of a block of them, so the lattice reaches a little further.
        rows, columns = (span // step).astype(int) + 6
        self.lattice = Lattice((low[0] - 2 * step, low[1] - 2 * step), step, (rows, columns))
        self.tabled = np.flatnonzero(lengths >= _STEPS_IN_A_LENGTH * step)
        self.bumps = [Bumps(self.lattice, length) for length in lengths[self.tabled]]
        self.reading = self.lattice.weights(xy, np.ones(len(xy)))  # [N, G]
        areas = np.bincount(self.rows.bag, self.rows.pixels) * self.scales.pixel**2
        sizes = np.log(areas / self.spread.width**2).clip(-4, 4)[self.rows.bag]
        weights = self.rows.pixels * (~self.sampled / areas**0.5)[self.rows.bag]
        self._sizes = self._at_nodes(sizes, weights, 0.0)

    def _at_nodes(self, values: Array, weights: Array, usual: float) -> Array:
        """The average of some values [N] around each node."""
        assert self.lattice is not None
        sums = (self.reading.T @ np.column_stack([weights * values, weights])).T
        above, below = ndimage.gaussian_filter(sums.reshape(2, *self.lattice.shape), (0, 0.7, 0.7))
        return np.divide(above, below, np.full(above.shape, usual), where=below > 0).ravel()

    def _aggregated(self, f: Array) -> Array:
        levels = np.bincount(self.rows.bag, self.rows.shares * self.link.inverse(f))
        return self.link.forward(levels.clip(*self.link.range))

    def linearise(self, pilot: Array, level: Array) -> None:
        """Linearise the link about f at the rows, [N], with the variances of a `level`."""
        rows, known, spread = self.rows, self.known, self.spread
        self.pilot, self.level, pull = pilot, level, sensitivities(pilot, rows, self.link)
        self.J = sparse.csr_array(sum_matrix(rows.bag, pull, len(rows)))[known]
        self.residual = (self.seen - self._aggregated(pilot))[known] + self.J @ (pilot - self.base)
        self.diagonals = self._independent(pull * spread.by_level(level))[:, known]
        # What the two tilts multiply: each region's level, and its size.
        self.causes = np.column_stack([self.J @ spread.level(level), np.zeros(len(known))])
        self.H: list[sparse.csr_array] = []  # [B, n]: the regions' averages of each field's bumps
        if self.lattice is not None:
            weights = rows.weights + 1e-9 * rows.weights.mean()
            usual = float(self.link.inverse(spread.levels[1]))
            levels = self._at_nodes(self.link.inverse(level), weights, usual)
            self.amplitude = spread.by_level(self.link.forward(levels.clip(*self.link.range)))
            self.amplitude *= np.exp(spread.tilts[1] * self._sizes / 2)
            plain = self.J @ self.reading
            tilted = plain @ sparse.diags_array(self.amplitude)
            self.causes[:, 1] = plain @ self._sizes
            pairs = zip(self.fine[self.tabled], self.bumps, strict=True)
            self.H = [(tilted if fine else plain) @ bumps.values for fine, bumps in pairs]

    def _independent(self, pull: Array) -> Array:
        """The variance of each bag's average of each part that no lattice holds, [K + 2, B]."""
        rows, scales = self.rows, self.scales
        whole, squares = np.bincount(rows.bag, pull) ** 2, pull**2 / rows.pixels.clip(min=1)
        # A patch may hold a bag's heavy pixels together, or no more of them than any other does.
        together, apart = np.bincount(rows.bag, squares), whole / np.bincount(rows.bag, rows.pixels)
        patches = PATCH * (scales.lengths[:, None] / scales.pixel) ** 2 * np.sqrt(together * apart)
        nugget = np.bincount(rows.bag, squares * self.spread.nugget_factor(self.level) ** 2)
        variances = np.vstack([1 / (1 / patches + 1 / whole), nugget, 0 * nugget])
        variances[self.tabled] = 0
        if rows.zones is not None and self.spread.zone_sizes:
            part, first = distinct(rows.bag, rows.zones[:, 0])
            shares = np.bincount(part, pull * self.spread.by_zone_size(rows.zones))
            variances[ZONE] = np.bincount(rows.bag[first], shares**2)
        return variances

    def grams(self) -> Array:
        """The regions' covariance under each field and nugget, for a variance of 1: [., B, B]."""
        grams = self.diagonals[:, :, None] * np.eye(len(self.known))
        for k, H in zip(self.tabled, self.H, strict=True):
            grams[k] = (H @ H.T).toarray()
        return grams

    def noise(self, variances: Array) -> Array:
        """The variance [B, S] that is each region's own, for some draws [S, K + 2] of the law."""
        return self.diagonals.T @ variances.T + self.sampling[self.known, None]

    def kriging(self, variances: Array) -> Kriging:
        """Return the regions' covariance under one draw [K + 2] of the law."""
        diagonal = self.diagonals.T @ variances + _JITTER * variances[self.fine][:PIXEL].sum()
        diagonal += _JITTER * variances[PIXEL] * self.diagonals[PIXEL]
        pairs = zip(self.tabled, self.H, strict=True)
        fine = sum(variances[k] * H.power(2).sum(axis=1) for k, H in pairs if self.fine[k])
        diagonal += self.spread.clumped * priors.CLUMPS.steps * fine
        each = zip(self.tabled, self.H, self.bumps, strict=True)
        fields = [Field(variances[k], self.fine[k], H, bumps) for k, H, bumps in each]
        noise = diagonal, self.sampling[self.known]
        return Kriging(fields, 10 * variances.sum() ** 0.5, *noise, self.amplitude, self._parts)

    @property
    def are_many(self) -> bool:
        """Whether they are kriged by neighbourhoods."""
        return len(self._parts) > 1

    @cached_property
    def _parts(self) -> list[Neighbourhood]:
        centres = self.rows.means()[self.known][:, self.scales.dims]
        return neighbourhoods(centres, self.lattice.nodes if self.lattice else None)

    def at_nodes(self, heights: Callable[[int], Array], columns: int) -> Array:
        """The sum of the fields [G, S]. `heights` gives those [n, S] of the nth one's bumps."""
        total = np.zeros((len(self.amplitude), columns), np.float32)
        for fine in True, False:
            fields = [
                (self.bumps[n], heights(n)) for n in np.flatnonzero(self.fine[self.tabled] == fine)
            ]
            add_fields(total, fields, self.amplitude if fine else None)
        return total

    def averages(self, nodes: Array, out: Array | None = None) -> Array:
        """Return J times values [G, S] on the lattice, or [1, S] for all of it, added to `out`."""
        out = np.zeros((len(self.known), nodes.shape[1])) if out is None else out
        averaging = self.J @ self.reading if len(nodes) > 1 else np.ones((len(out), 1))
        for some in column_runs(nodes.shape[1]):
            out[some] += averaging @ nodes[some]
        return out

    def lift(self, nodes: Array) -> Array:
        """What the errors in draws [G, 1 + S] of the fields add to each region's f, by the link."""
        errors = self.at_rows(nodes[:, 1 : 1 + FEW_DRAWS] - nodes[:, :1])
        raised = self._aggregated(mean_with_errors(self.pilot, errors, self.rows, self.link))
        return (raised - self._aggregated(self.pilot))[self.known]

    def at_rows(self, nodes: Array) -> Array:
        """Interpolate values [G, S] on the lattice, or [1, S] for all of it, to the rows."""
        return self.reading @ nodes if len(nodes) > 1 else np.tile(nodes, (len(self.base), 1))

    def refine(self, variances: Array, added: Array | float = 0.0) -> None:
        """Move the pilot towards the posterior mean. `added` [N] is known beside the base."""
        added, kriging = added + np.zeros(len(self.base)), self.kriging(variances)
        pilot = level = self._towards_mean(self.pilot, kriging, added)
        if self.sampled.any():
            drowned = kriging.sampling + 1e6 * variances.sum() * self.sampled[self.known]
            level = self._towards_mean(self.level, kriging._replace(sampling=drowned), added)
        self.linearise(pilot, level)

    def _towards_mean(self, f: Array, kriging: Kriging, added: Array) -> Array:
        nodes, rest = kriging.posterior_mean((self.residual - self.J @ added)[:, None])
        local = np.zeros(len(self.rows))
        local[self.known] = rest[:, 0]
        mean = self.base + added + self.at_rows(nodes)[:, 0] + local[self.rows.bag]
        return f + (_DAMPING if self.link.curved else 1) * (mean - f)

    def with_tilts(self, tilts: Array) -> None:
        self.spread = replace(self.spread, tilts=tilts)
