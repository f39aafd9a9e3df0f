"""Tables as statistical offices publish them."""

import unicodedata
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose

import magg
from magg import Covariate, InputError, InputWarning
from magg.bags.schema import read_times
from tests.making import bags_of, checkerboard, raster, regions

COUNTS, IDS = [1204, 812, 15630, 660], ["06001", "06003", "06005", "06007"]
V = raster(np.arange(16.0).reshape(4, 4))


@pytest.fixture
def joined(tmp_path):
    def read(text, ids=IDS, name="t.csv", **keys):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        frame = regions(checkerboard(2, 2), ids=ids).drop(columns="y")
        return bags_of(frame, V, table=tmp_path / name, **keys).y.tolist()

    return read


def lines(header="id;y", ids=IDS, cells=COUNTS):
    return "\n".join([header, *(f"{id};{cell}" for id, cell in zip(ids, cells, strict=True))])


@pytest.mark.parametrize(
    "flag", [" p", " bep", "e", "E", "*", " **", " (p)", " [r]", " [note 3]", "†", "¹", " 1)", " u"]
)
def test_flags_after_numbers_are_left_out(joined, flag):
    with pytest.warns(InputWarning, match="2 numbers have a flag"):
        assert joined(lines(cells=[f"1 204{flag}", f"812{flag}", 15630, 660])) == COUNTS


@pytest.mark.parametrize("cell", ["1.2 k", "5 m", "3M", "2 bn", "5b", "12%", "~5", "(3.5)", "-"])
def test_what_changes_a_number_is_no_flag_and_is_the_cause_that_is_named(joined, cell):
    with pytest.raises(InputError) as error:
        joined(lines(cells=["1.204,0", cell, 15630, 660]))
    assert f"holds text: {cell!r}. " in str(error.value)


@pytest.mark.parametrize("mark", [": c", ": z", ":", "(D)", "[x]", "…", "n.p.", "F", "**"])
def test_marks_for_withheld_values(joined, mark):
    with pytest.warns(InputWarning, match="withheld"):
        assert_allclose(joined(lines(cells=[mark, *COUNTS[1:]])), [np.nan, *COUNTS[1:]])


def test_a_bottom_code_is_no_negative_number(joined):
    with pytest.raises(InputError, match="holds text: '2,500-'"):
        joined(lines(cells=["2,500-", "41,250.5", "2,500-", "38,000"]), kind="mean")


def test_nodata_may_be_text(joined):
    assert_allclose(joined(lines(cells=["-", *COUNTS[1:]]), nodata="-"), [np.nan, *COUNTS[1:]])
    assert_allclose(joined(lines(cells=["<5", 5, 6, 7]), nodata="<5"), [np.nan, 5, 6, 7])


def test_eurostats_layout(joined):
    rows = (f"A,NR,{id}\t1 \t{y} p" for id, y in zip(IDS, COUNTS, strict=True))
    text = "\n".join(["freq,unit,id\\TIME_PERIOD\t2021 \t2022 ", *rows])
    with pytest.warns(InputWarning, match="flag"):
        assert joined(text, name="t.tsv", response="2022") == COUNTS


@pytest.mark.parametrize("prefix", ["0500000US", "geoId/", "US-"])
@pytest.mark.parametrize("header", ["id", "GEO_ID"])
def test_ids_with_a_prefix_in_either_file(joined, prefix, header):
    longer = [prefix + id for id in IDS]
    for in_table, in_regions in (longer, IDS), (IDS, longer), ([6001, 6003, 6005, 6007], longer):
        text = lines(f"{header};y", in_table[::-1], COUNTS[::-1])
        with pytest.warns(InputWarning, match=f"matched to the column '{header}'.*{prefix}"):
            assert joined(text, in_regions) == COUNTS


def test_a_row_of_another_level_keeps_its_prefix_and_is_refused(joined):
    text = lines(ids=[f"0500000US{id}" for id in IDS]) + "\n1600000US06001;5"
    with pytest.raises(InputError, match="match no region: '1600000US06001'"):
        joined(text)


def test_a_column_of_ids_that_could_be_chance_needs_its_key(joined):
    text = lines("rank;code;y", [f"{n + 1};{4 - n}" for n in range(4)], COUNTS[::-1])
    with pytest.raises(InputError, match=r"table_id\. That may be: rank, code"):
        joined(text, [1, 2, 3, 4])
    with pytest.raises(InputError, match=r"table_id\. That may be: row\."):
        joined(lines("row;y", [1, 2, 3, 4]), [1, 2, 3, 4])
    assert joined(text, [1, 2, 3, 4], table_id="code") == COUNTS


def test_ids_in_another_case_or_with_accents_stored_apart(joined):
    names = ["Évora", "Beja", "Setúbal", "Faro"]
    assert (
        joined(lines(ids=[unicodedata.normalize("NFD", n).upper() for n in names]), names) == COUNTS
    )


def test_encoding_names_a_code_page(joined):
    names = ["Łódź", "Płock", "Kraków", "Toruń"]
    raw = lines(ids=names).encode("cp1250")
    with pytest.warns(InputWarning, match="encoding"), pytest.raises(InputError, match="no region"):
        joined(raw, names)
    assert joined(raw, names, encoding="cp1250") == COUNTS
    with pytest.raises(InputError, match="unknown encoding"):
        joined(raw, names, encoding="polish")


def test_sheet_names_one_of_several_tables(tmp_path, joined):
    table = pd.DataFrame({"id": IDS, "y": COUNTS})
    with (
        pd.ExcelWriter(tmp_path / "a.xlsx") as book,
        zipfile.ZipFile(tmp_path / "a.zip", "w") as zip,
    ):
        for name, own in ("2020", table.assign(y=1)), ("2021", table), ("names", table[["id"] * 2]):
            own.to_excel(book, sheet_name=name, index=False)
            zip.writestr(f"{name}.csv", own.to_csv(index=False))
    for name, end in ("a.xlsx", ""), ("a.zip", ".csv"):
        raw = (tmp_path / name).read_bytes()
        with pytest.raises(
            InputError, match=f"in 2020{end}, 2021{end}. Name one of those with sheet"
        ):
            joined(raw, name=name)
        assert joined(raw, name=name, sheet=f"2021{end}") == COUNTS


def test_an_opendocument_workbook(tmp_path, joined):
    pyogrio.write_dataframe(pd.DataFrame({"id": IDS, "y": COUNTS}), tmp_path / "a.ods")
    assert joined((tmp_path / "a.ods").read_bytes(), name="t.ods") == COUNTS


def test_a_quote_that_never_closes_is_named(joined):
    with pytest.raises(InputError, match="line 3 opens a quote"):
        joined(lines(cells=[1, '"2', 3, 4]))


@pytest.mark.parametrize(
    "dates",
    [
        ["02.01.1970", "03.05.1970"],
        ["2 Jan 1970", "3 May 1970"],
        ["2 January 1970", "3 May 1970"],
        ["02-Jan-1970", "03-May-1970"],
        ["Jan 2, 1970", "May 3, 1970"],
        ["1970/01/02", "1970/05/03"],
    ],
)
def test_dates_in_words_and_with_points(dates):
    assert read_times(dates, "")[0].tolist() == [1, 122]
    assert read_times(dates[::-1], "")[0].tolist() == [122, 1]


SPELT = ["prés", "Housing", "housing", "housing ", unicodedata.normalize("NFD", "prés"), "prés"]


def test_classes_that_differ_only_in_case_or_in_their_accents_bytes():
    def zones(names, **keys):
        use = Covariate(regions(checkerboard(3, 1)).assign(use=names), None, True, columns="use")
        return bags_of(regions(checkerboard(1, 3)), use, **keys)

    def points(names, **keys):
        table = pd.DataFrame({"x": range(9), "y": 0, "v": 1.0, "use": names})
        return magg.read_points(table, **keys or {"response": "v", "categorical": ["use"]})

    for read in zones, points:
        with pytest.warns(InputWarning, match="'Housing' is 'housing'"):
            bags = read([*SPELT, *["housing"] * 3])
        assert sorted(bags.knowledge.legends["use"].values()) == ["housing", "prés"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            later = read(["HOUSING"] * 8 + ["Prés"], like=bags)
        assert {*later.layers["use"].values.ravel()} == {*bags.layers["use"].values.ravel()}


def test_classes_keep_their_spelling_from_one_times_file_to_the_next():
    zones = regions(checkerboard(2, 1))
    files = {2020: zones.assign(use=[*"aabb"]), 2021: zones.assign(use=[*"ABBB"])}
    table = pd.DataFrame({"id": "r0", "year": [2020, 2021], "y": 1})
    use = Covariate(files, categorical=True, columns="use")
    with pytest.warns(InputWarning, match="'B' is 'b'"):
        bags = bags_of(regions(checkerboard(1, 2)), use, table=table, time="year")
    assert len(np.unique(bags.layers["use"].values)) == 2
