import pytest
from numpy.testing import assert_allclose

import magg
from tests import zoo


@pytest.mark.parametrize("likelihood", ["KnownError", "Poisson"])
def test_a_store_streams_the_same_fit(tmp_path, likelihood):
    (held, bags), (streamed, _) = (zoo.build(magg.MVBAgg, "primal", likelihood) for _ in range(2))
    for part in bags[:4], bags[4:]:
        magg.BagStore(tmp_path, pixels=25).append(part)
    store = magg.BagStore(tmp_path)
    assert [len(part) for part in store] == [4, 5]
    for model, data in (held, bags), (streamed, store):
        magg.fit(model, data, steps=75, optimizer="natural", progress=False)
    first, second = (model.predict_bags(bags, noise=False) for model in (held, streamed))
    assert_allclose(first["mean"], second["mean"], rtol=0.05)
    assert_allclose(first["sd"], second["sd"], rtol=0.3)
    last = list(store)[-1]
    maps = magg.disaggregate(streamed, last, conserve=True, draws=10)
    assert float(maps["mean"].sum()) == pytest.approx(last.y.sum())
