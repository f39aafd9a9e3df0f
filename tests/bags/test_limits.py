import numpy as np
import pytest

import magg
from magg import BagData
from magg.bags import limits


def test_more_classes_than_a_variational_model_takes_are_refused_by_name():
    X = np.arange(5010.0).reshape(10, -1, 1)
    options = {"columns": ["parcel"], "categorical": ["parcel"]}
    counts = BagData.from_arrays(X, np.arange(10), kind="count", **options)
    with pytest.raises(magg.InputError, match=r"'parcel' has 5,010 classes.*at most 5,000"):
        magg.default_model(counts)
    limits.check_size(counts, variational=False)


def test_too_many_targets_and_columns_are_refused():
    rng, names = np.random.default_rng(0), [f"y{n}" for n in range(51)]
    many = BagData.from_arrays(rng.random((4, 2, 1)), rng.random((4, 51)), response=names)
    with pytest.raises(magg.InputError, match=r"51 targets.*at most 50"):
        magg.default_model(many)
    with pytest.raises(magg.InputError, match=r"2,001 bands and columns.*at most 2,000"):
        magg.default_model(BagData.from_arrays(rng.random((4, 2, 2001)), rng.random(4)))
