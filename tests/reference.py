"""Dense NumPy, written from the formulas and sharing no code with magg."""

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist


def se(A, B, lengthscale=1.0, variance=1.0):
    return variance * np.exp(-0.5 * cdist(A, B, "sqeuclidean") / lengthscale**2)


def matern12(A, B, lengthscale=1.0, variance=1.0):
    return variance * np.exp(-cdist(A, B) / lengthscale)


def matern32(A, B, lengthscale=1.0, variance=1.0):
    r = np.sqrt(3) * cdist(A, B) / lengthscale
    return variance * (1 + r) * np.exp(-r)


def averaging(weights, normalise=True):
    """The matrix [bags, pixels] for a list of each bag's weights."""
    return linalg.block_diag(*[np.divide(w, np.sum(w) if normalise else 1) for w in weights])


def condition(K, W, y, noise, mean=0.0):
    """The log marginal likelihood of y = W f + noise, and f's posterior mean and covariance."""
    prior = np.broadcast_to(mean, len(K))
    S = W @ K @ W.T + np.diag(np.broadcast_to(noise, len(y)))
    gain = K @ W.T @ np.linalg.inv(S)
    evidence = stats.multivariate_normal(W @ prior, S).logpdf(y)
    return evidence, prior + gain @ (y - W @ prior), K - gain @ W @ K


def metropolis(log_density, start, covariance, rng, chains=400, steps=1500):
    """Random-walk draws [chains * 50, D]. `log_density` takes [chains, D]."""
    x = np.tile(start, (chains, 1))
    current, kept = log_density(x), []
    for step in range(steps):
        if step and step % 100 == 0 and step <= steps // 2:
            covariance = np.cov(x.T)
        root = np.linalg.cholesky(covariance) * 2 / np.sqrt(x.shape[1])
        proposal = x + rng.standard_normal(x.shape) @ root.T
        proposed = log_density(proposal)
        moved = np.log(rng.random(chains)) < proposed - current
        x, current = np.where(moved[:, None], proposal, x), np.where(moved, proposed, current)
        if step >= steps - 500 and step % 10 == 0:
            kept.append(x)
    return np.concatenate(kept)
