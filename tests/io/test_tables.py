import pandas as pd
import pytest

from magg import InputError
from magg.io.tables import read_table, write_table
from magg.tabular.columns import numbers


def values(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(tmp_path / "t.csv", "id", ["y"])
    return table.iloc[:, 0].tolist(), numbers(table, "y").tolist()


@pytest.mark.parametrize(
    "content",
    [
        "id,y\n01,1234.5\n02,7\n",
        "\ufeffid,y\r\n01,1234.5\r\n02,7",
        "id\ty\n01\t1234.5\n02\t7\n".encode("utf-16"),
        "id;y\n01;1.234,5\n02;7\n",
        'id,y\n01,"1,234.5"\n02,7\n',
        "Yields, 2020\n\nID, Y ,\n01, 1 234.5,\n,,\n02,7,\n",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    assert values(tmp_path, content) == (["01", "02"], [1234.5, 7])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;y\n1;1,234\n", "decimal mark or a thousands separator"),
        ("id,y\n1,2,5\n", "Line 2"),
        ("id,y\n1,about 5\n", "holds text"),
        ("code,y\n1,2\n", "no header with the column"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        values(tmp_path, content)


def test_text_is_not_written_as_a_formula(tmp_path):
    write_table(pd.DataFrame({"=id": ["=1+1", "-2+3", "a"], "y": [-1.5, 2, 3]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=id,y\n'=1+1,-1.5\n'-2+3,2.0\na,3.0\n"
