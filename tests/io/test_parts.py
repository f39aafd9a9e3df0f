"""Footprints as their makers publish them."""

import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from magg import Covariate, InputError
from tests.making import bags_of, box, checkerboard, raster, regions

FRAME, V = regions(checkerboard(2, 100)), raster(np.arange(16.0).reshape(4, 4), 50)
CORNERS = [(5 + 20 * i, 5 + 20 * j) for i in range(10) for j in range(7)]
HOUSES = regions([box(x, y, x + 10, y + 10) for x, y in CORNERS]).to_crs(4326)


def areas(path, **keys):
    return bags_of(FRAME, V, weights=Covariate(path, measure="area", gaps="empty", **keys)).exposure


def json_lines(frame):
    return "\n".join(map(json.dumps, frame.iterfeatures())).encode() + b"\n"


def write(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.name.endswith(".parquet"):
        frame.to_parquet(path)
    elif "wkt" in path.name:
        frame.to_wkt(rounding_precision=-1).to_csv(path, index=False)
    elif path.name.endswith((".shp", ".gpkg")):
        frame.to_file(path)
    else:
        text = frame.to_json().encode() if ".geojson." in f"{path.name}." else json_lines(frame)
        path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


@pytest.mark.parametrize(
    "end",
    [
        *(".parquet", ".shp", ".gpkg", ".geojson", ".geojson.gz", ".wkt.csv", ".wkt.csv.gz"),
        *(".geojsonl", ".geojsonl.gz", ".ndjson", ".jsonl.gz", ".csv.gz", ".json.gz"),
    ],
)
def test_one_file_a_folder_and_a_pattern_of_parts(tmp_path, end):
    write(HOUSES, tmp_path / f"all{end}")
    write(HOUSES[:30], tmp_path / f"parts/key=1/part-0{end}")
    write(HOUSES[30:], tmp_path / f"parts/key=2/part-0{end}")
    (tmp_path / "parts/_SUCCESS").touch()
    (tmp_path / "parts/README.txt").touch()
    for path in f"all{end}", "parts", f"parts/**/*{end}", "parts/*/*":
        assert_allclose(areas(tmp_path / path, crs=4326), [2500, 2500, 1000, 1000], rtol=1e-4)


def test_a_folder_of_other_layers_is_not_summed(tmp_path):
    write(HOUSES, tmp_path / "houses.shp")
    write(HOUSES.assign(crop="rye"), tmp_path / "fields.shp")
    with pytest.raises(InputError, match="has the layers fields, houses"):
        areas(tmp_path)
    assert_allclose(areas(tmp_path, layer="houses").sum(), 7000, rtol=1e-4)


@pytest.mark.parametrize("name", ["a.geojsonl", "a.geojsonl.gz", "a.wkt.csv", "a.wkt.csv.gz"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    write(HOUSES, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=name):
        areas(path, crs=4326)


def test_a_csv_says_what_it_lacks(tmp_path):
    write(HOUSES, tmp_path / "a.wkt.csv")
    with pytest.raises(InputError, match=r"no CRS in .* Name it with crs"):
        areas(tmp_path / "a.wkt.csv")
    write(HOUSES.rename_geometry("outline"), tmp_path / "a.wkt.csv")
    with pytest.raises(InputError, match="no column called geometry"):
        areas(tmp_path / "a.wkt.csv", crs=4326)
    (tmp_path / "a.wkt.csv").write_text("id, geometry\n")
    with pytest.raises(InputError, match="no shapes in"):
        areas(tmp_path / "a.wkt.csv", crs=4326)
    with pytest.raises(InputError, match="No file matches"):
        areas(tmp_path / "*.parquet")


@pytest.mark.slow
def test_regions_in_parts_or_as_wkt(tmp_path):
    write(FRAME[:1], tmp_path / "r/0.parquet")
    write(FRAME[1:].to_crs(4326), tmp_path / "r/1.parquet")
    write(FRAME, tmp_path / "r.wkt.csv")
    for path in "r", "r/*.parquet", "r.wkt.csv":
        bags = bags_of(tmp_path / path, V, crs=FRAME.crs)
        assert_allclose(bags.means()[:, 0], [2.5, 4.5, 10.5, 12.5], rtol=1e-4)


def test_a_folder_of_levels_is_not_one_set_of_regions(tmp_path):
    write(FRAME, tmp_path / "counties.shp")
    write(regions(checkerboard(1, 200)), tmp_path / "states.shp")
    with pytest.raises(InputError, match="has the layers counties, states"):
        bags_of(tmp_path, V)
