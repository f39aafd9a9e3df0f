import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.covariances.context import contexts_in
from tests import zoo


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["KnownError", "Poisson"])
def test_a_store_gives_the_same_fit(tmp_path, likelihood):
    (held, bags), (stored, _) = (zoo.build(magg.MVBAgg, "primal", likelihood) for _ in range(2))
    for part in bags[:4], bags[4:]:
        magg.BagStore(tmp_path, pixels=25).append(part)
    store = magg.BagStore(tmp_path)
    assert [len(part) for part in store] == [4, 5]
    for model, data in (held, bags), (stored, store):
        magg.fit(model, data, steps=75, optimizer="natural", progress=False)
    first, second = (model.predict_bags(bags, noise=False) for model in (held, stored))
    assert_allclose(first["mean"], second["mean"], rtol=0.05)
    assert_allclose(first["sd"], second["sd"], rtol=0.3)
    last = list(store)[-1]
    maps = magg.disaggregate(stored, last, conserve=True, draws=10)
    assert float(maps["mean"].sum()) == pytest.approx(last.y.sum())


@pytest.fixture
def store(tmp_path):
    bags = magg.simulate.example_bags()
    store = magg.BagStore(tmp_path, pixels=12)
    for part in bags[:18], bags[18:]:
        store.append(part)
    return store


def test_a_fit_holds_a_sample_of_the_pixels_that_keeps_each_bags_means(tmp_path, monkeypatch, rng):
    districts = magg.simulate.country().districts
    whole = magg.read_bags(
        districts,
        magg.simulate.raster(magg.simulate.field(200, 4, rng)),
        response="people",
        kind="count",
    )
    (store := magg.BagStore(tmp_path)).append(whole)
    assert_allclose(store.pooled().overlay.values, whole.overlay.values)
    monkeypatch.setattr("magg.storage.store._ROWS", 1)
    pooled = store.pooled()
    assert pooled.overlay.lengths.max() <= 65 < whole.overlay.lengths.mean() / 4
    assert_allclose(pooled.means(), whole.means(), rtol=1e-7)
    assert_allclose(pooled.overlay.means(), whole.means(), rtol=1e-7)
    assert_allclose([pooled.y, pooled.exposure], [whole.y, whole.exposure])


def test_of_too_many_regions_a_fit_holds_a_share_of_each_part(store, monkeypatch):
    monkeypatch.setattr("magg.storage.store._MOST_ROWS", 10 * store.pixels)
    ids = store.pooled().ids
    assert [np.isin(part.ids, ids).sum() for part in store] == [6, 4]


@pytest.mark.slow
def test_a_share_of_the_regions_counts_for_no_more_than_it_is(store, short_chains, monkeypatch):
    monkeypatch.setattr("magg.storage.store._MOST_ROWS", 10 * store.pixels)
    model = magg.default_model(store.sample(), method="variational")
    magg.fit(model, store, steps=2, progress=False)
    assert model.num_data == 10


def test_an_empty_store_has_nothing_to_pool(tmp_path):
    with pytest.raises(magg.InputError, match="no observed bags"):
        magg.BagStore(tmp_path).pooled()


@pytest.mark.slow
def test_a_store_larger_than_its_sample_keeps_its_context(store, short_chains, monkeypatch):
    monkeypatch.setattr(magg.BagStore.sample, "__defaults__", (10,))
    model = magg.default_model(store.sample(), method="variational")
    magg.fit(model, store, steps=2, progress=False)
    contexts = contexts_in(model.kernel)
    assert [len(one.fingerprints) for one in contexts if one.fitted is not None] == [30, 30]
