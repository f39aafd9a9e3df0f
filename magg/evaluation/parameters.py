"""What a fitted model's parameters say, as labelled tables."""

from typing import Any

import gpflow
import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..bags.ragged import Array
from ..codes import code_of
from ..covariances.terms import Term, leaves
from ..errors import InputError
from ..kernels import Targets
from ..maps import coefficients
from ..models import ElasticNet

_SAMPLE = 300


def target_correlations(model: Any, bags: BagData) -> pd.DataFrame:
    """The prior correlation between the targets' f at one pixel, about their levels.

    It pools the kernel's terms by their variance over the bags. Each `Targets` kernel has its own
    `correlations()`.
    """
    if not any(isinstance(leaf, Targets) for leaf in leaves(model.kernel)):
        raise InputError("The model has no Targets kernel, and so no correlations. Fit several.")
    bags = model.aligned(bags)
    X, names = model.units.inputs(bags.means()[:: len(bags) // _SAMPLE + 1]), list(bags.targets)

    def of(target: str) -> Array:
        return np.column_stack([X[:, :-1], np.full(len(X), code_of(target))])

    blocks = [[model.kernel(of(a), of(b)).numpy() for a in names] for b in names]
    C = np.array([[np.diag(K).mean() - K.mean() for K in row] for row in blocks])
    return pd.DataFrame(C / np.sqrt(np.outer(np.diag(C), np.diag(C))), names, names)


def relevance(model: Any, bags: BagData) -> pd.DataFrame:
    """Each column's `lengthscale` in its own units, and `relevance`: its sd over that.

    There is a row for each column of each stationary kernel, the most relevant first. Where a
    skewed column's tails are drawn in, its length scale is that at its median, and grows outwards.
    """
    rows, width = [], len(bags.columns)
    knee = np.asarray(model.units.knee)
    spread = np.broadcast_to(model.units.spread * np.where(knee > 0, knee, 1), width)
    sd = model.units.inputs(bags.means()).std(axis=0) if model.scaling is None else np.ones(width)
    for leaf in dict.fromkeys(leaves(model.kernel)):
        if isinstance(leaf, gpflow.kernels.Stationary) and Term.of(leaf, width).dims:
            dims = np.arange(width)[leaf.active_dims]
            for d, reach in zip(dims, np.broadcast_to(leaf.lengthscales, len(dims)), strict=True):
                rows.append((leaf.name, bags.columns[d], reach * spread[d], sd[d] / reach))
    table = pd.DataFrame(rows, columns=["term", "column", "lengthscale", "relevance"])
    return table.set_index(["term", "column"]).sort_values("relevance", ascending=False)


def linear_coefficients(model: Any, bags: BagData) -> pd.DataFrame:
    """Each feature's slope for each target, in the user's units.

    They are the elastic net's, if the model has one. If not, they are `magg.coefficients`
    averaged over the bags.
    """
    net, found = model.mean_function, {}
    for name, rows in bags.by_target().items():
        if isinstance(net, ElasticNet):
            low, high = model.units.original(np.outer([-1.0, 1.0], np.ones(len(bags.columns))))
            own = net.coefficients[list(net.codes).index(code_of(name)) if bags.targets else 0]
            slopes = own * model.units.for_target(name).scale * 2 / (high - low)
            found[name] = {bags.columns[d]: slopes[d] for d in net.active_dims or ()}
        else:
            means = coefficients(model, bags[rows[:: len(rows) // 50 + 1]]).mean()
            found[name] = {feature: means[f"{feature}_mean"] for feature in bags.features}
    return pd.DataFrame(found).rename_axis("feature")
