"""What is worked out on each tile of a map. These are sent to a cluster's workers.

So they hold the draws' tables and where the rasters are, and never the bags.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..compute import Arrays
from ..geometry.tiles import MapTile
from ..tabular.rows import Array
from . import feeding
from .averaging import Averager, Grouping, Place, Tiles
from .conservation import Adjustment
from .head import HeadInput

Cutter = Callable[[Any], Iterable[MapTile]]  # gives the pieces of a tile


class Moments(NamedTuple):
    """The moments of some whole cells [C], and of their intersections [n]."""

    cell: Array  # [C]
    smooth: Array  # [C]: the variance of its level on the surface
    scatter: Array  # [C]: and of its real level about that
    within: Array  # [n]: its cell, among these
    atom: Array  # [n]
    weight: Array  # [n]
    share: Array  # [n]: of its cell
    mean: Array  # [n]

    def packed(self, dtype: DTypeLike) -> Arrays:
        """Pack it into few bytes. Cells of one intersection each need fewer fields."""
        arrays = {name: field.astype(dtype) for name, field in self._asdict().items()}
        whole = {"cell": np.diff(self.cell), "atom": self.atom, "within": self.within}
        arrays |= {name: _narrowed(field) for name, field in whole.items()}
        arrays["first"] = self.cell[:1]  # the others are steps from it
        if len(self.cell) == len(self.atom):
            del arrays["within"], arrays["share"]
        return arrays

    @classmethod
    def unpacked(cls, arrays: Arrays) -> Moments:
        cell = np.cumsum(np.append(arrays["first"], arrays["cell"]))
        fields = {"cell": cell, "within": np.arange(len(cell)), "share": np.ones(len(cell))}
        for name in set(cls._fields[1:]) & set(arrays):
            fields[name] = arrays[name].astype(
                float if arrays[name].dtype.kind == "f" else np.int64
            )
        return cls(**fields)


def _narrowed(whole: Array) -> Array:
    largest = int(np.abs(whole).max(initial=0))
    return whole.astype(np.min_scalar_type(-largest - 1))


def unpack_moments(arrays: Arrays) -> Iterator[Moments]:
    """Unpack the moments that `TakeMoments` gave for one tile."""
    runs: dict[str, Arrays] = {}
    for name, array in arrays.items():
        if "." in name:
            runs.setdefault(name.split(".")[0], {})[name.split(".")[1]] = array
    return map(Moments.unpacked, runs.values())


class Feeder:
    """Cuts a tile for the head. What a first pass cut is kept for a second, within a budget."""

    def __init__(self, averager: Averager, cutter: Cutter, keeps: bool = True) -> None:
        self.averager, self._cutter = averager, cutter
        self._kept, self._room = dict[Any, list[tuple[Place, HeadInput]]](), keeps * feeding.BUDGET

    def __getstate__(self) -> dict[str, Any]:
        """Drop what was kept, since on a cluster the second pass is another task."""
        return vars(self) | {"_kept": {}, "_room": 0}

    def tiles(self, tile: Any) -> Tiles:
        return self._kept.pop(id(tile), None) or self.averager.tiles(
            self._cutter(tile), by_cell=True
        )

    def tiles_to_keep(self, tile: Any) -> Iterator[tuple[Place, HeadInput]]:
        kept = list[tuple[Place, HeadInput]]()
        for place, inputs in self.tiles(tile):
            pieces = place.pieces
            self._room -= feeding.size_of(inputs) + pieces.nbytes * len(place.rows) // len(pieces)
            kept.append((place, inputs)) if self._room > 0 else kept.clear()
            yield place, inputs
        self._kept[id(tile)] = kept


@dataclass(frozen=True, eq=False)
class SumDraws:
    """Gives the `atoms` in a tile, with their `weight` and each draw's weighted `sums` there."""

    feeder: Feeder
    count: int  # of atoms in all

    def __call__(self, tile: Any) -> Arrays:
        weight, sums = self.feeder.averager.atom_sums(self.feeder.tiles_to_keep(tile), self.count)
        atoms = np.flatnonzero(weight)
        return {"atoms": atoms, "weight": weight[atoms], "sums": sums[atoms]}


@dataclass(frozen=True, eq=False)
class TakeMoments:
    """Gives a tile's `Moments`, and its `atoms` with their `totals` and their `lowest` means."""

    feeder: Feeder
    gain: Array | None  # [A, 2, 1 + S]: these two make each draw add up
    shift: Array | None
    dtype: DTypeLike

    @classmethod
    def from_adjustment(
        cls, feeder: Feeder, adjustment: Adjustment | None, dtype: DTypeLike
    ) -> TakeMoments:
        gain = adjustment.gain if adjustment and (adjustment.gain != 1).any() else None
        shift = adjustment.shift if adjustment and adjustment.shift.any() else None
        return cls(feeder, gain, shift, dtype)

    def __call__(self, tile: Any) -> Arrays:
        arrays: Arrays = {}
        atoms, totals, lowest = [np.empty(0, int)], [np.empty((2, 0))], [np.empty(0)]
        for run, moments in enumerate(self._moments(tile)):
            arrays |= {f"{run}.{name}": array for name, array in moments.packed(self.dtype).items()}
            least = moments.atom.min()
            atom = moments.atom - least
            held, low = np.flatnonzero(np.bincount(atom)), np.full(atom.max() + 1, np.inf)
            sums = moments.weight, moments.weight * moments.mean
            shown = (moments.weight > 0) & (moments.cell >= 0)[moments.within]
            np.minimum.at(low, atom[shown], moments.mean[shown])
            atoms.append(least + held)
            totals.append(np.array([np.bincount(atom, each)[held] for each in sums]))
            lowest.append(low[held])
        by_atom = {"atoms": atoms, "totals": totals, "lowest": lowest}
        return arrays | {name: np.concatenate(parts, axis=-1) for name, parts in by_atom.items()}

    def _moments(self, tile: Any) -> Iterator[Moments]:
        each = self.feeder.averager.moments(self.feeder.tiles(tile), self.gain, self.shift)
        for pieces, mean, (smooth, scatter) in each:
            first, cells = pieces.intersections.first, pieces.cells
            atom, within = pieces.tile.atom[first], Grouping(cells.group[first], cells.first)
            share, cell = within.shares(pieces.weight, pieces.pixels), pieces.tile.cell[cells.first]
            yield Moments(cell, smooth, scatter, within.group, atom, pieces.weight, share, mean)
