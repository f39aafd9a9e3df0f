import numpy as np
import pytest
from numpy.testing import assert_allclose

from magg.bags.sampling import calibration, systematic_sample


@pytest.mark.parametrize("drift", [0, (5**0.5 - 1) / 2])
def test_any_run_of_rows_gets_the_picks_that_its_chances_add_up_to(rng, drift):
    chance, offsets = rng.uniform(0, 1.2, 900).clip(max=1), np.array([0, 1, 400, 900])
    picks = systematic_sample(chance, offsets, drift)
    assert (picks[chance == 1] == 1).all()
    for start, stop in (1, 400), (400, 900):
        assert np.abs(np.cumsum((picks - chance)[start:stop])).max() < 1
        alone = systematic_sample(chance[start:stop], np.array([0, stop - start]), drift)
        assert (alone == picks[start:stop]).all()


def test_one_round_of_calibration_is_the_regression_estimator(rng):
    weights, features = rng.uniform(1, 2, 50), np.vstack([np.ones(50), rng.normal(size=(2, 50))])
    wanted = features @ weights + [0, 3, -2]
    tilt = np.linalg.solve(features * weights @ features.T, [0, 3, -2])
    assert_allclose(calibration(weights, features, wanted)[0], 1 + tilt @ features)
    assert calibration(weights, features, wanted, rounds=2)[1]
    assert not calibration(weights, features, wanted * np.array([1, 1e6, 1]), rounds=20)[1]
