import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import stats

from magg.kinds import Identity, Log, Logit, Probit

INVERSES = {Identity: np.array, Log: np.exp, Logit: stats.logistic.cdf, Probit: stats.norm.cdf}


@pytest.mark.parametrize("family", INVERSES)
def test_the_numpy_and_the_tensorflow_sides_are_one_link(family, rng):
    link, inverse, f = family(), INVERSES[family], rng.normal(size=(7, 3))
    assert_allclose(link.inverse(f), inverse(f))
    assert_allclose(link.forward(inverse(f)), f)
    assert_allclose(link.slope(f), (inverse(f + 1e-6) - inverse(f - 1e-6)) / 2e-6, rtol=1e-6)
    F = link.aggregate(tf.constant(f), lambda values: tf.reduce_mean(values, axis=0))
    assert_allclose(inverse(F), inverse(f).mean(axis=0))
    assert_allclose(family(floor=0.1, factor=2).mean(f.copy()), 0.1 + 2 * inverse(f))
