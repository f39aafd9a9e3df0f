"""The part of a map that grows with pixels times draws: compiled functions on tiles of one shape.

They know a model only as tables, so one graph serves every model with the same link.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import tensorflow as tf

from .. import products
from ..kinds import Link

_MOST_BY_HAND = 4  # dense columns that are not worth a matrix product


class Tables(NamedTuple):
    """What stays on the device for a whole map. Column 0 is the mean, and S draws follow."""

    dense: tf.Tensor  # [G, 1 + S], in the precision of the draws
    rows: tf.Tensor  # [R, 1 + S], in that or in single precision
    tilt: tf.Tensor  # [4]: the slope of the scatter's log variance on f; the least, usual, most f


class Tile(NamedTuple):
    """N pieces. The first four fields are those of a `Design`, and padding has no weight."""

    given: Any
    dense: Any
    places: Any
    weights: Any
    noise: Any  # [N]: the variance that each piece adds to its intersection's mean, outright
    patchiness: Any  # [N]: and that which is multiplied by a function of its level
    weight: Any  # [N]
    slot: Any  # [N]: its atom, numbered within the tile
    group: Any  # [N]: its cell or its intersection, numbered within the tile
    share: Any  # [N]: of that group


class Recipe(NamedTuple):
    """All that changes the graph."""

    link: Link
    pixel_variance: Callable[[Any], Any] | None  # of a kind that has a link
    bounded: bool
    jit: bool
    tf32: bool
    entries: int  # K
    columns: int | None  # G, if it is small

    @classmethod
    def of(cls, link: Link, variance: Any, bounded: bool, jit: bool, tile: Tile) -> Recipe:
        (entries, _), (_, columns) = tile.places.shape, tile.dense.shape
        devices = jit and tf.test.is_built_with_xla(), products.tf32_in_force()
        few = columns if columns <= _MOST_BY_HAND else None
        return cls(link, variance, bounded, *devices, entries, few)


def sums(
    recipe: Recipe, tables: Tables, tile: Tile, slots: tf.Tensor, *, by_atom: bool
) -> tuple[tf.Tensor, ...]:
    """Each atom's weighted sums or each group's means [slots, 1 + S], and the rest of `_levels`.

    `slots` is any vector of that length, since XLA compiles for shapes and not for values.
    """
    levels, *scatter = _levels(recipe, tables, tile)
    group, weight = (tile.slot, tile.weight) if by_atom else (tile.group, tile.share)
    weighted = tf.cast(levels, tf.float64) * weight[:, None]
    return tf.math.unsorted_segment_sum(weighted, group, tf.size(slots)), *scatter


def moments(
    recipe: Recipe,
    tables: Tables,
    tile: Tile,
    gain: tf.Tensor | None,
    shift: tf.Tensor | None,
    carried: tf.Tensor | None,
) -> tuple[tf.Tensor, ...]:
    """Each piece's mean and scatter, each cell's variance [N], and the last cell's draws [1, .].

    The `gain` and `shift` [slots, 1 + S] make each draw add up. `carried` [1, 1 + S] is what
    earlier tiles held of the first cell. It is None where every piece is a cell of its own.
    """
    levels, scatter, _ = _levels(recipe, tables, tile)
    if gain is not None:
        levels *= tf.gather(gain, tile.slot)
    if shift is not None:
        levels += tf.gather(shift, tile.slot)
    mean = centre = _mean(recipe, levels)
    if carried is not None:
        parts = levels * tf.cast(tile.share, levels.dtype)[:, None]
        levels = tf.math.unsorted_segment_sum(parts, tile.group, tf.size(tile.group))
        levels = tf.tensor_scatter_nd_add(levels, tf.zeros([1, 1], tf.int64), carried)
        centre, carried = _mean(recipe, levels), tf.gather(levels, tile.group[-1:])
    return mean, scatter, _over_draws(recipe, tf.square(levels - centre[:, None])), carried


def _mean(recipe: Recipe, levels: tf.Tensor) -> tf.Tensor:
    """Column 0 holds the posterior mean only where the draws pass through no link."""
    return _over_draws(recipe, levels) if recipe.pixel_variance else levels[:, 0]


def _over_draws(recipe: Recipe, values: tf.Tensor) -> tf.Tensor:
    """The mean of all columns but the first.

    XLA would copy a slice. On a CPU its product takes half the time of its sum.
    """
    drawn = tf.cast(tf.range(tf.shape(values, tf.int64)[1]) > 0, values.dtype)
    total = tf.reduce_sum(values * drawn, 1) if recipe.tf32 else tf.linalg.matvec(values, drawn)
    return total / tf.reduce_sum(drawn)


def _levels(recipe: Recipe, tables: Tables, tile: Tile) -> tuple[tf.Tensor, ...]:
    """The pieces' levels [N, 1 + S], their scatter [N], and its independent part [N].

    The rest is that of patches, which do not average out piece by piece.
    """
    f = _draws(recipe, tables, tile)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(f)
        levels = recipe.link.mean_of_tensor(f)
    if recipe.pixel_variance:
        mean = tf.cast(_over_draws(recipe, levels), tf.float64)
        scatter = tile.patchiness * recipe.pixel_variance(mean)
        return levels, scatter, scatter
    slope, least, usual, most = tf.unstack(tables.tilt, 4)
    within = tf.clip_by_value(tf.cast(f[:, 0], tf.float64), least, most)
    scatter, noise = tile.noise + tile.patchiness * tf.exp(slope * (within - usual)), tile.noise
    if recipe.bounded:
        squeeze = _over_draws(recipe, tape.gradient(levels, f)) ** 2
        scatter, noise = scatter * squeeze, noise * squeeze
        levels = tf.concat([_over_draws(recipe, levels)[:, None], levels[:, 1:]], 1)
    return levels, scatter, noise


def _draws(recipe: Recipe, tables: Tables, tile: Tile) -> tf.Tensor:
    """f [N, 1 + S]. Rows are added one by one, which XLA fuses into a single pass."""
    f = tile.given
    if recipe.columns is None:
        f += products.product(tile.dense, tables.dense)
    for g in range(recipe.columns or 0):
        f += tile.dense[:, g, None] * tables.dense[g]
    for k in range(recipe.entries):
        f += tile.weights[k, :, None] * tf.cast(tf.gather(tables.rows, tile.places[k]), f.dtype)
    return f


class Head:
    """Runs those functions on one map's tables."""

    def __init__(self, recipe: Recipe, tables: Tables) -> None:
        self.recipe, self.tables = recipe, tables
        self.graphs: dict[Any, Any] = {}  # those that it has used

    def __call__(self, function: Any, tile: Tile, *others: Any, **static: Any) -> Any:
        recipe, inputs = self.recipe, (self.tables, tile, *others)  # another thread may change it
        key = function, recipe, *(other is None for other in others), *static.values()
        if key not in self.graphs:
            specs = tf.nest.map_structure(_of_any_size, inputs)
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


def _of_any_size(tensor: tf.Tensor | None) -> tf.TensorSpec | None:
    return None if tensor is None else tf.TensorSpec([None] * tensor.shape.rank, tensor.dtype)


@lru_cache(maxsize=64)
def compiled(function: Any, recipe: Recipe, specs: Any, **static: Any) -> Any:
    """Traced once in a process. XLA then compiles it once for each shape of tile."""
    bound = partial(function, recipe, **static)
    traced = tf.function(lambda *inputs: bound(*inputs), autograph=False, jit_compile=recipe.jit)
    return traced.get_concrete_function(*specs)
