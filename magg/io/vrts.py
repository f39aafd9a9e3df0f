"""GDAL's virtual mosaics: their gaps, and the files behind them."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import XML, Element, SubElement

import pyogrio
import rasterio
import rasterio.shutil

from ..errors import ignoring

_LINKS = ("SourceFilename", "SourceDataset", "SrcDataSource")
_SOURCES = ("SimpleSource", "ComplexSource", "AveragedSource")
_DEEPEST = 3  # of VRTs within VRTs, which may form a loop


def open_dataset(name: str) -> rasterio.DatasetReader:
    with ignoring(rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(name)


def as_vrt(file: rasterio.DatasetReader) -> Element:
    """GDAL's own account of a raster, in which every source has its full name."""
    with rasterio.MemoryFile(ext=".vrt") as text:
        rasterio.shutil.copy(file, text.name, driver="VRT")
        return XML(text.read())


def with_gaps(file: rasterio.DatasetReader, depth: int = 0) -> str:
    """A VRT's text, in which all that no tile covers, or that a tile masks, is nodata.

    GDAL reads the gaps of a VRT with no nodata value as 0, and has no option against that.
    """
    root = as_vrt(file)
    for name in (one for one in root.iter() if one.tag in _LINKS and depth < _DEEPEST):
        if str(name.text).lower().endswith(".vrt"):
            name.text = with_gaps(open_dataset(str(name.text)), depth + 1)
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
            for warp in root.iterfind("GDALWarpOptions"):  # the first type and last option hold
                warp.insert(0, XML("<WorkingDataType>Float64</WorkingDataType>"))
                warp.append(XML('<Option name="INIT_DEST">NO_DATA</Option>'))
        for source in (one for one in band if one.tag in _SOURCES):
            source.attrib |= {"resampling": "average"} if source.tag == "AveragedSource" else {}
            source.tag = "ComplexSource"
            if source.find("NODATA") is None:
                SubElement(source, "UseMaskBand").text = "true"
    return ElementTree.tostring(root, encoding="unicode")


def files_behind(path: Path) -> set[Path]:
    """A file, and all that it points to at any depth, if it is a VRT or a tile index."""
    files, waiting = set[Path](), [path]
    while waiting:
        file = waiting.pop()
        if file.resolve() not in files:
            files.add(file.resolve())
            for name in _names_in(file):  # each may be relative to either, or to this process
                waiting += [file.parent / name, file.resolve().parent / name, Path(name)]
    return files


def _names_in(path: Path) -> list[str]:
    with suppress(ElementTree.ParseError, RuntimeError, OSError):  # its reader says what is wrong
        if path.suffix.lower() == ".vrt":
            return [str(e.text).strip() for e in ElementTree.parse(path).iter() if e.tag in _LINKS]
        if path.name.endswith((".gti.gpkg", ".gti.fgb")):
            return [*pyogrio.read_dataframe(path, read_geometry=False).get("location", ())]
    return []
