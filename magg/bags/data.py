"""`BagData`: observations of regions, and the pixels that make up each region."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, InputWarning, listed, refuse
from ..kinds import KINDS, Kind
from ..kinds.bounded import Bounded
from ..tabular.columns import code_of, column, numbers
from ..tabular.rows import Array, distinct
from .construction import (
    as_floats,
    check_columns,
    check_layer,
    check_responses,
    class_names,
    layers_from_arrays,
    layers_from_tables,
    responses_as_given,
    side_by_side,
)
from .knowledge import Knowledge, Limit, bounds_of, check_within
from .layer import Layer
from .schema import TARGET, PointColumns, Target, Time, read_times

if TYPE_CHECKING:
    import tensorflow as tf

    from ..geometry.landscape import Landscape


PER_BAG = ("ids", "y", "exposure", "trials", "standard_error")


@dataclass(frozen=True, eq=False, repr=False)
class BagData:
    """Observations of regions, together with the pixels that make up each region.

    A *bag* is one observation and its weighted pixels. A *layer* holds all the bags' pixels at one
    resolution. Build bags with `magg.read_bags`, `magg.read_points`, `from_tables` or
    `from_arrays`, and not with this constructor. They never change: each method returns new ones.

    A pixel's inputs are the layers' columns side by side, in the order of `columns`, and a kernel's
    `active_dims` index them. With several targets or times, a region has a bag for each.
    `bags[:50]` and `bags[mask]` are subsets by position.

    Attributes:
        ids: each bag's region, [B].
        y: the observed values, [B]; NaN where a bag is to be predicted, not fitted.
        exposure: each bag's whole weight, [B]: its area, or its sum of the weights.
        response: the name of what is observed.
        kind: "count", "total", "mean" or "proportion".
        layers: the pixels at each resolution, by name.
        targets: the responses by name, if there are several.

    Examples:
        >>> bags = BagData.from_arrays([[1.0, 2.0, 3.0], [5.0]], y=[2.1, 4.8], ids=["a", "b"])
        >>> bags
        BagData(2 bags, mean 'y'; x: 4 pixels)
        >>> bags.means().ravel()
        array([2., 5.])
    """

    ids: Array  # [B]
    layers: Mapping[str, Layer]
    y: Array  # [B]; NaN where a bag is to be predicted, not fitted
    exposure: Array  # [B], the bag's whole weight. If it is 0, the layers weigh pixels evenly
    kind: str = "mean"
    overlay: Layer | None = None  # all columns on common pieces, if the layers can be matched
    categorical: tuple[str, ...] = ()
    spatial: tuple[str, ...] = ()
    trials: Array | None = None  # [B]
    standard_error: Array | None = None  # [B]
    response: str = "y"
    targets: Mapping[str, Target] = field(default_factory=dict)  # empty if there is just one
    time: Time | None = None
    landscapes: tuple[Landscape, ...] = ()  # what the bags were cut from, by target and time
    reader: PointColumns | None = None  # how points were read, so that more can be
    crs: str | None = None  # of the x and y of pixel tables
    knowledge: Knowledge = field(default_factory=Knowledge)

    @classmethod
    def from_arrays(
        cls,
        X: Any,
        y: Any = None,
        *,
        kind: str = "mean",
        weights: Any = None,
        ids: Any = None,
        columns: Any = None,
        categorical: Sequence[str] = (),
        spatial: Sequence[str] = (),
        trials: Any = None,
        standard_error: Any = None,
        matched: bool = False,
        response: str = "y",
        minimum: Limit = None,
        maximum: Limit = None,
        given_as: str | None = None,
    ) -> BagData:
        """Bags from pixels that you have already sorted into their regions.

        Args:
            X: an array [n, D] or [n] for each bag; or a dict of such lists, one for each layer.
            y: each bag's observed value, or NaN. Default: none is observed.
            kind: "count", "total", "mean" or "proportion".
            weights: of the pixels, in the form of `X`: exposure, or averaging weights. Default: 1.
            ids: a name for each bag. Default: its position.
            columns: the columns' names; for a dict of layers, by layer. Default: after the layer.
            categorical: the columns that hold codes of classes.
            spatial: the two columns that are x and y, on a plane.
            trials: for a proportion, each bag's number of trials. Default: unknown.
            standard_error: for a mean or a total, each bag's, in the units of `y`. Default: none.
            matched: whether row i of a bag is the same pixel in every layer.
            response: the name of what is observed.
            minimum: the least that a value can be, as in `magg.read_bags`. Default: none.
            maximum: the most, likewise. Default: none.
            given_as: for a proportion: "shares", "percentages" or "successes". Default: the values
                must tell.

        Returns:
            The bags, checked.

        Examples:
            >>> layers = {"soil": [[1, 2, 3, 4], [5, 6]], "rain": [[70], [90]]}
            >>> BagData.from_arrays(layers, [2.5, 4.0], response="yield")
            BagData(2 bags, mean 'yield'; soil: 6 pixels, rain: 2 pixels)
        """
        layers = layers_from_arrays(X, weights, columns)
        bags = cls.from_layers(
            layers,
            y,
            kind=kind,
            ids=ids,
            overlay=side_by_side(layers) if matched else None,
            categorical=tuple(categorical),
            spatial=tuple(spatial),
            trials=trials,
            standard_error=standard_error,
            response=response,
            knowledge=bounds_of({response: kind}, minimum, maximum),
            given_as=given_as,
        )
        if y is None and not KINDS[kind].extensive:
            fault = f"A {kind} is to be predicted for bags whose weights are all 0"
            refuse(bags.ids, bags.exposure == 0, fault, "Mend the weights, or drop these bags.")
        return bags

    @classmethod
    def from_tables(
        cls,
        observations: pd.DataFrame,
        pixels: pd.DataFrame | Mapping[str, pd.DataFrame],
        *,
        id: str,
        response: str,
        kind: str = "mean",
        columns: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        weights: str | None = None,
        categorical: Sequence[str] = (),
        spatial: Sequence[str] = (),
        position: Sequence[str] = (),
        trials: str | None = None,
        standard_error: str | None = None,
        minimum: Limit = None,
        maximum: Limit = None,
        given_as: str | None = None,
    ) -> BagData:
        """Bags from a table with a row for each region, and tables with a row for each pixel.

        Args:
            observations: the regions' ids and values.
            pixels: their ids and covariates; or a dict of such tables, one for each layer.
            id: the column that names the region, in every table.
            response: the column of observed values. An empty one is predicted, not fitted.
            kind: "count", "total", "mean" or "proportion".
            columns: the covariates; for a dict, by layer. Default: all columns but `id`, `weights`
                and `position`.
            weights: the pixels' column of exposure or averaging weights. Default: 1 for each.
            categorical: the columns that hold classes.
            spatial: the two columns that are x and y, on a plane.
            position: coordinate columns that every table has. The layers are then matched: each
                pixel of the finest takes the nearest pixel of its bag in the others.
            trials: for a proportion, the observations' column of trials. Default: unknown.
            standard_error: for a mean or a total, their column of those. Default: none.
            minimum: the least that a value can be, as in `magg.read_bags`. Default: none.
            maximum: the most, likewise. Default: none.
            given_as: for a proportion: "shares", "percentages" or "successes". Default: the values
                must tell.

        Returns:
            The bags, in the order of `observations`.

        Examples:
            >>> farms = pd.DataFrame({"farm": ["a", "b"], "yield": [2.5, 4.0]})
            >>> pixels = pd.DataFrame({"farm": ["a", "a", "b"], "soil": [1.0, 2.0, 6.0]})
            >>> BagData.from_tables(farms, pixels, id="farm", response="yield").means().ravel()
            array([1.5, 6. ])
        """
        ids = column(observations, id, "the observations").to_numpy()
        layers, overlay = layers_from_tables(
            ids, pixels, id, columns, weights, categorical, position
        )
        names = Knowledge(legends=class_names(pixels, categorical))
        return cls.from_layers(
            layers,
            numbers(observations, response),
            kind=kind,
            ids=ids,
            overlay=overlay,
            categorical=tuple(categorical),
            spatial=tuple(spatial),
            trials=trials and numbers(observations, trials),
            standard_error=standard_error and numbers(observations, standard_error),
            response=response,
            knowledge=names | bounds_of({response: kind}, minimum, maximum),
            given_as=given_as,
        )

    @classmethod
    def from_layers(
        cls, layers: Mapping[str, Layer], y: Any = None, given_as: str | None = None, **fields: Any
    ) -> BagData:
        """Convert and validate, once. `fields` are the other attributes of the class."""
        if not layers:
            raise InputError("There are no layers. Give at least one covariate.")
        first = next(iter(layers.values()))
        if len(layers) == 1:
            fields["overlay"] = first
        ids = fields.pop("ids", None)
        fields["y"] = np.full(len(first), np.nan) if y is None else y
        fields.setdefault("exposure", (fields.get("overlay") or first).totals)
        for name in PER_BAG[1:]:
            if fields.get(name) is not None:
                fields[name] = as_floats(fields[name], name).reshape(-1)
        weightless = fields["exposure"] == 0
        fields["overlay"] = fields.get("overlay") and fields["overlay"].evenly(weightless)
        layers = {name: layer.evenly(weightless) for name, layer in layers.items()}
        ids = np.arange(len(first)) if ids is None else np.asarray(ids)
        bags = cls(ids, layers, **fields)
        bags = replace(bags, y=responses_as_given(bags, given_as)).checked()
        if weightless.any():
            message = (
                f"These regions have weights that are all 0: {listed(bags.ids[weightless])}. They "
                "are left out of the fit, and a count or a total is mapped as 0 there."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        return bags

    def checked(self) -> BagData:
        """The bags themselves, or an error that names those at fault."""
        KINDS[self.kind]  # refuses an unknown one
        if not (count := len(self)):
            raise InputError("There are no bags. Give at least one region.")
        sized = {f"Layer {name!r}": layer for name, layer in self.layers.items()}
        sized |= {name: getattr(self, name) for name in ("y", "trials", "standard_error")}
        for name, size in ((name, len(item)) for name, item in sized.items() if item is not None):
            if size != count:
                raise InputError(f"{name} has {size} entries for {count} bags. Give one each.")
        refuse(self.ids, self.index.duplicated(), "These ids repeat", "Give each bag its own.")
        check_columns(self.columns, self.categorical, self.spatial)
        for name, layer in self.layers.items():
            check_layer(self.ids, name, layer)
        for own in self.each_target():
            rasters = [ground.weights for ground in own.landscapes[:1] if ground.weights]
            named = "".join(f" ({raster.name!r})" for raster in rasters)
            check_responses(
                own, named + ", outside the excluded classes," * bool(self.knowledge.excluded)
            )
            if own.bounds:
                check_within(own, own.bounds)
        return self

    def knowing(self, knowledge: Knowledge) -> BagData:
        """The same bags, checked against some more knowledge, where it adds to their own."""
        both = knowledge | self.knowledge
        return self if both == self.knowledge else replace(self, knowledge=both).checked()

    def within(self, minimum: Limit, maximum: Limit) -> BagData:
        """The same bags, with bounds on their responses."""
        kinds = dict(zip(self.targets or [self.response], self.kinds, strict=True))
        return self.knowing(bounds_of(kinds, minimum, maximum))

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        own = {name: layer for name, layer in self.layers.items() if name not in self.labels}
        sizes = (f"{name}: {layer.pixels.sum():,.0f} pixels" for name, layer in own.items())
        kinds = {name: target.kind for name, target in self.targets.items()}
        held = ", ".join(f"{k} {n!r}" for n, k in (kinds or {self.response: self.kind}).items())
        return f"BagData({len(self)} bags, {held}; {', '.join(sizes)})"

    def _repr_html_(self) -> str:
        rows = {
            (name, column): {
                "pixels": f"{layer.pixels.sum():,.0f}",
                "values": f"{len(pd.unique(values))} classes"
                if column in self.categorical
                else f"{values.min():.6g} to {values.max():.6g}",
                "active dim": self.columns.index(column),
            }
            for name, layer in self.layers.items()
            for column, values in zip(layer.columns, layer.values.T, strict=True)
            if name not in self.labels
        }
        columns = pd.DataFrame(rows).T.rename_axis(["layer", "column"]).to_html()
        seen = {name: pd.Series(self.y[own]).describe() for name, own in self.by_target().items()}
        table = pd.DataFrame(seen).T[["count", "min", "50%", "max"]]
        shown = table.rename(columns={"count": "observed"}).to_html(float_format="{:.6g}".format)
        title = escape(repr(self).split(";")[0].replace("(", ": ", 1))
        return f"<p><b>{title}</b></p>{shown}{columns}"

    def __getitem__(self, index: Any) -> BagData:
        """The bags at a position, a slice, several positions or a mask. For ids, see `loc`."""
        if isinstance(index, str):
            raise TypeError(f"Bags are indexed by position. Use .loc({index!r}) for an id.")
        chosen = np.atleast_1d(np.arange(len(self))[index])
        per_bag = {k: v[chosen] for k in PER_BAG if (v := getattr(self, k)) is not None}
        layers = {name: layer.take(chosen) for name, layer in self.layers.items()}
        overlay = None if self.overlay is None else self.overlay.take(chosen)
        return replace(self, layers=layers, overlay=overlay, **per_bag).narrowed()

    def loc(self, ids: Any) -> BagData:
        """Pick bags by their regions' ids.

        Args:
            ids: one id, or several.

        Returns:
            Their bags, in the order given.

        Examples:
            >>> BagData.from_arrays([[1.0], [5.0]], [2.1, 4.8], ids=["a", "b"]).loc("b").y
            array([4.8])
        """
        wanted = np.atleast_1d(ids)
        found, absent = pd.Index(self.ids).get_indexer_non_unique(wanted)
        if len(absent):
            raise KeyError(f"No bag has the id {listed(wanted[absent])}.")
        return self[found]

    def select(self, *, target: str | None = None, time: Any = None) -> BagData:
        """Pick the bags of one target, one time, or both.

        Args:
            target: a response's name. Default: all.
            time: a number or a date, as in the time column. Default: all.

        Returns:
            Those bags.

        Examples:
            >>> import magg
            >>> wheat = BagData.from_arrays([[1.0], [5.0]], [2.1, 4.8], response="wheat")
            >>> oats = BagData.from_arrays([[2.0]], [3.3], response="oats")
            >>> magg.stack(wheat, oats).select(target="oats").y
            array([3.3])
        """
        chosen, index = np.ones(len(self), bool), self.index.to_frame()
        if target is not None:
            chosen &= (
                (index[TARGET] == target).to_numpy() if self.targets else target == self.response
            )
        if time is not None:
            when = read_times([time], "the selection")[0]
            chosen &= self._label(self.time.column) == when if self.time else False
        if not chosen.any():
            known = listed(index.iloc[:, 1:].drop_duplicates().itertuples(index=False, name=None))
            raise InputError(f"No bag has target={target!r} and time={time!r}. There are: {known}.")
        return self[chosen]

    def detached(self) -> BagData:
        """The same bags without their rasters and polygons, which only maps need."""
        return replace(self, landscapes=(), crs=self.plane)

    def by_target(self) -> dict[str, Array]:
        """The positions of each target's bags."""
        if not self.targets:
            return {self.response: np.arange(len(self))}
        rows = {name: np.flatnonzero(self._label(TARGET) == code_of(name)) for name in self.targets}
        return {name: found for name, found in rows.items() if len(found)}

    def each_target(self) -> Iterator[BagData]:
        """The bags of each target in turn. With just one, no pixel is copied."""
        return (self[rows] if self.targets else self for rows in self.by_target().values())

    def by_target_and_time(self) -> list[Array]:
        """The positions of the bags of each target at each time."""
        group, first = distinct(np.zeros(len(self)), *map(self._label, self.labels))
        return [np.flatnonzero(group == g) for g in range(len(first))]

    slices = by_target_and_time  # its name in the first release

    def narrowed(self) -> BagData:
        """With the `response` and `kind` of the targets that these bags hold."""
        names = list(self.by_target()) if self.targets else []
        if not names:
            return self
        held = [self.targets[name] for name in names]
        unused: Any = {k: None for k in PER_BAG[3:] if k not in [t.known for t in held]}
        return replace(self, response=", ".join(names), kind=held[0].kind, **unused)

    @property
    def index(self) -> pd.Index:
        """Each bag's id, with its time and its target if there are any."""
        levels = {"id": self.ids}
        if self.time:
            levels["time"] = self.time.shown(self._label(self.time.column))
        if self.targets:
            levels[TARGET] = np.empty(len(self), object)
            for name, rows in self.by_target().items():
                levels[TARGET][rows] = name
        frame = pd.DataFrame(levels)
        return pd.MultiIndex.from_frame(frame) if self.labels else pd.Index(self.ids, name="id")

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of the time and the target, which are the last."""
        return (*(self.time[:1] if self.time else ()), *([TARGET] if self.targets else ()))

    @property
    def kinds(self) -> list[str]:
        """Of each target."""
        return [target.kind for target in self.targets.values()] or [self.kind]

    def kind_of(self, target: str) -> str:
        """The kind of one target, by its name."""
        return self.targets[target].kind if self.targets else self.kind

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The minimum and maximum of the bags of one target, if they have either."""
        return self.knowledge.bounds.get(self.response)

    def bounded_kind(self, target: str | None = None) -> Kind:
        """The kind of one target, as its maps and limits follow it within any bounds."""
        target = self.response if target is None else target
        kind, bounds = KINDS[self.kind_of(target)], self.knowledge.bounds.get(target)
        return Bounded(kind, bounds) if bounds and not kind.linked else kind

    @property
    def places(self) -> dict[str, tuple[str, ...]]:
        """The columns of `space`, and of any other place that points have."""
        return ({"space": self.spatial} if self.spatial else {}) | dict(
            self.reader.places if self.reader else {}
        )

    @property
    def features(self) -> list[str]:
        """The columns that are no class, coordinate, time or target."""
        others = self.categorical + self.labels + sum(self.places.values(), ())
        return [name for name in self.columns if name not in others]

    def acting(self, columns: Iterable[str]) -> list[str]:
        """Those of some columns that act on the one target of these bags."""
        unused = self.knowledge.unused_by(self.response)
        return [name for name in columns if name not in unused]

    @property
    def space_dims(self) -> list[int]:
        """The columns of x and y, even where a layer is called x too."""
        return self.column_dims(self.spatial)

    @property
    def class_dims(self) -> list[int]:
        """The columns that hold codes, which are never scaled or averaged."""
        return self.column_dims([*self.categorical, *[TARGET] * bool(self.targets)])

    @property
    def are_points(self) -> bool:
        """Whether every bag is one pixel."""
        return all(
            len(layer.values) == len(self) and (layer.pixels <= 1).all()
            for layer in self.layers.values()
        )

    @property
    def landscape(self) -> Landscape | None:
        """The polygons and rasters of bags that have one target and one time."""
        own = {tuple(row) for row in zip(*map(self._label, self.labels), strict=True)} or {()}
        return next((ground for ground in self.landscapes if own == {ground.labels}), None)

    @property
    def plane(self) -> str | None:
        """The CRS in which x and y are measured, if they have one."""
        if self.landscapes:
            return self.landscapes[0].plane.srs
        return self.reader.plane if self.reader else self.crs

    def _label(self, name: str) -> Array:
        return self.layers[name].values[:, 0]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a pixel's inputs, layer after layer."""
        return tuple(name for layer in self.layers.values() for name in layer.columns)

    def dims(self, *names: str) -> list[int]:
        """Find the `active_dims` with which a kernel reads some layers or columns.

        Args:
            *names: of layers, which stand for all their columns, or of single columns.

        Returns:
            Positions among `columns`.

        Examples:
            >>> import magg
            >>> bags = magg.simulate.example_bags()
            >>> bags.columns, bags.dims("space")
            (('elevation', 'x', 'y'), [1, 2])
        """
        found: list[int] = []
        for name in names:
            if name not in self.layers and name not in self.columns:
                known = listed(dict.fromkeys([*self.layers, *self.columns]), 20)
                raise InputError(f"No layer or column is called {name!r}. Use one of: {known}.")
            found += self.column_dims(self.layers[name].columns if name in self.layers else [name])
        return found

    def column_dims(self, names: Iterable[str]) -> list[int]:
        """`dims` of columns alone, even where a layer has the same name."""
        return [self.columns.index(name) for name in names]

    @property
    def is_observed(self) -> Array:
        """Whether each bag has a response to fit, [B]. A 0 with no weight says nothing."""
        return ~np.isnan(self.y) & (self.exposure > 0)

    def observed(self) -> BagData:
        """Leave out the bags that have no response to fit.

        Returns:
            The others. If there are none, it raises an `InputError`.

        Examples:
            >>> BagData.from_arrays([[1.0], [5.0]], [np.nan, 4.8]).observed().ids
            array([1])
        """
        known = self.is_observed
        if not known.any():
            raise InputError(
                f"No bag has a value of {self.response!r}. Give some responses to fit."
            )
        return self if known.all() else self[known]

    def check_informative(self) -> None:
        """Refuse bags in which some target has nothing to fit, or nothing to map."""
        for own in self.each_target():
            KINDS[own.kind].check_informative(own.observed())

    def marginal(self, dims: Sequence[int]) -> Layer:
        """The pixels of some columns: from their own layer, or the overlay if they span two."""
        names = [self.columns[d] for d in dims]
        for layer in self.layers.values():
            if set(names) <= set(layer.columns):
                return layer.select(names)
        if (labels := [c for c in names if c in self.labels]) and self.overlay is None:
            own = self.marginal([d for d in dims if self.columns[d] not in labels])
            values = np.column_stack([own.values, *(self._label(c)[own.bag] for c in labels)])
            return replace(own, values=values, columns=(*own.columns, *labels)).select(names)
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

    def coordinates(self) -> list[Array]:
        """The pixels' x and y [N, 2] at each of `places`; none if the bags have no x and y."""
        pairs = self.places.values() if self.spatial else ()
        return [self.marginal(self.column_dims(pair)).values for pair in pairs]

    def dataset(
        self, batch_size: int | None = None, *, seed: int = 0, repeat: bool = True
    ) -> tf.data.Dataset:
        """Shuffled minibatches of the observed bags, with all their pixels.

        A model sums over these pixel by pixel. `model.dataset(bags)` gives the same batches
        summarised for the model's kernel, which is much faster.

        Args:
            batch_size: in bags. Default: all of them.
            seed: of the shuffling.
            repeat: whether it goes on for ever, or ends after one pass.

        Returns:
            Batches that a variational model's `elbo` and `training_loss` take.

        Examples:
            >>> bags = BagData.from_arrays([[1.0, 2.0], [5.0], [3.0], [4.0]], [2, 5, 3, 4])
            >>> len(list(bags.dataset(2, repeat=False)))
            2
        """
        from .batches import PixelBatch, joint, shuffled

        each = self.observed().each_target()
        whole = joint([PixelBatch.of(own.layers, own.overlay, own) for own in each])
        return shuffled(whole, batch_size, seed=seed, repeat=repeat)
