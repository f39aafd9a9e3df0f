"""Virtual rasters. With no nodata value, GDAL reads the gaps between their tiles as 0."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

_SOURCES = ("SimpleSource", "ComplexSource", "AveragedSource")
_FIT_SINGLE = ("Byte", "Int8", "Int16", "UInt16", "Float32")


def is_virtual(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"<VRTDataset" in file.read(1024)


def with_gaps(path: Path, within: tuple[Path, ...] = ()) -> str:
    """A VRT's text, in which all that no tile covers, or that a tile masks, is nodata."""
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
