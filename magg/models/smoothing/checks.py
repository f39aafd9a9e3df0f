"""Judging a sampled model: convergence, information criteria and the residuals' semivariogram."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import pdist
from tensorflow_probability.substrates import numpy as tfp

from ...arrays import Array


def convergence(chains: xr.Dataset) -> pd.DataFrame:
    """The mean, sd, and rank-normalised split R-hat and bulk effective size of each quantity."""
    names, columns = [], []
    for name, values in chains.data_vars.items():
        labels = values[values.dims[2]].to_numpy() if values.ndim == 3 else [None]
        names += [name if label is None else f"{name}[{label}]" for label in labels]
        columns.append(values.to_numpy().reshape(*values.shape[:2], -1))
    draws = np.concatenate(columns, axis=2).transpose(1, 0, 2)  # [draw, chain, quantity]
    half = len(draws) // 2
    split = np.concatenate([draws[:half], draws[-half:]], axis=1)
    ranks = stats.rankdata(split.reshape(-1, len(names)), axis=0)
    normal = special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(split.shape)
    with np.errstate(all="ignore"):  # a quantity that never moves has neither
        within, between = (
            normal.var(axis=0, ddof=1).mean(axis=0),
            normal.mean(axis=0).var(axis=0, ddof=1),
        )
        r_hat = np.sqrt((half - 1) / half + between / within)
        ess = tfp.mcmc.effective_sample_size(
            normal, None, filter_beyond_positive_pairs=True, cross_chain_dims=1
        )
    summary = {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1)),
        "r_hat": r_hat,
        "ess": ess,
    }
    return pd.DataFrame(summary, index=names)


def criteria(y: Array, log_means: Array) -> pd.Series:
    """DIC and WAIC as deviances, under the Poisson likelihood, from draws [S, B] of log E[y]."""

    def log_likelihood(F: Array) -> Array:
        return y * F - np.exp(F) - special.gammaln(y + 1)

    each = log_likelihood(log_means)
    at_mean, average = log_likelihood(log_means.mean(axis=0)).sum(), each.sum(axis=1).mean()
    p_dic, p_waic = 2 * (at_mean - average), each.var(axis=0).sum()
    predictive = (special.logsumexp(each, axis=0) - np.log(len(each))).sum()
    dic, waic = -2 * (at_mean - p_dic), -2 * (predictive - p_waic)
    return pd.Series({"dic": dic, "p_dic": p_dic, "waic": waic, "p_waic": p_waic})


def semivariogram(places: Array, residuals: Array, bins: int) -> pd.DataFrame:
    """Half the mean squared difference of pairs, by distance, up to half the greatest."""
    distance = pdist(places)
    pairs = pd.DataFrame({"distance": distance, "semivariance": pdist(residuals[:, None]) ** 2 / 2})
    groups = pairs.groupby(
        pd.cut(distance, np.linspace(0, distance.max() / 2, bins + 1)), observed=True
    )
    return groups.mean().assign(pairs=groups.size()).reset_index(drop=True)
