"""Raster files and virtual mosaics, through GDAL."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pyogrio
import rasterio
import rasterio.shutil
import xarray as xr
from pyproj import CRS
from rasterio.enums import ColorInterp

from ..arrays import Array
from ..errors import InputError, ignoring
from ..geometry.grid import Grid, Window
from .packing import Packing
from .paths import File, located
from .source import SAMPLED, Source, one_variable

CACHE = 2**27  # bytes. GDAL's own default is a twentieth of the machine's memory
_HOW = "as a raster", "Give a whole GeoTIFF, NetCDF, Zarr, GRIB or VRT file."
_LINKS = ("SourceFilename", "SourceDataset", "SrcDataSource")


class GdalRaster(Source):
    """An open file. Its alpha bands are masks, and its other bands are values."""

    def __init__(
        self, file: Any, path: File, bands: list[int], nodata: Any, step: int | None
    ) -> None:
        self._file, self._path, self.name, self.cautions = file, path, str(path), set()
        if any(dtype.startswith("complex") for dtype in file.dtypes):
            raise InputError(f"The raster {path} holds complex numbers. Give their magnitude.")
        alphas = [k for k in bands if file.colorinterp[k - 1] == ColorInterp.alpha]
        self._alphas = alphas if len(alphas) < len(bands) else []
        self._values = [k for k in bands if k not in self._alphas]
        if steps := _steps(file, self._values):
            self.arrays = [_time_axis(file, [*steps])]
            self._values = self._values if step is None else _at_step(file, steps, step, path)
        self.grid, self.slow_to_open = _grid(file, path), file.driver != "GTiff"
        self.packings = [self._packing(k, nodata) for k in self._values]
        self.labels = [f"band {k}" for k in self._values]
        self.legend = "a colour table" * (ColorInterp.palette in file.colorinterp)
        first = self._values[0]
        self.units = file.units[first - 1] or file.tags(first).get("GRIB_UNIT", "").strip("[]")
        self.zero_in_gaps = file.driver == "GTI" and file.nodata is None and not alphas

    def _packing(self, band: int, nodata: Any) -> Packing:
        file, k = self._file, band - 1
        said = file.tags() | file.tags(band) | {"nodata": file.nodatavals[k], "_Unsigned": None}
        said |= {"scale_factor": file.scales[k], "add_offset": file.offsets[k]}
        return Packing.of(file.dtypes[k], said, nodata)

    @cached_property
    def _pixels(self) -> Any:
        """The file; or if it is a VRT, the same mosaic with NaN in its gaps."""
        return _open(_with_gaps(self._file)) if self._file.driver == "VRT" else self._file

    def _unpacked(self, window: Window, **options: Any) -> Array:
        options["window"] = window[:2], window[2:]
        with self._path.reading(*_HOW), rasterio.Env(GDAL_CACHEMAX=CACHE):
            stored = np.ma.stack(
                [self._pixels.read(k, masked=True, **options) for k in self._values]
            )
            alphas = {k: self._pixels.read(k, **options) for k in self._alphas}
        bands = stored.astype(np.promote_types(stored.dtype, np.float32)).filled(np.nan)
        for k, alpha in alphas.items():  # GDAL applies only one of 8 or 16 bits, and not always
            bands[:, ~(alpha > 0)] = np.nan
            if len(shown := alpha[alpha > 0]) > 16 and np.mean(shown == shown.max()) < 0.25:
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
        """From a .vat.dbf beside it, or else its attribute table or its category names."""
        if (beside := Path(f"{self._file.name}.vat.dbf")).is_file():
            return dbf_rows(located(beside))
        with self._path.reading(*_HOW):  # rasterio shows these tables in no other way
            band = _as_vrt(self._file).findall("VRTRasterBand")[0]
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
    path: File, variable: str | None, nodata: Any = None, step: int | None = None
) -> Iterator[GdalRaster]:
    """GDAL lists a file's variables as subdatasets, or for GRIB in its bands' tags."""
    with path.reading(*_HOW):
        file = _open(path.for_gdal)
        if not file.count:
            held = {name.rsplit(":", 1)[1].lstrip("/"): name for name in file.subdatasets}
            file, variable = _open(held[one_variable([*held], variable, path)]), None
    with closing(file):
        tags = {k: file.tags(k) for k in file.indexes}
        names = {k: tags[k].get("GRIB_ELEMENT", tags[k].get("NETCDF_VARNAME")) for k in tags}
        if variable:
            one_variable([*filter(None, dict.fromkeys(names.values()))], variable, path)
        yield GdalRaster(
            file, path, [k for k in names if variable in (None, names[k])], nodata, step
        )


def dbf_rows(path: File) -> list[list[Any]]:
    with path.reading("as a table", "Save it again."):
        table = pyogrio.read_dataframe(path.for_gdal, read_geometry=False)
    return [list(table), *table.to_numpy(object).tolist()]


def _open(name: str) -> Any:
    with ignoring(rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(name)


def _grid(file: Any, path: File) -> Grid:
    if file.transform.is_identity:
        raise InputError(f"The raster {path} has no regular grid. Warp it to one: gdalwarp.")
    if file.crs:
        return Grid(file.transform, file.shape, CRS(file.crs.to_wkt()))
    if {"degrees_east", "degrees_north"} <= set(file.tags().values()):  # by the CF conventions
        return Grid(file.transform, file.shape, CRS("EPSG:4326"))
    raise InputError(
        f"The raster {path} has no CRS. Assign it one: rio edit-info --crs EPSG:... FILE"
    )


def _steps(file: Any, bands: list[int]) -> dict[tuple[float, float], list[int]]:
    """The bands of each span of time, if they are GRIB messages or came from NetCDF."""
    steps: dict[tuple[float, float], list[int]] = {}
    for k in bands:
        if not (end := (tags := file.tags(k)).get("GRIB_VALID_TIME", tags.get("NETCDF_DIM_time"))):
            return {}
        start = [tags.get(f"GRIB_{key}") for key in ("REF_TIME", "FORECAST_SECONDS")]
        span = sum(map(float, start)) if all(start) else float(end), float(end)
        steps.setdefault(span, []).append(k)
    return steps


def _time_axis(file: Any, spans: list[tuple[float, float]]) -> xr.DataArray:
    said = {key[5:]: text for key, text in file.tags().items() if key.startswith("time#")}
    start, end = np.array(spans).T
    axes = {"time": ("time", end, {"units": "seconds since 1970-01-01"} | said)}
    return xr.DataArray(
        end, axes | {"time_start": ("time", start), "time_end": ("time", end)}, "time"
    )


def _at_step(file: Any, steps: dict[Any, list[int]], step: int, path: File) -> list[int]:
    """A step's bands, in the order that the first has. GRIB's messages come in any."""

    def holds(band: int) -> list[Any]:
        return [file.tags(band).get(key) for key in ("GRIB_ELEMENT", "GRIB_SHORT_NAME")]

    first, own = [*map(holds, next(iter(steps.values())))], [*steps.values()][step]
    if sorted(map(holds, own), key=str) != sorted(first, key=str):
        raise InputError(f"The fields of {path} are not the same at every time. Name one variable.")
    return sorted(own, key=lambda band: first.index(holds(band)))


def _as_vrt(file: Any) -> Element:
    """GDAL's own account of a raster, in which every source has its full name."""
    with rasterio.MemoryFile(ext=".vrt") as text:
        rasterio.shutil.copy(file, text.name, driver="VRT")
        return ElementTree.fromstring(text.read())


def _with_gaps(file: Any, depth: int = 0) -> str:
    """A VRT's text, in which all that no tile covers, or that a tile masks, is nodata.

    GDAL reads the gaps of a VRT with no nodata value as 0, and has no option against that.
    """
    root = _as_vrt(file)
    for name in (*root.iter("SourceFilename"), *root.iter("SourceDataset")):
        if (name.text or "").lower().endswith(".vrt") and depth < 3:
            name.text = _with_gaps(_open(str(name.text)), depth + 1)
    for band in root.findall("VRTRasterBand"):
        computed = band.get("subClass") in ("VRTDerivedRasterBand", "VRTRawRasterBand")
        if computed or band.findtext("ColorInterp") == "Alpha":
            continue
        if band.find("NoDataValue") is None:
            single = re.fullmatch(r"Byte|U?Int(8|16)|Float32", band.get("dataType", ""))
            band.set("dataType", "Float32" if single else "Float64")
            SubElement(band, "NoDataValue").text = "nan"
            for mapping in root.iterfind(f".//BandMapping[@dst='{band.get('band')}']"):
                SubElement(mapping, "DstNoDataReal").text = "nan"
            for warp in root.iterfind("GDALWarpOptions"):  # GDAL takes the first of each
                warp.insert(0, ElementTree.XML("<WorkingDataType>Float64</WorkingDataType>"))
                warp.append(ElementTree.XML('<Option name="INIT_DEST">NO_DATA</Option>'))
        for source in (
            one for one in band if one.tag.endswith(("pleSource", "lexSource", "gedSource"))
        ):
            source.attrib |= {"resampling": "average"} if source.tag == "AveragedSource" else {}
            source.tag = "ComplexSource"
            if source.find("NODATA") is None:
                SubElement(source, "UseMaskBand").text = "true"
    return ElementTree.tostring(root, encoding="unicode")


def files_behind(path: Path) -> set[Path]:
    """A file, and all that it points to at any depth, if it is a VRT or a tile index."""
    files, waiting = set[Path](), [path]
    while waiting:
        if (file := waiting.pop()).resolve() not in files:
            files.add(file.resolve())
            for name in _names_in(file):  # each may be relative to either, or to this process
                waiting += [file.parent / name, file.resolve().parent / name, Path(name)]
    return files


def _names_in(path: Path) -> list[str]:
    with suppress(ElementTree.ParseError, RuntimeError, OSError):  # its reader says what is wrong
        if path.suffix.lower() == ".vrt":
            return [
                (e.text or "").strip() for e in ElementTree.parse(path).iter() if e.tag in _LINKS
            ]
        if path.name.endswith((".gti.gpkg", ".gti.fgb")):
            return [*pyogrio.read_dataframe(path, read_geometry=False).get("location", ())]
    return []
