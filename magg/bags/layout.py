"""What a model remembers of the bags that it was fitted to, and holds other bags against."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pyproj import CRS

from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import metres_in_unit, same_crs, transformer
from ..kinds import KINDS
from ..kinds.subgroup import exceeds_weights
from ..tabular.rows import Array
from .data import BagData
from .knowledge import Knowledge
from .layer import Layer
from .parts import is_composition
from .schema import PointColumns, Time
from .subgroups import is_subgroup
from .support import Support


@dataclass(frozen=True, eq=False)
class Layout:
    columns: tuple[str, ...]
    kinds: dict[str, str]  # by response
    classes: dict[str, Array]  # the codes that were seen, by column
    time: Time | None
    plane: str | None
    points: PointColumns | None  # how points were read, so that more can be
    weighted: bool  # whether a raster gave the weights
    knowledge: Knowledge = field(default_factory=Knowledge)
    support: dict[str, Support] = field(default_factory=dict)  # by response

    @classmethod
    def from_bags(cls, bags: BagData) -> Layout:
        kinds = bags.kinds
        classes = {name: classes_in(bags, name) for name in bags.categorical}
        weighted = bags.geography.has_weights
        targets = () if is_composition(bags) else bags.each_target()
        counts = (one for one in targets if KINDS[one.kind].discrete)
        known = bags.knowledge | Knowledge(subgroups={t.response: is_subgroup(t) for t in counts})
        rest = bags.time, bags.plane, bags.geography.points, weighted, known
        return cls(bags.columns, kinds, classes, *rest)

    def fitted_to(self, bags: BagData) -> Layout:
        """Return it with what some observed bags support."""
        return replace(
            self, support={one.response: Support.from_bags(one) for one in bags.each_target()}
        )

    def support_of(self, response: str) -> Support | None:
        """Return what a response's regions support. A lone target may be renamed."""
        return self.support.get(next(iter(self.kinds)) if len(self.kinds) == 1 else response)

    def with_fitted_knowledge(self, bags: BagData) -> BagData:
        """The bags with the bounds, the subgroups and the names of classes that were fitted.

        Counts that exceed their weights are no subgroup, whatever the fitted ones were.
        """
        bounds, subgroups = self.knowledge.bounds, self.knowledge.subgroups
        if len(self.kinds) == 1 and not bags.targets:  # a lone target may be renamed
            bounds = dict(zip([bags.response], bounds.values(), strict=False))
            subgroups = dict(zip([bags.response], subgroups.values(), strict=False))
        is_over = exceeds_weights(bags)
        subgroups = {} if is_composition(bags) else subgroups  # its whole has a model of its own
        subgroups = {
            name: subgroups[name] and not is_over[rows].any()
            for name, rows in bags.by_target().items()
            if name in subgroups
        }
        if not bags.labels and [*subgroups.values()] == [is_subgroup(bags)]:
            subgroups = {}  # so that the same bags come back, whose summary a model may have kept
        legends = self.knowledge.legends
        return bags.with_knowledge(Knowledge(bounds=bounds, legends=legends, subgroups=subgroups))

    def check(self, bags: BagData) -> None:
        if self.columns != bags.columns or set(self.classes) != set(bags.categorical):
            raise InputError(
                f"These bags have the columns {listed(bags.columns, 20)}. Give those that were "
                f"fitted, in their order: {listed(self.columns, 20)}; with these categorical: "
                f"{listed(self.classes) or 'none'}."
            )
        if self.plane and bags.plane and not CRS(self.plane).equals(bags.plane, True):
            raise InputError(
                "These bags measure x and y on another plane than those that were fitted. Read "
                "them with like=model."
            )
        kind = self.kinds.get(bags.response, next(iter(self.kinds.values())))
        if bags.kind != kind or (bags.time and self.time and bags.time.dates != self.time.dates):
            raise InputError(
                f"These bags hold a {bags.kind}, and {bags.time or 'no time'}. Give what was "
                f"fitted: a {kind}, and {self.time or 'no time'}."
            )
        self._check_knowledge(bags)
        landscape = bags.landscape
        if (
            landscape
            and len(self.kinds) == 1
            and KINDS[kind].extensive
            and self.weighted != bool(landscape.weights)
        ):
            raise InputError(
                f"The model's rates are for each unit of {'weight' if self.weighted else 'area'}. "
                f"Read these bags {'with' if self.weighted else 'without'} weights."
            )
        for name, seen in self.classes.items():
            if new := np.setdiff1d(classes_in(bags, name), seen).tolist():
                which = listed(bags.knowledge.class_name(name, code) for code in new)
                message = Caution(
                    f"{name!r} has classes that were not fitted: {which}. They take their prior.",
                    "Recode them as classes that were, or fit again with regions that hold them.",
                )
                warnings.warn(message, InputWarning, stacklevel=3)

    def _check_knowledge(self, bags: BagData) -> None:
        name = bags.response if len(self.kinds) > 1 else next(iter(self.kinds))
        fitted = self.knowledge.bounds.get(name)
        if bags.bounds not in (None, fitted):
            raise InputError(
                f"These bags have the bounds {bags.bounds}, and the model was fitted with "
                f"{fitted or 'none'}. Leave out minimum and maximum, or fit again."
            )
        for column, codes in self.knowledge.excluded.items() if bags.geography.landscapes else ():
            if kept := sorted(set(codes) - set(bags.knowledge.excluded.get(column, ()))):
                raise InputError(
                    f"The model was fitted without these classes of {column!r}: "
                    f"{listed(self.knowledge.class_name(column, code) for code in kept)}. It "
                    "knows nothing of them, so exclude them here too."
                )


def classes_in(bags: BagData, name: str) -> Array:
    layer = next(layer for layer in bags.layers.values() if name in layer.columns)
    return np.sort(pd.unique(layer.values[:, layer.columns.index(name)]))


def on_plane(bags: BagData, plane: str | None) -> BagData:
    """The bags with their x, y and areas carried to another plane."""
    if not (plane and bags.plane) or same_crs(old := CRS(bags.plane), new := CRS(plane)):
        return bags

    def moved(layer: Layer) -> Layer:
        values = layer.values.copy()
        for pair in (pair for pair in bags.places.values() if set(pair) <= set(layer.columns)):
            xy = [layer.columns.index(name) for name in pair]
            values[:, xy] = np.column_stack(transformer(old, new).transform(*values[:, xy].T))
        return replace(layer, values=values)

    exposure = bags.exposure.copy()
    for rows in bags.by_target_and_time() if bags.geography.landscapes else ():
        landscape = bags[rows[0]].landscape
        if landscape and landscape.weights is None:
            exposure[rows] *= (metres_in_unit(old) / metres_in_unit(new)) ** 2
    return replace(
        bags,
        layers={name: moved(layer) for name, layer in bags.layers.items()},
        overlay=bags.overlay and moved(bags.overlay),
        exposure=exposure,
        geography=bags.geography.on_plane(new),
    )
