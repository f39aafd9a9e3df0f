"""Rasters from files and from xarray, as floats with NaN where they hold no data."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.grid import Grid
from ..geometry.raster import MARGIN, Raster
from ..tabular.rows import Array
from .classes import UNDECIDED, are_classes
from .covariate import Covariate
from .file_bands import FileBands
from .formats import holds_shapes
from .mosaics import MosaicRaster
from .paths import is_path, label
from .scanning import Scan, scanned
from .source import Source
from .sources import Step, in_place_of, opened, read_rolled, split_variable

_FOR_SHAPES = ("table", "id", "on", "layer", "crs", "decimal", "table_id")
_MOST_IN_MEMORY, _MOST_BANDS = 2**22, 16  # pixels of one raster, and fewer with more bands


def read_grid(source: Any, variable: str | None = None) -> Grid | None:
    """Read the grid of a raster or of a `Covariate`, if one is given.

    Any variable of a file serves.
    """
    if source is None or isinstance(source, Grid):
        return source
    if isinstance(source, Covariate):
        source, variable = source.source, source.variable
    with opened(source, variable, "the grid", any_variable=True) as file:
        return file.grid


def read_raster(
    covariate: Covariate,
    around: gpd.GeoSeries,
    unnamed: str,
    *,
    weights: bool = False,
    decided: Mapping[str, bool] = UNDECIDED,
) -> Raster:
    """Read the part of a raster around some shapes. The bands of a large one stay in their file.

    One that is not marked holds classes if that was `decided` for its name, at another time or in
    a fit; and else if it looks so.
    """
    _check_options(covariate)
    source, categorical = covariate.source, bool(covariate.categorical)
    step, nodata = source if isinstance(source, Step) else None, covariate.nodata
    whole, variable = split_variable(step.source if step else source, covariate.variable)
    own_name: Any = whole.stem if is_path(whole) else None
    own_name = whole.name if isinstance(whole, xr.DataArray) else own_name
    name = str(covariate.name or variable or own_name or unnamed)
    with opened(source, variable, repr(name), nodata, around=around) as file:
        full, count = file.grid.facing(around), len(file.packings)
        if weights and count > 1:
            raise InputError(f"The weights {name!r} have {count} bands. Give one.")
        window = full.window_of(around, MARGIN).within(full.whole)
        if not window.size:
            raise InputError(f"{name!r} does not overlap the regions. Check the CRS of both.")
        if isinstance(file, MosaicRaster):
            file.mosaic = file.mosaic._replace(amounts=weights)
        lasting = _reopenable_source(whole, file)
        bands: Array | FileBands
        if lasting is not None and window.size * max(count / _MOST_BANDS, 1) > _MOST_IN_MEMORY:
            bands = FileBands(
                name, in_place_of(source, lasting), window, count, full, variable, nodata
            )
        else:
            bands = read_rolled(file, full, window)
        raster = Raster(name, bands, full.cut(window), full, categorical)
        known = covariate.categorical
        if known is None:
            known = False if weights else decided.get(raster.columns[0])
        raster, scan = scanned(raster, file, every_class=bool(known))
    if getattr(file, "zero_in_gaps", False) and not (weights and covariate.gaps):
        raise InputError(
            f"The tile index {whole} has no nodata value, so any gap between its tiles would read "
            "as 0. Give it one: gdaltindex -nodata."
        )
    for text in sorted(file.cautions):
        warnings.warn(Caution.from_text(text), InputWarning, stacklevel=2)
    if known is None and (count == 1 or file.legend):
        known = are_classes(name, scan.codes, window.size, scan.steps, file.legend)
    raster = replace(raster, categorical=bool(known))
    if raster.categorical and (scan.codes % 1).any():
        raise InputError(
            f"{name!r} is marked categorical and holds fractions. Give whole class codes "
            "(resample classes by nearest neighbour), or drop the mark."
        )
    _check_data(name, scan, file, f" in step {step.number + 1} of {step.axis}" if step else "")
    if weights and (lowest := np.nanmin(scan.extremes[0])) < 0:
        raise InputError(f"The weights {name!r} fall to {lowest:g}. Tag that as nodata.")
    return raster


def _check_data(name: str, scan: Scan, file: Source, when: str) -> None:
    empty = [
        at for at, band in zip(file.labels, scan.extremes, strict=True) if np.isnan(band).all()
    ]
    fault = f"{name!r} has no data near the regions{when}"
    if len(empty) == len(scan.extremes):
        raise InputError(f"{fault}. Check its nodata value, its valid range and its CRS.")
    if empty or not scan.complete:
        where = listed(empty, 3) or f"all of {listed(file.labels, 3)} together"
        raise InputError(f"{fault} at {where}. Drop those bands, or join them into one.")


def _reopenable_source(source: Any, file: Source) -> Any:
    """What can be opened again later, anywhere. None for an xarray that no file or Dask backs."""
    if isinstance(file, MosaicRaster):
        return file.mosaic
    if is_path(source):
        return source.absolute()
    arrays = source.data_vars.values() if isinstance(source, xr.Dataset) else [source]
    return source if any(array.chunks or "dtype" in array.encoding for array in arrays) else None


def _check_options(covariate: Covariate) -> None:
    where = label(covariate.source, "a raster")
    if holds_shapes(covariate.source):
        raise InputError(
            f"{where} holds shapes, and is no raster. Name the columns of its polygons (for "
            "weights, the column), or what to measure: count, area, length or distance."
        )
    keys = [key for key in _FOR_SHAPES if getattr(covariate, key) is not None]
    keys += ["a list of categorical columns"] * isinstance(covariate.categorical, list | tuple)
    if keys:
        raise InputError(f"{listed(keys)} is for shapes, and {where} is a raster. Remove it.")
