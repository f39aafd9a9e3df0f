"""What a stopped job has kept is used again only where it would be made the same."""

import copy
import shutil
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import magg
from magg.app.config import Config
from magg.app.inputs import read_inputs
from magg.app.job import predict
from magg.app.resuming import fit_key
from magg.app.sections import Weights
from magg.compute import digest, kept_tiles
from magg.kinds.links import Logit, Probit
from tests.compute.country import SIDE, Country, lower_limits, plain_model
from tests.making import raster, voronoi

BASE = {
    "observations": {
        **{"path": "regions.gpkg", "id": "id", "response": "level", "kind": "mean"},
        **{"weights": {"path": "w.tif"}, "pixels": 100},
    },
    "covariates": [{"path": "v/*.tif"}, {"path": "cover.tif", "categorical": True}],
    "output": {"zones": "zones.gpkg", "draws": 4},
}
SHIFTED = "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000.4 +y_0=3210000 +ellps=GRS80"
ZONES = {"path": "layers.gpkg", "layer": "a", "id": "zone"}
COLUMNS = ZONES | {"columns": ["homes"], "categorical": False}
HOMES = {"table": "homes.csv", "decimal": "."}
SHARE = {"response": "share", "kind": "proportion", "trials": "n"}
WITHHELD = {"table": "withheld.csv", "kind": "count"}
COARSE = {"path": "coarse.nc"}
# For each key: what else its section needs, and its value before and after. None is its default.
READING = {
    "observations.path": ({}, "regions.gpkg", "moved.gpkg"),
    "observations.id": ({}, "id", "other_id"),
    "observations.response": ({}, "level", "people"),
    "observations.kind": ({}, "mean", "total"),
    "observations.layer": ({"path": "both.gpkg"}, "a", "b"),
    "observations.table": ({}, None, "levels.csv"),
    "observations.decimal": ({"table": "levels.csv"}, ".", ","),
    "observations.nodata": ({"response": "n"}, None, 1003),
    "observations.encoding": ({"table": "levels.csv", "decimal": "."}, None, "cp1250"),
    "observations.sheet": ({"table": "levels.xlsx"}, "a", "b"),
    "observations.table_id": ({"table": "levels.xlsx", "sheet": "a"}, None, "other"),
    "observations.weights": ({}, None, {"path": "w.tif"}),
    "observations.downsample": ({}, "mean", "max"),
    "observations.trials": (SHARE | {"given_as": "percentages"}, None, "n"),
    "observations.given_as": (SHARE, "percentages", "successes"),
    "observations.standard_error": ({}, None, "share"),
    "observations.time": ({}, None, "year"),
    "observations.crs": ({"path": "bare.parquet"}, "EPSG:3035", SHIFTED),
    "observations.minimum": ({}, None, 0),
    "observations.maximum": ({}, None, 50),
    "observations.pixels": ({}, 100, 150),
    "observations.suppressed": (WITHHELD, [1, 9], [1, 19]),
    "observations.subgroup": ({"response": "people", "kind": "count"}, None, False),
    "observations.variable": (COARSE, "a", "b"),
    "observations.blur": (COARSE | {"variable": "a"}, None, 0.5),
    "observations.gaps": (COARSE | {"variable": "b"}, None, "predict"),
    "observations.name": ({}, None, "census"),
    "observations.units": ({}, None, "m"),
    "weights.path": ({}, "w.tif", "holed.tif"),
    "weights.variable": ({"path": "two.nc"}, "a", "b"),
    "weights.gaps": ({"path": "holed.tif"}, None, "empty"),
    "weights.column": (ZONES, "homes", "jobs"),
    "weights.measure": ({"path": "layers.gpkg", "layer": "a"}, "area", "length"),
    "weights.layer": (ZONES | {"column": "homes"}, "a", "b"),
    "weights.crs": ({"path": "bare.parquet", "column": "n"}, "EPSG:3035", SHIFTED),
    "weights.table": (ZONES | {"column": "homes", "decimal": "."}, None, "homes.csv"),
    "weights.id": (
        ZONES | {"column": "homes", "table": "homes.csv", "decimal": "."},
        "zone",
        "other",
    ),
    "weights.decimal": (ZONES | {"column": "homes", "table": "homes.csv"}, ".", ","),
    "weights.nodata": ({"path": "cover.tif", "gaps": "empty"}, 0, 2),
    "weights.encoding": (ZONES | {"column": "homes", **HOMES}, None, "cp1250"),
    "weights.sheet": (ZONES | {"column": "homes", "table": "homes.xlsx"}, "a", "b"),
    "weights.table_id": (ZONES | {"column": "homes", **HOMES}, None, "reversed"),
    "covariates.nodata": ({"gaps": "nearest"}, None, 2),
    "covariates.encoding": (COLUMNS | HOMES, None, "cp1250"),
    "covariates.sheet": (COLUMNS | {"table": "homes.xlsx"}, "a", "b"),
    "covariates.table_id": (COLUMNS | HOMES, None, "reversed"),
    "covariates.path": ({}, "cover.tif", "other.tif"),
    "covariates.name": ({}, None, "land"),
    "covariates.categorical": ({}, False, True),
    "covariates.variable": ({"path": "two.nc", "categorical": False, "name": "c"}, "a", "b"),
    "covariates.subsample": ({}, None, 2),
    "covariates.legend": ({}, None, "legend.csv"),
    "covariates.exclude": ({}, None, [2]),
    "covariates.effect": ({}, None, "context"),
    "covariates.targets": ({}, None, ["level"]),
    "covariates.units": ({}, None, "m"),
    "covariates.gaps": ({"path": "holed.tif", "categorical": False}, None, "nearest"),
    "covariates.columns": (COLUMNS | {"name": "c"}, ["homes"], ["jobs"]),
    "covariates.measure": ({**ZONES, "categorical": False, "name": "c"}, "count", "length"),
    "covariates.layer": (COLUMNS, "a", "b"),
    "covariates.crs": (
        {"path": "bare.parquet", "columns": ["n"], "categorical": False},
        *("EPSG:3035", SHIFTED),
    ),
    "covariates.table": (COLUMNS | {"decimal": "."}, None, "homes.csv"),
    "covariates.id": (COLUMNS | {"table": "homes.csv", "decimal": "."}, "zone", "other"),
    "covariates.decimal": (COLUMNS | {"table": "homes.csv"}, ".", ","),
}
MAPPING = {
    "output.grid": ({}, None, "coarse.tif"),
    "output.resolution": ({}, 1.0, 0.9),
    "output.zones": ({}, "zones.gpkg", "moved.gpkg"),
    "output.zones_layer": ({"zones": "layers.gpkg"}, "a", "b"),
    "output.threshold": ({}, 10.0, 11.0),
    "output.format": ({}, "geotiff", "zarr"),
    "output.conserve": ({}, True, False),
    "output.draws": ({}, 4, 6),
    "training.seed": ({}, 0, 1),
}
FITTING = {
    "model.method": "exact",
    "model.kernel": "layers",
    "model.varying": ["v"],
    "model.mean": "elastic-net",
    "model.order": 2,
    "model.likelihood": "poisson",
    "model.link_first": False,
    "model.inducing": "bags",
    "model.train_inducing": True,
    "training.steps": 3,
    "training.batch_size": 4,
    "training.learning_rate": 0.1,
    "training.gamma": 0.1,
    "training.decay": False,
    "training.checkpoint": "state",
    "training.tensorboard": "logs",
    "training.strategy": "mirrored",
    "training.precision": "float32",
    "training.jit": True,
}
# Points and pixel tables keep nothing. No fold's tiles are kept, and compute changes no result.
KEEP_NOTHING = {
    *(f"observations.{key}" for key in ("x", "y", "features", "categorical", "group")),
    *("observations.places", "observations.derived", "covariates.spatial"),
    *("output.points", "output.given", "compute.workers", "compute.memory", "compute.scheduler"),
    *(f"validation.{key}" for key in ("scheme", "folds", "baselines", "split", "truth")),
    "output.whole_numbers",  # it rounds the finished means
    "observations.part",  # it only reshapes a table, before any tile is read
    "output.rate_threshold",  # it is held against the finished draws, as the threshold is
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    country, rng = Country(folder := tmp_path_factory.mktemp("keys")), np.random.default_rng(1)
    regions = country.regions.assign(other_id=range(24), year=2020, n=1000 + np.arange(24))
    regions = regions.assign(share=rng.integers(5, 90, 24))
    moved = regions.set_geometry(voronoi(24, SIDE, rng).geometry)
    for name, frame in {"regions": regions, "moved": moved}.items():
        frame.to_file(folder / f"{name}.gpkg")
    regions.set_crs(None, allow_override=True).to_parquet(folder / "bare.parquet")
    for layer, frame in {"a": regions, "b": moved}.items():
        frame.to_file(folder / "both.gpkg", layer=layer)
        columns = {"zone": range(30), "other": range(29, -1, -1)}
        columns |= {name: rng.uniform(1, 9, 30) for name in ("homes", "jobs")}
        voronoi(30, SIDE, rng, **columns).to_file(folder / "layers.gpkg", layer=layer)
    rows = "".join(f"r{n},{n + 1}.123\n" for n in range(24))
    (folder / "levels.csv").write_text(f"id,level\n{rows}")
    rows = "".join(f"{n},{n},{29 - n},{n + 1}{'.123' * (n % 2)}\n" for n in range(30))
    (folder / "homes.csv").write_text(f"zone,other,reversed,homes\n{rows}")
    levels = pd.DataFrame({"id": regions["id"], "other": [*regions["id"]][::-1]})
    for name, table in {"levels": levels, "homes": pd.DataFrame({"zone": range(30)})}.items():
        with pd.ExcelWriter(folder / f"{name}.xlsx") as book:
            for sheet in "ab":
                values = dict.fromkeys(["level", "homes"], rng.uniform(1, 9, len(table)))
                table.assign(**values).to_excel(book, sheet_name=sheet)
    (folder / "legend.csv").write_text("code,name\n0,a\n1,b\n2,c\n")
    weights, other = np.exp(country.v), np.roll(country.cover, 7)
    holed = np.where(np.indices(other.shape).max(axis=0) < 4, np.nan, weights)
    for name, values in {"w": weights, "holed": holed, "other": other}.items():
        raster(values).rio.to_raster(folder / f"{name}.tif")
    raster(np.ones((80, 80)), 1.2).rio.to_raster(folder / "coarse.tif")
    xr.Dataset({"a": raster(weights), "b": raster(weights.T)}).to_netcdf(folder / "two.nc")
    coarse = rng.uniform(1, 9, (2, 4, 4))
    coarse[1, 0, 0] = np.nan
    arrays = {name: raster(values, SIDE / 4) for name, values in zip("ab", coarse, strict=True)}
    xr.Dataset(arrays).to_netcdf(folder / "coarse.nc")
    rows = "".join(f"r{n},{n * 10 or '*'}\n" for n in range(24))
    (folder / "withheld.csv").write_text(f"id,level\n{rows}")
    return folder


def configs(key, needs, values, folder):
    name, _, key = key.partition(".")
    for value in values:
        whole = copy.deepcopy(BASE) | {"training": {}}
        sections = whole | {"weights": whole["observations"]["weights"]}
        section = whole["covariates"][1] if name == "covariates" else sections[name]
        section.update(needs | {key: value})
        if value is None:
            del section[key]
        yield Config.model_validate(whole, context=folder)


@pytest.fixture(scope="module")
def stopped_job(tmp_path_factory):
    """Copies a job's kept tiles to a folder, and gives its inputs. Many keys start from one job."""
    jobs = {}

    def stop(config, folder, mapped):
        if (key := (repr(config), mapped)) not in jobs:
            kept = tmp_path_factory.mktemp("kept")
            with magg.Compute(folder=kept):
                inputs = read_inputs(config)
                if mapped:
                    predict(plain_model(inputs.bags), config, inputs)
            jobs[key] = kept, inputs
        shutil.copytree(jobs[key][0], folder, dirs_exist_ok=True)
        return jobs[key][1]

    return stop


def test_every_key_is_accounted_for():
    sections = {"weights": Weights} | {
        name: (get_args(field.annotation) or [field.annotation])[0]
        for name, field in Config.model_fields.items()
    }
    keys = {f"{name}.{key}" for name, section in sections.items() for key in section.model_fields}
    assert keys == {*READING, *MAPPING, *FITTING, *KEEP_NOTHING}


@pytest.mark.slow
@pytest.mark.parametrize("key", READING)
def test_after_a_key_changes_kept_tiles_give_the_bags_of_a_new_folder(
    files, stopped_job, short_chains, tmp_path, monkeypatch, key
):
    lower_limits(monkeypatch)
    before, after = configs(key, READING[key][0], READING[key][1:], files)
    stopped = stopped_job(before, tmp_path, mapped=False)
    assert [*tmp_path.glob("read-*/*.npz")]
    with magg.Compute(folder=tmp_path):
        resumed = read_inputs(after)
    fresh = read_inputs(after)
    for name in "values", "weights", "pixels":
        assert_array_equal(*(getattr(one.bags.overlay, name) for one in (resumed, fresh)))
    assert_array_equal(resumed.bags.exposure, fresh.bags.exposure)
    assert fit_key(before, stopped) != fit_key(after, resumed) == fit_key(after, fresh)


@pytest.mark.slow
@pytest.mark.parametrize("key", [*MAPPING, "covariates.path", "observations.response"])
def test_after_a_key_changes_kept_tiles_give_the_map_of_a_new_folder(
    files, stopped_job, short_chains, tmp_path, monkeypatch, key
):
    lower_limits(monkeypatch)
    needs, *values = (READING | MAPPING)[key]
    before, after = configs(key, needs, values, files)
    stopped_job(before, tmp_path, mapped=True)
    assert [*tmp_path.glob("map-*/*.npz")] and [*tmp_path.glob("zones-*/*.npz")]
    model = plain_model((inputs := read_inputs(after)).bags)
    with magg.Compute(folder=tmp_path):
        resumed = predict(model, after, inputs)
    fresh = predict(model, after, inputs)
    xr.testing.assert_allclose(resumed.maps, fresh.maps)
    assert resumed.zones.equals(fresh.zones)


def test_a_kept_fit_is_of_no_use_after_any_key_of_the_model_or_its_training_changes(files):
    inputs = read_inputs(base := Config.model_validate(BASE, context=files))
    keys = {fit_key(base, inputs)}
    for key, value in FITTING.items():
        name, _, key = key.partition(".")
        section = type(getattr(base, name)).model_validate({key: value})
        keys.add(fit_key(base.model_copy(update={name: section}), inputs))
    assert len(keys) == 1 + len(FITTING)


def test_nothing_is_used_that_other_code_has_kept(files, tmp_path, monkeypatch):
    def kept():
        with magg.Compute(folder=tmp_path):
            return kept_tiles("read", 9, lambda: digest(1)).folder, fit_key(config, inputs)

    inputs = read_inputs(config := Config.model_validate(BASE, context=files))
    before = kept()
    monkeypatch.setattr("magg.compute.keys.source_digest", lambda: "mended")
    for module in "compute.runner", "app.resuming":  # which would keep its first answer
        monkeypatch.setattr(f"magg.{module}.software", magg.compute.keys.software.__wrapped__)
    assert not set(before) & set(kept())


def test_a_digest_tells_apart_types_that_have_the_same_fields():
    assert digest(Logit()) == digest(Logit()) != digest(Probit())
