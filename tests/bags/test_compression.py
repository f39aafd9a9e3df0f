import numpy as np
import pytest
from numpy.testing import assert_allclose

from magg import BagData
from magg.bags.compression import compress
from magg.bags.layer import Layer
from magg.bags.sampling import thin


def test_compression_keeps_the_mean_and_covariance_and_leaves_small_bags(rng):
    X = [rng.gamma(2, size=(3000, 2)) @ [[1, 0.5], [0, 2]], rng.normal(size=(5, 2))]
    weights = [rng.random(3000), np.ones(5)]
    few, _ = compress(BagData.from_arrays(X, weights=weights).overlay, 12, np.zeros(2, bool))
    assert few.lengths.tolist() == [12, 5]
    assert_allclose(few.means()[0], np.average(X[0], axis=0, weights=weights[0]))
    wanted = np.cov(X[0].T, aweights=weights[0], ddof=0)
    assert_allclose(np.cov(few.values[:12].T, aweights=few.weights[:12], ddof=0), wanted)
    assert_allclose(few.values[12:], X[1])


def test_classes_are_never_averaged(rng):
    X = np.column_stack([rng.choice([1, 4, 9], 500), rng.normal(size=500)])
    few, _ = compress(BagData.from_arrays([X]).overlay, 8, np.array([True, False]))
    for code in (1, 4, 9):
        assert few.weights[few.values[:, 0] == code].sum() == np.sum(X[:, 0] == code)


@pytest.mark.parametrize("changed", [None, "value", "date", "weight"])
def test_a_region_at_many_dates_is_reduced_as_each_date_would_be(rng, changed):
    """One pixel that differs, however well hidden, makes a bag no twin of the others."""
    places = [rng.integers(20, size=(count, 2)) for count in (900, 1300, 7)]
    X = [np.column_stack([xy, np.full(len(xy), date + 0.5)]) for date in range(10) for xy in places]
    shares, bag = [rng.random(len(xy)) for xy in places], np.arange(30)
    weights = np.concatenate(shares * 10)
    layer = Layer.from_rows(bag.repeat([*map(len, X)]), 30, np.vstack(X), weights, "xyt")
    row = layer.offsets[13] + 5
    layer.values[row] += [100 * (changed == "value"), 0, changed == "date"]
    layer.weights[row] += changed == "weight"
    assert (layer._twins() is None) == bool(changed)
    for reduce in Layer.merged_with_index, lambda some: compress(some, 12, np.zeros(3, bool)):
        few, place = reduce(layer)
        for b in bag:
            alone, own = reduce(layer.take(bag[b : b + 1]))
            among = few.take(bag[b : b + 1])
            for field in "values", "weights", "pixels":
                assert_allclose(getattr(among, field), getattr(alone, field))
            assert (place[layer.bag == b] == few.offsets[b] + own).all()


@pytest.mark.parametrize("rows", [5, 300])
def test_short_and_long_bags_are_sorted_alike(rng, rows):
    X = [rng.integers(3, size=(count, 3)) for count in (rows, 1, 2 * rows)]
    layer = BagData.from_arrays(X, weights=[1 + own.sum(axis=1) for own in X]).overlay.sorted()
    assert layer.values.tolist() == [row for own in X for row in sorted(own.tolist())]
    assert_allclose(layer.weights, 1 + layer.values.sum(axis=1))


def test_thinning_keeps_a_rare_class_and_a_heavy_row(rng):
    X = np.column_stack([rng.random(20_000) < 0.03, rng.normal(size=20_000)])
    weights = np.append(2000, np.ones(19_999))
    few = thin(BagData.from_arrays([X], weights=[weights]).overlay, 500)
    assert len(few.values) <= 501
    assert 2000 in few.weights
    assert_allclose(few.means()[0], np.average(X, axis=0, weights=weights), atol=0.005)
