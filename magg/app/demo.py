"""The demo's input files."""

from pathlib import Path

import xarray as xr

from ..io.geotiffs import write_raster
from ..simulate import country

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
    districts.to_file(folder / "districts.gpkg")
    for array in rasters:
        write_raster(array, folder / f"{array.name}.tif", str(array.name))
    (folder / "land_cover.csv").write_text(_LEGEND, encoding="utf-8")
    (folder / "demo.toml").write_text(_CONFIG, encoding="utf-8")
    return folder / "demo.toml", rasters[-1]
