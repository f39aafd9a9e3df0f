"""`BagData`: observations of regions, and the pixels that make up each region."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, listed, refuse
from ..kinds import KINDS
from ..tabular.columns import code_of, column, numbers
from ..tabular.rows import Array, distinct
from . import display
from .checks import check_columns, check_layer, check_responses, check_sizes, warn_of_weightless
from .construction import (
    BagPixels,
    by_response,
    class_names,
    completed_fields,
    layers_from_arrays,
    layers_from_tables,
    side_by_side,
)
from .evidence import as_modelled
from .geography import Geography
from .joining import concatenate
from .knowledge import Flag, Knowledge, Limit, bounds_of, stated
from .layer import Layer
from .parts import completed_parts
from .schema import PER_BAG, TARGET, Target, Time, read_times

if TYPE_CHECKING:
    import tensorflow as tf

    from ..geometry.landscape import Landscape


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
        standard_error: of each value, [B], if any has one. A value with 0 is exact.
        ranges: the least and the most of each suppressed count, [B, 2], if there are any; NaN for
            the others. Its `y` and `standard_error` are then what its range and weight suggest.
        source: the name of each bag's source, [B], if its target has several.
        exposure: each bag's whole weight, [B]: its area, or its sum of the weights.
        response: the name of what is observed.
        kind: "count", "total", "mean", "proportion" or "composition".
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
    geography: Geography = field(default_factory=Geography)
    knowledge: Knowledge = field(default_factory=Knowledge)
    ranges: Array | None = None  # [B, 2]
    source: Array | None = None  # [B]

    @classmethod
    def from_arrays(
        cls,
        X: BagPixels | Mapping[str, BagPixels],
        y: ArrayLike | None = None,
        *,
        kind: str = "mean",
        weights: BagPixels | Mapping[str, BagPixels] | None = None,
        ids: ArrayLike | None = None,
        columns: Any = None,
        categorical: Sequence[str] = (),
        spatial: Sequence[str] = (),
        trials: ArrayLike | None = None,
        standard_error: ArrayLike | None = None,
        matched: bool = False,
        response: str | Sequence[str] = "y",
        minimum: Limit = None,
        maximum: Limit = None,
        given_as: str | None = None,
        ranges: ArrayLike | None = None,
        subgroup: Flag = None,
    ) -> BagData:
        """Bags from pixels that you have already sorted into their regions.

        Args:
            X: an array [n, D] or [n] for each bag; or a dict of such lists, one for each layer.
            y: each bag's observed value, or NaN; [B, K] for K responses. Default: none is observed.
            kind: "count", "total", "mean", "proportion" or "composition".
            weights: of the pixels, in the form of `X`: exposure, or averaging weights. Default: 1.
            ids: a name for each bag. Default: its position.
            columns: the columns' names; for a dict of layers, by layer. Default: after the layer.
            categorical: the columns that hold codes of classes.
            spatial: the two columns that are x and y, on a plane.
            trials: for a proportion, each bag's number of trials. Default: unknown.
            standard_error: each bag's, in the units of `y`; 0 where it is exact. Default: none.
            matched: whether row i of a bag is the same pixel in every layer.
            response: the name of what is observed, or several: the targets, or the parts.
            minimum: the least that a value can be, as in `magg.read_bags`. Default: none.
            maximum: the most, likewise. Default: none.
            given_as: for a proportion: "shares", "percentages" or "successes". Default: the values
                must tell.
            ranges: for counts, the least and the most of each bag whose `y` is suppressed, [B, 2];
                NaN for the others. With K responses, [B, K, 2]. Default: none.
            subgroup: whether a count is of its weights' own people, as in `magg.read_bags`.
                Default: its values tell.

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
            ranges=ranges,
            response=response,
            knowledge=stated(response, kind, minimum, maximum, subgroup),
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
        response: str | Sequence[str],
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
        ranges: Sequence[str] = (),
        subgroup: Flag = None,
    ) -> BagData:
        """Bags from a table with a row for each region, and tables with a row for each pixel.

        Args:
            observations: the regions' ids and values.
            pixels: their ids and covariates; or a dict of such tables, one for each layer.
            id: the column that names the region, in every table.
            response: the column of observed values, or several. An empty value is predicted.
            kind: "count", "total", "mean", "proportion" or "composition".
            columns: the covariates; for a dict, by layer. Default: all columns but `id`, `weights`
                and `position`.
            weights: the pixels' column of exposure or averaging weights. Default: 1 for each.
            categorical: the columns that hold classes.
            spatial: the two columns that are x and y, on a plane.
            position: coordinate columns that every table has. The layers are then matched: each
                pixel of the finest takes the nearest pixel of its bag in the others.
            trials: for a proportion, the observations' column of trials. Default: unknown.
            standard_error: their column of those; 0 where a value is exact. Default: none.
            minimum: the least that a value can be, as in `magg.read_bags`. Default: none.
            maximum: the most, likewise. Default: none.
            given_as: for a proportion: "shares", "percentages" or "successes". Default: the values
                must tell.
            ranges: for counts, the two columns that bound any that are suppressed. Default: none.
            subgroup: whether a count is of its weights' own people, as in `magg.read_bags`.
                Default: its values tell.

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
            np.transpose([numbers(observations, name) for name in np.atleast_1d(response)]),
            kind=kind,
            ids=ids,
            overlay=overlay,
            categorical=tuple(categorical),
            spatial=tuple(spatial),
            trials=trials and numbers(observations, trials),
            standard_error=standard_error and numbers(observations, standard_error),
            ranges=np.transpose([numbers(observations, end) for end in ranges]) if ranges else None,
            response=response,
            knowledge=names | stated(response, kind, minimum, maximum, subgroup),
            given_as=given_as,
        )

    @classmethod
    def from_layers(
        cls,
        layers: Mapping[str, Layer],
        y: ArrayLike | None = None,
        given_as: str | None = None,
        **fields: Any,
    ) -> BagData:
        """Build checked bags from their layers. `fields` are the other attributes of the class."""
        if not isinstance(fields.get("response", "y"), str):
            each = (
                cls.from_layers(layers, given_as=given_as, **one) for one in by_response(y, fields)
            )
            return concatenate([bags.as_target() for bags in each]).checked().completed()
        bags = cls(**completed_fields(layers, y, fields))
        check_sizes(bags, layers)
        bags = replace(bags, **as_modelled(bags, given_as)).checked()
        warn_of_weightless(bags)
        return bags

    def checked(self) -> BagData:
        """Return the bags themselves, or raise an error that names those at fault."""
        check_sizes(self, self.layers)
        refuse(self.ids, self.index.duplicated(), "These ids repeat", "Give each bag its own.")
        check_columns(self.columns, self.categorical, self.spatial)
        for name, layer in self.layers.items():
            check_layer(self.ids, name, layer)
        for bags in self.each_target():
            check_responses(bags, self.geography, self.knowledge)
        return self

    def completed(self) -> BagData:
        """Return newly joined bags with what the parts of a composition settle together."""
        fields = completed_parts(self)
        return replace(self, **fields) if fields else self

    def with_label(self, name: str, values: Array | float) -> BagData:
        """Return the bags with a last column, and a layer, that holds a time or a target's code."""
        if name in self.columns or name in self.layers:
            raise InputError(f"The name {name!r} is taken by a covariate. Give that another name.")
        each, overlay = np.broadcast_to(values, len(self)).astype(float), self.overlay
        if overlay is not None:
            wider = np.column_stack([overlay.values, each[overlay.bag]])
            overlay = replace(overlay, values=wider, columns=(*overlay.columns, name))
        layers = {**self.layers, name: Layer.from_points(each[:, None], [name])}
        geography = self.geography.labelled(each[0])
        return replace(self, layers=layers, overlay=overlay, geography=geography)

    def as_target(self) -> BagData:
        """Return the bags of one response with the column that says which it is."""
        given = (k for k in ("trials", "standard_error") if getattr(self, k) is not None)
        targets = {self.response: Target(self.kind, next(given, None))}
        return replace(self.with_label(TARGET, code_of(self.response)), targets=targets)

    def with_knowledge(self, knowledge: Knowledge) -> BagData:
        """Return the bags with whatever some knowledge adds to their own, checked against it."""
        both = knowledge | self.knowledge
        return self if both == self.knowledge else replace(self, knowledge=both).checked()

    def with_bounds(self, minimum: Limit, maximum: Limit) -> BagData:
        """Return the bags with bounds on their responses."""
        return self.with_knowledge(bounds_of(self.kinds, minimum, maximum))

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        heading = display.title(len(self), self.kinds)
        return f"BagData({heading}; {display.sizes(self.covariate_layers)})"

    def _repr_html_(self) -> str:
        heading = display.title(len(self), self.kinds)
        responses = {name: self.published[rows] for name, rows in self.by_target().items()}
        return display.as_html(heading, responses, self.covariate_layers, self.categorical)

    def __getitem__(self, index: int | slice | Sequence[int] | Array) -> BagData:
        """The bags at a position, a slice, several positions or a mask. For ids, see `loc`."""
        if isinstance(index, str):
            raise TypeError(f"Bags are indexed by position. Use .loc({index!r}) for an id.")
        chosen = np.atleast_1d(np.arange(len(self))[index])
        per_bag = {k: v[chosen] for k in PER_BAG if (v := getattr(self, k)) is not None}
        layers = {name: layer.take(chosen) for name, layer in self.layers.items()}
        overlay = None if self.overlay is None else self.overlay.take(chosen)
        return replace(self, layers=layers, overlay=overlay, **per_bag).with_own_targets()

    def loc(self, ids: ArrayLike) -> BagData:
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
        positions, absent = pd.Index(self.ids).get_indexer_non_unique(wanted)
        if len(absent):
            raise KeyError(f"No bag has the id {listed(wanted[absent])}.")
        return self[positions]

    def select(
        self, *, target: str | None = None, time: float | str | datetime | None = None
    ) -> BagData:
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
        """Return the bags without their rasters and polygons, which only maps need."""
        return replace(self, geography=self.geography.detached())

    def by_target(self) -> dict[str, Array]:
        """The positions of each target's bags."""
        if not self.targets:
            return {self.response: np.arange(len(self))}
        rows = {name: np.flatnonzero(self._label(TARGET) == code_of(name)) for name in self.targets}
        return {name: positions for name, positions in rows.items() if len(positions)}

    def each_target(self) -> Iterator[BagData]:
        """The bags of each target in turn. With just one, no pixel is copied."""
        return (self[rows] if self.targets else self for rows in self.by_target().values())

    def by_target_and_time(self) -> list[Array]:
        """The positions of the bags of each target at each time."""
        group, first = distinct(np.zeros(len(self)), *map(self._label, self.labels))
        return [np.flatnonzero(group == g) for g in range(len(first))]

    def with_own_targets(self) -> BagData:
        """Return the bags with the `response` and `kind` of just the targets that they hold."""
        names = list(self.by_target()) if self.targets else []
        if not names:
            return self
        held = [self.targets[name] for name in names]
        unused: dict[str, Any] = {
            name: None
            for name in ("trials", "standard_error", "ranges", "source")
            if name not in [target.known for target in held]
            and np.all(pd.isna(getattr(self, name)))
        }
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
    def covariate_layers(self) -> dict[str, Layer]:
        """The layers other than those of the time and the target."""
        return {name: layer for name, layer in self.layers.items() if name not in self.labels}

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each target, by its name."""
        kinds = {name: target.kind for name, target in self.targets.items()}
        return kinds or {self.response: self.kind}

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The minimum and maximum of the bags of one target, if they have either."""
        return self.knowledge.bounds.get(self.response)

    @property
    def places(self) -> dict[str, tuple[str, ...]]:
        """The columns of `space`, and of any other place that points have."""
        space, points = {"space": self.spatial} if self.spatial else {}, self.geography.points
        return {**space, **(points.places if points else {})}

    @property
    def features(self) -> list[str]:
        """The columns that are no class, coordinate, time or target."""
        others = self.categorical + self.labels + sum(self.places.values(), ())
        return [name for name in self.columns if name not in others]

    @property
    def space_dims(self) -> list[int]:
        """The columns of x and y, even where a layer is called x too."""
        return self.column_dims(self.spatial)

    @property
    def class_dims(self) -> list[int]:
        """The columns that hold codes, which are never scaled or averaged."""
        return self.column_dims([*self.categorical, *[TARGET] * bool(self.targets)])

    @property
    def is_weighted(self) -> bool:
        """Whether weights were given, so that pixels are not weighed by their area or number."""
        if self.geography.landscapes:
            return self.geography.has_weights
        return any((layer.weights != layer.pixels).any() for layer in self.layers.values())

    @property
    def one_pixel_each(self) -> bool:
        """Whether every bag is one pixel."""
        return all(
            len(layer.values) == len(self) and (layer.pixels <= 1).all()
            for layer in self.layers.values()
        )

    @property
    def is_point_data(self) -> bool:
        """Whether the bags are points from `read_points`, and not regions."""
        return self.geography.points is not None

    @property
    def landscape(self) -> Landscape | None:
        """The polygons and rasters of bags that have one target and one time."""
        labels = set(zip(*map(self._label, self.labels), strict=True)) or {()}
        return next((one for one in self.geography.landscapes if labels == {one.labels}), None)

    @property
    def plane(self) -> str | None:
        """The CRS in which x and y are measured, if they have one."""
        return self.geography.plane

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
        positions: list[int] = []
        for name in names:
            if name not in self.layers and name not in self.columns:
                known = listed(dict.fromkeys([*self.layers, *self.columns]), 20)
                raise InputError(f"No layer or column is called {name!r}. Use one of: {known}.")
            positions += self.column_dims(
                self.layers[name].columns if name in self.layers else [name]
            )
        return positions

    def column_dims(self, names: Iterable[str]) -> list[int]:
        """Return the positions of some columns, even where a layer has the same name."""
        return [self.columns.index(name) for name in names]

    @property
    def is_observed(self) -> Array:
        """Whether each bag has a response to fit, [B]. A 0 with no weight says nothing."""
        return ~np.isnan(self.y) & (self.exposure > 0)

    @property
    def is_suppressed(self) -> Array:
        """Whether each bag's count is known only to lie in a range, [B]."""
        return np.zeros(len(self), bool) if self.ranges is None else ~np.isnan(self.ranges[:, 0])

    @property
    def is_exact(self) -> Array:
        """Whether each bag is observed, with no standard error or range, [B]."""
        noisy = False if self.standard_error is None else self.standard_error > 0
        return self.is_observed & ~(noisy | self.is_suppressed)

    @property
    def published(self) -> Array:
        """The observed values, with NaN where a count is suppressed, [B]."""
        return np.where(self.is_suppressed, np.nan, self.y)

    def by_source(self) -> dict[str, Array]:
        """The positions of each source's bags, for one target. A lone source has no name."""
        if self.source is None:
            return {"": np.arange(len(self))}
        return {name: np.flatnonzero(self.source == name) for name in pd.unique(self.source)}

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

    def marginal(self, dims: Sequence[int]) -> Layer:
        """The pixels of some columns: from their own layer, or the overlay if they span two."""
        names = [self.columns[d] for d in dims]
        for layer in self.layers.values():
            if set(names) <= set(layer.columns):
                return layer.select(names)
        labels = [c for c in names if c in self.labels]
        if labels and self.overlay is None:
            pixels = self.marginal([d for d in dims if self.columns[d] not in labels])
            values = np.column_stack([pixels.values, *(self._label(c)[pixels.bag] for c in labels)])
            return replace(pixels, values=values, columns=(*pixels.columns, *labels)).select(names)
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
        whole = joint(
            [PixelBatch.from_layers(target.layers, target.overlay, target) for target in each]
        )
        return shuffled(whole, batch_size, seed=seed, repeat=repeat)
