"""`BagData`: observations of regions, and the pixels that make up each region."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from . import arrays, tables
from .checks import check_bags
from .layer import Layer
from .ragged import Array

if TYPE_CHECKING:
    import tensorflow as tf

    from ..io.landscape import Landscape

Kind = Literal["count", "total", "mean", "proportion"]
_PER_BAG = ("ids", "y", "exposure", "trials", "standard_error")


@dataclass(frozen=True, eq=False, repr=False)
class BagData:
    """Keyed, ragged bags with one layer for each resolution.

    Build one with `from_arrays`, `from_tables` or `magg.read_bags`. A pixel's inputs are the
    layers' columns side by side, in the order of `columns`; a kernel's `active_dims` index them.

    >>> bags = BagData.from_arrays([[1.0, 2.0, 3.0], [5.0]], y=[2.1, 4.8], ids=["a", "b"])
    >>> bags
    BagData(2 bags, mean 'y'; x: 4 pixels)
    >>> bags.loc("b").y
    array([4.8])
    """

    ids: Array  # [B]
    layers: Mapping[str, Layer]
    y: Array  # [B]; NaN where a bag is to be predicted, not fitted
    exposure: Array  # [B], the bag's whole weight
    kind: Kind = "mean"
    overlay: Layer | None = None  # all columns on common pieces, if the layers can be matched
    categorical: tuple[str, ...] = ()
    spatial: tuple[str, ...] = ()
    trials: Array | None = None  # [B]
    standard_error: Array | None = None  # [B]
    response: str = "y"
    landscape: Landscape | None = None  # the polygons and rasters that the bags were cut from

    @classmethod
    def from_arrays(
        cls,
        X: Any,
        y: Any = None,
        *,
        kind: Kind = "mean",
        weights: Any = None,
        ids: Any = None,
        columns: Any = None,
        categorical: Sequence[str] = (),
        spatial: Sequence[str] = (),
        trials: Any = None,
        standard_error: Any = None,
        matched: bool = False,
    ) -> BagData:
        """Bags from one [n, D] array for each bag, or a dict of such lists, one for each layer.

        `weights` and `columns` follow the form of `X`. With `matched`, row i of a bag is the same
        pixel in every layer.
        """
        layers = arrays.layers_of(X, weights, columns)
        return cls.from_layers(
            layers,
            y,
            kind=kind,
            ids=ids,
            overlay=arrays.side_by_side(layers) if matched else None,
            categorical=tuple(categorical),
            spatial=tuple(spatial),
            trials=trials,
            standard_error=standard_error,
        )

    @classmethod
    def from_tables(
        cls,
        observations: pd.DataFrame,
        pixels: pd.DataFrame | Mapping[str, pd.DataFrame],
        *,
        id: str,
        response: str,
        kind: Kind = "mean",
        columns: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        weights: str | None = None,
        categorical: Sequence[str] = (),
        spatial: Sequence[str] = (),
        position: Sequence[str] = (),
        trials: str | None = None,
        standard_error: str | None = None,
    ) -> BagData:
        """Bags from a table of observations and a table of pixels, or a dict of them by layer.

        `columns` picks each table's covariates (default: all but `id`, `weights` and `position`).
        `position` names coordinate columns that every table has; the layers are then matched,
        each pixel of the finest taking the nearest pixel of its bag in the others.
        """
        ids = tables.column(observations, id, "the observations").to_numpy()
        layers, overlay = tables.layers_of(ids, pixels, id, columns, weights, categorical, position)
        return cls.from_layers(
            layers,
            tables.numbers(observations, response),
            kind=kind,
            ids=ids,
            overlay=overlay,
            categorical=tuple(categorical),
            spatial=tuple(spatial),
            trials=trials and tables.numbers(observations, trials),
            standard_error=standard_error and tables.numbers(observations, standard_error),
            response=response,
        )

    @classmethod
    def from_layers(cls, layers: Mapping[str, Layer], y: Any = None, **fields: Any) -> BagData:
        """Convert and validate, once. `fields` are the other attributes of the class."""
        if not layers:
            raise InputError("There are no layers. Give at least one covariate.")
        first = next(iter(layers.values()))
        if len(layers) == 1:
            fields["overlay"] = first
        ids = fields.pop("ids", None)
        fields["y"] = np.full(len(first), np.nan) if y is None else y
        fields.setdefault("exposure", (fields.get("overlay") or first).totals)
        for name in _PER_BAG[1:]:
            if fields.get(name) is not None:
                fields[name] = arrays.as_floats(fields[name], name).reshape(-1)
        bags = cls(
            np.arange(len(first)) if ids is None else np.asarray(ids), dict(layers), **fields
        )
        check_bags(bags)
        return bags

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        sizes = (f"{name}: {layer.pixels.sum():,.0f} pixels" for name, layer in self.layers.items())
        return f"BagData({len(self)} bags, {self.kind} {self.response!r}; {', '.join(sizes)})"

    def __getitem__(self, index: Any) -> BagData:
        """The bags at a position, a slice, several positions or a mask. For ids, see `loc`."""
        if isinstance(index, str):
            raise TypeError(f"Bags are indexed by position. Use .loc({index!r}) for an id.")
        chosen = np.atleast_1d(np.arange(len(self))[index])
        per_bag = {k: v[chosen] for k in _PER_BAG if (v := getattr(self, k)) is not None}
        layers = {name: layer.take(chosen) for name, layer in self.layers.items()}
        overlay = None if self.overlay is None else self.overlay.take(chosen)
        return replace(self, layers=layers, overlay=overlay, **per_bag)

    def loc(self, ids: Any) -> BagData:
        """The bags with one id or several, in the order given."""
        wanted = np.atleast_1d(ids)
        found = pd.Index(self.ids).get_indexer(wanted)
        if (found < 0).any():
            raise KeyError(f"No bag has the id {listed(wanted[found < 0])}.")
        return self[found]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a pixel's inputs, layer after layer."""
        return tuple(name for layer in self.layers.values() for name in layer.columns)

    def dims(self, *names: str) -> list[int]:
        """The `active_dims` of some layers or columns."""
        found: list[int] = []
        for name in names:
            if name not in self.layers and name not in self.columns:
                known = listed(dict.fromkeys([*self.layers, *self.columns]), 20)
                raise InputError(f"No layer or column is called {name!r}. Use one of: {known}.")
            columns = self.layers[name].columns if name in self.layers else [name]
            found += [self.columns.index(column) for column in columns]
        return found

    def observed(self) -> BagData:
        """The bags that have a response."""
        known = ~np.isnan(self.y)
        if not known.any():
            raise InputError(
                f"No bag has a value of {self.response!r}. Give some responses to fit."
            )
        return self if known.all() else self[known]

    def marginal(self, dims: Sequence[int]) -> Layer:
        """The pixels of some columns: from their own layer, or the overlay if they span two."""
        names = [self.columns[d] for d in dims]
        for layer in self.layers.values():
            if set(names) <= set(layer.columns):
                return layer.select(names)
        return self.matched(f"A term on {listed(names)}").select(names)

    def matched(self, needed_by: str) -> Layer:
        """The overlay, or an error that says what needs it and how to get one."""
        if self.overlay is None:
            raise InputError(
                f"{needed_by} needs the layers {listed(self.layers)} on common pixels, and they "
                "are not matched. Pass matched=True to from_arrays or position=... to from_tables; "
                "or use MVBAgg, with active_dims that keep each term within one layer."
            )
        return self.overlay

    def means(self) -> Array:
        """The weighted mean of every column in each bag, [B, D]."""
        return np.hstack([layer.means() for layer in self.layers.values()])

    def dataset(
        self, batch_size: int | None = None, *, seed: int = 0, repeat: bool = True
    ) -> tf.data.Dataset:
        """Shuffled minibatches of the observed bags, with all their pixels.

        A model sums over these pixel by pixel. `model.dataset(bags)` gives the same batches
        summarised for the model's kernel, which is much faster.
        """
        from .batches import PixelBatch, shuffled

        bags = self.observed()
        return shuffled(PixelBatch.of(bags).take, len(bags), batch_size, seed=seed, repeat=repeat)


def concatenate(first: BagData, second: BagData) -> BagData:
    """The pixels of two sets of bags with the same columns, numbered anew and unobserved."""
    layers = {k: Layer.concatenate([v, second.layers[k]]) for k, v in first.layers.items()}
    overlay = None
    if first.overlay is not None and second.overlay is not None:
        overlay = Layer.concatenate([first.overlay, second.overlay])
    count, exposure = len(first) + len(second), np.concatenate([first.exposure, second.exposure])
    return BagData(
        np.arange(count),
        layers,
        np.full(count, np.nan),
        exposure,
        first.kind,
        overlay,
        first.categorical,
        first.spatial,
    )
