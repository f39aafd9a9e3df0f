"""Raster files, through GDAL."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio.enums import ColorInterp

from ..bags.schema import Nodata
from ..errors import InputError
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .grib import Message, at_step, time_axis
from .packing import Packing
from .paths import File, located
from .source import AS_A_RASTER, SAMPLED, Source, one_variable
from .vrts import as_vrt, open_dataset, with_gaps

CACHE = 2**27  # bytes. GDAL's own default is a twentieth of the machine's memory


class GdalRaster(Source):
    """An open file. Its alpha bands are masks, and its other bands are values."""

    def __init__(
        self, file: rasterio.DatasetReader, path: File, messages: list[Message], nodata: Nodata
    ) -> None:
        self._file, self.path, self.name, self.cautions = file, path, str(path), set()
        if any(dtype.startswith("complex") for dtype in file.dtypes):
            raise InputError(f"The raster {path} holds complex numbers. Give their magnitude.")
        bands, self.arrays = [one.band for one in messages], time_axis(file, messages)
        uses = file.colorinterp
        alphas = [k for k in bands if uses[k - 1] == ColorInterp.alpha]
        self._alphas = alphas if len(alphas) < len(bands) else []
        self._values = [k for k in bands if k not in self._alphas]
        self.grid, self.slow_to_open = _grid(file, path), file.driver != "GTiff"
        self.packings = _packings(file, self._values, nodata)
        self.labels = [f"band {k}" for k in self._values]
        self.names = [file.descriptions[k - 1] or "" for k in self._values]
        self.legend = "a colour table" * (ColorInterp.palette in uses)
        first = self._values[0]
        self.units = file.units[first - 1] or file.tags(first).get("GRIB_UNIT", "").strip("[]")
        self.zero_in_gaps = file.driver == "GTI" and file.nodata is None and not alphas

    @cached_property
    def _pixels(self) -> Any:
        """The file; or if it is a VRT, the same mosaic with NaN in its gaps."""
        return open_dataset(with_gaps(self._file)) if self._file.driver == "VRT" else self._file

    def _unpacked(self, window: Window, **options: Any) -> Array:
        options["window"] = window[:2], window[2:]
        with rasterio.Env(GDAL_CACHEMAX=CACHE):
            read = [self._pixels.read(k, masked=True, **options) for k in self._values]
            alphas = {k: self._pixels.read(k, **options) for k in self._alphas}
        bands = np.ma.stack(read).astype(np.result_type(*read, np.float32)).filled(np.nan)
        for k, alpha in alphas.items():  # GDAL applies only one of 8 or 16 bits, and not always
            bands[:, ~(alpha > 0)] = np.nan
            shown = alpha[alpha > 0]
            if len(shown) > 16 and np.mean(shown == shown.max()) < 0.25:
                self.cautions.add(
                    f"Band {k} of {self.name} is marked as alpha, so it is only a mask, but it "
                    f"looks like data. To use it: gdal_translate -colorinterp_{k} undefined."
                )
        if not any(packing.packed for packing in self.packings):
            return bands
        scale, offset = np.array([packing[1:3] for packing in self.packings]).T[..., None, None]
        return bands * scale + offset

    def _sample(self) -> Array | None:
        if "int" in self.packings[0].dtype:
            return None
        return self._unpacked(self.grid.whole, out_shape=(SAMPLED, SAMPLED))[0]

    def class_rows(self) -> list[list[Any]]:
        """Read its classes from a .vat.dbf, or else its attribute table or category names."""
        beside = Path(f"{self._file.name}.vat.dbf")
        if beside.is_file():
            return dbf_rows(located(beside))
        # rasterio shows these tables in no other way.
        band = as_vrt(self._file).findall("VRTRasterBand")[0]
        if (table := band.find("GDALRasterAttributeTable")) is None:
            return [[k, one.text] for k, one in enumerate(band.iter("Category"))]
        rows: list[list[Any]] = [[one.findtext("Name") for one in table.iter("FieldDefn")]]
        rows += [[cell.text for cell in row] for row in table.iter("Row")]
        if "Row0Min" in table.attrib or "5" not in (usage.text for usage in table.iter("Usage")):
            start, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
            rows = [[*row, start + step * (k - 1) if k else "row"] for k, row in enumerate(rows)]
        return rows


@contextmanager
def open_gdal(
    path: File, variable: str | None, nodata: Nodata = None, step: int | None = None
) -> Iterator[GdalRaster]:
    """Open a raster, or one variable of it: a subdataset, or the GRIB bands of that name."""
    with path.reading(*AS_A_RASTER):
        file = open_dataset(path.for_gdal)
        if not file.count:
            held = _subdatasets(file)
            file, variable = open_dataset(held[one_variable([*held], variable, path)]), None
    with closing(file):
        messages = [Message.from_tags(file, band) for band in file.indexes]
        if variable:
            one_variable(sorted({one.variable for one in messages if one.variable}), variable, path)
            messages = [one for one in messages if one.variable == variable]
        messages = messages if step is None else at_step(messages, step, str(path))
        yield GdalRaster(file, path, messages, nodata)


def gdal_variables(path: File) -> list[str]:
    """List the variables that `open_gdal` can choose from. A GeoTIFF has none."""
    with path.reading(*AS_A_RASTER), closing(open_dataset(path.for_gdal)) as file:
        messages = (Message.from_tags(file, band) for band in file.indexes)
        named = sorted({one.variable for one in messages if one.variable})
        return named if file.count else [*_subdatasets(file)]


def _subdatasets(file: rasterio.DatasetReader) -> dict[str, str]:
    return {name.rsplit(":", 1)[1].lstrip("/"): name for name in file.subdatasets}


def dbf_rows(path: File) -> list[list[Any]]:
    with path.reading("as a table", "Save it again."):
        table = pyogrio.read_dataframe(path.for_gdal, read_geometry=False)
    return [list(table), *table.to_numpy(object).tolist()]


def _packings(file: rasterio.DatasetReader, bands: list[int], nodata: Nodata) -> list[Packing]:
    """Each band's packing, by its tags and the file's; but GDAL's own figures come first."""
    shared, packings = file.tags(), []
    stated = [*zip(file.dtypes, file.nodatavals, file.scales, file.offsets, strict=True)]
    for band in bands:
        dtype, fill, scale, offset = stated[band - 1]
        tags = {"nodata": fill, "scale_factor": scale, "add_offset": offset, "_Unsigned": None}
        packings.append(Packing.from_tags(dtype, shared | file.tags(band) | tags, nodata))
    return packings


def _grid(file: rasterio.DatasetReader, path: File) -> Grid:
    if file.transform.is_identity:
        raise InputError(f"The raster {path} has no regular grid. Warp it to one: gdalwarp.")
    if file.crs:
        return Grid(file.transform, file.shape, CRS(file.crs.to_wkt()))
    if {"degrees_east", "degrees_north"} <= set(file.tags().values()):  # by the CF conventions
        return Grid(file.transform, file.shape, CRS("EPSG:4326"))
    raise InputError(
        f"The raster {path} has no CRS. Assign it one: rio edit-info --crs EPSG:... FILE"
    )
