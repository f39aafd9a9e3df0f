"""A kernel that is written in the data's units, as one between standard inputs."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter, kernels as gpk
from gpflow.base import TensorType

from ..backend.networks import is_fresh_network
from ..bags.scaling import Scaling
from ..errors import InputError
from ..kernels import Additive, Categorical, TaskProduct, VaryingCoefficients
from ..kernels.categorical import Indexed
from ..kernels.marks import (
    STANDARD_INPUTS,
    in_standard_units,
    is_standard,
    parts_in,
    reads_standard_inputs,
)
from ..kernels.terms import ISOTROPIC, named
from ..tabular.rows import Array
from .parameters import Quantity, held_by, set_frame, with_attributes

Change = Callable[[gpk.Kernel, float], gpk.Kernel]  # of a leaf, given its variance's unit
_HOPEFUL_VARIANCES, _PIXELS = (1e-5, 1e3), 1e6
_STATIC = (gpk.Constant, gpk.White)
_OF_CLASSES = (Categorical, Indexed, gpk.Coregion)  # their columns are never scaled


class InDataUnits(gpk.Kernel):
    """A view of any kernel, which gives it the data's own values and scales what it returns."""

    def __init__(self, kernel: gpk.Kernel, scaling: Scaling, unit: float) -> None:
        """`unit` is that of its variance."""
        super().__init__(kernel.active_dims)
        self.kernel, self.scaling, self.unit = kernel, scaling, unit
        named(self, kernel.name)

    def __call__(self, X: Any, X2: Any = None, *, full_cov: bool = True, **_: bool) -> tf.Tensor:
        """Evaluate it at whole inputs, from which the kernel takes its own columns."""
        X2 = None if X2 is None else original(X2, self.scaling)
        return self.kernel(original(X, self.scaling), X2, full_cov=full_cov) / self.unit

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        return self(X, X2)

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self(X, full_cov=False)


def unviewed(kernel: gpk.Kernel) -> gpk.Kernel:
    """Return the kernel that a user wrote, from any view of it."""
    return kernel.kernel if isinstance(kernel, InDataUnits) else kernel


def original(X: TensorType, scaling: Scaling) -> tf.Tensor:
    """Convert standard inputs to the data's units. Whole numbers come back whole."""
    X = tf.cast(X, tf.float64) * scaling.spread + scaling.centre
    if np.any(scaling.knee):
        bent = scaling.knee > 0
        X = tf.where(bent, scaling.pivot + scaling.knee * tf.sinh(X * bent), X)
    rounding = tf.stop_gradient(tf.round(X) - X)
    return X + rounding * tf.cast(tf.abs(rounding) < 1e-11 * np.abs(scaling.spread), X.dtype)


def with_leaves(kernel: gpk.Kernel, scaling: Scaling, change: Change, unit: float) -> gpk.Kernel:
    """Change each leaf of a kernel whose variance has this `unit`. In a product, one factor has."""

    def changed(parts: Any, units: Any) -> Any:
        pairs = zip(parts, np.broadcast_to(units, len(parts)), strict=True)
        new = [part and with_leaves(part, scaling, change, size) for part, size in pairs]
        return parts if all(a is b for a, b in zip(new, parts, strict=True)) else new

    if type(kernel) is gpk.Sum:
        return with_attributes(kernel, kernels=changed(kernel.kernels, unit))
    if type(kernel) in (gpk.Product, TaskProduct):
        carries = np.arange(len(kernel.kernels)) == np.argmax([*map(_claim, kernel.kernels)])
        return with_attributes(kernel, kernels=changed(kernel.kernels, np.where(carries, unit, 1)))
    if type(kernel) is Additive:
        factors, orders = changed(kernel.kernels, 1), changed(kernel.orders, unit)
        return with_attributes(kernel, kernels=factors, orders=orders)
    if type(kernel) is VaryingCoefficients:
        units = [
            unit / (1 if j is None else _size(scaling.of_columns([j]))) ** 2 for j in kernel.columns
        ]
        tasks, offsets = (changed(parts, units) for parts in (kernel.tasks, kernel.offsets))
        return with_attributes(kernel, tasks=tasks, offsets=offsets)
    return change(kernel, float(unit))


def _claim(factor: gpk.Kernel) -> int:
    """How well a factor can carry a product's unit: best if it is standard, or else is trained."""
    parts = parts_in(factor)
    if any(map(is_standard, parts)):
        return 2
    return int(any(v.trainable for part in parts for v in _own_variances(part)))


def _own_variances(part: object) -> list[Parameter]:
    found = (vars(part).get(name) for name in ("variance", "variances", "kappa"))
    return [variance for variance in found if isinstance(variance, Parameter)]


def _size(columns: Scaling) -> Any:
    """The data's units in a standard one: a number if the columns are alike, else one for each."""
    sizes = np.ravel(columns.sizes)
    return sizes[0] if np.ptp(sizes) == 0 else sizes


def quantities(leaf: gpk.Kernel, columns: Scaling, unit: float) -> list[Quantity]:
    """List those of a leaf's parameters whose units are known, given its `columns`."""
    return [q for q in _quantities(leaf, columns, unit) if isinstance(q.parameter, Parameter)]


def _quantities(leaf: gpk.Kernel, columns: Scaling, unit: float) -> list[Quantity]:
    size, found = _size(columns), []
    inner = [part for part in held_by(leaf) if isinstance(part, gpk.Kernel)]
    if isinstance(leaf, gpk.Periodic | gpk.Cosine):
        period = leaf.period if isinstance(leaf, gpk.Periodic) else leaf.lengthscales
        # A period must be right to a small part of itself over the number of its turns.
        step = np.abs(period) * np.minimum(np.abs(period) / size, 1) / 10
        found.append(Quantity(period, size, step=step))
    elif isinstance(leaf, gpk.Stationary):
        # At a length far below the distance between pixels, none is correlated with another.
        shortest = _PIXELS ** (-1 / np.size(columns.spread))
        found.append(Quantity(leaf.lengthscales, size, default=1, hopeful=(shortest, 1e3)))
    elif type(leaf) is gpk.ChangePoints:
        found += [Quantity(leaf.locations, size, np.mean(columns.centre))]
        found += [Quantity(leaf.steepness, 1 / size)]
    if type(leaf) is gpk.Coregion:
        found.append(Quantity(leaf.W, unit**0.5, default=0.1))
    if variances := [] if type(leaf) is gpk.Polynomial else _own_variances(leaf):
        unit = unit / size**2 if type(leaf) is gpk.Linear else unit
        return found + [Quantity(v, unit, default=1, hopeful=_HOPEFUL_VARIANCES) for v in variances]

    def add(part: gpk.Kernel, unit: float) -> gpk.Kernel:
        found.extend(quantities(part, read, unit))
        return part

    # What an inner kernel reads is its owner's affair, but its variance is likely to be that of f.
    read = columns if type(leaf) is gpk.ChangePoints else Scaling()
    for part in inner:
        with_leaves(part, read, add, unit)
    return found


def standard_leaf(leaf: gpk.Kernel, unit: float, scaling: Scaling) -> gpk.Kernel:
    """Adopt a leaf's parameters, and return the kernel that it is in standard units."""
    if not reads_standard_inputs(leaf):
        _mark_if_unstated(leaf, scaling, unit)
    if is_standard(leaf):
        return leaf
    if inner := [part.name for part in parts_in(leaf) if is_standard(part)]:
        raise InputError(
            f"The kernel {leaf.name!r} is in the data's units, and holds {inner[0]!r}, which is in "
            "standard ones. Add or multiply the two, or give magg.in_standard_units the whole."
        )
    if reads_standard_inputs(leaf) or type(leaf) in _STATIC or isinstance(leaf, _OF_CLASSES):
        scaling = Scaling()
    columns = scaling.of_columns(leaf.active_dims)
    known = quantities(leaf, columns, unit)
    for quantity in known:
        quantity.adopt()
    if not (columns.leaves_inputs or type(leaf).__module__.startswith("gpflow.")):
        _start_own_length(leaf, scaling)
    if unit == 1 and columns.leaves_inputs:
        return leaf
    if _has_fast_path(leaf) and all(_converts(quantity, columns) for quantity in known):
        names = {id(value): name for name, value in vars(leaf).items()}
        return with_attributes(leaf, **{names[id(q.parameter)]: q.standard() for q in known})
    if isinstance(leaf, _OF_CLASSES):  # a view would hide that their columns cannot be averaged
        return named(_fixed(1 / unit) * leaf, leaf.name)
    if type(leaf) is gpk.Linear or isinstance(leaf, gpk.IsotropicStationary):
        scaling = scaling.about_centre()  # raw coordinates would lose digits to their distances
    return InDataUnits(leaf, scaling, unit)


def _mark_if_unstated(leaf: gpk.Kernel, scaling: Scaling, unit: float) -> None:
    """Give standard inputs to a leaf that states no number, and has none that could follow them."""
    columns = scaling.of_columns(leaf.active_dims)
    if columns.leaves_inputs:
        return
    if type(leaf) in (gpk.Polynomial, gpk.ArcCosine):
        if all(Quantity(p, 1, default=1).is_unstated() for p in leaf.parameters):
            in_standard_units(leaf)
    elif type(leaf) is gpk.Linear or isinstance(leaf, gpk.Stationary):
        for size in quantities(leaf, columns, unit)[:1]:
            if not _converts(size, columns) and size.parameter.prior is None and size.is_unstated():
                setattr(leaf, STANDARD_INPUTS, True)
    elif np.ndim(scaling.spread) and is_fresh_network(leaf, len(scaling.spread)):
        setattr(leaf, STANDARD_INPUTS, True)


def _start_own_length(leaf: gpk.Kernel, scaling: Scaling) -> None:
    """Start a user's own parameter from the data, if at 1 no pixels are alike, or all are.

    Which parameter that is, and which power of a length, is found by trying.
    """
    free = [p for p in leaf.parameters if Quantity(p, 1, default=1).is_unstated()]
    X = scaling.original(np.outer([0, 0.02, 0.5], np.atleast_1d(scaling.spread != 1)))

    def correlations() -> Array:
        K = leaf(tf.constant(X), tf.constant(X)).numpy()
        return K[0, 1:] / np.sqrt(K[0, 0] * np.diag(K)[1:]).clip(min=1e-300)

    if not free or not np.ndim(scaling.spread) or (correlations() - [0.01, 0.9999]).prod() < 0:
        return
    size = np.max(scaling.of_columns(leaf.active_dims).sizes)
    for parameter, power in product(free, (1, 2, -1, -2)):
        set_frame(parameter, (0.0, size**power))
        if 0.1 < correlations()[1] < 0.99:
            return
        set_frame(parameter, None)


def _converts(quantity: Quantity, columns: Scaling) -> bool:
    """Whether a parameter has a standard value: not one for unlike columns, nor for bent ones."""
    shape = tuple(quantity.parameter.shape)
    return np.shape(quantity.size) in ((), shape) and not np.any(columns.knee)


def _has_fast_path(leaf: gpk.Kernel) -> bool:
    """Whether `covariances` knows its formula by its class, which a view must then keep."""
    held = (
        vars(leaf).get(name, vars(leaf).get("variance")) for name in ("variance", "lengthscales")
    )
    return type(leaf) in (*ISOTROPIC, *_STATIC, gpk.Linear) and all(
        isinstance(value, Parameter) for value in held
    )


def _fixed(variance: float) -> gpk.Kernel:
    """Make a constant that has no variable."""
    return with_attributes(gpk.Constant(), variance=tf.constant(variance, tf.float64))
