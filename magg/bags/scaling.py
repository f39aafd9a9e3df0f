"""The change between the user's units and the standard ones in which a model works."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning, listed
from ..kinds import KINDS
from ..kinds.base import Kind
from ..kinds.bounded import Bounded, Warp
from ..tabular.columns import code_of
from ..tabular.rows import Array, weighted_quantiles
from .data import BagData
from .layer import Layer


@dataclass(frozen=True, eq=False)
class Scaling:
    """The change between your units and the standard ones in which a model computes.

        standard x = (x - centre) / spread,    f = shift + scale * standard f

    `magg.fit` chooses one for you. In a training loop of your own, give the model
    `Scaling.of(bags)`. The numbers of your kernel stay in your units, whatever the scaling. The
    defaults below change nothing.

    Args:
        centre: of each column, in its own units.
        spread: of each column, likewise.
        pivot: of each column that has a knee.
        knee: above 0 for a skewed column, which is first drawn in by asinh((x - pivot) / knee).
            That is linear near the pivot, and logarithmic far from it.
        shift: the usual value of f.
        scale: the usual spread of f.
        exposure: the usual weight of a bag, by which totals are divided as well.
        targets: with several, each one's shift, scale and exposure. Default: none.
        warps: by response, the way from f to a value within its bounds. Default: none.

    Examples:
        >>> import magg
        >>> scaling = Scaling.of(magg.BagData.from_arrays([[10.0], [30.0]], [1.0, 3.0]))
        >>> scaling.centre, scaling.spread
        (array([20.]), array([10.]))
    """

    centre: Any = 0.0  # [D]
    spread: Any = 1.0  # [D]
    pivot: Any = 0.0  # [D]
    knee: Any = 0.0  # [D]
    shift: float = 0.0
    scale: float = 1.0
    exposure: float = 1.0  # totals are divided by this as well, to come near 1
    targets: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)  # those three
    warps: Mapping[str, Warp] = field(default_factory=dict)  # from f to a target within bounds

    @classmethod
    def of(cls, bags: BagData, *, tame: bool = False, straight: Sequence[str] = ()) -> Scaling:
        """Standardise over some bags' pixels and responses.

        Classes are left as they are, and x and y share a spread, so that distances keep.

        Args:
            bags: those that will be fitted.
            tame: whether the tails of skewed covariates are drawn in, as in the default model.
            straight: covariates that never are. Nor are coordinates and the time.

        Returns:
            The scaling, for a model's `scaling=`.
        """
        inputs = _input_units(bags, set(bags.features) - set(straight) if tame else set())
        if unseen := set(bags.targets) - set(bags.observed().by_target()):
            raise InputError(f"No bag has a value of {listed(unseen)}. Give some, or drop it.")
        each, warps = {}, {}
        for target in (target.observed() for target in bags.each_target()):
            if warp := warp_of(target):
                levels, warps[target.response] = KINDS[target.kind].levels(target), warp
                size = target.exposure if KINDS[target.kind].extensive else 1
                target = replace(target, y=size * warp.forward(levels))
            each[target.response] = KINDS[target.kind].standard_units(target)
        if bags.targets:
            return cls(*inputs, targets=each, warps=warps)
        return cls(*inputs, *each[bags.response], warps=warps)

    @classmethod
    def from_inputs(cls, bags: BagData) -> Scaling:
        """Standardise the inputs alone. The bags need no responses."""
        return cls(*_input_units(bags, set()))

    def for_target(self, name: str) -> Scaling:
        """The scaling of one of several targets."""
        if not self.targets:
            return self
        if name not in self.targets:
            raise InputError(f"{name!r} was not fitted. The targets are: {listed(self.targets)}.")
        shift, scale, exposure = self.targets[name]
        warps = {name: self.warps[name]} if name in self.warps else {}
        return replace(self, shift=shift, scale=scale, exposure=exposure, targets={}, warps=warps)

    @property
    def warp(self) -> Warp | None:
        """The warp that keeps a lone target within its bounds, if it has any."""
        return next(iter(self.warps.values()), None)

    def standard_levels(self, levels: Array) -> Array:
        """The standard f that gives these levels, for a target that has no link."""
        return ((self.warp.forward(levels) if self.warp else levels) - self.shift) / self.scale

    def scales_at(self, X: Array) -> Array:
        """The scale of f at whole inputs [N, D]: that of the target which each one names."""
        scales = np.full(len(X), 0.0 if self.targets else self.scale)
        for name, (_, scale, _) in self.targets.items():
            scales[np.abs(X[:, -1] - code_of(name)) < 0.5] = scale
        return scales

    def inputs(
        self,
        X: Any,
        dims: Sequence[int] | slice | Array = slice(None),
        asinh: Callable[..., Any] = np.arcsinh,
    ) -> Any:
        """Convert inputs `X` [..., len(dims)] to standard units. Pass `tf.asinh` for a tensor."""
        centre, spread, pivot, knee = (
            part[dims] if np.ndim(part) else part
            for part in (self.centre, self.spread, self.pivot, self.knee)
        )
        if np.any(knee):
            bent = (knee > 0).astype(float)
            X = asinh((X - pivot) / np.where(bent, knee, 1)) * bent + X * (1 - bent)
        X = X - centre
        X /= spread  # an array is spared a second copy
        return X

    def of_columns(self, dims: slice | Sequence[int] | Array) -> Scaling:
        """The scaling of some columns alone, with an entry for each."""
        parts: Any = np.broadcast_arrays(self.centre, self.spread, self.pivot, self.knee)
        if count := np.ndim(parts[0]) and len(parts[0]):
            # A column beyond those is refused by name, once there are bags.
            rows = dims if isinstance(dims, slice) else np.clip(dims, -count, count - 1)
            parts = [part[rows] for part in parts]
        return Scaling(*parts)

    @property
    def sizes(self) -> Array:
        """Each column's own units in a standard one. That of a skewed one is at its median."""
        return self.spread * np.where(np.asarray(self.knee) > 0, self.knee, 1)

    @property
    def leaves_inputs(self) -> bool:
        """Whether standard inputs are the data's own."""
        return not (np.any(self.centre) or np.any(self.spread != 1) or np.any(self.knee))

    def about_centre(self) -> Scaling:
        """The scaling whose `original` is in the data's units, but is 0 at the centre."""
        bent = np.asarray(self.knee) > 0
        centre = np.where(bent, self.centre, 0)
        return replace(self, centre=centre, pivot=-self.knee * np.sinh(centre))

    def original(self, X: Array) -> Array:
        """Convert whole inputs [..., D] back to the user's units."""
        X = X * self.spread + self.centre
        bent = np.asarray(self.knee) > 0
        return np.where(bent, self.pivot + self.knee * np.sinh(np.where(bent, X, 0)), X)

    def pixels(self, bags: BagData) -> BagData:
        """The bags with their pixels in standard units. The responses stay as they are."""

        def scaled(layer: Layer) -> Layer:
            dims = bags.column_dims(layer.columns)
            return layer.with_values(self.inputs(layer.values, dims))

        layers = {name: scaled(layer) for name, layer in bags.layers.items()}
        overlay = None if bags.overlay is None else scaled(bags.overlay)
        return replace(bags, layers=layers, overlay=overlay)


def warp_of(bags: BagData) -> Warp | None:
    """Return the warp that keeps one target's bags within their bounds, if they have any."""
    if bags.bounds is None:
        return None
    return Warp.from_levels(bags.bounds, KINDS[bags.kind].levels(bags)[bags.is_observed])


def bounded_kind(bags: BagData, target: str | None = None) -> Kind:
    """Return the kind of one target, as its maps and limits follow it within any bounds."""
    kind = KINDS[bags.kind if target is None else bags.kinds[target]]
    bounds = bags.knowledge.bounds.get(bags.response if target is None else target)
    return Bounded(kind, bounds) if bounds else kind


def _input_units(bags: BagData, tamed: set[str]) -> tuple[Array, Array, Array, Array]:
    """Each column's centre, spread, pivot and knee."""
    rows = []
    limit = KINDS.priors_for(bags.kinds.values()).most_skew
    for layer in bags.layers.values():
        for name, values in zip(layer.columns, layer.values.T, strict=True):
            if bags.columns.index(name) in bags.class_dims:
                rows.append((0.0, 1.0, 0.0, 0.0))
            else:
                rows.append(_standardise(values, layer.shares, limit if name in tamed else np.inf))
    centre, spread, pivot, knee = np.array(rows).T
    for space in map(bags.column_dims, bags.places.values()):
        spread[space] = np.sqrt(np.mean(spread[space] ** 2))
    constant = spread <= 1e-12 * np.abs(centre)  # but for rounding
    spread[constant] = 1.0
    if idle := [
        c for c, flat in zip(bags.columns, constant, strict=True) if flat and c in bags.features
    ]:
        message = f"{listed(idle)} is the same everywhere, and explains nothing. Leave it out."
        warnings.warn(message, InputWarning, stacklevel=4)
    return centre, spread, pivot, knee


def _standardise(values: Array, weights: Array, limit: float) -> tuple[float, float, float, float]:
    def moments(x: Array) -> tuple[float, float]:
        mean = np.average(x, weights=weights)
        return float(mean), np.sqrt(np.average((x - mean) ** 2, weights=weights))

    mean, sd = moments(values)
    if sd > 0 and abs(np.average(((values - mean) / sd) ** 3, weights=weights)) > limit:
        pivot = float(weighted_quantiles(values, weights, 0.5))
        away = np.abs(values - pivot)
        knee = float(weighted_quantiles(away[away > 0], weights[away > 0], 0.5))
        return *moments(np.arcsinh((values - pivot) / knee)), pivot, knee
    return mean, sd, 0.0, 0.0
