"""The statistics of a map's cells, and how they are made to add up to the observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..bags.data import BagData
from ..bags.sampling import thin
from ..compute import TileStore, each_tile
from ..compute.machine import release_memory
from ..errors import InputWarning
from ..kinds import Kind
from ..kinds.subgroup import Subgroup
from ..tabular.rows import Array
from .conservation import Adjustment, Conservation
from .integration import Integrator, rows_as_tile
from .passes import Cutter, Feeder, Moments, SumDraws, TakeMoments, unpack_moments
from .rounding import apportioned, controlled_rounding
from .signs import warn_below_zero
from .subgroups import whole_room, within_weights

_SAMPLE, _FEWEST_CELLS = 2048, 256  # for each region: rows that stand for it; cells, if they may
_MOST_IN_DOUBLE = 2**22  # cells. The moments of more are kept in single precision


class MapPieces(NamedTuple):
    """The pieces of a map."""

    cutter: Cutter
    tiles: Sequence[Any]
    cells: int
    key: Callable[[], object] | None = None  # names what they are cut from, if that can be sent


def cell_statistics(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: MapPieces,
    level: float,
    whole_numbers: bool = False,
) -> tuple[Cells, Array]:
    """What gives every cell's statistics, and each region's mapped value.

    Tiles need nothing of each other but each region's sums, so their moments are stored until
    those are known.
    """
    kind, is_large = integrator.kind, source.cells > _MOST_IN_DOUBLE
    feeder = Feeder(integrator.averager, source.cutter, keeps=not is_large)  # too little would fit
    conservation = integrator.conservation(members)
    each_draw = _of_each_draw(integrator, conservation, feeder, source) if conservation else None
    dtype = np.float32 if is_large else float
    task = TakeMoments.from_adjustment(feeder, each_draw, dtype)
    store = _kept(integrator, "map", members, source) or TileStore()
    totals, lowest = np.zeros((2, members.shape[1])), np.full(members.shape[1], np.inf)
    runs = []
    options: Any = {"here": not source.key, "wanted": ("atoms", "totals", "lowest")}
    for arrays in each_tile("Mapping", task, source.tiles, store, **options):
        runs += [(arrays["atoms"], *arrays["totals"])] * whole_numbers
        np.add.at(totals.T, arrays["atoms"], arrays["totals"].T)
        np.minimum.at(lowest, arrays["atoms"], arrays["lowest"])
    atoms = _Atoms.from_sums(conservation, *totals)
    if not integrator.latent:
        shown = np.isfinite(lowest)
        warn_below_zero(bags, atoms.gain[shown] * lowest[shown] + atoms.shift[shown])
    amount, weight = members @ atoms.amount, members @ atoms.weight
    wholes = atoms.whole_totals(conservation, runs) if runs and kind.discrete else None
    options = level, integrator.bounds, integrator.masked, integrator.is_subgroup, wholes
    mapped = amount if kind.extensive else amount / np.where(weight > 0, weight, np.nan)
    return Cells(store, atoms, kind, *options), mapped


def _kept(
    integrator: Integrator, stage: str, members: sparse.csr_array, source: MapPieces
) -> TileStore | None:
    if not (key := source.key):
        return None
    return integrator.kept_tiles(
        stage, len(source.tiles), lambda: (key(), members.indices, members.indptr)
    )


def _of_each_draw(
    integrator: Integrator, conservation: Conservation, feeder: Feeder, source: MapPieces
) -> Adjustment:
    """What makes each draw add up.

    That takes a pass over all the tiles. But where regions are large, and lie apart, a sample of
    each tells how its draws differ. The little that the mean then misses is put right afterwards.
    """
    bags, members = conservation.bags, conservation.members
    averager, layer, count = integrator.averager, bags.matched("A map"), members.shape[1]
    apart = members.nnz == len(bags) == count and np.diff(members.indptr).all()
    sampled = bags.landscape is not None and bags.landscape.sample
    many = sampled or len(layer.values) > 2 * _SAMPLE * len(bags)
    if apart and many and source.cells >= _FEWEST_CELLS * len(bags):
        weight = members.T @ bags.exposure
        sample = thin(layer, _SAMPLE)
        tile = rows_as_tile(sample, sample.bag, sample.bag, sample.shares)
        levels = averager.atom_sums(averager.tiles([tile], by_cell=True), count)[1]
        sums = levels[members.indices.argsort()]
        sums *= weight[:, None, None]
    else:
        weight, sums = np.zeros(count), np.zeros((count, 2, averager.columns))
        task, store = SumDraws(feeder, count), _kept(integrator, "sums", members, source)
        for arrays in each_tile("Adding up", task, source.tiles, store, here=not source.key):
            weight[arrays["atoms"]] += arrays["weight"]
            sums[arrays["atoms"]] += arrays["sums"]
    release_memory()
    with warnings.catch_warnings():  # it is said when the mean is put right
        warnings.simplefilter("ignore", InputWarning)
        return conservation.of_draws(weight, sums)


class _Atoms(NamedTuple):
    """What each atom's observed value tells of the cells inside it. Each field is [A]."""

    weight: Array
    amount: Array
    gain: Array  # these two make the mean add up exactly
    shift: Array
    fixed: Array  # whether it was observed
    limits: tuple[Array, Array] | None  # the least and the most that it can hold, of a count

    @classmethod
    def from_sums(cls, conservation: Conservation | None, weight: Array, amount: Array) -> _Atoms:
        if conservation is None:
            ones = np.ones(len(weight))
            return cls(weight, amount, ones, 0 * ones, ones < 0, None)
        last = conservation.of_means(weight, amount)
        limits = conservation.atom_limits() if conservation.kind.discrete else None
        amount = last.gain * amount + last.shift * weight
        return cls(weight, amount, last.gain, last.shift, conservation.fixed, limits)

    def whole_totals(
        self, conservation: Conservation | None, tiles: list[tuple[Array, ...]]
    ) -> list[Array]:
        """Round the amounts in some tiles, each given as atoms, their weights and their amounts."""
        atom, weight, amount = map(np.concatenate, zip(*tiles, strict=True))
        amount = self.gain[atom] * amount + self.shift[atom] * weight
        blocks = conservation.blocks() if conservation else None
        whole = controlled_rounding(amount, 0 * atom, atom, blocks)
        return np.split(whole, np.cumsum([len(tile[0]) for tile in tiles])[:-1])

    def cell_limits(self, moments: Moments) -> tuple[Array, Array] | None:
        """Return the least and the most that each cell's count can be, by the observations."""
        if self.limits is None:
            return None
        least, most = (end[moments.atom] for end in self.limits)
        least = np.floor(least) * (moments.weight >= (1 - 1e-6) * self.weight[moments.atom])
        return np.bincount(moments.within, least), np.bincount(moments.within, np.ceil(most))

    def applied(self, kind: Kind, moments: Moments, capped: bool) -> Moments:
        """Put the means right, and add sampling noise, less what a known total takes of it."""
        atom, weight, gain = moments.atom, moments.weight, self.gain[moments.atom]
        mean = gain * moments.mean + self.shift[atom]
        mean = mean.clip(max=1) if capped else mean
        known = (self.fixed / np.where(self.amount > 0, self.amount, np.inf))[atom] * weight * mean
        noise = kind.sampling_variance(mean) * (1 - capped * mean) * (1 - known).clip(min=0)
        noise *= moments.share**2 / np.where(weight > 0, weight, np.inf)
        factor = np.bincount(moments.within, moments.share * gain) ** 2
        scatter = factor * moments.scatter + np.bincount(moments.within, noise)
        return moments._replace(mean=mean, smooth=factor * moments.smooth, scatter=scatter)


class Cells(NamedTuple):
    """The statistics of a map's cells, which are finished from their moments when wanted."""

    store: TileStore
    atoms: _Atoms
    kind: Kind
    level: float
    bounds: tuple[float, float] | None
    masked: bool  # whether a cell with no weight has no value
    capped: bool  # whether a cell holds no more than its weight
    wholes: list[Array] | None  # by tile: the whole total of each atom in each of its runs

    @property
    def names(self) -> list[str]:
        names = ["mean", "sd", "lower", "upper", "surface_sd", "surface_lower", "surface_upper"]
        return names + ["rate"] * self.kind.extensive + ["whole"] * bool(self.wholes)

    def tile_statistics(self, number: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Yield a tile's cells that are on the grid, some at a time, with their statistics."""
        totals = self.wholes[number] if self.wholes else None
        for moments in unpack_moments(self.store[number]):
            adjusted = self.atoms.applied(self.kind, moments, self.capped)
            statistics = self._statistics(adjusted)
            if totals is not None:
                atom = np.unique(moments.atom, return_inverse=True)[1]
                own, totals = np.split(totals, [atom.max() + 1])
                statistics["whole"] = self._whole(adjusted, atom, own)
            on = slice(None) if adjusted.cell.min() >= 0 else adjusted.cell >= 0
            yield adjusted.cell[on], {k: v[on] for k, v in statistics.items()}

    def _whole(self, moments: Moments, atom: Array, totals: Array) -> Array:
        """Round the cells' counts, so that each of some atoms has its whole total in them."""
        counts = moments.weight * moments.mean
        if self.capped:
            room, is_enough = whole_room(moments.weight, atom, totals)
            room = np.where(is_enough, room, np.ceil(room))
            counts = within_weights(counts[:, None], room, atom, counts[:, None])[:, 0]
        return np.bincount(moments.within, apportioned(counts, atom, totals))

    def all_statistics(self, source: MapPieces) -> dict[str, Array]:
        maps = {name: np.full(source.cells, np.nan) for name in self.names}
        for cells, statistics in (
            run for n in range(len(source.tiles)) for run in self.tile_statistics(n)
        ):
            for name, values in statistics.items():
                maps[name][cells] = values
        return maps

    def _statistics(self, moments: Moments) -> dict[str, Array]:
        kind, (_, smooth, scatter, within, _, weight, share, rate) = self.kind, moments
        if len(smooth) < len(rate):
            rate, weight = np.bincount(within, share * rate), np.bincount(within, weight)
        size = weight if kind.extensive else 1.0
        mean, sd, smooth_sd = size * rate, size * np.sqrt(smooth + scatter), size * np.sqrt(smooth)
        real: Any
        if self.capped:
            real = Subgroup().limits_within(mean, sd, weight, self.level)
        else:
            real = kind.cell_limits(mean, sd, self.level)
        surface = kind.surface_limits(mean, smooth_sd, self.level)
        statistics = dict(zip(self.names, (mean, sd, *real, smooth_sd, *surface), strict=False))
        if ends := self.atoms.cell_limits(moments):
            limits = (name for name in statistics if name.endswith(("lower", "upper")))
            ends = np.fmin(ends[0], mean), np.fmax(ends[1], mean)
            statistics |= {name: statistics[name].clip(*ends) for name in [*limits]}
        if self.capped:
            most = np.fmax(np.floor(weight + 1e-6), mean)
            statistics |= {k: np.fmin(v, most) for k, v in statistics.items() if k[-2:] != "sd"}
        if self.bounds:  # sums of values that lie within them can pass them by a last digit
            statistics |= {
                k: v.clip(*self.bounds) for k, v in statistics.items() if not k.endswith("sd")
            }
        if self.masked:
            statistics = {
                name: np.where(weight == 0, np.nan, values) for name, values in statistics.items()
            }
        return statistics | ({"rate": rate} if kind.extensive else {})
