"""The residual process against dense NumPy, against MCMC, and on truths drawn from itself."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg import priors
from magg.kinds import Identity
from magg.protocols import Model, Surface
from magg.residual import inference
from magg.residual.fields import PATCH
from magg.residual.law import Prior
from tests.making import bags_of, blocks, checkerboard, raster, regions

SIDE, REGION = 24, 4
SQUARES = checkerboard(SIDE // REGION, REGION)
AVERAGING = blocks(np.eye(SIDE**2).reshape(-1, SIDE, SIDE), REGION, np.mean).T


class Nothing(Surface):
    def __init__(self, draws):
        self.draws = draws

    def at(self, X):
        return np.zeros((len(X), 1 + self.draws)), np.zeros(len(X))


class ResidualAlone(Model):
    """It explains nothing, so all of its map is the residual process."""

    def posterior_surface(self, bags, draws, rng, *, antithetic=False):
        return Nothing(draws)


def bags_with(y):
    return bags_of(regions(SQUARES, y), (), kind="mean", weights=raster(np.ones((SIDE, SIDE))))


@pytest.fixture
def dense(monkeypatch):
    """The prior, with V = 1 and no tilts, and each of its parts' covariance between the pixels."""
    monkeypatch.setattr(inference, "_variance_between", lambda *_: 1.0)
    monkeypatch.setattr(priors, "WHITE", priors.White(chance=1e-30, share=1, sd=1, fields=1))
    monkeypatch.setattr(priors, "SIZE_TILT_SD", 1e-6)
    monkeypatch.setattr("magg.kinds.base.UNLINKED", replace(priors.UNLINKED, level_tilt_sd=1e-6))
    bags = bags_with(np.arange(36.0))
    law = inference.law_for(ResidualAlone(), bags, 0)
    xy = bags.overlay.values[np.lexsort((bags.overlay.values[:, 0], -bags.overlay.values[:, 1]))]
    spline = stats.irwinhall(3, loc=-1.5).pdf  # the quadratic B-spline

    def along(x):
        bumps = spline(x[:, None] - np.arange(np.floor(x.min()) - 2, x.max() + 3))
        return bumps @ bumps.T

    fields = [PATCH * along(xy[:, 0] / h) * along(xy[:, 1] / h) for h in law.scales.lengths]
    parts = np.array([*fields, np.eye(SIDE**2), np.zeros((SIDE**2,) * 2)])
    return Prior.for_regions(law.scales, law.spread.width, 1.0, None), parts


def simulated(dense, rng):
    prior, parts = dense
    variances = prior.variances(rng.standard_normal(prior.loadings.shape[-1]))
    K = np.tensordot(variances, parts, 1)
    return variances, np.linalg.cholesky(K + 1e-10 * np.eye(len(K))) @ rng.standard_normal(len(K))


def test_the_law_and_the_map_are_those_of_mcmc_on_the_dense_model(dense, rng):
    (prior, parts), y = dense, AVERAGING @ simulated(dense, rng)[1]
    grams, cross = AVERAGING @ parts @ AVERAGING.T, parts @ AVERAGING.T

    def covariance(z):
        return np.tensordot(prior.variances(z), grams, 1) + priors.LEVEL_VARIANCE

    def log_density(z):
        C = covariance(z)
        return -(y @ np.linalg.solve(C, y) + np.linalg.slogdet(C)[1] + z @ z) / 2

    z, chain = np.zeros(prior.loadings.shape[-1]), []
    now = log_density(z)
    for _ in range(30_000):  # Metropolis
        new = z + 0.3 * rng.standard_normal(len(z))
        if (density := log_density(new)) > now - rng.exponential():
            z, now = new, density
        chain.append(z)
    means, variances, logs = [], [], []
    for z in chain[2000::50]:
        v = prior.variances(z)
        K = np.tensordot(v, cross, 1) + priors.LEVEL_VARIANCE
        gain = np.linalg.solve(covariance(z), K.T).T
        means.append(gain @ y)
        variances.append(v @ parts.diagonal(0, 1, 2) + priors.LEVEL_VARIANCE - (gain * K).sum(1))
        logs.append(np.log(v[:-1]))

    model, bags = ResidualAlone(), bags_with(y)
    sampled = np.log(inference.law_for(model, bags, 0).variances[:, :-1])
    assert_allclose(sampled.mean(axis=0), np.mean(logs, axis=0), atol=0.35)
    assert_allclose(sampled.std(axis=0), np.std(logs, axis=0), rtol=0.3)
    maps, sd = (
        magg.disaggregate(model, bags, draws=600),
        np.sqrt(np.mean(variances, 0) + np.var(means, 0)),
    )
    assert np.std(maps["mean"].to_numpy().ravel() - np.mean(means, axis=0)) < 0.15 * sd.mean()
    assert float(maps["sd"].mean()) == pytest.approx(sd.mean(), rel=0.15)


@pytest.mark.slow
def test_the_ranks_of_truths_from_the_model_itself_are_uniform(dense, rng):
    """Of the variances, of a cell, and of a block that straddles four regions."""
    ranks, model = [], ResidualAlone()
    for seed in range(100):
        variances, truth = simulated(dense, rng)
        bags, truth = bags_with(AVERAGING @ truth), truth.reshape(SIDE, SIDE)
        model.residual = None
        model.residual = {"y": (law := inference.law_for(model, bags, seed))}
        draws = magg.sample_maps(model, bags, 99, seed=seed).to_numpy()
        pairs = [(law.variances[:99, k], variances[k]) for k in (0, 2, -2)]
        pairs += [(draws[:, 9, 13], truth[9, 13])]
        pairs += [(draws[:, 6:10, 6:10].mean(axis=(1, 2)), truth[6:10, 6:10].mean())]
        ranks.append([np.sum(drawn < true) for drawn, true in pairs])
    for column in np.transpose(ranks):
        assert stats.kstest((column + rng.random(len(column))) / 100, "uniform").pvalue > 0.005
        assert np.mean((column < 5) | (column > 94)) < 0.2


def test_kriging_by_neighbourhoods_is_nearly_that_of_all_the_regions(rng, monkeypatch):
    from magg.residual.law import Scales, Spread
    from magg.residual.regions import Regions, sample_in_standard_units
    from tests.making import bags_of, blocks, checkerboard, raster, regions

    truth, units = magg.simulate.field(72, 6, rng), magg.Scaling()
    y = blocks(truth, 3, np.mean)
    bags = bags_of(regions(checkerboard(24, 3), y), raster(truth), kind="mean")
    scales, rows = Scales.from_bags(bags, units), sample_in_standard_units(bags, units)
    spread = Spread(3.0, (0.0, 0.0, 0.0), 1.0, np.zeros(2), False, False, None)

    def kriged():
        averaged = Regions(bags, rows, Identity(), scales, spread, np.zeros(truth.size))
        kriging = averaged.kriging(np.full(len(scales.lengths) + 2, 0.2))
        nodes, rest = kriging.posterior_mean(y[:, None])
        return len(kriging.parts), averaged.at_rows(nodes), rest

    whole = kriged()
    monkeypatch.setattr("magg.residual.kriging._MOST_TOGETHER", 0)
    monkeypatch.setattr("magg.residual.kriging._CORE", 64)
    local = kriged()
    assert (whole[0], local[0]) == (1, 9)
    assert_allclose(local[1], whole[1], atol=0.025)  # at the map's edge; the truth's sd is 1
    assert np.std(local[1] - whole[1]) < 0.003
    assert_allclose(local[2], whole[2], atol=0.005)


def test_sparse_kriging_is_dense_kriging(dense, rng):
    from magg.residual.regions import Regions, sample_in_standard_units

    bags = bags_with(y := rng.normal(size=36))
    law, rows = (
        inference.law_for(ResidualAlone(), bags, 0),
        sample_in_standard_units(bags, magg.Scaling()),
    )
    averaged = Regions(bags, rows, Identity(), law.scales, law.spread, np.zeros(SIDE**2))
    variances, grams = law.variances.mean(axis=0), averaged.grams()
    exact = AVERAGING @ dense[1] @ AVERAGING.T
    assert_allclose(grams[averaged.tabled], exact[averaged.tabled], atol=0.08)
    nodes, rest = averaged.kriging(variances).posterior_mean(y[:, None])
    C = np.tensordot(variances, grams, 1) + 100 * variances.sum()
    own = averaged.diagonals.T @ variances * np.linalg.solve(C, y)
    assert_allclose(rest[:, 0], own, atol=0.01)
    assert_allclose(averaged.averages(nodes)[:, 0], y - own, atol=0.01)
