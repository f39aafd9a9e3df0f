"""Every kernel family with every model and likelihood, through fit, map, save and load."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from tests import zoo

GAUSSIAN = ("Gaussian", "KnownError")
OTHERS = [name for name in zoo.LIKELIHOODS if name not in GAUSSIAN]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", zoo.KERNELS)
@pytest.mark.parametrize(
    "family",
    [magg.AggregatedGPR, magg.VBAgg, magg.MVBAgg],
)
def test_they_compose(short_chains, tmp_path, family, kernel):
    """Likelihoods describe a target each. Every kernel and every model meets every one."""
    half = (list(zoo.KERNELS).index(kernel) + (family is magg.VBAgg)) % 2
    names = GAUSSIAN if family is magg.AggregatedGPR else list(zoo.LIKELIHOODS)[half::2]
    model, bags = zoo.build(family, kernel, *names)
    with zoo.eagerly():
        history = magg.fit(model, bags, steps=6, progress=False)
    assert np.isfinite(history.objective).all()
    assert history.objective[-2:].mean() > history.objective[:2].mean()
    assert family is magg.AggregatedGPR or model.q_mu.numpy().any()
    magg.save(model, tmp_path / "model")
    again, some = (
        magg.load(tmp_path / "model", classes=[zoo.ForMatrices]),
        bags.select(target=bags.response.split(", ")[-1]),
    )
    maps = magg.disaggregate(again, bags, draws=4, conserve=True)
    assert_allclose(maps["region_value"], bags.y, rtol=1e-5)
    assert np.isfinite(maps["sd"]).all()
    assert_array_equal(
        magg.disaggregate(model, some, draws=4, conserve=True)["sd"][0], maps["sd"][-1]
    )


@pytest.mark.parametrize("name", OTHERS)
def test_the_exact_models_refuse_other_likelihoods(name):
    with pytest.raises(magg.InputError, match="variational"):
        zoo.build(magg.AggregatedGPR, "dual", name)


@pytest.mark.slow
def test_what_has_no_meaning_says_so():
    bags, counts = zoo.bags_for("Gaussian"), zoo.bags_for("Poisson", "NegativeBinomial")
    kernel = zoo.KERNELS["dual"]()
    refusals = {
        "means at points": lambda: magg.LocalGPR(bags, kernel),
        "one target at one time": lambda: magg.MaxAndSmooth(counts),
        "no values at pixels": lambda: magg.disaggregate(magg.DistributionGPR(bags, kernel), bags),
        "Leave out jit": lambda: magg.fit(magg.AggregatedGPR(bags, kernel), jit=True),
        "cannot describe a mean": lambda: magg.fit(
            magg.MVBAgg(kernel, magg.likelihoods.Poisson()), bags
        ),
        "elastic net is for means": lambda: magg.fit(
            magg.default_model(counts, mean_function=magg.ElasticNet()), counts
        ),
    }
    for message, attempt in refusals.items():
        with pytest.raises(magg.InputError, match=message):
            attempt()


@pytest.mark.slow
def test_repeated_fits_leave_no_graphs_behind():
    graphs = []
    for _ in range(3):
        magg.fit(*zoo.build(magg.MVBAgg, "dual", "Gaussian"), steps=2, batch_size=3, progress=False)
        magg.fit(zoo.build(magg.AggregatedGPR, "own", "Gaussian")[0], steps=1, progress=False)
        gc.collect()
        graphs.append(sum(type(item).__name__ == "FuncGraph" for item in gc.get_objects()))
    assert graphs[2] <= graphs[0]
