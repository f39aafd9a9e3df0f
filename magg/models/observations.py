"""How a bag's average of f becomes the F of a likelihood, for each kind of observation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import tensorflow as tf
from gpflow import likelihoods as gpl
from scipy import special

from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..errors import InputError
from ..likelihoods import Binomial, NegativeBinomial, of_target
from .links import Link, described, link_of, remedy

LINKED = ("count", "proportion")  # the kinds whose f is a log rate and a logit

_SUITS: dict[type, tuple[str, ...]] = {
    gpl.Gaussian: ("mean", "total"),
    gpl.StudentT: ("mean", "total"),
    NegativeBinomial: ("count",),
    gpl.Poisson: ("count",),
    Binomial: ("proportion",),
}
_READERS = {"trials": "Binomial or BetaBinomial", "standard_error": "KnownErrorGaussian"}


class Observations(NamedTuple):
    """The likelihood sees F = gain * (standard f, averaged) + offset. y is `unit * Y + zero`."""

    kind: str
    X: tf.Tensor  # [B, .]
    Y: tf.Tensor  # [B, 1]
    gain: tf.Tensor  # [B, 1]
    offset: tf.Tensor  # [B, 1]
    zero: tf.Tensor  # [B, 1]
    unit: float
    link: Link

    @classmethod
    def of(cls, responses: Responses, scaling: Scaling, likelihood: gpl.Likelihood) -> Observations:
        ((kind, y),) = responses.keyed[responses.name].items()
        reads, link = _check(kind, responses, likelihood), link_of(likelihood, kind)
        _check_link(kind, link, scaling, likelihood)
        one, exposure = tf.ones_like(y), responses.exposure
        size = exposure if kind == "total" else one
        zero = 0 * one if kind in LINKED else size * scaling.shift
        unit = scaling.scale * scaling.exposure
        offset = tf.math.log(exposure) if kind == "count" else 0 * one
        X = (
            responses.known[reads] / unit
            if reads
            else scaling.inputs(responses.means, asinh=tf.asinh)
        )
        return cls(kind, X, (y - zero) / unit, size / scaling.exposure, offset, zero, unit, link)

    def repeated(self, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """X, F and Y with one row for each entry of F [B, S]."""
        X, Y = (tf.repeat(part, tf.shape(F)[1], axis=0) for part in (self.X, self.Y))
        return X, tf.reshape(F, [-1, 1]), Y


def on_own_links(scaling: Scaling, bags: BagData, likelihood: gpl.Likelihood) -> Scaling:
    """`Scaling.of` centres a proportion's f on a logit. With a probit link that is too far out."""

    def shift(name: str, kind: str, logit: float) -> float:
        probit = (
            kind == "proportion" and link_of(of_target(likelihood, name), kind).name == "probit"
        )
        return float(special.ndtri(special.expit(logit))) if probit else logit

    if not scaling.targets:
        return replace(scaling, shift=shift(bags.response, bags.kind, scaling.shift))
    units = scaling.targets.items()
    targets = {t: (shift(t, bags.targets[t].kind, s), a, b) for t, (s, a, b) in units}
    return replace(scaling, targets=targets)


def link_first(
    observed: Observations, f: tf.Tensor, shares: tf.Tensor, bag: tf.Tensor, count: tf.Tensor
) -> tf.Tensor:
    """g^-1(sum_j shares_j g(f_j)) for f [P, S], with g the inverse link: [B, S]."""

    def by_bag(values: tf.Tensor) -> tf.Tensor:
        """The sorted sum is the quicker on a CPU. It reads its size from the data, which XLA
        cannot (its batches have static shapes), and for which a GPU would wait on the host.
        """
        if bag.shape[0] is None and not tf.config.list_physical_devices("GPU"):
            return tf.math.segment_sum(values, bag)
        return tf.math.unsorted_segment_sum(values, bag, count)

    def log_mean(values: tf.Tensor) -> tf.Tensor:
        return tf.math.log(by_bag(values * shares[:, None]) + 1e-30)

    if observed.kind == "count":
        return log_mean(tf.exp(f))
    if observed.link.name == "probit":  # from the smaller tail, which keeps its precision
        yes, no = (
            by_bag(tf.math.erfc(f * sign / 2**0.5) / 2 * shares[:, None]) for sign in (-1, 1)
        )
        F = tf.math.ndtri(tf.minimum(yes, no) + 1e-30)
        return tf.where(yes <= no, F, -F)
    return log_mean(tf.sigmoid(f)) - log_mean(tf.sigmoid(-f))


def _check_link(kind: str, link: Link, scaling: Scaling, likelihood: gpl.Likelihood) -> None:
    if kind not in LINKED and link.positive and scaling.shift:
        fault = f"so it cannot describe a {kind}, which is centred on 0 for the fit"
    elif kind == "count" and link.name in ("logit", "probit"):
        fault = "so it cannot describe a count"
    else:
        return
    raise InputError(f"{described(likelihood, link)}, {fault}. {remedy(link)}.")


def check_outcomes(bags: BagData, likelihood: gpl.Likelihood) -> None:
    """GPflow's Bernoulli takes anything but 1 for 0."""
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


def _check(kind: str, responses: Responses, likelihood: gpl.Likelihood) -> str | None:
    name, reads = type(likelihood).__name__, getattr(likelihood, "reads", None)
    for family, kinds in _SUITS.items():
        if isinstance(likelihood, family) and kind not in kinds:
            raise InputError(
                f"A {name} likelihood cannot describe a {kind}. Give the bags the kind "
                f"{' or '.join(map(repr, kinds))}, or choose another likelihood."
            )
    if reads and reads not in responses.known:
        raise InputError(f"A {name} likelihood needs each bag's {reads}. Give them to the bags.")
    for ignored in set(responses.known) - {reads}:
        raise InputError(
            f"The bags have {ignored}, which a {name} likelihood would ignore. "
            f"Use magg.likelihoods.{_READERS[ignored]}."
        )
    return reads
