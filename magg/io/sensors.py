"""A sensor that sees beyond its cell, and what it would see of the covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage, sparse

from ..bags.knowledge import Knowledge
from ..bags.schema import Response
from ..geometry.blur import unblurred
from ..geometry.crs import transformer
from ..geometry.grid import Grid
from ..geometry.landscape import Landscape, OverlayPieces
from ..tabular.rows import Array, sum_matrix

_PARTS = 4  # across a cell, in which the covariates are blurred
_MOST_CLASSES = 16  # of a covariate: the commonest


class Sensor(NamedTuple):
    """The cells of a raster, and the sd of its blur, in cells."""

    grid: Grid
    blur: float

    def view(self, landscape: Landscape, rows: Array) -> SensorView:
        """Average the covariates over some `rows` of the regions, which are its cells."""
        cells, parts = landscape.regions[rows], self.grid.split(_PARTS)
        to_grid = transformer(landscape.plane, parts.crs).transform
        sums: dict[str | None, sparse.csr_array] = {}
        for pieces in landscape.cut(landscape.grid.in_pixels(cells), landscape.grid, 1):
            column, row = np.floor(parts.pixels(*to_grid(*pieces.X[:, -2:].T))).astype(int)
            part = np.ravel_multi_index((row, column), parts.shape, mode="clip")
            adding = sparse.vstack(
                [
                    sum_matrix(pieces.owner, pieces.area, len(cells)),
                    sum_matrix(part, pieces.area, parts.whole.size),
                ]
            )
            for name, values in _features(landscape, pieces):
                sums[name] = adding @ values + sums.get(name, 0)
        middles = shapely.get_coordinates(shapely.centroid(self.grid.in_pixels(cells)))
        place = tuple(middles[:, ::-1].T.astype(int))
        areas, names, averages = self._own_and_seen(sums.pop(None), place), [], []
        for name, each in sums.items():
            for column in np.argsort(-each.sum(axis=0))[:_MOST_CLASSES]:
                averages.append(self._own_and_seen(each[:, [column]], place) / areas)
                names.append(str(name))
        by_cell = np.reshape(averages, (-1, 2, len(cells))).transpose(1, 2, 0)
        return SensorView(self, rows, place, np.array(names), *by_cell)

    def _own_and_seen(self, sums: sparse.csr_array, place: tuple[Array, ...]) -> Array:
        """Split a column of sums into the cells' own, and those of their parts once blurred."""
        own, in_parts = np.split(sums.toarray().ravel(), [len(place[0])])
        in_parts = in_parts.reshape(self.grid.split(_PARTS).shape)
        sd = max((self.blur * _PARTS) ** 2 - 1 / 6, 0) ** 0.5  # the parts' widths blur a little too
        blurred = ndimage.gaussian_filter(in_parts, sd, mode="constant")
        seen = blurred.reshape(self.grid.shape[0], _PARTS, -1, _PARTS).sum(axis=(1, 3))
        return np.stack([own, seen[place]])


class SensorView(NamedTuple):
    """The covariates' means [C, D] in a sensor's cells: their own, and as it would see them."""

    sensor: Sensor
    rows: Array  # [B]: which regions are its cells
    place: tuple[Array, ...]  # their rows and columns on its grid
    names: Array  # [D]: of the covariates' columns
    own: Array
    seen: Array

    def unblurred(self, values: pd.DataFrame, response: Response, known: Knowledge) -> pd.DataFrame:
        """Replace what its cells saw of a response by their own values, with errors."""
        columns = [response.name, response.standard_error]
        used = ~np.isin(self.names, [*known.unused_by(response.name)])
        table = values[columns].to_numpy(float, copy=True)
        seen, errors, own, blurred = map(self._on_grid, (*table[self.rows].T, self.own, self.seen))
        sharp, errors = unblurred(
            seen, errors, self.sensor.blur, own[..., used], blurred[..., used]
        )
        # Sharpening overshoots, as beside rain. It is held to the bounds, and to a floor of zeros.
        low, high = known.bounds.get(response.name, (-np.inf, np.inf))
        low = max(low, 0) if (seen == 0).any() and not (seen < 0).any() else low
        sharp = np.where((seen < low) | (seen > high), seen, sharp.clip(low, high))
        table[self.rows] = np.dstack([sharp, errors])[self.place]
        return values.assign(**dict(zip(map(str, columns), table.T, strict=True)))

    def _on_grid(self, by_cell: Array) -> Array:
        band = np.full(self.sensor.grid.shape + by_cell.shape[1:], np.nan)
        band[self.place] = by_cell
        return band


def sensor_views(
    sensors: Mapping[str, Sensor], landscape: Landscape, source: Array | None
) -> Iterator[SensorView]:
    """Yield the view of each sensor that has cells among the regions, by their `source`."""
    for name, sensor in sensors.items():
        rows = np.ones(len(landscape.regions), bool) if source is None else source == name
        if rows.any():
            yield sensor.view(landscape, rows)


def _features(
    landscape: Landscape, pieces: OverlayPieces
) -> Iterator[tuple[str | None, sparse.sparray]]:
    """Yield ones, which have no name; any weights; and each covariate, with a column to a class."""
    yield None, sparse.csr_array(np.ones((len(pieces.area), 1)))
    if landscape.weights:
        yield "", sparse.csr_array((pieces.weight / pieces.area)[:, None])
    columns = ((one, name) for one in landscape.covariates for name in one.columns)
    for (covariate, name), values in zip(columns, np.nan_to_num(pieces.X.T), strict=False):
        if covariate.categorical:
            classes = covariate.classes
            which = np.searchsorted(classes, values).clip(max=len(classes) - 1)
            yield name, sum_matrix(which, np.ones(len(which)), len(classes)).T
        else:
            yield name, sparse.csr_array(values[:, None])
