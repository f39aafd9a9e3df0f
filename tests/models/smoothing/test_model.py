import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import magg
from magg import MaxAndSmooth
from magg.models.smoothing.diagnostics import with_fitted_curve
from magg.models.smoothing.samplers import Gibbs, Priors, poisson_glm
from tests.making import blocks, checkerboard, raster, regions
from tests.reference import metropolis

SIDE, REGION = 24, 4
XY = np.indices((SIDE, SIDE)).reshape(2, -1).T
W = blocks(np.eye(SIDE**2).reshape(-1, SIDE, SIDE), REGION, np.mean).T


@pytest.fixture(scope="module")
def landscape():
    rng = np.random.default_rng(3)
    v = np.sin(XY[:, 0] / 2) + np.cos(XY[:, 1] / 3) + rng.normal(size=SIDE**2)
    eta = 0.3 * np.linalg.cholesky(np.exp(-cdist(XY, XY) / 4)) @ rng.normal(size=SIDE**2)
    y = rng.poisson(REGION**2 * np.exp(W @ (4 + 0.5 * v + eta))).astype(float)
    y[7] = np.nan
    frame, covariates = regions(checkerboard(6, REGION), y), {"v": raster(v.reshape(SIDE, SIDE))}
    return v, magg.read_bags(frame, covariates, id="id", response="y", kind="count")


@pytest.fixture(scope="module")
def model(landscape):
    model = MaxAndSmooth(landscape[1], ranges=[2, 4, 8])
    assert magg.fit(model, steps=1000).converged
    return model


@pytest.mark.parametrize(
    "correlation", [lambda d: np.exp(-d), lambda d: np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0)]
)
def test_covariances_are_the_dense_sums(landscape, correlation):
    found = MaxAndSmooth(landscape[1], correlation=correlation, ranges=[0.5, 6, 300]).covariances
    assert_allclose(
        found, [W @ correlation(cdist(XY, XY) / r) @ W.T for r in (0.5, 6, 300)], atol=1e-5
    )
    assert_allclose(
        MaxAndSmooth(landscape[1], field="white").covariances[0], np.eye(36) / 16, atol=1e-8
    )


@pytest.mark.slow
def test_simulation_based_calibration(rng):
    """Draw from the prior, simulate counts, sample: the truth's rank must be uniform."""
    places, priors, ranks = rng.random((12, 2)), Priors(0.5, 4, 0.3), []
    Sigmas = np.array([np.exp(-cdist(places, places) / r) for r in (0.05, 0.3, 2)])
    design = np.column_stack([np.ones(12), rng.normal(size=12)])
    for _ in range(300):
        beta, variance, which = rng.normal(0, 0.5, 2), 0.3 / rng.gamma(4), rng.integers(3)
        eta = rng.multivariate_normal(np.zeros(12), variance * Sigmas[which])
        y = rng.poisson(500 * np.exp(design @ beta + eta))
        (chain,) = Gibbs(design, Sigmas, y, priors).run(np.log(y / 500), 115, 1, rng)
        drawn = np.column_stack(
            [chain.beta, chain.eta[:, 0], chain.variance, chain.range + rng.random(115)]
        )
        ranks.append((drawn[20::5] < [*beta, eta[0], variance, which + rng.random()]).sum(0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.002


def test_the_glm_matches_a_random_walk_at_small_counts(rng):
    design = np.column_stack([np.ones(10), rng.normal(size=10)])
    y = rng.poisson(np.exp(design @ [0, 0.5]))
    ours = poisson_glm(design, y, np.zeros(10), Priors(), 20_000, rng).beta
    theirs = metropolis(
        lambda b: stats.poisson.logpmf(y, np.exp(b @ design.T)).sum(1),
        np.zeros(2),
        np.eye(2) / 9,
        rng,
    )
    assert_allclose([ours.mean(0), ours.std(0)], [theirs.mean(0), theirs.std(0)], atol=0.025)


@pytest.mark.slow
def test_pixel_means_and_sds_follow_the_papers_formulas(landscape, model):
    (v, bags), draws = landscape, model.chains.stack(s=("chain", "draw"))
    A, X, means, variances = W[~np.isnan(bags.y)], np.column_stack([np.ones(len(v)), v]), [], []
    for r in (2, 4, 8):
        own, K = draws.isel(s=draws["range"].values == r), np.exp(-cdist(XY, XY) / r)
        gain, line = K @ A.T @ np.linalg.inv(A @ K @ A.T), X @ own["coefficient"].values
        means.append(line + gain @ (own["log_intensity"].values - A @ line))
        variances.append(np.diag(K - gain @ A @ K)[:, None] * own["variance"].values)
    means, variances = np.hstack(means), np.hstack(variances)
    maps = magg.disaggregate(model, bags, latent=True, draws=2000)
    assert_allclose(maps["mean"].values.ravel(), means.mean(1), atol=1e-3)
    assert_allclose(maps["sd"].values.ravel(), np.sqrt(variances.mean(1) + means.var(1)), rtol=0.1)
    assert np.log(model.predict_bags(bags)["mean"].iloc[7] / 16) == pytest.approx(
        W[7] @ means.mean(1), abs=0.05
    )
    assert_allclose(
        np.delete(blocks(magg.disaggregate(model, bags)["mean"], REGION), 7), bags.observed().y
    )


def test_arviz_reads_the_chains_and_agrees(model):
    ours, posterior = model.diagnostics(), arviz.convert_to_inference_data(model.chains)
    assert ours.loc["variance", "ess"] == pytest.approx(
        float(arviz.ess(posterior)["variance"]), rel=0.1
    )
    assert ours.loc["variance", "r_hat"] == pytest.approx(
        float(arviz.rhat(posterior, method="z_scale")["variance"]), abs=1e-3
    )
    assert ours.loc["coefficient[v]", "mean"] == pytest.approx(
        0.5, abs=3 * ours.loc["coefficient[v]", "sd"]
    )
    each = stats.poisson.logpmf(model.bags.observed().y, 16 * np.exp(model.chains["log_intensity"]))
    predictive = special.logsumexp(each, (0, 1), 1 / 4000).sum()
    assert model.criteria()["waic"] == pytest.approx(-2 * (predictive - each.var((0, 1)).sum()))


def test_the_rivals_and_their_criteria(landscape, model):
    scores = {}
    for name, options in {
        "white": {"field": "white"},
        "none": {"field": "none"},
        "glm": {"field": "none", "laplace": False},
    }.items():
        rival = MaxAndSmooth(landscape[1], **options)
        magg.fit(rival, steps=500)
        scores[name] = rival.criteria()
    assert scores["glm"]["p_dic"] == pytest.approx(2, abs=0.3)
    assert (
        max(model.criteria()["dic"], scores["white"]["dic"])
        < scores["glm"]["dic"]
        <= scores["none"]["dic"]
    )


def test_the_semivariogram_is_half_the_mean_squared_difference(landscape, model):
    (v, bags), known = landscape, ~np.isnan(landscape[1].y)
    estimates, x = np.log(bags.y[known]), (W @ v)[known]
    residuals = estimates - np.polyval(np.polyfit(x, estimates, 1), x)
    a, b = np.nonzero(np.isclose(cdist((W @ XY)[known], (W @ XY)[known]), REGION))
    first = model.semivariogram().iloc[0]
    assert_allclose(first, [REGION, np.mean((residuals[a] - residuals[b]) ** 2) / 2, len(a) / 2])


@pytest.mark.parametrize("correlation", [lambda d: np.exp(-d), lambda d: np.exp(-(d**2))])
def test_the_fitted_semivariogram_is_the_weighted_least_squares_one(correlation, rng):
    def curve(distance, nugget, sill, reach):
        return nugget + sill * (1 - correlation(distance / reach))

    h, pairs = np.linspace(100, 3000, 15), rng.integers(30, 300, 15)
    noisy = curve(h, 0.2, 0.7, 800) + 0.01 * rng.normal(size=15)
    table = pd.DataFrame({"distance": h, "semivariance": noisy, "pairs": pairs})
    wanted = optimize.curve_fit(curve, h, noisy, [0.2, 0.7, 800], h / np.sqrt(pairs))[0]
    found = with_fitted_curve(table, correlation)
    assert_allclose([found.attrs[k] for k in ("nugget", "partial_sill", "range")], wanted, 0.01)
    assert_allclose(found["fitted"], curve(h, *wanted), 0.005)
    with pytest.raises(magg.InputError, match="only 3 bins"):
        with_fitted_curve(table[:3], correlation)


def test_the_semivariogram_and_the_traces_are_drawn(model):
    table, traces = model.semivariogram(fitted=True), model.traces()
    dots, curve = magg.plots.semivariogram(table, Figure().subplots()).lines
    assert_allclose([dots.get_ydata(), curve.get_ydata()], table[["semivariance", "fitted"]].T)
    lines = magg.plots.trace(traces["coefficient[v]"], Figure().subplots()).lines
    assert_allclose([k.get_ydata() for k in lines], model.chains["coefficient"].sel(term="v"))
    assert traces.columns[0] == model.diagnostics()["ess"].idxmin()


def test_the_posterior_sd_is_the_papers(landscape, model):
    """Its eq. 11, by dense sums."""
    (v, bags), chains = landscape, model.chains.stack(sample=("chain", "draw"))
    known, X = W[bags.is_observed], np.column_stack([np.ones(len(v)), v])
    lines, means, variance = X @ chains["coefficient"].to_numpy(), [], 0
    residuals = chains["log_intensity"].to_numpy() - known @ lines
    for reach in (2, 4, 8):
        own, cross = chains["range"].to_numpy() == reach, np.exp(-cdist(XY, XY) / reach) @ known.T
        gain = np.linalg.solve(known @ cross, cross.T).T
        means.append((lines + gain @ residuals)[:, own])
        variance += np.mean(own * chains["variance"].to_numpy()) * (1 - (gain * cross).sum(axis=1))
    wanted = np.sqrt(variance + np.hstack(means).var(axis=1)).mean()
    assert model.posterior_sd(draws=400) == pytest.approx(wanted, rel=0.03)


@pytest.mark.slow
def test_an_interrupted_sampler_goes_on_to_the_same_draws(landscape, model, tmp_path, monkeypatch):
    step, calls = Gibbs._covariance, []

    def counted(*arguments):
        calls.append(step(*arguments))
        if len(calls) == 700:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(Gibbs, "_covariance", counted)
    with pytest.raises(KeyboardInterrupt):
        magg.fit(MaxAndSmooth(landscape[1], ranges=[2, 4, 8]), steps=800, checkpoint=tmp_path)
    for steps in (1000, 900):
        again = MaxAndSmooth(landscape[1], ranges=[2, 4, 8])
        magg.fit(again, steps=steps, checkpoint=tmp_path)
        assert again.chains.equals(model.chains.isel(draw=slice(steps)))
        assert len(calls) == 1500 + 1  # only the step in hand was lost
    for other in {"ranges": [2, 4]}, {"ranges": [2, 4, 8], "correlation": lambda d: 1 / (1 + d)}:
        with pytest.raises(magg.InputError, match="other models"):
            magg.fit(MaxAndSmooth(landscape[1], **other), checkpoint=tmp_path)
    with pytest.raises(magg.InputError, match="other training settings"):
        magg.fit(again, seed=1, checkpoint=tmp_path)


def test_small_counts_are_warned_of():
    bags = magg.BagData.from_arrays([[0.0], [1.0], [2.0]], [0, 3, 500], kind="count")
    with pytest.warns(magg.InputWarning, match='0, 1. Use method = "variational"'):
        model = MaxAndSmooth(bags, field="none")
    assert np.isfinite(model.sample(50)["log_intensity"]).all()
