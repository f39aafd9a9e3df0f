"""The report as a reader meets it, in a browser."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import magg as package
from magg.geometry.grid import to_xarray
from magg.report.page import render
from magg.report.results import Results
from magg.report.summary import summarise
from magg.report.verdict import verdict_on
from magg.simulate import field, square_grid
from tests.app.test_cli import CONFIG, magg, read
from tests.browser import Report
from tests.making import blocks, checkerboard, regions, write_tif

NAMES = ["<script>", "</script><img src=x onerror=alert(1)>", "<!--", "$$x$$ @y"]
UNITS = "t/ha <b>"
CELL = r"Cell at x (\S+), y (\S+)\nEstimate: (\S+) t/ha <b>\n95% interval: (\S+) to (\S+); sd (\S+)"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Twenty cells on a side, in sixteen regions, of which the four in the middle have `NAMES`."""
    folder, v = tmp_path_factory.mktemp("report"), field(20, 2, np.random.default_rng(0))
    with rasterio.open(write_tif(folder / "v.tif", v), "r+") as file:
        file.units = ["mm"]
    ids = np.array([f"r{n}" for n in range(16)], object)
    ids[[5, 6, 9, 10]] = NAMES
    y = blocks(300 + 50 * v, 5, np.mean).round(3)
    regions(checkerboard(4, 5), y, [*ids]).to_file(folder / "regions.gpkg")
    (folder / "c.toml").write_text(CONFIG.replace('"mean"', f'"mean"\nunits = "{UNITS}"'))
    (folder / "out").mkdir()
    (folder / "out/sd.qml").write_text("<qgis>the user's own</qgis>")
    assert magg("run", folder / "c.toml", "--out", folder / "out").exit_code == 0
    return folder / "out"


def sampled(out, x, y):
    def one(name):
        with rasterio.open(out / f"{name}.tif") as file:
            return next(file.sample([(x, y)]))[0]

    return [one(name) for name in ("mean", "lower", "upper", "sd")]


def middle_of_a_cell(report, across, down):
    """As shares of the frame, from cells right of and below the map's middle."""
    box = report.page.locator("#map").bounding_box()
    side = min(box["width"], box["height"]) / 1.04 / 20
    return 0.5 + (across + 0.5) * side / box["width"], 0.5 + (down + 0.5) * side / box["height"]


@pytest.mark.slow
@pytest.mark.parametrize(("width", "touch"), [(1100, False), (360, True)])
def test_the_map_shows_the_rasters_and_keeps_names_as_text(out, width, touch):
    mean, table = read(out / "mean.tif"), pd.read_csv(out / "regions.csv", index_col="id")
    with Report(out, width, touch) as report:
        assert report.page.evaluate("document.documentElement.scrollWidth") <= width
        for across, down in (-8, -7), (2, -3), (7, 6):
            place = middle_of_a_cell(report, across, down)
            x, y, *values = report.numbers(*place, CELL)
            assert_allclose(values, sampled(out, x, y), rtol=1e-3)
            assert values[0] == pytest.approx(mean[10 + down, 10 + across], rel=1e-3)
            wanted = colormaps["viridis"](package.plots.colour_scale(mean)(values[0]))[:3]
            assert_allclose(report.colour(*place), wanted, atol=0.05)
        places = [middle_of_a_cell(report, across, down) for down in (-3, 2) for across in (-3, 2)]
        for name, place in zip(NAMES, places, strict=True):
            said = f"Region {name}\nObserved: {table['observed'][name]:g} {UNITS}\n"
            assert said in report.point(*place)
        assert report.page.locator("img[src=x], #readout b b, #legend b").count() == 0


@pytest.mark.slow
def test_the_map_switches_zooms_and_pans(out):
    mean, sd = read(out / "mean.tif"), read(out / "sd.tif")
    observed = pd.read_csv(out / "regions.csv")["observed"]
    with Report(out) as report:
        place, scale = middle_of_a_cell(report, 2, -3), package.plots.colour_scale
        for view, colour, legend in (
            ("Uncertainty", colormaps["magma"](scale(sd)(sd[7, 12])), "standard deviation, t/ha"),
            ("Observations", colormaps["viridis"](scale(mean)(observed[6])), "t/ha"),
        ):
            report.press(view)
            assert report.page.inner_text("#legend").startswith(legend)
            assert_allclose(report.colour(*place), colour[:3], atol=0.05)

        def x_at(across):
            return report.numbers(across, 0.52, CELL)[0]

        def span():
            return x_at(0.7) - x_at(0.3)

        whole, start = span(), x_at(0.51)
        report.press("Zoom in")
        assert span() == pytest.approx(whole / 2, rel=0.2)
        report.page.mouse.move(*report.place(0.6, 0.5))
        report.page.mouse.down()
        report.page.wait_for_timeout(500)  # a hand may rest before it drags
        report.page.mouse.move(*report.place(0.4, 0.5), steps=5)
        report.page.mouse.up()
        assert x_at(0.51) - start == pytest.approx(whole / 4, rel=0.4)
        report.press("Whole map")
        assert (span(), x_at(0.51)) == (whole, start)
        report.page.mouse.move(*report.place(0.5, 0.5))
        report.page.mouse.wheel(0, -300)
        report.page.wait_for_timeout(300)
        assert span() < 0.9 * whole


def test_it_opens_with_the_verdict_and_says_each_caution_once(out):
    page, summary = (
        (out / "report.html").read_text(),
        json.loads((out / "summary.json").read_text()),
    )
    assert re.search("<h2>(.*?)</h2>", page)[1] == summary["verdict"]
    assert summary["verdict"].startswith("Use this map with care")
    assert page.count("Only 16 regions have a value") == 1
    assert "<strong>Find more, or use fewer covariates.</strong>" in page
    assert "for cells of 1 m" in page and "agrees exactly" in page


def test_a_gis_gets_colours_and_units_and_the_users_style_is_kept(out):
    style = ElementTree.parse(out / "upper.qml").find("pipe/rasterrenderer")
    assert (style.get("type"), style.get("band")) == ("singlebandpseudocolor", "1")
    first, *_, last = style.iter("item")
    ends = [float(item.get("value")) for item in (first, last)]
    assert_allclose(ends, np.quantile(read(out / "mean.tif"), [0.002, 0.998]), rtol=1e-6)
    assert_allclose(to_rgb(last.get("color")), colormaps["viridis"](1.0)[:3], atol=0.005)
    assert style.find(".//rampLegendSettings").get("suffix") == f" {UNITS}"
    with rasterio.open(out / "mean.tif") as file:
        assert (file.descriptions, file.units) == (("y",), (UNITS,))
    assert (out / "sd.qml").read_text() == "<qgis>the user's own</qgis>"
    assert "sd.qml" not in json.loads((out / "summary.json").read_text())["files"]


def test_units_come_from_the_config_or_else_from_the_raster(out):
    from magg.app.config import read_config
    from magg.app.inputs import read_inputs

    assert read_inputs(read_config(out.parent / "c.toml")).units == {"y": UNITS, "v": "mm"}
    (other := out.parent / "other.toml").write_text(CONFIG + 'units = "cm"')
    assert read_inputs(read_config(other)).units == {"v": "cm"}


@pytest.mark.slow
def test_a_country_that_does_not_compress_fits_and_says_that_it_is_averaged(tmp_path, rng):
    model, bags = package.simulate.example_model(), package.simulate.example_bags()
    slope = np.linspace(0, 100, 1200)  # from west to east
    cells = {k: slope + rng.random((1200, 1200)) for k in ("mean", "sd", "lower", "upper")}
    maps, grid = to_xarray(cells, square_grid(1200, 2.5)), square_grid(12_000, 0.25)
    results = Results(bags, model.predict_bags(bags), grid, maps)
    summary = summarise(model, None, results, inputs=[], settings={}, notes=[])
    page = render(model, results, summary, verdict_on(results, summary)).encode()
    (tmp_path / "report.html").write_bytes(page)
    assert 8e6 < len(page) < 15e6
    assert b"not the interval of the square" in page
    with Report(tmp_path) as report:
        pattern = r"About (\d+) cells around x (\S+), y \S+\nAverage estimate: (\S+)"
        merged, x, value = report.numbers(0.6, 0.4, pattern)
        assert merged > 100
        assert value == pytest.approx((x - 4_000_000) / 30 + 0.5, abs=0.7)
