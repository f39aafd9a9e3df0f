"""The statistics of a map's cells, and how they are made to add up to the observations."""

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..bags.compression import thin
from ..bags.data import BagData
from ..errors import InputWarning
from ..geometry.tiles import MapTile
from ..io.writing import blank
from ..kinds import Kind
from ..threads import in_threads
from . import feeding
from .averaging import Place, Tiles
from .conservation import Adjustment
from .head import Tile
from .integration import Integrator
from .pieces import Grouping
from .signs import warn_below_zero

_SAMPLE, _FEWEST_CELLS = 512, 256  # for each region: rows that stand for it; cells, if they may


def cell_statistics(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: Callable[[], Iterable[MapTile]],
    size: int,
    level: float,
) -> tuple[dict[str, Array], Array]:
    """Every cell's statistics, and each region's mapped value."""
    kind, count, maps = integrator.kind, members.shape[1], dict[str, Array]()

    def finished(stored: _Moments) -> tuple[Array, dict[str, Array]]:
        found = atoms.applied(kind, stored.whole())
        on = slice(None) if found.cell.min() >= 0 else found.cell >= 0
        return found.cell[on], {k: v[on] for k, v in _statistics(integrator, found, level).items()}

    tiles, each_draw = _conserving(integrator, bags, members, source, size)
    totals, runs = np.zeros((3, count)), 0
    with SpooledTemporaryFile(feeding.BUDGET) as file:
        for found in _moments(integrator, tiles, each_draw):
            sums = found.weight, found.weight * found.mean, found.weight**2 * found.scatter
            totals += [np.bincount(found.atom, each, count) for each in sums]
            pickle.dump(found.packed(), file, pickle.HIGHEST_PROTOCOL)
            runs += 1
        atoms = _Atoms.of(kind, bags if each_draw else None, members, *totals)
        file.seek(0)
        for cells, statistics in in_threads(finished, (pickle.load(file) for _ in range(runs))):
            maps = maps or dict(
                zip(statistics, in_threads(blank, [(size,)] * len(statistics)), strict=True)
            )
            for name, values in statistics.items():
                maps[name][cells] = values
    if not integrator.latent:
        warn_below_zero(bags, maps["mean"])
    amount, weight = members @ atoms.amount, members @ atoms.weight
    return maps, amount if kind.extensive else amount / np.where(weight > 0, weight, np.nan)


def _conserving(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: Callable[[], Iterable[MapTile]],
    size: int,
) -> tuple[Tiles, Adjustment | None]:
    """The map's tiles, and what makes each draw of them add up.

    That takes a pass over them all. But where regions are large, and lie apart, a sample of each
    tells how its draws differ. The little that the mean then misses is put right afterwards.
    """
    averager, layer = integrator.averager, bags.matched("A map")
    if not integrator.conserve:
        return averager.tiles(source(), by_cell=True), None
    apart = members.nnz == len(bags) == members.shape[1] and np.diff(members.indptr).all()
    large = size >= _FEWEST_CELLS * len(bags) and len(layer.values) > 4 * _SAMPLE * len(bags)
    if apart and large:
        weight, kept = members.T @ bags.exposure, []
        levels = averager.over_bags(thin(integrator.residuals.sample, _SAMPLE))[0]
        sums = weight[:, None] * (members.T @ levels)
    else:
        kept = list[tuple[Place, Tile]]()
        first = _keeping(averager.tiles(source(), by_cell=True), kept)
        weight, sums, _ = averager.atom_sums(first, members.shape[1])
    with warnings.catch_warnings():  # it is said when the mean is put right
        warnings.simplefilter("ignore", InputWarning)
        adjustment = Adjustment.to_match(bags, members, weight, sums)
    return kept or averager.tiles(source(), by_cell=True), adjustment


def _keeping(tiles: Tiles, kept: list[tuple[Place, Tile]]) -> Iterator[tuple[Place, Tile]]:
    """They are all added to `kept` as they pass, unless they outgrow the budget; then none is."""
    room = feeding.BUDGET
    for place, tile in tiles:
        room -= feeding.size_of(tile) + place.pieces.nbytes * len(place.rows) // len(place.pieces)
        kept.append((place, tile)) if room > 0 else kept.clear()
        yield place, tile


class _Moments(NamedTuple):
    """Of some whole cells [C], and of their intersections [n]."""

    cell: Array  # [C]
    smooth: Array  # [C]: the variance over the draws
    within: Array  # [n]: its cell, among these
    atom: Array  # [n]
    weight: Array  # [n]
    share: Array  # [n]: of its cell
    mean: Array  # [n]
    scatter: Array  # [n]: the variance of its real mean about any draw

    def packed(self) -> "_Moments":
        """Without what goes without saying where each cell has one intersection."""
        if len(self.cell) < len(self.atom):
            return self
        return self._replace(within=np.empty(0), share=np.empty(0), atom=self.atom.astype(np.int32))

    def whole(self) -> "_Moments":
        """The inverse of `packed`."""
        if len(self.within):
            return self
        return self._replace(within=np.arange(len(self.cell)), share=np.ones(len(self.cell)))


def _moments(
    integrator: Integrator, tiles: Tiles, adjustment: Adjustment | None
) -> Iterator[_Moments]:
    gain = adjustment.gain if adjustment and (adjustment.gain != 1).any() else None
    shift = adjustment.shift if adjustment and adjustment.shift.any() else None
    factor = gain[:, 1:].mean(axis=1) ** 2 if gain is not None else None
    for pieces, mean, scatter, smooth in integrator.averager.moments(tiles, gain, shift):
        first, cells = pieces.intersections.first, pieces.cells
        atom, within = pieces.tile.atom[first], Grouping(cells.group[first], cells.first)
        if factor is not None and integrator.kind.multiplicative:
            scatter = scatter * factor[atom]
        share, cell = within.shares(pieces.weight, pieces.pixels), pieces.tile.cell[cells.first]
        yield _Moments(cell, smooth, within.group, atom, pieces.weight, share, mean, scatter)


class _Atoms(NamedTuple):
    """What each atom's observed value tells of the cells inside it. Each field is [A]."""

    weight: Array
    amount: Array
    gain: Array  # these two make the mean add up exactly
    shift: Array
    variance: Array  # of its real amount, had that not been observed
    fixed: Array  # whether it was

    @classmethod
    def of(
        cls,
        kind: Kind,
        conserved: BagData | None,
        members: sparse.csr_array,
        weight: Array,
        amount: Array,
        scatter: Array,
    ) -> "_Atoms":
        gain, shift, fixed = np.ones(len(weight)), 0 * weight, np.zeros(len(weight), bool)
        if conserved is not None:
            last = Adjustment.to_match(conserved, members, weight, amount[:, None])
            gain, shift = last.gain[:, 0], last.shift[:, 0]
            fixed = members[conserved.is_observed].sum(axis=0) > 0
        amount = gain * amount + shift * weight
        variance = gain ** (2 * kind.multiplicative) * scatter + kind.sampling_variance(amount)
        return cls(weight, amount, gain, shift, variance, fixed)

    def applied(self, kind: Kind, found: _Moments) -> _Moments:
        """With sampling noise in the scatter, and less what the atoms' values tell of that."""
        atom, weight, gain = found.atom, found.weight, self.gain[found.atom]
        mean, smooth = gain * found.mean + self.shift[atom], found.smooth
        own = kind.sampling_variance(mean) / np.where(weight > 0, weight, np.inf)
        own += found.scatter * gain**2 if kind.multiplicative else found.scatter
        if kind.multiplicative:
            smooth = smooth * np.bincount(found.within, found.share * gain) ** 2
        # The intersection's move for each unit of its atom's excess.
        whole = self.amount if kind.multiplicative else self.weight
        pull = (self.fixed / np.where(whole > 0, whole, np.inf))[atom]
        pull = pull * mean if kind.multiplicative else pull
        scatter = (own * (1 - 2 * pull * weight) + pull**2 * self.variance[atom]).clip(min=0)
        return found._replace(mean=mean, smooth=smooth, scatter=scatter)


def _statistics(integrator: Integrator, moments: _Moments, level: float) -> dict[str, Array]:
    kind, (_, smooth, within, _, weight, share, rate, scatter) = integrator.kind, moments
    if len(smooth) < len(rate):
        rate, scatter, weight = (
            np.bincount(within, each) for each in (share * rate, share**2 * scatter, weight)
        )
    scatter, size = kind.cell_scatter(rate, smooth, scatter), weight if kind.extensive else 1.0
    mean, sd, surface_sd = size * rate, size * np.sqrt(smooth + scatter), size * np.sqrt(smooth)
    found = {"mean": mean, "sd": sd}
    limits = kind.cell_limits if integrator.surface.scatter else partial(kind.limits, real=True)
    found["lower"], found["upper"] = limits(mean, sd, level)
    found["surface_sd"] = surface_sd
    found["surface_lower"], found["surface_upper"] = kind.surface_limits(mean, surface_sd, level)
    found |= {k: integrator.within(v) for k, v in found.items() if not k.endswith("sd")}
    if integrator.masked:
        found = {name: np.where(weight == 0, np.nan, values) for name, values in found.items()}
    return found | ({"rate": rate} if kind.extensive else {})
