"""The fit of a composition, against dense NumPy, MCMC and a proportion."""

import gpflow
import numpy as np
import pytest
from gpflow.kernels import RBF, Linear
from numpy.testing import assert_allclose
from scipy import special, stats

import magg
from magg.kernels import Targets
from magg.likelihoods import DirichletMultinomial
from magg.tabular.columns import code_of
from magg.training.feeds import Feed
from magg.training.natural import Stepper
from tests import reference
from tests.compositions.town import Town, columns, fitted
from tests.graphs import check_for_a_gpu, needs_registry
from tests.making import blocks

NAMES = ["a", "b", "c"]


def ragged_bags(rng, slopes, count=12, people=25):
    X = [rng.normal() + rng.normal(size=n) for n in rng.integers(2, 6, count)]
    weights = [1.0 * rng.integers(1, people, len(x)) for x in X]
    shares = [w @ special.softmax(np.outer(x, slopes), 1) for x, w in zip(X, weights, strict=True)]
    y = np.array([rng.multinomial(round(s.sum()), s / s.sum()) for s in shares])
    return (
        X,
        weights,
        y,
        magg.BagData.from_arrays(X, y, weights=weights, kind="composition", response=NAMES),
    )


def latent(model, x):
    each = [model.predict_f(np.column_stack([x, 0 * x + code_of(name)])) for name in NAMES]
    return np.concatenate(each, -1)


def test_the_likelihood_is_scipys(rng):
    shares, counts = rng.dirichlet(np.ones(4)), np.array([3.0, 0, 11, 6])
    expected = stats.dirichlet_multinomial(shares / 0.07, 20).logpmf(counts)
    assert_allclose(DirichletMultinomial(0.07).joint_log_prob(shares, counts), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_bound_is_the_dense_sum_of_softmaxes_and_minibatches_average_to_it(rng):
    X, weights, y, bags = ragged_bags(rng, [1, 0, -1])
    kernel = RBF(active_dims=[0]) * Targets(NAMES, [1], scales=[0.5, 1, 2], angles=[1, 2, 0.7])
    model = magg.CompositionGP(kernel, DirichletMultinomial(0.05))
    model.prepare_training(bags, scale=True, seed=0)
    model.q_mu.assign(rng.normal(size=model.q_mu.shape))
    model.q_sqrt.assign(1e-7 * model.q_sqrt)
    shares = [w @ special.softmax(latent(model, x)[0], 1) for x, w in zip(X, weights, strict=True)]
    each = zip(shares, y, strict=True)
    dense = sum(stats.dirichlet_multinomial(s / s.sum() / 0.05, n.sum()).logpmf(n) for s, n in each)
    assert_allclose(model.elbo(bags) + model.prior_kl(), dense, rtol=1e-5)
    batches = [model.elbo(batch) for batch in model.dataset(bags, 4, repeat=False)]
    assert_allclose(np.mean(batches), model.elbo(bags), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 10])
def test_the_posterior_is_that_of_a_multinomial_model_by_mcmc(rng, short_chains, batch_size):
    X, weights, y, bags = ragged_bags(rng, [1, 0, -0.5], count=30)
    between = Targets(NAMES, [1], scales=[1.5, 1, 0.7], angles=[1.0, 2.0, 1.3])
    kernel, likelihood = Linear(active_dims=[0]) * between, DirichletMultinomial(2e-6)
    gpflow.set_trainable([kernel, likelihood], False)
    scaling = magg.Scaling(targets=dict.fromkeys(NAMES, (0.0, 1.0, 1.0)))
    model = magg.CompositionGP(kernel, likelihood, scaling=scaling)
    magg.fit(model, bags, steps=300, batch_size=batch_size, gamma=0.1, progress=False)

    averaging, prior = reference.averaging(weights), stats.multivariate_normal(cov=between.matrix())

    def log_density(slopes):
        shares = special.softmax(np.concatenate(X)[:, None] * slopes[:, None], -1)
        return prior.logpdf(slopes) + np.sum(y * np.log(averaging @ shares), (1, 2))

    slopes = reference.metropolis(log_density, np.zeros(3), 0.01 * np.eye(3), rng)
    inputs = np.array([[1.0, code_of(name)] for name in NAMES])
    mean, covariance = (np.squeeze(part) for part in model.predict_f(inputs, full_cov=True))
    contrasts = np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])  # the last is left to the prior
    sds = (slopes @ contrasts.T).std(axis=0)
    assert_allclose(contrasts @ (mean - slopes.mean(axis=0)) / sds, 0, atol=0.35)
    assert_allclose(np.diag(contrasts @ covariance @ contrasts.T) ** 0.5, sds, rtol=0.12)


@pytest.mark.slow
def test_two_parts_give_what_a_proportion_gives():
    town = Town.simulated((1.0, 0.0))
    bags, table = town.bags(), town.table().assign(all=blocks(town.people, 4))
    shares = town.bags(table, response="g0", kind="proportion", trials="all", given_as="successes")
    parts = magg.estimate_zones(fitted(bags), bags, town.zones)[1:]  # no one lives in the first
    alone = magg.estimate_zones(fitted(shares), shares, town.zones)[1:]
    people, truth = blocks(town.people, 2)[1:], blocks(town.counts[0], 2)[1:]
    apart, error = (np.std(alone["mean"] - other) for other in (parts["g0_share"], truth / people))
    assert apart < 0.2 * error
    sampling = alone["mean"] * (1 - alone["mean"]) / people * 0.75  # which a proportion leaves out
    assert_allclose(parts["g0_share_sd"].mean(), np.mean((alone["sd"] ** 2 + sampling) ** 0.5), 0.2)
    assert_allclose(*columns(parts, town.names, "sd"), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_table_between_two_margins_is_recovered(rng, short_chains):
    voters = np.array(
        [rng.multinomial(n, rng.dirichlet([3, 3, 2])) for n in rng.integers(80, 600, 80)]
    )
    table = rng.multinomial(voters, [[0.8, 0.15, 0.05], [0.1, 0.85, 0.05], [0.3, 0.2, 0.5]])
    options = {"columns": ["party"], "categorical": ["party"], "weights": [*voters]}
    bags = magg.BagData.from_arrays(
        [range(3)] * 80, table.sum(axis=1), kind="composition", response=NAMES, **options
    )
    model, truth = fitted(bags), table.sum(axis=0)
    assert model.within > 0.93  # these places have no effect of their own
    found = magg.predict_pixels(model, bags, by="party").unstack("target")
    mean, sd = (found[name][NAMES].to_numpy() for name in ("mean", "sd"))
    assert np.abs(mean - truth).sum() / 2 / truth.sum() < 0.025
    assert (np.abs(mean - truth) < 3 * sd).all()
    places = magg.predict_pixels(model, bags, whole_numbers=True)
    whole = places["whole"].to_numpy().reshape(3, 80, 3)  # by candidate, place and party
    assert (whole.sum(axis=0) == voters).all()
    assert (table.sum(axis=1) == whole.sum(axis=2).T).all()


def test_other_models_and_kernels_are_refused(rng):
    bags = ragged_bags(rng, [1, 0, -1])[-1]
    with pytest.raises(magg.InputError, match="cannot map the parts of a whole"):
        magg.fit(magg.MVBAgg(RBF(), magg.likelihoods.BetaBinomial()), bags)
    with pytest.raises(magg.InputError, match=r"The term .* is not a kernel on pixels"):
        magg.fit(magg.CompositionGP(RBF(active_dims=[0])), bags, progress=False)
    with pytest.raises(magg.InputError, match="A composition has a variational model"):
        magg.default_model(bags, method="exact")


@pytest.mark.slow
@needs_registry
def test_every_op_of_a_step_stays_on_a_gpu(rng):
    bags = ragged_bags(rng, [1, 0, -1])[-1]
    model = magg.default_model(bags)
    model.prepare_training(bags, scale=True, seed=0)
    stepper = Stepper(model, Feed.from_bags(model, bags, 4, 0))
    assert np.isfinite([stepper.step() for _ in range(3)]).all()
    assert stepper.compiled.experimental_get_tracing_count() == 1
    check_for_a_gpu(stepper.compiled.get_concrete_function(stepper._batches))


@pytest.mark.slow
def test_a_fit_is_the_same_compiled_or_from_its_checkpoint(rng, tmp_path, short_chains):
    X, _, y, _ = ragged_bags(rng, [1, 0, -1])
    bags = magg.BagData.from_arrays(X, y, kind="composition", response=NAMES)  # its whole is mapped
    plain, compiled = (fitted(bags, steps=8, batch_size=6, jit=jit) for jit in (False, True))
    fitted(bags, steps=4, batch_size=6, checkpoint=tmp_path)
    resumed = fitted(bags, steps=8, batch_size=6, checkpoint=tmp_path)
    assert_allclose(compiled.q_mu, plain.q_mu, atol=1e-3)
    assert_allclose(resumed.whole.q_mu, plain.whole.q_mu, atol=1e-9)
    assert np.isfinite(resumed.predict_log_density(bags)).all()
