"""How a bag's average of f becomes the F of a GPflow likelihood, and which link that has."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import likelihoods as gpl

from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..errors import InputError
from ..kinds import KINDS, Identity, Kind, Link
from ..kinds.bounded import Warp
from ..likelihoods import Binomial, NegativeBinomial
from ..likelihoods.targets import of_target
from ..tabular.rows import Array

_READERS = {"trials": "Binomial or BetaBinomial", "standard_error": "KnownErrorGaussian"}
# These, and their subclasses, serve only the kinds that name them. Any other serves every kind.
_RESTRICTED = (gpl.Gaussian, gpl.StudentT, gpl.Poisson, NegativeBinomial, Binomial)
_PROBED = np.linspace(-6, 6, 13)  # values of F


class LikelihoodInputs(NamedTuple):
    """The likelihood sees F = gain * (standard f, averaged) + offset. y is `unit * Y + zero`."""

    kind: Kind
    X: tf.Tensor  # [B, .]
    Y: tf.Tensor  # [B, 1]
    gain: tf.Tensor  # [B, 1]
    offset: tf.Tensor  # [B, 1]
    zero: tf.Tensor  # [B, 1]
    unit: float | tf.Tensor  # [B, 1], with a design effect
    link: Link  # through which pixels are averaged
    warp: Warp | None  # within bounds y is not that, but this of it, for each unit of `size`
    size: tf.Tensor  # [B, 1]
    slope: tf.Tensor  # [B, 1]: the warp's, at y

    @classmethod
    def from_responses(
        cls, responses: Responses, scaling: Scaling, likelihood: gpl.Likelihood
    ) -> LikelihoodInputs:
        kind, y = KINDS[responses.kind], responses.keyed[responses.name][responses.kind]
        reads, link = _check(kind, responses, likelihood), link_of(likelihood, kind)
        if fault := kind.link_fault(link, scaling.shift):
            raise InputError(f"{link.description}, so {fault}. {KINDS.remedy_for(link)}.")
        size, offset = kind.weight_terms(responses.exposure, tf.math.log)
        zero = size * kind.split_shift(scaling.shift)[1]
        unit, gain = scaling.scale * scaling.exposure, size / scaling.exposure
        X = (
            _readable(responses)[reads] / unit
            if reads
            else scaling.inputs(responses.means, asinh=tf.asinh)
        )
        if (effect := responses.known.get("design_effect")) is not None:
            unit, offset = unit * effect, offset - tf.math.log(effect)
        warp, slope = scaling.warp, tf.ones_like(y)
        if warp:  # the likelihood sees the f that gives each level
            y, slope = size * warp.forward(y / size, tf.math), warp.slope_at(y / size, tf.math)
            X = X / slope if reads else X
        rest = zero, unit, kind.link_or_usual(link), warp, size, slope
        return cls(kind, X, (y - zero) / unit, gain, offset, *rest)

    def unwarped(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The moments [B, 1] of y, from those of `unit * Y + zero`. They differ within bounds."""
        if self.warp is None:
            return mean, variance
        size = np.where(np.array(self.size) > 0, self.size, 1)
        level, spread = self.warp.moments(np.array(mean) / size, np.array(variance) / size**2)
        return size * level, size**2 * spread

    def repeated(self, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Repeat X and Y, to have a row for each entry of F [B, S]."""
        X, Y = (tf.repeat(part, tf.shape(F)[1], axis=0) for part in (self.X, self.Y))
        return X, tf.reshape(F, [-1, 1]), Y


def link_of(likelihood: gpl.Likelihood, kind: Kind) -> Link:
    """Tell a likelihood's link from its values, since GPflow's likelihoods do not name theirs.

    One that cannot say its mean at any input is taken to have its kind's usual link.
    """
    with tf.init_scope():
        F = tf.constant(_PROBED[:, None])
        try:
            mean = np.ravel(likelihood.conditional_mean(tf.ones_like(F), F))
        except (NotImplementedError, ValueError, tf.errors.InvalidArgumentError):
            return kind.links[0]
    positive, has = bool(mean.min() >= 0), f"This {type(likelihood).__name__} likelihood has"
    for link in (link for some in (kind, *KINDS.values()) for link in some.links):
        base = link.inverse(_PROBED)
        factor = (mean[-1] - mean[0]) / (base[-1] - base[0])
        floor = round(mean[0] - factor * base[0], 12) if link.bounded else 0.0
        factor = 1.0 if isinstance(link, Identity) or np.isclose(factor, 1, 1e-9) else factor
        if factor > 0 and np.allclose(floor + factor * base, mean, rtol=1e-6, atol=1e-9):
            link = replace(link, floor=float(floor), factor=float(factor))
            return replace(link, positive=positive, description=f"{has} the {link.name} link")
    function = getattr(getattr(likelihood, "invlink", None), "__name__", "of its own")
    return Link(positive=positive, description=f"{has} the inverse link {function}")


def centred_on_likelihoods(scaling: Scaling, bags: BagData, likelihood: gpl.Likelihood) -> Scaling:
    """Centre a scaling on the likelihood's link, where that is not the kind's usual one."""

    def moved(target: str, shift: float) -> float:
        kind = KINDS[bags.kinds[target]]
        if len(kind.links) == 1:
            return shift
        usual = kind.links[0]
        link = kind.link_or_usual(link_of(of_target(likelihood, target), kind))
        return shift if link.name == usual.name else float(link.forward(usual.inverse(shift)))

    if not scaling.targets:
        return replace(scaling, shift=moved(bags.response, scaling.shift))
    targets = {t: (moved(t, shift), a, b) for t, (shift, a, b) in scaling.targets.items()}
    return replace(scaling, targets=targets)


def check_outcomes(bags: BagData, likelihood: gpl.Likelihood) -> None:
    """Refuse other values than 0 and 1 for a Bernoulli, which would take them for 0."""
    for name, rows in bags.by_target().items():
        y = bags.y[rows[bags.is_observed[rows]]]
        if (
            isinstance(of_target(likelihood, name), gpl.Bernoulli)
            and ((y != 1) & (y != 0) & (y != -1)).any()
        ):
            raise InputError(
                f"A Bernoulli likelihood is for 0s and 1s, and {name!r} has other values. For "
                'shares use kind = "proportion" with a Beta likelihood, or give their trials.'
            )


def _readable(responses: Responses) -> dict[str, tf.Tensor]:
    return responses.known | {"exposure": responses.exposure}


def _check(kind: Kind, responses: Responses, likelihood: gpl.Likelihood) -> str | None:
    """Refuse a likelihood that does not suit the bags. Returns what it reads of them."""
    name, reads = type(likelihood).__name__, getattr(likelihood, "reads", None)
    if kind.composed:
        raise InputError("A composition needs a CompositionGP. Build it with magg.default_model.")
    for family in (family for family in _RESTRICTED if isinstance(likelihood, family)):
        if family.__name__ not in kind.likelihoods:
            suited = KINDS.quoted(lambda other: family.__name__ in other.likelihoods)  # noqa: B023
            raise InputError(
                f"A {name} likelihood cannot describe a {kind.name}. Give the bags the kind "
                f"{suited}, or choose another likelihood."
            )
    if reads and reads not in _readable(responses):
        raise InputError(f"A {name} likelihood needs each bag's {reads}. Give them to the bags.")
    for ignored in (set(responses.known) & set(_READERS)) - {reads}:
        raise InputError(
            f"The bags have {ignored}, which a {name} likelihood would ignore. "
            f"Use magg.likelihoods.{_READERS[ignored]}."
        )
    return reads
