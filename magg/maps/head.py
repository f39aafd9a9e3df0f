"""The part of a map that grows with pixels times draws: compiled functions on tiles of one shape.

They know a model only as tables, so one graph serves every model with the same link. Each draw
has two levels at a piece: that of the surface, and the real one, which adds the scatter.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import tensorflow as tf

from ..backend import matmul
from ..kinds import Link
from ..tabular.rows import Array

_MOST_BY_HAND = 4  # dense columns that are not worth a matrix product


class Tables(NamedTuple):
    """What stays on the device for a whole map. Column 0 is the mean, and S draws follow."""

    dense: tf.Tensor  # [G, 1 + S], in the precision of the draws
    rows: tf.Tensor  # [R, 1 + S], in that or in single precision
    pool: tf.Tensor  # [P, 1 + S], likewise: the scatter's draws
    variances: tf.Tensor  # [J, 1 + S]: of each of its sources


class HeadInput(NamedTuple):
    """The head's input, for N pieces.

    The first four fields are those of a `Design`, and padding has no weight.
    """

    given: Array | tf.Tensor
    dense: Array | tf.Tensor
    places: Array | tf.Tensor
    weights: Array | tf.Tensor
    picks: Array | tf.Tensor  # [J, N]: its rows of the pool
    loads: Array | tf.Tensor  # [J, N]: and its weights on them
    weight: Array | tf.Tensor  # [N]
    slot: Array | tf.Tensor  # [N]: its atom, numbered within the tile
    group: Array | tf.Tensor  # [N]: its cell or its intersection, numbered within the tile
    share: Array | tf.Tensor  # [N]: of that group


class Recipe(NamedTuple):
    """The settings that change the head's graph."""

    link: Link
    jit: bool
    tf32: bool
    entries: int  # K
    sources: int  # J
    columns: int | None  # G, if it is small
    capped: bool = False  # whether a cell's level is at most 1

    @classmethod
    def for_input(cls, link: Link, jit: bool, tile: HeadInput, capped: bool = False) -> Recipe:
        columns = tile.dense.shape[1]
        devices = jit and tf.test.is_built_with_xla(), matmul.tf32_in_force()
        few = columns if columns <= _MOST_BY_HAND else None
        return cls(link, *devices, tile.places.shape[0], tile.picks.shape[0], few, capped)


def sums(
    recipe: Recipe, tables: Tables, tile: HeadInput, slots: tf.Tensor, *, by_atom: bool
) -> list[tf.Tensor]:
    """Each atom's weighted sums or each group's means: [slots, 1 + S], of both levels.

    `slots` is any vector of that length, since XLA compiles for shapes and not for values.
    """
    group, weight = (tile.slot, tile.weight) if by_atom else (tile.group, tile.share)
    weighted = (tf.cast(one, tf.float64) * weight[:, None] for one in _levels(recipe, tables, tile))
    return [tf.math.unsorted_segment_sum(one, group, tf.size(slots)) for one in weighted]


def moments(
    recipe: Recipe,
    tables: Tables,
    tile: HeadInput,
    gain: tf.Tensor | None,
    shift: tf.Tensor | None,
    carried: tf.Tensor | None,
) -> tuple[tf.Tensor, ...]:
    """Reduce a tile's draws to moments.

    Returns each piece's mean; each cell's variance over the surfaces, and that of its scatter, all
    [N]; and the last cell's draws [2, 1 + S].

    The `gain` and `shift` [2, slots, 1 + S] make each draw of both levels add up. `carried` is what
    earlier tiles held of the first cell. It is None where every piece is a cell of its own.
    """
    both = list(_levels(recipe, tables, tile))
    for k in range(2):
        both[k] *= 1 if gain is None else tf.gather(gain[k], tile.slot)
        both[k] += 0 if shift is None else tf.gather(shift[k], tile.slot)
        both[k] = tf.minimum(both[k], 1) if recipe.capped else both[k]
    mean = centre = _mean(recipe, both[0])
    if carried is not None:
        for k in range(2):
            parts = both[k] * tf.cast(tile.share, mean.dtype)[:, None]
            cells = tf.math.unsorted_segment_sum(parts, tile.group, tf.size(tile.group))
            both[k] = tf.tensor_scatter_nd_add(cells, tf.zeros([1, 1], tf.int64), carried[k, None])
        centre = _mean(recipe, both[0])
        carried = tf.concat([tf.gather(cells, tile.group[-1:]) for cells in both], 0)
    errors = both[0] - centre[:, None], both[1] - both[0]  # which are uncorrelated
    return mean, *(_over_draws(recipe, tf.square(error)) for error in errors), carried


def _mean(recipe: Recipe, levels: tf.Tensor) -> tf.Tensor:
    """Return the levels' posterior mean, which is column 0 only where there is no link."""
    return _over_draws(recipe, levels) if recipe.link.curved else levels[:, 0]


def _over_draws(recipe: Recipe, values: tf.Tensor) -> tf.Tensor:
    """The mean of all columns but the first.

    XLA would copy a slice. On a CPU its product takes half the time of its sum.
    """
    drawn = tf.cast(tf.range(tf.shape(values, tf.int64)[1]) > 0, values.dtype)
    total = tf.reduce_sum(values * drawn, 1) if recipe.tf32 else tf.linalg.matvec(values, drawn)
    return total / tf.reduce_sum(drawn)


def _levels(recipe: Recipe, tables: Tables, tile: HeadInput) -> tuple[tf.Tensor, tf.Tensor]:
    """The pieces' levels on the surface, and their real ones, each [N, 1 + S]."""
    f = tile.given
    if recipe.columns is None:
        f += matmul.product(tile.dense, tables.dense)
    for g in range(recipe.columns or 0):
        f += tile.dense[:, g, None] * tables.dense[g]
    f += _weighted_rows(tables.rows, tile.places, tile.weights, recipe.entries)
    noise = _weighted_rows(tables.pool, tile.picks, tile.loads, recipe.sources)
    variance = sum(tile.loads[j, :, None] ** 2 * tables.variances[j] for j in range(recipe.sources))
    return recipe.link.mean_of_tensor(f), recipe.link.scattered(f, noise, variance)


def _weighted_rows(
    table: tf.Tensor, places: tf.Tensor, weights: tf.Tensor, count: int
) -> tf.Tensor:
    """Sum some weighted rows of a table, one by one, which XLA fuses into a single pass."""
    rows = (tf.cast(tf.gather(table, places[k]), weights.dtype) for k in range(count))
    return sum(weights[k, :, None] * row for k, row in enumerate(rows))


class Head:
    """Runs those functions on one map's tables."""

    def __init__(self, recipe: Recipe, tables: Tables) -> None:
        self.recipe, self.tables = recipe, tables
        self.graphs: dict[Hashable, Callable[..., Any]] = {}  # those that it has used

    def __call__(
        self, function: Callable[..., Any], tile: HeadInput, *others: Any, **static: Any
    ) -> Any:
        recipe, inputs = self.recipe, (self.tables, tile, *others)  # another thread may change it
        key = function, recipe, *(other is None for other in others), *static.values()
        if key not in self.graphs:
            specs = tf.nest.map_structure(_shapeless_spec, inputs)
            self.graphs[key] = compiled(function, recipe, specs, **static)
        try:
            return self.graphs[key](*inputs)
        except tf.errors.OpError:
            # XLA needs CUDA's compiler and cuDNN too, whose absence raises errors of many kinds.
            # Any that is not XLA's is raised again without it.
            if not recipe.jit:
                raise
            self.recipe = recipe._replace(jit=False)
            return self(function, tile, *others, **static)


def _shapeless_spec(tensor: tf.Tensor | None) -> tf.TensorSpec | None:
    return None if tensor is None else tf.TensorSpec([None] * tensor.shape.rank, tensor.dtype)


@lru_cache(maxsize=64)
def compiled(
    function: Callable[..., Any], recipe: Recipe, specs: Any, **static: Any
) -> Callable[..., Any]:
    """Trace a function of the head, once in a process.

    XLA then compiles it once for each shape of tile.
    """
    bound = partial(function, recipe, **static)
    traced = tf.function(lambda *inputs: bound(*inputs), autograph=False, jit_compile=recipe.jit)
    return traced.get_concrete_function(*specs)
