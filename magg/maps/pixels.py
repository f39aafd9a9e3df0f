"""`predict_pixels`: estimates for the rows of bags, which need no grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..bags.cutting import every_pixel
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.parts import is_composition
from ..bags.wholes import mapped_together
from ..errors import InputError, listed
from ..geometry.tiles import MapTile
from ..protocols import Mappable, Model, require
from ..tabular.rows import Array
from .cells import MapPieces, cell_statistics
from .disaggregation import check_options
from .integration import Integrator, rows_as_tile
from .parts.cells import part_statistics
from .parts.draws import each_time

_AT_ONCE = 2**18  # pixels


def predict_pixels(
    model: Model,
    bags: BagData,
    *,
    by: str | None = None,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
    whole_numbers: bool = False,
) -> pd.DataFrame:
    """Estimate every pixel of bags from tables or arrays, which have no grid to be mapped on.

    Args:
        model: a fitted model.
        bags: with one layer, or with layers that are matched.
        by: a column of classes. The pixels of each class are then taken together over all the bags,
            as the voters of a party are over the polling places. Default: each is by itself.
        conserve: with True all values are met exactly, and with False none is. Default: exact
            values and ranges are met, and others are weighed by their standard errors.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        whole_numbers: whether counts also get `whole`, as in `disaggregate`.

    Returns:
        A row for each pixel, indexed by its bag, with its covariates, `mean`, `sd`, `lower`,
        `upper` and the other results of `disaggregate`. With `by`, a row for each class.

    Examples:
        >>> import gpflow, magg
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.Linear())  # y is twice the mean x
        >>> magg.predict_pixels(model, bags)["mean"].round(1).tolist()
        [0.0, 4.0, 2.0, 6.0, 4.0, 8.0]
    """
    require(model, Mappable)
    check_options(draws, level)
    bags, tables = model.aligned(bags), []
    if by is not None and by not in bags.categorical:
        known = listed(bags.categorical) or "there are none"
        raise InputError(f"by is {by!r}. Name a column of classes: {known}.")
    for together in (bags[rows] if bags.labels else bags for rows in mapped_together(bags)):
        first = next(together.each_target())
        layer = every_pixel(first)
        weights, cell = layer.weights * (first.exposure > 0)[layer.bag], np.arange(len(layer.bag))
        if by is not None:
            codes, cell = np.unique(layer.values[:, layer.columns.index(by)], return_inverse=True)
        pieces = rows_as_tile(layer, cell, layer.bag, weights)
        drawing = draws, conserve, seed
        for band, statistics in _statistics(
            model, together, pieces, level, whole_numbers, *drawing
        ):
            table = (
                _inputs(band, layer)
                if by is None
                else pd.DataFrame(index=_classes(band, by, codes))
            )
            tables.append(pd.concat([table, pd.DataFrame(statistics, table.index)], axis=1))
    return pd.concat(tables)


def _inputs(band: BagData, layer: Layer) -> pd.DataFrame:
    table = pd.DataFrame(layer.values, band.index[layer.bag], list(layer.columns))
    return table.drop(columns=list(band.labels))


def _classes(band: BagData, by: str, codes: Array) -> pd.Index:
    """Index some classes by their names, and by any time and target of their band."""
    legend = band.knowledge.legends.get(by, {})
    names = pd.Index([legend.get(code, int(code)) for code in codes], name=by)
    labels = band.index[:1].to_frame().iloc[:, 1:]
    levels = [pd.Index(values, name=name) for name, values in labels.items()]
    return pd.MultiIndex.from_product([names, *levels]) if levels else names


def predict_members(
    model: Model, wholes: BagData, members: BagData, parent: Array, seed: int
) -> Iterator[pd.DataFrame]:
    """Predict bags that make up larger ones, `wholes[parent]`, as the cells of a map of those.

    The `wholes` are all that are mapped together, and a table is given for each of their bands.
    """
    layer = members.matched("Splitting regions")
    weights = layer.shares * members.exposure[layer.bag]
    pieces = rows_as_tile(layer, layer.bag, parent[layer.bag], weights)
    for _, statistics in _statistics(model, wholes, pieces, 0.95, False, 200, None, seed):
        yield pd.DataFrame(statistics)[["mean", "sd", "lower", "upper"]]


def _statistics(
    model: Model, bags: BagData, pieces: MapTile, level: float, whole_numbers: bool, *drawing: Any
) -> Iterator[tuple[BagData, dict[str, Array]]]:
    """Yield each band with its cells' statistics, from pieces whose atoms are the regions."""
    cells = pieces.cell.max() + 1
    step = _AT_ONCE if cells == len(pieces.cell) else len(pieces.cell)  # a cell is never split
    tiles = [pieces.take(slice(i, i + step)) for i in range(0, len(pieces.cell), step)]
    source = MapPieces(lambda tile: [tile], tiles, cells)
    members = sparse.eye_array(len(bags) // len(bags.by_target()), format="csr")
    if not is_composition(bags):
        integrator = Integrator(model, bags, *drawing)
        mapped = cell_statistics(integrator, bags, members, source, level, whole_numbers)[0]
        yield bags, mapped.all_statistics(source)
        return
    ((_, parts),) = each_time(model, bags, *drawing)
    parts.divide(members)
    of_parts, of_whole, _ = part_statistics(parts, source, level, whole_numbers)
    for k, band in enumerate(bags.each_target()):
        yield band, {name: values[:, k] for name, values in of_parts.items()} | of_whole
