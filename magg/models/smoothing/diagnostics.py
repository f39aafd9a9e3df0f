"""Judging a sampled model: convergence, information criteria and the residuals' semivariogram.

ArviZ is imported on use, since it takes most of a second and no other model needs it.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special
from scipy.spatial.distance import pdist

from ...errors import InputError
from ...tabular.rows import Array
from .field import Correlation


def traces(chains: xr.Dataset) -> pd.DataFrame:
    """A row for each chain and draw, and a column for each quantity."""
    columns, along = {}, ["chain", "draw"]
    for name, values in chains.data_vars.items():
        labels = values[values.dims[2]].to_numpy() if values.ndim == 3 else [None]
        for label, draws in zip(labels, np.moveaxis(np.atleast_3d(values), 2, 0), strict=True):
            columns[name if label is None else f"{name}[{label}]"] = draws.ravel()
    index = pd.MultiIndex.from_product([range(chains.sizes[k]) for k in along], names=along)
    return pd.DataFrame(columns, index)


def convergence(chains: xr.Dataset) -> pd.DataFrame:
    """The mean, sd, and rank-normalised split R-hat and bulk effective size of each quantity."""
    import arviz

    rows = {}
    for name, trace in traces(chains).items():
        draws = trace.to_numpy().reshape(chains.sizes["chain"], -1)
        half = draws.shape[1] // 2  # ArviZ compares chains, so a lone one gives its halves
        several = draws if len(draws) > 1 else np.vstack([draws[:, :half], draws[:, -half:]])
        with np.errstate(all="ignore"):  # a quantity that never moves has no R-hat
            mixing = arviz.rhat(several, method="z_scale"), arviz.ess(draws, method="bulk")
        rows[name] = draws.mean(), draws.std(), *mixing
    return pd.DataFrame.from_dict(rows, "index", float, ["mean", "sd", "r_hat", "ess"])


def criteria(y: Array, log_means: Array) -> pd.Series:
    """DIC and WAIC as deviances, under the Poisson likelihood, from draws [S, B] of log E[y]."""
    import arviz

    each = poisson_log_likelihood(y, log_means)
    at_mean = poisson_log_likelihood(y, log_means.mean(axis=0)).sum()
    p_dic = 2 * (at_mean - each.sum(axis=1).mean())  # ArviZ has no DIC
    with warnings.catch_warnings():
        # It warns of bags that inform their own fit much, as all do when each has its own effect.
        warnings.simplefilter("ignore", UserWarning)
        draws = arviz.from_dict(log_likelihood={"y": each[None]})
        waic = arviz.waic(draws, pointwise=True, scale="deviance")
    dic = {"dic": -2 * (at_mean - p_dic), "p_dic": p_dic}
    return pd.Series(dic | {"waic": waic.elpd_waic, "p_waic": waic.p_waic})


def poisson_log_likelihood(y: Array, log_means: Array) -> Array:
    return y * log_means - np.exp(log_means) - special.gammaln(y + 1)


def semivariogram(places: Array, residuals: Array, bins: int) -> pd.DataFrame:
    """Half the mean squared difference of pairs, by distance, up to half the greatest."""
    distance = pdist(places)
    pairs = pd.DataFrame({"distance": distance, "semivariance": pdist(residuals[:, None]) ** 2 / 2})
    groups = pairs.groupby(
        pd.cut(distance, np.linspace(0, distance.max() / 2, bins + 1)), observed=True
    )
    return groups.mean().assign(pairs=groups.size()).reset_index(drop=True)


def with_fitted_curve(table: pd.DataFrame, correlation: Correlation) -> pd.DataFrame:
    """Fit a curve by least squares, with gstat's weights of pairs / distance^2."""
    if len(table) < 4:
        raise InputError(
            f"The semivariogram has only {len(table)} bins with any pairs, and a curve needs 4. "
            "Give more bins or more regions."
        )
    distance, semivariance = table["distance"].to_numpy(), table["semivariance"].to_numpy()
    root = np.sqrt(table["pairs"].to_numpy()) / distance.clip(min=1e-3 * distance.max())

    def parts(reach: float) -> Array:
        return np.column_stack([np.ones(len(distance)), 1 - correlation(distance / reach)])

    ranges = distance.max() * np.geomspace(0.01, 3, 600)
    root, size = root / root.max(), semivariance.max() or 1.0
    designs = (parts(reach) * root[:, None] for reach in ranges)
    fits = [
        optimize.lsq_linear(A, semivariance / size * root, (0, np.inf), "bvls") for A in designs
    ]
    best = int(np.argmin([fit.cost for fit in fits]))
    nugget, sill = size * fits[best].x
    table = table.assign(fitted=parts(ranges[best]) @ [nugget, sill])
    table.attrs = {
        "nugget": float(nugget),
        "partial_sill": float(sill),
        "range": float(ranges[best]),
    }
    return table
