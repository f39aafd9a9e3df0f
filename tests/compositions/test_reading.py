"""Tables of parts, wide and long, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from magg import InputError, InputWarning
from magg.bags.wholes import weights_are_whole, whole_of
from tests.compositions.town import Town
from tests.making import blocks, box, raster

TOWN = Town.simulated()


def long_table(wide):
    return pd.DataFrame(wide).melt("id", TOWN.names, "group", "people")


def from_long(table, **options):
    shapes = TOWN.table()[["id", "geometry"]]
    return TOWN.bags(shapes, table=table, response="people", part="group", **options)


def test_each_part_is_a_target_whose_trials_are_the_whole():
    bags = TOWN.bags()
    assert_array_equal(bags.select(target="g1").y, blocks(TOWN.counts[1], 4))
    assert_array_equal(bags.select(target="g1").trials, blocks(TOWN.people, 4))
    assert weights_are_whole(bags)


@pytest.mark.parametrize("weights", [None, 0.3, 2.0])
def test_other_weights_leave_the_whole_to_be_mapped(weights):
    bags = TOWN.bags(weights=weights and raster(weights * TOWN.people, name="homes"))
    assert not weights_are_whole(bags)
    assert_array_equal(whole_of(bags).y, blocks(TOWN.people, 4))


@pytest.mark.parametrize("short", [0, 50])
def test_parts_that_exceed_their_whole_name_the_regions(short):
    table = TOWN.table()
    table["g0"] = (table["g0"] - short).clip(lower=0)  # then a subgroup of the weights
    table.loc[[3, 20], "g1"] += short + 10
    with pytest.raises(InputError, match=r"exceed their whole, the weights, in: r3, r20\."):
        TOWN.bags(table)
    assert not weights_are_whole(TOWN.bags(table, subgroup=False))


@pytest.mark.parametrize(("change", "fault"), [(-9, "exceed"), (9, "fall short of")])
def test_parts_are_held_against_a_published_whole(change, fault):
    table = TOWN.table().assign(all=blocks(TOWN.people, 4))
    table.loc[5, "all"] += change
    with pytest.raises(InputError, match=f"{fault} their whole, the trials, in: r5"):
        TOWN.bags(table, trials="all", weights=None)


def test_a_long_table_gives_the_wide_ones_bags(tmp_path, rng):
    wide = TOWN.table().astype({"g2": object})
    wide.loc[7, "g2"] = f"<{wide['g2'][7] + 5}"
    table = long_table(wide)
    table.iloc[rng.permutation(len(table))].to_csv(tmp_path / "long.csv", index=False, sep=";")
    with pytest.warns(InputWarning, match="1 counts are ranges"):
        expected, found = TOWN.bags(wide), from_long(tmp_path / "long.csv")
    for name in TOWN.names:
        assert_allclose(found.select(target=name).y, expected.select(target=name).y)
    assert_array_equal(found.select(target="g2").ranges, expected.select(target="g2").ranges)


def test_a_long_table_may_leave_out_its_zeros_and_may_not_repeat():
    table = long_table(TOWN.table())
    with pytest.warns(InputWarning, match="1 parts of regions have no row, and are taken to be 0"):
        assert from_long(table[1:], weights=None).select(target="g0").loc("r0").y == 0
    with pytest.raises(InputError, match="a 'group' repeats in: r0"):
        from_long(pd.concat([table, table[:1]]))


def test_a_long_tables_total_is_the_whole():
    wide = TOWN.table().assign(Total=blocks(TOWN.people, 4)).astype({"g1": float})
    wide.loc[4, "g1"] = np.nan
    bags = from_long(
        pd.DataFrame(wide).melt("id", [*TOWN.names, "Total"], "group", "people"), weights=None
    )
    assert [*bags.targets] == TOWN.names
    assert_allclose(bags.select(target="g1").y, TOWN.table()["g1"])


def test_a_lone_empty_part_is_what_the_whole_leaves():
    table = TOWN.table().astype({"g1": float})
    table.loc[4, "g1"] = np.nan
    part = TOWN.bags(table).select(target="g1")
    assert part.is_suppressed[4]
    assert_allclose(part.y, TOWN.table()["g1"])


def test_what_is_no_composition_is_refused():
    table = TOWN.table()
    with pytest.raises(InputError, match="two or more, and here are only: g0"):
        TOWN.bags(response="g0")
    with pytest.raises(InputError, match="Map g2 apart"):
        TOWN.bags(kind=["composition", "composition", "count"])
    with pytest.raises(InputError, match="A part is called 'Total'"):
        TOWN.bags(table.assign(Total=1), response=["g0", "Total"])
    with pytest.raises(InputError, match="standard errors"):
        TOWN.bags(table.assign(se=2.0), standard_error="se")
    with pytest.raises(InputError, match="these overlap: r0, r1"):
        TOWN.bags(table.set_geometry([box(0, 0, 6, 4), *table.geometry[1:]]), weights=None)
    with pytest.raises(InputError, match="31 parts, and the limit is 30"):
        magg.BagData.from_arrays(
            [[0.0]], np.ones((1, 31)), kind="composition", response=[f"p{k}" for k in range(31)]
        )


def test_the_density_of_zones_weights_is_a_covariate():
    zones = TOWN.zones.assign(people=blocks(TOWN.people, 2))
    bags = TOWN.bags(weights=magg.Covariate(zones, columns="people"))
    density = bags.layers["log density of people"].values
    assert_allclose(density.max(), np.log((zones["people"].max() + 1) / 4e-6), rtol=1e-4)


def test_a_map_that_is_too_large_is_refused_before_it_is_drawn():
    bags = TOWN.bags()
    with pytest.raises(InputError, match="69,120,000 cells, over all parts and times"):
        magg.disaggregate(magg.default_model(bags), bags, resolution=0.005)
