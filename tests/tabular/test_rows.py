import numpy as np
import pandas as pd
import pytest

from magg.tabular.rows import distinct, hashed


@pytest.mark.parametrize("size", [0, 1, 40, 5000])
def test_distinct_numbers_rows_as_pandas_does_on_every_path(rng, size):
    whole = rng.integers(-3, 4, size)
    nearly = np.where(np.arange(size) == size - 2, 0.5, whole)
    kinds = [
        whole,
        1.0 * whole,
        nearly,
        whole * 2**40,
        whole > 0,
        rng.integers(size + 1, size=size),
    ]
    kinds += [
        rng.normal(size=9)[whole],
        np.zeros(size),
        np.arange(size),
        whole.astype(np.int8) * 40,
    ]
    for first, second, third in rng.integers(len(kinds), size=(60, 3)):
        columns = kinds[first], rng.permutation(kinds[second]), kinds[third]
        expected = pd.DataFrame(dict(enumerate(columns))).groupby([0, 1, 2], sort=False).ngroup()
        group, rows = distinct(*columns)
        assert np.array_equal(group, expected)
        assert np.array_equal(rows, np.unique(expected, return_index=True)[1])


def test_hashes_of_neighbouring_rows_and_seeds_are_independent():
    first, second = (hashed(seed, np.arange(20_000)) / 2**63 for seed in (0, 1))
    assert np.abs(np.histogram(first, 10, (0, 1))[0] - 2000).max() < 150
    assert np.abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 0.03
