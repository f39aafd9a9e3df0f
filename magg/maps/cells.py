"""The statistics of a map's cells, and how they are made to add up to the observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..bags.compression import thin
from ..bags.data import BagData
from ..compute import TileStore, each_tile
from ..errors import InputWarning
from ..kinds import Kind
from .conservation import Adjustment
from .integration import Integrator
from .passes import Cutter, Feeder, Moments, SumDraws, TakeMoments, runs_in
from .signs import warn_below_zero

_SAMPLE, _FEWEST_CELLS = 512, 256  # for each region: rows that stand for it; cells, if they may
_MOST_IN_DOUBLE = 2**22  # cells. The moments of more are kept in single precision


class Source(NamedTuple):
    """The pieces of a map."""

    cutter: Cutter
    tiles: Sequence[Any]
    cells: int
    ground: Callable[[], Any] | None = None  # what they are cut from, if that can be sent and kept


def cell_statistics(
    integrator: Integrator, bags: BagData, members: sparse.csr_array, source: Source, level: float
) -> tuple[Cells, Array]:
    """What gives every cell's statistics, and each region's mapped value.

    Tiles need nothing of each other but each region's sums, so their moments are stored until
    those are known.
    """
    kind, feeder = integrator.kind, Feeder(integrator.averager, source.cutter)
    each_draw = _conserving(integrator, bags, members, feeder, source)
    dtype = np.float32 if source.cells > _MOST_IN_DOUBLE else float
    task = TakeMoments.of(feeder, each_draw, kind.multiplicative, dtype)
    store = _kept(integrator, "map", members, source) or TileStore()
    totals, lowest = np.zeros((3, members.shape[1])), np.full(members.shape[1], np.inf)
    for found in each_tile("Mapping", task, source.tiles, store, here=not source.ground):
        np.add.at(totals.T, found["atoms"], found["totals"].T)
        np.minimum.at(lowest, found["atoms"], found["lowest"])
    atoms = _Atoms.of(kind, bags if each_draw else None, members, *totals)
    if not integrator.latent:
        shown = np.isfinite(lowest)
        warn_below_zero(bags, atoms.gain[shown] * lowest[shown] + atoms.shift[shown])
    amount, weight = members @ atoms.amount, members @ atoms.weight
    options = level, bool(integrator.surface.scatter), integrator.bounds, integrator.masked
    mapped = amount if kind.extensive else amount / np.where(weight > 0, weight, np.nan)
    return Cells(store, atoms, kind, *options), mapped


def _kept(
    integrator: Integrator, stage: str, members: sparse.csr_array, source: Source
) -> TileStore | None:
    if not (ground := source.ground):
        return None
    return integrator.kept_tiles(
        stage, len(source.tiles), lambda: (ground(), members.indices, members.indptr)
    )


def _conserving(
    integrator: Integrator, bags: BagData, members: sparse.csr_array, feeder: Feeder, source: Source
) -> Adjustment | None:
    """What makes each draw add up.

    That takes a pass over all the tiles. But where regions are large, and lie apart, a sample of
    each tells how its draws differ. The little that the mean then misses is put right afterwards.
    """
    averager, layer, count = integrator.averager, bags.matched("A map"), members.shape[1]
    if not integrator.conserve:
        return None
    apart = members.nnz == len(bags) == count and np.diff(members.indptr).all()
    sampled = bags.landscape is not None and bags.landscape.sample
    many = sampled or len(layer.values) > 4 * _SAMPLE * len(bags)
    if apart and many and source.cells >= _FEWEST_CELLS * len(bags):
        weight = members.T @ bags.exposure
        levels = averager.over_bags(thin(integrator.residuals.sample, _SAMPLE))[0]
        sums = weight[:, None] * (members.T @ levels)
    else:
        weight, sums = np.zeros(count), np.zeros((count, averager.columns))
        task, store = SumDraws(feeder, count), _kept(integrator, "sums", members, source)
        for found in each_tile("Adding up", task, source.tiles, store, here=not source.ground):
            weight[found["atoms"]] += found["weight"]
            sums[found["atoms"]] += found["sums"]
    with warnings.catch_warnings():  # it is said when the mean is put right
        warnings.simplefilter("ignore", InputWarning)
        return Adjustment.to_match(bags, members, weight, sums)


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
    ) -> _Atoms:
        gain, shift, fixed = np.ones(len(weight)), 0 * weight, np.zeros(len(weight), bool)
        if conserved is not None:
            last = Adjustment.to_match(conserved, members, weight, amount[:, None])
            gain, shift = last.gain[:, 0], last.shift[:, 0]
            fixed = members[conserved.is_observed].sum(axis=0) > 0
        amount = gain * amount + shift * weight
        variance = gain ** (2 * kind.multiplicative) * scatter + kind.sampling_variance(amount)
        return cls(weight, amount, gain, shift, variance, fixed)

    def applied(self, kind: Kind, found: Moments) -> Moments:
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


class Cells(NamedTuple):
    """The statistics of a map's cells, which are finished from their moments when wanted."""

    store: TileStore
    atoms: _Atoms
    kind: Kind
    level: float
    default_scatter: bool  # whether the model is the default one, which has limits of its own
    bounds: tuple[float, float] | None
    masked: bool  # whether a cell with no weight has no value

    @property
    def names(self) -> list[str]:
        names = ["mean", "sd", "lower", "upper", "surface_sd", "surface_lower", "surface_upper"]
        return names + ["rate"] * self.kind.extensive

    def of_tile(self, number: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Some of its cells that are on the grid, and their statistics."""
        for moments in runs_in(self.store[number]):
            found = self.atoms.applied(self.kind, moments)
            on = slice(None) if found.cell.min() >= 0 else found.cell >= 0
            yield found.cell[on], {k: v[on] for k, v in self._statistics(found).items()}

    def of_all(self, source: Source) -> dict[str, Array]:
        maps = {name: np.full(source.cells, np.nan) for name in self.names}
        for cells, found in (run for n in range(len(source.tiles)) for run in self.of_tile(n)):
            for name, values in found.items():
                maps[name][cells] = values
        return maps

    def _statistics(self, moments: Moments) -> dict[str, Array]:
        kind, (_, smooth, within, _, weight, share, rate, scatter) = self.kind, moments
        if len(smooth) < len(rate):
            rate, scatter, weight = (
                np.bincount(within, each) for each in (share * rate, share**2 * scatter, weight)
            )
        scatter, size = kind.cell_scatter(rate, smooth, scatter), weight if kind.extensive else 1.0
        mean, sd, smooth_sd = size * rate, size * np.sqrt(smooth + scatter), size * np.sqrt(smooth)
        limits = kind.cell_limits if self.default_scatter else partial(kind.limits, real=True)
        real, surface = (
            limits(mean, sd, self.level),
            kind.surface_limits(mean, smooth_sd, self.level),
        )
        found = dict(zip(self.names, (mean, sd, *real, smooth_sd, *surface), strict=False))
        if self.bounds:  # sums of values that lie within them can pass them by a last digit
            found |= {k: v.clip(*self.bounds) for k, v in found.items() if not k.endswith("sd")}
        if self.masked:
            found = {name: np.where(weight == 0, np.nan, values) for name, values in found.items()}
        return found | ({"rate": rate} if kind.extensive else {})
