"""A quick part of the test bed. `python -m benchmarks testbed` scores all of it."""

import pytest

from benchmarks.testbed.additions import with_addition
from benchmarks.testbed.scores import estimates, fitted, scores, trial
from benchmarks.testbed.truths import truth_named

pytestmark = pytest.mark.slow


@pytest.mark.slow
def test_terrain_does_the_dew_point_no_harm(data):
    found = trial(with_addition(truth_named("dew_point"), "redundant"))
    assert found["error"] <= 1.05 * 0.787  # with nothing added
    assert 0.9 <= min(found["coverage"], found["top tenth"]) <= found["coverage"] <= 0.98


def test_an_effect_that_the_regions_hide_is_named_and_widens_the_intervals(data):
    model, bags, cautions = fitted(rosas := truth_named("rosas"))
    scored = scores(rosas, estimates(rosas, model, bags))
    assert scored["ratio"] <= 1
    assert 0.9 <= scored["coverage"] <= 0.98
    assert any("nitrogen is mostly extrapolated" in caution for caution in cautions)


def test_sparse_counts_fall_back_toward_a_smooth_map(data):
    model, bags, cautions = fitted(sparse := truth_named("barro_sparse"))
    assert scores(sparse, estimates(sparse, model, bags))["ratio"] <= 1
    assert any("falls back toward a smooth one" in caution for caution in cautions)
