"""The demo's input files."""

import filecmp
import shutil
import tempfile
from pathlib import Path

import pyogrio
import xarray as xr

from ..io.geopackage import write_polygons
from ..io.geotiffs import write_raster
from ..simulate import country
from .folder import Folder

_CONFIG = """\
# Everything in this folder is simulated.

[observations]
path = "districts.gpkg"
id = "district"
response = "people"
kind = "count"

[[covariates]]
path = "land_cover.tif"
categorical = true
legend = "land_cover.csv"

[[covariates]]
path = "elevation.tif"
units = "m"
"""
_LEGEND = "code,name\n1,Forest\n2,Fields\n3,Suburbs\n4,Towns\n"


def write_inputs(folder: Path) -> tuple[Path, xr.DataArray]:
    """Write the rasters, districts, legend and config. Returns the config and the true map."""
    districts, *rasters = country()
    folder.mkdir(parents=True, exist_ok=True)
    pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": "2000-01-01T00:00:00.000Z"})
    try:  # with no date of its own, the file is the same each time
        write_polygons(districts, folder / "districts.gpkg")
    finally:
        pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": None})
    for array in rasters:
        write_raster(array, folder / f"{array.name}.tif", str(array.name))
    (folder / "land_cover.csv").write_text(_LEGEND, encoding="utf-8")
    (folder / "demo.toml").write_text(_CONFIG, encoding="utf-8")
    return folder / "demo.toml", rasters[-1]


def place_inputs(folder: Folder) -> tuple[Path, xr.DataArray]:
    """Write the demo's inputs in the results' folder, unless the user has changed those there."""
    place = folder.path / "simulated"
    with tempfile.TemporaryDirectory() as scratch:
        config, truth = write_inputs(Path(scratch))
        there = [path.name for path in Path(scratch).iterdir() if (place / path.name).exists()]
        changed = filecmp.cmpfiles(scratch, place, there, shallow=False)[1]
        folder.refuse([f"{place.name}/{name}" for name in sorted(changed)])
        shutil.copytree(scratch, place, dirs_exist_ok=True)
    return place / config.name, truth
