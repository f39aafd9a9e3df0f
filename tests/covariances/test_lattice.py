import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from magg.covariances.lattice import Lattice

LATTICE = Lattice((0.0, 0.0), 1.0, (30, 17))
DISTANCES = cdist(LATTICE.nodes(), LATTICE.nodes())


def test_convolution_is_the_matrix_product(rng):
    fields = rng.normal(size=(LATTICE.size, 3))
    assert_allclose(
        LATTICE.convolve(lambda r: np.exp(-r / 40), fields), np.exp(-DISTANCES / 40) @ fields
    )


def test_a_mixture_of_gaussians_is_the_kernel_at_every_range():
    distances = np.unique(DISTANCES)
    for reach in np.geomspace(0.5, 3000, 300):

        def matern(r, reach=reach):
            return (1 + r / reach + (r / reach) ** 2 / 3) * np.exp(-r / reach)

        widths, variances = LATTICE.mixture(matern)
        found = np.exp(-0.5 * (distances[:, None] / widths) ** 2) @ variances
        assert_allclose(found, matern(distances), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "profile",
    [
        lambda r: np.exp(-r / 2),
        lambda r: np.exp(-r / 60),
        lambda r: np.exp(-((r / 7) ** 2)),
        lambda r: np.where(r < 9, 1 - 1.5 * r / 9 + 0.5 * (r / 9) ** 3, 0),
    ],
)
def test_draws_have_the_kernels_covariance_and_roughness(rng, profile):
    draws = LATTICE.draw(profile, 6000, rng)
    assert_allclose(draws @ draws.T / 6000, profile(DISTANCES), atol=0.1)
    steps = np.diff(draws.reshape(30, 17, -1), axis=0)
    assert np.mean(steps**2) / 2 == pytest.approx(1 - profile(np.array(1.0)), rel=0.08)
