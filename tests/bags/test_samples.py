"""A sample of another source's ground informs the model, and does not set its scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import magg
from magg.bags.samples import fitted_precisions, is_sampled
from magg.bags.stacking import stack
from magg.bags.variation import region_width
from magg.kinds import Identity
from magg.residual.law import Scales, Spread
from magg.residual.regions import Regions, sample_in_standard_units
from tests.making import bags_of, checkerboard, raster, regions

FINE = raster(np.random.default_rng(0).normal(size=(36, 36)))
DISTRICTS, TRACTS = checkerboard(3, 12), checkerboard(12, 3)


def means(*sources):
    return bags_of([regions(shapes, y) for shapes, y in sources], FINE, kind="mean")


@pytest.mark.parametrize(
    ("first", "second", "sampled"),
    [
        (DISTRICTS, TRACTS[::5], True),
        (DISTRICTS, TRACTS[:100], False),
        (DISTRICTS[:6], TRACTS[-12:], False),
    ],
    ids=["a fifth", "most of the ground", "other ground"],
)
def test_what_is_a_sample(first, second, sampled):
    bags = means((first, np.ones(len(first))), (second, np.ones(len(second))))
    assert_array_equal(is_sampled(bags), [False] * len(first) + [sampled] * len(second))


def test_a_sample_leaves_the_regions_width_and_sets_no_level_of_its_own(rng):
    y, units, levels = rng.normal(size=9), magg.Scaling(), []
    for value in 0, 9:
        bags = means((DISTRICTS, y), (TRACTS[::5], np.full(29, value)))
        assert region_width(bags) == region_width(means((DISTRICTS, y)))
        scales, rows = Scales.from_bags(bags, units), sample_in_standard_units(bags, units)
        spread = Spread(12.0, (-9.0, 0.0, 9.0), 1.0, np.array([0.3, 0]), False, False, None)
        averaged = Regions(bags, rows, Identity(), scales, spread, np.zeros(len(rows.values)))
        for _ in range(3):
            averaged.refine(np.full(len(scales.lengths) + 2, 0.2))
        assert_allclose((averaged.J @ averaged.pilot)[9:], value, atol=0.01)
        levels.append(averaged.level)
    assert_allclose(*levels, atol=0.01)


def test_a_sampled_share_has_the_trials_that_its_scatter_is_worth(rng):
    shares = special.expit(0.2 * rng.choice([-1, 1], 29))
    frames = regions(DISTRICTS, np.full(9, 0.5)), regions(TRACTS[::5], shares)
    sources = [magg.Observations(frame.assign(n=10**6), trials="n") for frame in frames]
    trials = fitted_precisions(bags_of(sources, FINE, kind="proportion"))["trials"]
    assert_array_equal(trials[:9], 10**6)
    assert_allclose(0.25 / trials[9:], np.mean((shares - 0.5) ** 2), rtol=0.02)


def test_no_bags_and_a_target_with_one_source_have_no_sample():
    bags = means((DISTRICTS, np.ones(9)), (TRACTS[::5], np.ones(29)))
    lone = magg.read_bags(regions(DISTRICTS).assign(z=2.0), FINE, response="z", kind="mean")
    assert not len(is_sampled(bags[np.zeros(38, bool)]))
    assert_array_equal(is_sampled(stack([bags, lone])), [*is_sampled(bags), *[False] * 9])
