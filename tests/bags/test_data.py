import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import magg
from magg import BagData, InputError, InputWarning
from tests.making import ragged

TWO = [[1.0, 2.0], [3.0]]


def test_subsets_keep_each_bag_whole(rng):
    X, weights, y = ragged(rng)
    bags = BagData.from_arrays(X, y, weights=weights, ids=list("abcdefgh"))
    for subset in (bags[[5, 2]], bags.loc(["f", "c"]), bags[np.isin(range(8), [2, 5])][::-1]):
        assert_array_equal(subset.layers["x"].values, np.vstack([X[5], X[2]]))
        assert_array_equal(subset.y, y[[5, 2]])
        assert_allclose(subset.means()[1], np.average(X[2], axis=0, weights=weights[2]))
    with pytest.raises(KeyError, match="z"):
        bags.loc("z")


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (TWO, {"y": [1]}, "y has 1 entries for 2 bags"),
        ([[1.0], []], {"ids": ["a", "b"]}, "no pixels: b"),
        ([[1.0], [np.nan]], {}, "missing or infinite values: 1"),
        (TWO, {"weights": [[0, 0], [1]], "ids": ["a", "b"]}, "all 0: a"),
        (TWO, {"weights": [[1, -1], [1]]}, "negative or missing weights: 0"),
        (TWO, {"weights": [[1], [1]]}, "one for each"),
        (TWO, {"y": [1, -1], "kind": "count"}, "negative in: 1"),
        (TWO, {"y": [0.5, 40], "kind": "proportion"}, "Divide percentages"),
        (TWO, {"y": [1, 2], "kind": "sum"}, "count, total, mean"),
        (TWO, {"y": [1, 2], "trials": [3, 4]}, "proportion"),
        (TWO, {"y": ["a", "b"]}, "not an array of numbers"),
        (TWO, {"ids": [7, 7]}, "repeat: 7"),
        (TWO, {"categorical": ["cover"]}, "not a column"),
        ([np.ones((2, 2)), np.ones((2, 3))], {}, "same columns"),
        ({"a": TWO, "b": TWO[::-1]}, {"matched": True}, "not the same pixels"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(InputError, match=message):
        BagData.from_arrays(X, **options)


def test_an_epoch_holds_each_observed_bag_once_and_nothing_is_padded():
    sizes = [1, 2, 50_000, 3, 4, 5]
    y = np.array([0, 1, 2, np.nan, 4, 5])
    bags = BagData.from_arrays([np.full(n, b) for b, n in enumerate(sizes)], y)
    dataset, orders = bags.dataset(2, repeat=False), []
    for _ in range(4):
        orders.append([])
        for batch in dataset:
            members = batch.responses.keyed["y"]["mean"].numpy()[:, 0].astype(int)
            expected = np.repeat(members, np.take(sizes, members))
            assert_array_equal(batch.layers[0].values[:, 0], expected)
            orders[-1] += members.tolist()
        assert sorted(orders[-1]) == [0, 1, 2, 4, 5]
    assert len({tuple(order) for order in orders}) > 1


def test_the_order_of_batches_depends_on_their_own_seed_alone():
    bags = BagData.from_arrays(np.arange(20.0)[:, None], np.arange(20.0))

    def order(seed, global_seed):
        tf.random.set_seed(global_seed)
        return next(iter(bags.dataset(seed=seed))).layers[0].values.numpy().ravel().tolist()

    assert order(1, 7) == order(1, None) != order(2, None)


def test_the_pipeline_runs_no_python():
    graph = BagData.from_arrays(TWO, [1, 2]).dataset(1)._as_serialized_graph().numpy()
    assert b"RaggedRange" in graph
    assert b"PyFunc" not in graph


@pytest.fixture
def layered():
    observations = pd.DataFrame({"id": ["01", "02"], "y": [1.0, 2.0]})
    fine = pd.DataFrame({"id": [2, 1, 1, 1, 1], "u": [3.1, 0, 1, 2, 3], "evi": [9, 1, 3, 5, 9]})
    coarse = pd.DataFrame({"id": [1.0, 1.0, 2.0], "u": [0.5, 2.5, 9], "rain": [10, 20, 30]})
    pixels = {"fine": fine, "coarse": coarse}
    return BagData.from_tables(observations, pixels, id="id", response="y", position=["u"])


def test_data_rep_repeats_the_nearest_pixel_of_the_same_bag(layered):
    values = magg.data_rep(layered).layers["pixels"].values
    assert values.tolist() == [[1, 10], [3, 10], [5, 20], [9, 20], [9, 30]]


def test_data_agg_averages_over_the_coarse_pixels(layered):
    layer = magg.data_agg(layered, "coarse").layers["pixels"]
    assert_allclose(layer.values, [[2, 10], [7, 20], [9, 30]])
    assert layer.lengths.tolist() == [2, 1]


def test_centroids_average_values_and_take_the_commonest_class():
    X = [[[1.0, 7], [2.0, 3], [6.0, 7]]]
    bags = BagData.from_arrays(X, columns=["v", "class"], categorical=["class"])
    assert_allclose(magg.centroids(bags).overlay.values, [[3, 7]])


def test_a_subsample_is_fixed_by_its_seed_and_stays_in_its_bag():
    bags = BagData.from_arrays([np.arange(50), [100, 101]])
    first, again, other = (magg.subsample(bags, 5, seed=s).layers["x"] for s in (1, 1, 2))
    assert first.lengths.tolist() == [5, 2]
    assert len(set(first.values[:5, 0]) & set(range(50))) == 5
    assert_array_equal(first.values, again.values)
    assert set(first.values[:, 0]) != set(other.values[:, 0])


def test_tables_name_stray_ids_text_and_misspelt_columns():
    observations = pd.DataFrame({"id": [1], "y": [1.0], "note": ["(D)"]})
    pixels = pd.DataFrame({"id": [1, 5], "cover": ["wood", "town"]})
    options = {"id": "id", "categorical": ["cover"]}
    with pytest.warns(InputWarning, match="left out: 5"):
        BagData.from_tables(observations, pixels, response="y", **options)
    with pytest.raises(InputError, match=r"holds text: '\(D\)'"):
        BagData.from_tables(observations, pixels[:1], response="note", **options)
    with pytest.raises(InputError, match="Did you mean 'note'"):
        BagData.from_tables(observations, pixels[:1], response="notes", **options)


def test_scaling_keeps_classes_and_distances_and_tames_skew(rng):
    X = np.column_stack(
        [
            rng.integers(0, 5, 900),
            rng.normal(5e6, [1e3, 9e3], (900, 2)),
            rng.lognormal(0, 2, 900),
            np.full(900, 0.1),
        ]
    )
    bags = BagData.from_arrays(
        np.split(X, 9),
        np.arange(9),
        columns=["c", "x", "y", "v", "k"],
        categorical=["c"],
        spatial=["x", "y"],
    )
    scaled = magg.Scaling.of(bags, tame=True).inputs(X)
    assert_array_equal(scaled[:, 0], X[:, 0])
    assert scaled[:, 2].std() / scaled[:, 1].std() == pytest.approx(X[:, 2].std() / X[:, 1].std())
    assert scaled[:, 3].max() < 6 < (X[:, 3].max() - X[:, 3].mean()) / X[:, 3].std()
    assert_allclose(scaled[:, 4], 0, atol=1e-12)
