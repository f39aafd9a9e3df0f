"""Several sources of one quantity are read as one target, unless they contradict each other."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import magg
from magg import InputError, InputWarning, Observations
from tests.making import bags_of, box, checkerboard, raster, regions

FINE = raster(np.random.default_rng(0).normal(size=(8, 8)), name="v")
WHOLE = regions([box(0, 0, 8, 8)], [100], ["state"])


def read(*sources, **options):
    return bags_of([*sources], FINE, **options)


def quarters(y, **columns):
    return regions(checkerboard(2, 4)[: len(y)], y).assign(**columns)


def test_each_has_its_own_file_crs_ids_and_errors(tmp_path):
    quarters([10, 20], se=[3, 0]).to_crs(4326).rename(columns={"id": "tract"}).to_file(
        tmp_path / "survey.gpkg"
    )
    bags = read(WHOLE, Observations(tmp_path / "survey.gpkg", id="tract", standard_error="se"))
    assert [*bags.ids] == ["state", "r0", "r1"]
    assert [*bags.source] == ["source 1", "survey", "survey"]
    assert_array_equal([bags.y, bags.standard_error], [[100, 10, 20], [0, 3, 0]])
    assert_allclose(bags.exposure, [64, 16, 16], rtol=1e-3)
    assert [*bags.is_exact] == [True, False, True]


def test_ids_that_clash_get_their_sources_names():
    bags = read(
        Observations(WHOLE.assign(id="r0"), name="a"), Observations(quarters([9]), name="b")
    )
    assert [*bags.ids] == ["a: r0", "b: r0"]


def test_each_gives_its_proportions_in_its_own_way():
    census = Observations(WHOLE.assign(n=400), trials="n", given_as="successes")
    survey = Observations(quarters([30.0], se=5), standard_error="se", given_as="percentages")
    bags = read(census, survey, kind="proportion")
    assert_allclose([bags.y, bags.standard_error], [[0.25, 0.3], [0, 0.05]])
    assert_allclose(
        magg.kinds.KINDS["proportion"].precisions(bags)["trials"], [400, 0.21 / 0.05**2]
    )


def test_outcomes_at_points_are_single_trials_and_an_exact_zero_is_no_outlier():
    shares = quarters([0.0, 0.2, 0.4])
    outcomes = regions([box(n, 7, n + 1, 8).centroid for n in (1, 2)], [0, 1], ["a", "b"])
    levels, variances = magg.kinds.KINDS["proportion"].noisy_levels(
        read(shares, outcomes, kind="proportion")
    )
    assert_allclose(levels, [0.1, 0.2, 0.4, 0.25, 0.75])
    assert_allclose(variances, [0, 0, 0, 0.25 * 0.75 / 2, 0.25 * 0.75 / 2], atol=1e-5)


def test_they_may_have_different_times():
    yearly = pd.concat([WHOLE.assign(year=2020), WHOLE.assign(year=2021)])
    bags = read(yearly, quarters([9], year=2021), time="year")
    assert [*bags.index] == [("state", 2020), ("state", 2021), ("r0", 2021)]


def test_a_raster_beside_stations():
    stations = regions([box(0, 0, 1, 1).centroid], [3.0])
    bags = read(raster(np.array([[1.0, 2], [3, 4]]), 4), stations, kind="mean")
    assert_array_equal([bags.y, bags.exposure], [[1, 2, 3, 4, 3], [16, 16, 16, 16, 1]])


def test_a_count_at_a_point_is_of_its_pixel_or_its_zone():
    point = regions([box(0, 0, 1, 1).centroid], [3], ["plot"])
    with pytest.warns(InputWarning, match="whole pixel of 1 m"):
        assert read(WHOLE, point).exposure[1] == 1
    with pytest.warns(InputWarning, match="whole zone"):
        zones = magg.Covariate(quarters([1.5, 2.5, 3.5, 4.5]), columns="y", name="z")
        assert bags_of([WHOLE, point], zones).exposure[1] == pytest.approx(16)
    with pytest.raises(InputError, match="have no area"):
        read(point)


@pytest.mark.parametrize(
    ("whole", "parts", "kind", "words"),
    [
        (100, [10, 20, 30, 45], "count", r"source 1, state \(100\); in source 2, r0 .* make 105"),
        (100, [60, 41], "count", "which make 101"),
        (100, ["90", ">10"], "count", r"r1 \(11 or more\)"),
        (100, ["30", "30", "30", "<5"], "count", r"r3 \(0 to 4\)"),
        (2.5, [1.1, 2.2, 3.3, 4.4], "mean", "state"),
        (0.11, [0.9], "proportion", "state"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*counts are ranges")
def test_those_that_contradict_each_other_are_named(whole, parts, kind, words):
    with pytest.raises(InputError, match=f"contradict each other.*{words}"):
        read(WHOLE.assign(y=whole), quarters(parts), kind=kind)


@pytest.mark.parametrize(
    ("whole", "parts", "kind"),
    [
        (100, [10, 20, 30, 40], "count"),
        (100, [100], "count"),
        (2.8, [1.1, 2.2, 3.3, 4.4], "mean"),  # 2.75, as it is published
        (2.5, [90.0], "mean"),
        (100, [160], "total"),
    ],
)
def test_those_that_can_all_hold_are_taken(whole, parts, kind):
    assert len(read(WHOLE.assign(y=whole), quarters(parts), kind=kind)) == 1 + len(parts)


def test_a_noisy_value_contradicts_only_far_beyond_its_error():
    assert len(read(WHOLE, Observations(quarters([130], se=20), standard_error="se"))) == 2
    with pytest.raises(InputError, match=r"r0 \(5,000 ± 20\)"):
        read(WHOLE, Observations(quarters([5000], se=20), standard_error="se"))


def test_a_sliver_does_not_hide_a_contradiction_and_a_small_town_is_none():
    apart = quarters([10, 20, 30, 40]).set_geometry(
        shapely.buffer(checkerboard(2, 4), -0.005), crs=3035
    )
    assert len(read(WHOLE, apart)) == 5
    with pytest.raises(InputError, match="contradict"):
        read(WHOLE.assign(y=130), apart)
    countryside = regions([box(0, 0, 8, 8) - box(1, 1, 1.5, 1.5)], [20])
    assert len(read(WHOLE, countryside)) == 2


def test_means_are_compared_by_their_weights():
    weights = raster(np.kron([[3.0, 1], [1, 1]], np.ones((4, 4))))
    sources = WHOLE.assign(y=2.0), quarters([1.0, 2.0, 3.0, 4.0])
    assert len(read(*sources, kind="mean", weights=weights)) == 5
    with pytest.raises(InputError, match="the weights of an average"):
        read(*sources, kind="mean")
