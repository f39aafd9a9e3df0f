"""Tables and vector files as offices and GIS programs publish and package them."""

import gzip
import json
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from magg import InputError, InputWarning, read_points
from magg.io.geopackage import write_polygons
from magg.io.tables import write_table
from magg.io.vectors import read_polygons
from tests.making import CRS, bags_of, checkerboard, raster, regions

COUNTS, IDS = [1204, 812, 15630, 660], [101, 102, 103, 104]
FRAME, V = regions(checkerboard(2, 2), COUNTS, IDS), raster(np.arange(16.0).reshape(4, 4))


def joined(path, **options):
    return bags_of(FRAME.drop(columns="y"), V, table=path, **options).y.tolist()


def table(tmp_path, cells=COUNTS, separator=",", below=""):
    rows = [f"id{separator}y", *(f"{id}{separator}{y}" for id, y in zip(IDS, cells, strict=True))]
    (tmp_path / "t.csv").write_text("\n".join([*rows, below]), encoding="utf-8")
    return tmp_path / "t.csv"


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("mark", ".,")
def test_marks_between_the_thousands_of_counts(tmp_path, separator, mark):
    cells = [f'"{y:,}"'.replace(",", mark) for y in COUNTS]
    with pytest.warns(InputWarning, match="is read as 1204"):
        assert joined(table(tmp_path, cells, separator)) == COUNTS


def test_three_decimals_stay_decimals_where_they_can_be_nothing_else(tmp_path):
    assert joined(table(tmp_path, ["1.204", "0.812", "15.630", "1"])) == [1.204, 0.812, 15.63, 1]
    assert joined(table(tmp_path, ["1.204", "8.125", "2", "1"]), kind="mean") == [
        1.204,
        8.125,
        2,
        1,
    ]


@pytest.mark.parametrize("mark", " '\u00a0\u202f\u2019")
def test_spaces_and_apostrophes_between_thousands(tmp_path, mark):
    assert joined(table(tmp_path, [f"{y:,}".replace(",", mark) for y in COUNTS])) == COUNTS


@pytest.mark.parametrize(
    "below",
    [
        "Total,18306",
        ",18306\n\nSource: census",
        "Freistaat,18306",
        '---\n"Notes: made up, all of it"\n© 2021, The office, of statistics',
        "Insgesamt,18310\n1) rounded",
    ],
)
def test_totals_and_notes_are_left_out_by_line(tmp_path, below):
    with pytest.warns(InputWarning, match="totals or notes.*line 6"):
        assert joined(table(tmp_path, below=below)) == COUNTS


def test_a_minus_after_the_number(tmp_path):
    assert joined(table(tmp_path, ["3.5-", "-2", "1", "7-"]), kind="mean") == [-3.5, -2, 1, -7]


def test_other_columns_tell_which_mark_is_the_decimal_one(tmp_path):
    (tmp_path / "t.csv").write_text("x;y;v\n0,5;1;1.204\n1,25;2;812\n")
    with pytest.warns(InputWarning, match="read as 1204, since other columns"):
        assert read_points(tmp_path / "t.csv", response="v").y.tolist() == [1204, 812]


def test_points_lose_their_notes_and_nothing_else(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,y,v\n0,1,\n1,2,5\n2,3,\n\nSource: a survey\n")
    with pytest.warns(InputWarning, match=r"left out: line 6 \('Source: a survey'\)\.$"):
        assert len(read_points(path, response="v")) == 3
    path.write_text("x,y,v\n#DIV/0!,1,2\n1,2,5\n")
    with pytest.raises(InputError, match="holds text: '#DIV/0!'"):
        read_points(path, response="v")


def test_a_row_of_full_width_numbers_is_no_note(tmp_path):
    row = "\uff11\uff0e\uff15"  # 1.5
    (path := tmp_path / "t.csv").write_text(f"x,y,v\n{row},{row},{row}\n1,2,5\n", encoding="utf-8")
    assert read_points(path, response="v").y.tolist() == [1.5, 5]


def test_a_full_width_sum_with_no_name_is_a_total(tmp_path):
    rows = "x,y,v\n0,1,\uff13\n1,2,\uff14\n2,3,\uff15\n,,\uff11\uff12\n"  # 3, 4, 5 and 12
    (path := tmp_path / "t.csv").write_text(rows, encoding="utf-8")
    with pytest.warns(InputWarning, match="totals or notes, and left out: line 5"):
        assert read_points(path, response="v").y.tolist() == [3, 4, 5]


def test_a_stray_observation_is_not_taken_for_a_note(tmp_path):
    with pytest.raises(InputError, match=r"match no region: '105', in line 6 \('105, 7'\)"):
        joined(table(tmp_path, below="105,7"))


@pytest.mark.parametrize("text", ["id,y,year\n", "id,y,year\n,,\n\n"])
def test_a_table_with_no_rows(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=r"t\.csv has no rows"):
        joined(tmp_path / "t.csv", time="year")


def test_packed_tables(tmp_path):
    raw = table(tmp_path).read_bytes()
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(raw))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("data/t.csv", raw)
        archive.writestr("README.txt", "Made up.")
    assert joined(tmp_path / "t.csv.gz") == joined(tmp_path / "t.zip") == COUNTS


def test_a_workbooks_formulas_need_their_results(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these figures"])
    sheet = book.create_sheet()
    for row in [
        ["Census"],
        ["id", "y", "twice"],
        *([i, y, "=B3*2"] for i, y in zip(IDS, COUNTS, strict=True)),
    ]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert joined(tmp_path / "t.xlsx") == COUNTS
    sheet["B4"] = "=800+12"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"no stored result: B4 =800\+12.*save it"):
        joined(tmp_path / "t.xlsx")


def test_the_id_may_be_a_files_key(tmp_path):
    shapes = FRAME.drop(columns="y")
    shapes.to_file(tmp_path / "r.gpkg", layer_options={"FID": "id"})
    features = json.loads(shapes.to_crs(4326).to_json(drop_id=True))
    for feature in features["features"]:
        feature["id"] = feature["properties"].pop("id")
    (tmp_path / "r.geojson").write_text(json.dumps(features))
    for source in tmp_path / "r.gpkg", tmp_path / "r.geojson", shapes.set_index("id"):
        bags = bags_of(source, V, table=table(tmp_path))
        assert (bags.ids.tolist(), bags.y.tolist()) == (IDS, COUNTS)


def test_a_zipped_shapefile_in_a_folder_with_no_crs(tmp_path):
    FRAME.to_file(tmp_path / "r.shp")
    with zipfile.ZipFile(path := tmp_path / "r.zip", "w") as archive:
        for end in ("shp", "shx", "dbf"):
            archive.write(tmp_path / f"r.{end}", f"wards/r.{end}")
            archive.writestr(f"__MACOSX/wards/._r.{end}", "")
    with pytest.raises(InputError, match=r"no CRS in .*r\.zip. Name it with crs"):
        bags_of(path, V)
    assert bags_of(path, V, crs=CRS).means()[:, 0].tolist() == [2.5, 4.5, 10.5, 12.5]
    with pytest.warns(InputWarning, match="has its own CRS"):
        assert bags_of(FRAME, V, crs="EPSG:32633").plane == CRS


def test_geojson_in_metres_takes_the_crs_that_is_named(tmp_path):
    (path := tmp_path / "r.geojson").write_text(FRAME.set_crs(None, allow_override=True).to_json())
    with pytest.raises(InputError, match="in degrees and its coordinates are not"):
        bags_of(path, V)
    assert bags_of(path, V, crs=CRS).exposure.tolist() == [4] * 4


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet"])
def test_any_column_names_and_integers_with_gaps_survive(tmp_path, suffix):
    big = pd.array([2**53 + 1, None, 3, 4], "Int64")
    frame = FRAME.assign(code=big, fid=[7, 7, 2, 1])
    path = tmp_path / f"z.{suffix}"
    frame.to_parquet(path) if suffix == "parquet" else write_polygons(
        frame, path
    ) if suffix == "gpkg" else frame.to_file(path)
    zones = read_polygons(path, "the zones").assign(Y=1, geom="a", **{"": 2, 'a"b': 3})
    with pytest.warns(InputWarning, match="'Y' to 'Y_2', 'geom' to 'geom_input'"):
        write_polygons(zones, tmp_path / "out.gpkg")
    again = read_polygons(tmp_path / "out.gpkg", "")
    assert (again["code"].tolist(), again["fid"].tolist()) == (big.tolist(), [7, 7, 2, 1])
    assert again.iloc[0][["y", "Y_2", "geom_input", "unnamed", 'a"b']].tolist() == [
        1204,
        1,
        "a",
        2,
        3,
    ]
    assert gpd.read_file(tmp_path / "out.gpkg").area.tolist() == [4] * 4
    write_table(pd.DataFrame(again[["code", "y"]]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split()[1:3] == [f"{2**53 + 1},1204", ",812"]
