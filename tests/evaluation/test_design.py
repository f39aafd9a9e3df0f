import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.evaluation.design import greedy_design


@pytest.mark.parametrize("error", [0, 0.7])
def test_the_gains_are_those_of_dense_conditioning(rng, error):
    places = np.column_stack([np.r_[0, 0.1, 0.2, 0.35, 5, 5.2, 9], np.zeros(7)])
    sd = np.array([1, 1.1, 1, 1, 0.9, 1, 1.3])
    K = np.outer(sd, sd) * np.exp(-np.abs(places[:, :1] - places[:, 0]))
    order, gains = greedy_design(rng.multivariate_normal(0 * sd, K, 40_000).T, places, 3, error)
    for pick, gain in zip(order[:3], gains, strict=False):
        after = [K - np.outer(k, k) / (k[i] + error**2 + 1e-12) for i, k in enumerate(K)]
        wanted = [
            np.sqrt(K.diagonal().clip(0)).sum() - np.sqrt(A.diagonal().clip(0)).sum() for A in after
        ]
        assert_allclose([gain, wanted[pick] / sd.sum()], max(wanted) / sd.sum(), atol=0.005)
        K = after[pick]
    assert sorted(order) == [*range(7)]
    assert len({*np.digitize(order[:3], [4, 6])}) == 3  # one of each cluster


@pytest.mark.slow
def test_zones_that_are_known_come_last_and_those_outside_not_at_all():
    model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
    cells = magg.rank_samples(model, bags, count=5, draws=100)
    assert len(cells) == 900 and cells["gain"][:5].min() >= cells["gain"][5:].max() * 0.99
    shapes = [bags.landscape.regions.iloc[0], cells.geometry.iloc[0], cells.translate(1e5).iloc[0]]
    zones = magg.rank_samples(
        model, bags, cells[:3].set_geometry(shapes, crs=cells.crs).reset_index()
    )
    assert [*zones.index] == [1, 0] and zones["sd"][0] < 1e-3 * zones["sd"][1]
