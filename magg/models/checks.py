"""Refusing, by name, the kernels, mean functions and likelihoods that a model cannot take."""

import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk, likelihoods as gpl
from gpflow.functions import SwitchedFunction
from gpflow.kernels.categorical import Categorical

from ..backend.networks import refuse_keras_3
from ..bags.data import BagData
from ..covariances import terms_of
from ..covariances.terms import check_labels
from ..errors import InputError
from ..kernels.marks import parts_in
from ..likelihoods import ByTarget
from ..units import Parts

_OF_SEVERAL_LATENTS = (gpl.MultiLatentLikelihood, gpl.MultiClass, gpl.Softmax)


def check_families(parts: Parts) -> None:
    """Refuse what can be told by its class."""
    for whole in parts:
        refuse_keras_3(whole)
    for part in (part for whole in parts for part in parts_in(whole)):
        name = type(part).__name__
        if isinstance(part, gpk.MultioutputKernel):
            raise InputError(
                f"A {name} kernel has several latent functions, and magg's models have one. For "
                "several targets, stack their bags and multiply a kernel by magg.kernels.Targets."
            )
        if isinstance(part, _OF_SEVERAL_LATENTS):
            raise InputError(
                f"A {name} likelihood has several latent functions, and magg's models have one. "
                'For classes use kind="composition", and for noise that varies a Gaussian whose '
                "variance is a function."
            )
        if isinstance(part, gpl.SwitchedLikelihood) and not isinstance(part, ByTarget):
            raise InputError(
                f"A {name} reads a second column of Y, which bags do not have. Stack the targets' "
                "bags, and give a dict of likelihoods by target."
            )


def check_shapes(parts: Parts, bags: BagData, *, trusted: bool = False) -> None:
    """Call the kernel and the mean function on some pixels, and refuse a wrong shape.

    That also builds any network, which has no weights to train before its first call. A `trusted`
    kernel is not called.
    """
    if any(isinstance(part, gpl.Ordinal) for part in parts_in(parts.likelihood)):
        raise InputError(
            "An Ordinal likelihood reads ranks, which are no mean, total, count or proportion of "
            'pixels. Give the number of each rank in each bag, with kind="composition".'
        )
    X = tf.constant(np.resize(bags.means(), (3, len(bags.columns))))
    check_labels(terms_of(parts.kernel, X.shape[1]), bags)
    _check_classes(parts, bags)
    calls = {
        "K(X)": (parts.kernel, lambda: parts.kernel(X), (3, 3)),
        "K(X, X2)": (parts.kernel, lambda: parts.kernel(X, X[:2]), (3, 2)),
        "K_diag(X)": (parts.kernel, lambda: parts.kernel(X, full_cov=False), (3,)),
        "value": (parts.mean_function, lambda: parts.mean_function(X), (3, 1)),
    }
    for method, (part, call, wanted) in calls.items():
        if trusted and part is parts.kernel:
            continue
        if (shape := tuple(np.shape(call()))) != wanted:
            raise InputError(
                f"For 3 pixels of {X.shape[1]} columns, the {method} of the {_name(part)} "
                f"has the shape {shape}. It must be {wanted}."
            )


def _check_classes(parts: Parts, bags: BagData) -> None:
    """Refuse to read as a class a column that summaries would average, as a number."""
    columns = np.arange(len(bags.columns))
    for part in (*parts_in(parts.kernel), *parts_in(parts.mean_function)):
        read = columns[part.active_dims] if isinstance(part, gpk.Kernel) else columns
        dims = read[:0]
        if isinstance(part, Categorical | SwitchedFunction):
            dims = read[-1:]
        elif isinstance(part, gpk.HierarchicalEmbeddingKernel):
            dims = read[list(part.indicator_dims)]
        for name in (bags.columns[d] for d in dims if d not in bags.class_dims):
            raise InputError(
                f"A {type(part).__name__} reads {name!r} as classes, and the bags have it as a "
                "number. Mark it categorical."
            )


def _name(view: object) -> str:
    """Name the class that a user gave, from any view of it."""
    return type(vars(view).get("kernel") or vars(view).get("function") or view).__name__
