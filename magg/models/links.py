"""What a likelihood makes of F: its link, and how far observations scatter beyond sampling.

GPflow's likelihoods do not name their links, so a link is told from its values.
"""

from typing import Literal, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import likelihoods as gpl
from scipy import special

from ..arrays import Array
from ..errors import InputError

Name = Literal["identity", "log", "logit", "probit", "unknown"]
_INVERSES = {"identity": np.positive, "log": np.exp, "logit": special.expit, "probit": special.ndtr}
_MAPPED: dict[str, tuple[Name, ...]] = {
    "mean": ("identity",),
    "total": ("identity",),
    "count": ("log",),
    "proportion": ("logit", "probit"),
}
_PROBED = np.linspace(-6, 6, 13)


class Link(NamedTuple):
    """The mean of an observation is `floor + factor * (the inverse link of F)`."""

    name: Name
    floor: float = 0.0  # GPflow's probit keeps 0.001 from 0 and from 1
    factor: float = 1.0  # as in Poisson(binsize) and Gamma(shape)
    positive: bool = False  # whether the mean is never below 0

    def mean(self, f: Array) -> Array:
        """Overwrites `f`."""
        _INVERSES[self.name](f, out=f)
        if self.floor or self.factor != 1:
            f *= self.factor
            f += self.floor
        return f


def link_of(likelihood: gpl.Likelihood, kind: str) -> Link:
    """One that cannot say its mean at any input is taken to have its kind's usual link."""
    with tf.init_scope():
        F = tf.constant(_PROBED[:, None])
        try:
            mean = np.ravel(likelihood.conditional_mean(tf.ones_like(F), F))
        except (NotImplementedError, ValueError, tf.errors.InvalidArgumentError):
            return Link(_MAPPED[kind][0])
    positive = bool(mean.min() >= 0)
    for name, inverse in _INVERSES.items():
        base = inverse(_PROBED)
        factor = (mean[-1] - mean[0]) / (base[-1] - base[0])
        floor = round(mean[0] - factor * base[0], 12) if name in _MAPPED["proportion"] else 0.0
        factor = 1.0 if name == "identity" or np.isclose(factor, 1, 1e-9) else factor
        if factor > 0 and np.allclose(floor + factor * base, mean, rtol=1e-6, atol=1e-9):
            return Link(name, float(floor), float(factor), positive)  # type: ignore[arg-type]
    return Link("unknown", positive=positive)


def mapped_link(likelihood: gpl.Likelihood, kind: str) -> Link:
    """The link, if a map of this kind can follow it."""
    if (link := link_of(likelihood, kind)).name not in _MAPPED[kind]:
        raise InputError(
            f"{described(likelihood, link)}, and a map of a {kind} needs the "
            f"{' or the '.join(_MAPPED[kind])} link. {remedy(link)}; or map f itself, with "
            "latent=True."
        )
    return link


def described(likelihood: gpl.Likelihood, link: Link) -> str:
    function = getattr(getattr(likelihood, "invlink", None), "__name__", "of its own")
    held = f"the inverse link {function}" if link.name == "unknown" else f"the {link.name} link"
    return f"This {type(likelihood).__name__} likelihood has {held}"


def remedy(link: Link) -> str:
    kinds = " or ".join(f'"{kind}"' for kind, names in _MAPPED.items() if link.name in names)
    return (
        f"Give the bags the kind {kinds}, or choose another likelihood"
        if kinds
        else "Choose another"
    )


def overdispersion(likelihood: gpl.Likelihood, kind: str, X: Array) -> float:
    """The variance of a bag's real rate about its expected one, over bags with the inputs X.

    It is in units of the mean squared for a count, and of p (1 - p) for a proportion.
    """
    if isinstance(likelihood, gpl.Beta | gpl.Gamma | gpl.Exponential):  # all of theirs is residual
        F = tf.zeros((len(X), 1), tf.float64)
        mean, variance = likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
        return float(np.mean(variance / (mean * (mean if kind == "count" else 1 - mean))))
    dispersion = float(np.array(getattr(likelihood, "dispersion", 0)))
    return dispersion if kind == "count" else dispersion / (1 + dispersion)
