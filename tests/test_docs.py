"""The manual's code runs, its configs are valid, and its reference leaves nothing out."""

import re
import shutil
from pathlib import Path
from typing import get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import magg
from magg import simulate
from magg.app.config import Config, tomllib
from magg.app.demo import write_inputs
from magg.io.geotiffs import write_raster
from tests.test_docstrings import NAMES

DOCS = Path(__file__).parents[1] / "docs"
PAGES = {path.relative_to(DOCS).as_posix(): path.read_text() for path in DOCS.rglob("*.md")}
SECTIONS = {
    name: (get_args(field.annotation) or [field.annotation])[0]
    for name, field in Config.model_fields.items()
}
GUIDES = sorted(name for name in PAGES if name.startswith(("first", "how-to", "coming", "extend")))


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", "".join(PAGES.values()), re.M)
    shown = [eval(name) for name in listed]
    assert [n for n, item in NAMES.items() if n.startswith("magg") and item not in shown] == []


def test_the_architecture_names_files_and_classes_that_exist():
    package, names = Path(magg.__file__).parent, re.findall("`([^`\n]+)`", PAGES["architecture.md"])
    files = [name for name in names if re.fullmatch(r"[\w/]+(\.py|\.js|/)", name)]
    classes = [name for name in names if re.fullmatch(r"([A-Z][a-z]+)+", name)]
    source = "".join(path.read_text() for path in package.rglob("*.py"))
    assert len(files) > 60
    assert [f for f in files if not [*package.rglob(f), *DOCS.parent.glob(f)]] == []
    assert [name for name in classes if not re.search(rf"^class {name}\b", source, re.M)] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {magg.__version__}\n" in (DOCS.parent / "CITATION.cff").read_text()


def test_every_config_key_is_explained():
    page = PAGES["command-line.md"]
    keys = {key for section in SECTIONS.values() for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`\s]{key}`|^{key} = ", page, re.M)} == set()


def test_every_config_in_the_manual_is_valid(guides_files):
    configs = [tomllib.loads(text) for page in PAGES.values() for text in blocks(page, "toml")]
    assert len(configs) > 5
    for config in configs:
        if "observations" in config:
            Config.model_validate(config, context=guides_files)
        else:
            assert [SECTIONS[name].model_validate(keys) for name, keys in config.items()]


def test_the_tutorial_shows_the_demos_config(tmp_path):
    assert blocks(PAGES["first-map.md"], "toml")[0] in write_inputs(tmp_path)[0].read_text()


@pytest.fixture(scope="module")
def guides_files(tmp_path_factory):
    """All that the guides name."""
    folder, rng = tmp_path_factory.mktemp("guides"), np.random.default_rng(0)
    write_inputs(folder)
    height, people = simulate.field(30, 4, rng), 50 * np.exp(simulate.field(30, 3, rng))
    cover = np.digitize(simulate.field(30, 2, rng), [-1, 0.5]) + 1
    rasters = {"cover": cover, "people": people, "lights_2010": height, "lights_2020": height + 0.2}
    for name, values in rasters.items():
        write_raster(simulate.raster(values), folder / f"{name}.tif", name)
    (folder / "legend.csv").write_text("code,name\n1,Water\n2,Fields\n3,Town\n")

    def polygons(values, count):
        return simulate.regions(values, count, rng).rename(columns={"district": "ward"})

    wards, tracts = polygons(0.1 * people * np.exp(0.3 * height), 24), polygons(people, 90)
    wards = wards.assign(cases=wards["total"].round(), rent=500 + wards["mean"])
    wards.to_file(folder / "wards.gpkg")
    years = (wards[["ward"]].assign(year=y, cases=wards["cases"] + y - 2010) for y in (2010, 2020))
    pd.concat(years).to_csv(folder / "years.csv", index=False)
    tracts = tracts.assign(people=tracts["total"], income=rng.normal(size=90))
    poor = np.random.default_rng(1).poisson(0.004 * people * np.exp(0.5 * height))
    published, survey = polygons(poor, 60), polygons(poor, 90)[:8]
    hidden = published["total"].between(1, 9)
    cells = published["total"].astype(int).astype(str).mask(hidden, "*")
    published.assign(poor=cells).to_file(folder / "published_wards.gpkg")
    survey.assign(poor=survey["total"], se=2).to_file(folder / "surveyed_tracts.gpkg")
    polygons(poor, 3).rename(columns={"total": "poor"}).to_file(folder / "boroughs.gpkg")
    with xr.open_dataarray(folder / "elevation.tif", engine="rasterio") as elevation:
        moisture = 0.3 - 1e-4 * elevation[0].coarsen(x=10, y=10).mean().drop_vars("band")
    moisture.attrs = {}
    coarse = xr.Dataset({"sm": moisture, "sm_error": 0.002 + 0 * moisture})
    coarse.rio.write_transform(coarse.rio.transform(recalc=True)).to_netcdf(
        folder / "soil_moisture.nc"
    )
    tracts.assign(type=rng.choice(["farm", "town"], 90)).to_file(folder / "tracts.gpkg")
    towns = polygons(height, 40).rename(columns={"mean": "income"})
    towns.assign(year=2020).to_file(folder / "towns.gpkg")
    gpd.GeoDataFrame(geometry=towns.boundary).to_file(folder / "roads.gpkg")
    for name in "new_wards", "catchments":
        polygons(height, 4)[["ward", "geometry"]].to_file(folder / f"{name}.gpkg")
    ages = {"children": 0.2, "adults": 0.6, "elderly": 0.2}
    counts = (
        np.random.default_rng(2).multinomial((5 * wards["total"]).astype(int), [*ages.values()]).T
    )
    wards.assign(**dict(zip(ages, counts, strict=True))).to_file(folder / "ages.gpkg")
    for file, name in ("parties", "party"), ("candidates", "candidate"):
        index = pd.MultiIndex.from_product([range(20), ["a", "b"]], names=["place", name])
        votes = np.random.default_rng(len(name)).multinomial(100, [0.5, 0.5], 20).ravel()
        pd.DataFrame({"votes": votes}, index).to_csv(folder / f"{file}.csv")
    sales = pd.DataFrame(rng.uniform(1, 9, (90, 4)), columns=["x", "y", "area", "age"])
    sales.assign(price=sales["area"] * rng.uniform(2, 3, 90)).to_csv(
        folder / "sales.csv", index=False
    )
    sales[:5].to_csv(folder / "new_sales.csv", index=False)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES)
def test_a_guides_python_runs(page, guides_files, short_chains, tmp_path, monkeypatch):
    """With short fits. A block with an ellipsis for its body is a sketch."""
    shutil.copytree(guides_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("magg.training.schedule._MOST_STEPS", 50)
    names = {"__name__": "guide"}
    code = [block for block in blocks(PAGES[page], "python") if " ...\n" not in block]
    for block in code:
        exec(block, names)
    pyplot.close("all")
    made = (isinstance(one, magg.BagData | pd.DataFrame) for one in names.values())
    assert any(made) or not code
