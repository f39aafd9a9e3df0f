import numpy as np
import pytest
import xarray as xr
from scipy import signal

from magg.models.smoothing.diagnostics import convergence


def judged(draws):
    return convergence(xr.Dataset({"v": (("chain", "draw"), draws)})).loc["v"]


@pytest.mark.parametrize("chains", [1, 4])
def test_an_autoregression_has_its_known_effective_size(chains, rng):
    found = judged(signal.lfilter([1], [1, -0.6], rng.normal(size=(chains, 40_000))))
    assert found["ess"] == pytest.approx(chains * 40_000 * (1 - 0.6) / (1 + 0.6), rel=0.1)
    assert found["r_hat"] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("chains", [1, 4])
def test_draws_that_move_half_way_have_the_r_hat_of_that_step(chains, rng):
    draws = rng.normal(size=(chains, 40_000)) + np.repeat([0, 1], 20_000)
    pieces = max(2 * chains, 4)  # each chain's halves, or a lone one's quarters
    between = 0.25 * pieces / (pieces - 1)
    assert judged(draws)["r_hat"] == pytest.approx(np.sqrt(1 + between), abs=0.01)
