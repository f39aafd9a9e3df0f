"""`legend` and `exclude`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg
from tests.making import bags_of, blocks, checkerboard, raster, regions, untrained, write_tif

COVER = np.tile([[1, 2], [2, 35]], (2, 2)).astype(np.uint8)
NAMES = {1.0: "Town", 2.0: "Fields, arable", 35.0: "Water bodies"}
TABLE = """<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable>
<FieldDefn index="0"><Name>Value</Name><Type>0</Type><Usage>5</Usage></FieldDefn>
<FieldDefn index="1"><Name>Class</Name><Type>2</Type><Usage>2</Usage></FieldDefn>
{}</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"""


def read(source=None, kind="count", **options):
    source = raster(COVER) if source is None else source
    covariate = magg.Covariate(source, "cover", **{"categorical": True} | options)
    return bags_of(regions(checkerboard(2, 2), [3, 6, 9, 12]), covariate, kind=kind)


@pytest.mark.parametrize(
    "text",
    [
        'value,label,n\n1,Town,70\n2,"Fields, arable",1\n35,Water bodies,2\n',
        '1.0e+00,Town\n2.0e+00,"Fields,\narable"\n3.5e+01,Water bodies\n',
        "Town;1;#ff0000\nFields, arable;2;#00ff00\nWater bodies;35;#0000ff\n",
        "CLC\tGRID\tLEVEL1\tLEVEL3\n111\t1\tLand\tTown\n211\t2\tLand\tFields, arable\n"
        "512\t35\tWater\tWater bodies\n",
    ],
)
def test_a_legends_columns_are_told_by_what_they_hold(tmp_path, text):
    (tmp_path / "legend.csv").write_text(text)
    assert read(legend=tmp_path / "legend.csv").knowledge.legends == {"cover": NAMES}


def test_names_come_from_workbooks_and_from_the_raster_itself(tmp_path):
    pd.Series(NAMES).to_excel(tmp_path / "legend.xlsx")
    rows = (f'<Row index="{k}"><F>{c:g}</F><F>{NAMES[c]}</F></Row>' for k, c in enumerate(NAMES))
    (tmp_path / "cover.tif.aux.xml").write_text(TABLE.format("".join(rows)))
    meanings = " ".join(name.replace(" ", "_") for name in NAMES.values())
    flagged = raster(COVER).assign_attrs(flag_values=list(NAMES), flag_meanings=meanings)
    tagged = write_tif(tmp_path / "cover.tif", COVER)
    for bags in read(legend=tmp_path / "legend.xlsx"), read(tagged), read(flagged):
        assert bags.knowledge.legends == {"cover": NAMES}


@pytest.mark.slow
def test_excluded_classes_hold_nothing():
    bags = read(kind="total", legend=NAMES, exclude=["water Bodies"])
    maps = magg.disaggregate(model := untrained(bags), bags)
    assert_allclose(bags.exposure, 3)
    assert_allclose(blocks(maps["mean"], 2), bags.y)
    assert not any(maps[name].data[COVER == 35].any() for name in ("mean", "lower", "upper"))
    assert list(magg.effect(model, bags, "cover")["label"]) == ["Town", "Fields, arable"]
    means = read(kind="mean", exclude=35)
    assert (magg.disaggregate(untrained(means), means)["mean"].isnull() == (COVER == 35)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"legend": NAMES, "exclude": "Water bodys"}, "Did you mean 'Water bodies'"),
        ({"exclude": "Town"}, "Give its legend"),
        ({"exclude": 1, "categorical": False}, "Mark 'cover' as categorical"),
        ({"legend": {7: "Ice"}}, "legend of this raster"),
        ({"legend": "absent.csv"}, "does not exist"),
    ],
)
def test_unusable_legends_and_classes_say_why(options, message):
    with pytest.raises(magg.InputError, match=message):
        read(**options)
