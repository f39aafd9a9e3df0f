"""Raster files and virtual mosaics, through GDAL."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import pyogrio
import rasterio
from pyproj import CRS
from rasterio.enums import ColorInterp

from ..arrays import Array
from ..errors import InputError, ignoring, listed
from ..geometry.grid import Grid, Window
from .nodata import Packing

_SOURCES = ("SimpleSource", "ComplexSource", "AveragedSource")
_LINKS = ("SourceFilename", "SourceDataset", "SrcDataSource")
_FIT_SINGLE = ("Byte", "Int8", "Int16", "UInt16", "Float32")


class GdalRaster:
    """An open file. Its alpha bands are masks, and its other bands are values."""

    steps = ""  # as in `ArrayRaster`

    def __init__(self, file: rasterio.DatasetReader, as_written: rasterio.DatasetReader) -> None:
        """They differ for a mosaic, which is read with its gaps as NaN."""
        self._file, self._path, self.grid = file, as_written.name, grid_of(as_written)
        if any(dtype.startswith("complex") for dtype in file.dtypes):
            raise InputError(
                f"The raster {self._path} holds complex numbers. Give their magnitude."
            )
        alphas = [k for k, use in enumerate(file.colorinterp) if use == ColorInterp.alpha]
        self._alphas = alphas if len(alphas) < file.count else []
        self._values = [k for k in range(file.count) if k not in self._alphas]
        tags = zip(as_written.dtypes, file.scales, file.offsets, as_written.nodatavals, strict=True)
        packings = [Packing(kind, a, b, nodata is not None) for kind, a, b, nodata in tags]
        self.packings = [packings[k] for k in self._values]
        self.legend = "a colour table" * (ColorInterp.palette in as_written.colorinterp)
        self.cautions, self.units = set[str](), as_written.units[0] or ""
        self.zero_in_gaps = file.driver == "GTI" and file.nodata is None and not alphas

    def read(self, window: Window) -> Array:
        """Unpacked floats [K, H, W], with NaN where there is no data."""
        span = window[:2], window[2:]
        stored = np.ma.stack(
            [self._file.read(k + 1, window=span, masked=True) for k in self._values]
        )
        bands = stored.astype(np.promote_types(stored.dtype, np.float32)).filled(np.nan)
        for k, band in zip(self._values, bands, strict=True):
            if (nodata := self._file.nodatavals[k]) is not None:  # a mask band would hide the tag
                band[band == nodata] = np.nan
        for k in self._alphas:  # GDAL applies only one of 8 or 16 bits, beside one band or three
            bands[:, ~self._opaque(k, self._file.read(k + 1, window=span))] = np.nan
        if not any(packing.packed for packing in self.packings):
            return bands
        scale, offset = np.array([packing[1:3] for packing in self.packings]).T[..., None, None]
        return bands * scale + offset

    def _opaque(self, band: int, alpha: Array) -> Array:
        shown = alpha[alpha > 0]
        if len(shown) > 16 and np.mean(shown == shown.max()) < 0.25:
            self.cautions.add(
                f"Band {band + 1} of {self._path} is marked as alpha, so it is only a mask, but it "
                f"looks like data. To use it: gdal_translate -colorinterp_{band + 1} undefined."
            )
        return alpha > 0


@contextmanager
def open_gdal(path: Any, variable: str | None = None) -> Iterator[GdalRaster]:
    try:
        with _variable(_open(path), variable) as file:
            if not is_virtual(Path(path)):
                yield GdalRaster(file, file)
                return
            with _open(with_gaps(Path(path))) as mosaic:
                yield GdalRaster(mosaic, file)
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path} cannot be read as a raster ({error.__cause__ or error}). Give a whole "
            "GeoTIFF, NetCDF, Zarr or VRT file."
        ) from error


def _open(name: Any) -> rasterio.DatasetReader:
    with ignoring(rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(name)


def _variable(file: rasterio.DatasetReader, wanted: str | None) -> rasterio.DatasetReader:
    """GDAL opens a file of several variables as a list of them, with no bands."""
    if file.count and wanted in (None, file.tags(1).get("NETCDF_VARNAME")):
        return file
    with file:
        held = {name.rsplit(":", 1)[1].lstrip("/"): name for name in file.subdatasets}
    return _open(held[one_variable(list(held), wanted, file.name)])


def one_variable(names: list[str], wanted: str | None, where: Any) -> str:
    """The variable that is wanted, or the only one."""
    names = [name for name in names if not name.endswith(("_bnds", "_bounds"))]
    if wanted in names or (not wanted and len(names) == 1):
        return wanted or names[0]
    raise InputError(
        f"{where} holds the variables: {listed(names) or 'none'}. Name one with variable: beside "
        'a covariate\'s path, as weights = { path = "...", variable = "..." }, or in Python as '
        "Covariate(path, variable=...)."
    )


def grid_of(file: rasterio.DatasetReader) -> Grid:
    if file.transform.is_identity:
        raise InputError(f"The raster {file.name} has no regular grid. Warp it to one: gdalwarp.")
    if file.crs:
        return Grid(file.transform, file.shape, CRS(file.crs.to_wkt()))
    if {"degrees_east", "degrees_north"} <= set(file.tags().values()):  # by the CF conventions
        return Grid(file.transform, file.shape, CRS("EPSG:4326"))
    raise InputError(
        f"The raster {file.name} has no CRS. Assign it one: rio edit-info --crs EPSG:... FILE"
    )


def is_virtual(path: Path, tag: bytes = b"<VRTDataset") -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return tag in file.read(1024)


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
    with suppress(ElementTree.ParseError, RuntimeError):  # its reader says what is wrong
        if is_virtual(path) or is_virtual(path, b"<OGRVRTDataSource"):
            elements = ElementTree.parse(path).iter()
            return [one.text.strip() for one in elements if one.tag in _LINKS and one.text]
        if path.name.endswith((".gti.gpkg", ".gti.fgb")):
            index = pyogrio.read_dataframe(path, read_geometry=False)
            return [*index.get("location", ())]
    return []


def with_gaps(path: Path, within: tuple[Path, ...] = ()) -> str:
    """A VRT's text, in which all that no tile covers, or that a tile masks, is nodata.

    With no nodata value, GDAL would read those gaps as 0.
    """
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        return str(path)  # for GDAL to read or refuse
    for name in (*root.iter("SourceFilename"), *root.iter("SourceDataset")):
        if name.get("relativeToVRT") == "1":
            name.text = _beside(path, name.text or "")
            name.set("relativeToVRT", "0")
        if (inner := Path(name.text or "")).suffix.lower() == ".vrt" and is_virtual(inner):
            name.text = name.text if inner in within else with_gaps(inner, (*within, inner))
    for band in root.findall("VRTRasterBand"):
        alpha = band.findtext("ColorInterp") == "Alpha"
        if not alpha and band.get("subClass") in (None, "VRTSourcedRasterBand"):
            _tag(band)
            for source in (source for source in band if source.tag in _SOURCES):
                _masked(source)
    if (warp := root.find("GDALWarpOptions")) is not None and warp.find("DstAlphaBand") is None:
        _warp_into_nodata(root, warp)
    return ElementTree.tostring(root, encoding="unicode")


def _beside(path: Path, name: str) -> str:
    """A name may also be that of a variable in a file: NETCDF:"rain.nc":rain."""
    before, inner, after = parts if len(parts := name.split('"')) == 3 else ("", name, "")
    located = str(path.absolute().parent / inner)
    return f'{before}"{located}"{after}' if before else located


def _tag(band: Element) -> bool:
    """Whether the band had no nodata value. It now has NaN."""
    if band.find("NoDataValue") is not None or band.get("dataType", "").startswith("C"):
        return False
    band.set("dataType", "Float32" if band.get("dataType", "Byte") in _FIT_SINGLE else "Float64")
    ElementTree.SubElement(band, "NoDataValue").text = "nan"
    return True


def _masked(source: Element) -> None:
    if source.tag == "AveragedSource":
        source.set("resampling", "average")
    source.tag = "ComplexSource"
    if source.find("NODATA") is None and source.find("UseMaskBand") is None:
        ElementTree.SubElement(source, "UseMaskBand").text = "true"
    for properties in source.findall("SourceProperties"):  # a nested mosaic's type has changed
        source.remove(properties)


def _warp_into_nodata(root: Element, warp: Element) -> None:
    if not all([_tag(band) for band in root.findall("VRTRasterBand")]):
        return
    for old in (*warp.findall("WorkingDataType"), *warp.findall("Option[@name='INIT_DEST']")):
        warp.remove(old)
    ElementTree.SubElement(warp, "WorkingDataType").text = "Float64"
    ElementTree.SubElement(warp, "Option", name="INIT_DEST").text = "NO_DATA"
    for mapping in warp.iter("BandMapping"):
        ElementTree.SubElement(mapping, "DstNoDataReal").text = "nan"
