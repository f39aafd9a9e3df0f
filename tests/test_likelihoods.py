import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from magg import likelihoods

F, N = np.array([[-1.0], [0.5], [11.0]]), np.array([[4.0], [20.0], [1000.0]])
P = special.expit(F)


@pytest.mark.parametrize(
    ("likelihood", "law", "y", "divisor"),
    [
        (likelihoods.NegativeBinomial(0.25), stats.nbinom(4, 4 / (4 + np.exp(F))), [0, 3, 1e5], 1),
        (likelihoods.Binomial(), stats.binom(N, P), [0, 7, 1000], N),
        (likelihoods.BetaBinomial(0.1), stats.betabinom(N, 10 * P, 10 * (1 - P)), [0, 7, 999], N),
        (likelihoods.KnownErrorGaussian(3.0), stats.norm(F, np.sqrt(N**2 + 3)), [0, 7, -20], 1),
    ],
)
def test_densities_and_moments_match_scipy(likelihood, law, y, divisor):
    y = np.array(y, float)[:, None]
    wanted = law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)
    assert_allclose(likelihood.log_prob(N, F, y / divisor), wanted[:, 0], rtol=1e-7)
    assert_allclose(likelihood.conditional_mean(N, F), law.mean() / divisor)
    assert_allclose(likelihood.conditional_variance(N, F), law.var() / divisor**2, rtol=1e-6)


def test_surges_are_geometric_about_many_times_the_rate():
    y, likelihood = np.array([[0.0], [30], [1e3]]), likelihoods.NegativeBinomial(0.02, surges=0.04)
    usual = stats.nbinom(50, 50 / (50 + np.exp(F))).pmf(y)
    surged = sum(stats.geom(1 / (1 + k * np.exp(F)), loc=-1).pmf(y) for k in (8, 64)) / 2
    assert_allclose(likelihood.log_prob(N, F, y), np.log(0.96 * usual + 0.04 * surged)[:, 0])


def test_outliers_are_a_mixture():
    y, likelihood = np.array([[0.0], [30], [1e5]]), likelihoods.NegativeBinomial(0.02, outliers=0.1)
    usual, odd = (stats.nbinom(r, r / (r + np.exp(F))) for r in (50, 5))
    assert_allclose(
        likelihood.log_prob(N, F, y), np.log(0.9 * usual.pmf(y) + 0.1 * odd.pmf(y))[:, 0]
    )
    assert_allclose(likelihood.conditional_variance(N, F), 0.9 * usual.var() + 0.1 * odd.var())
