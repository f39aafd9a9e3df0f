"""Style files. QGIS applies `mean.qml` by itself when it opens `mean.tif`."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

# QGIS drops this line when it saves a style, which is how one of the user's is known.
_MARK = "<!-- magg wrote this style, and replaces it with each run. -->"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def is_users_style(path: Path) -> bool:
    return path.suffix == ".qml" and path.is_file() and _MARK.encode() not in path.read_bytes()


def write_raster_style(
    path: Path, band: int, values: Sequence[float], colours: Sequence[str], units: str
) -> None:
    """Write a style that shows one band, counted from 1, in colours that blend between values."""
    root, (low, *_, high) = _root(), values
    renderer = _add(_add(root, "pipe"), "rasterrenderer", type="singlebandpseudocolor", band=band)
    renderer.attrib |= {"classificationMin": repr(low), "classificationMax": repr(high)}
    _add(_add(renderer, "minMaxOrigin"), "limits").text = "None"  # or QGIS stretches them anew
    shader = _add(_add(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED")
    shader.attrib |= {"minimumValue": repr(low), "maximumValue": repr(high), "clip": "0"}
    for value, colour in zip(values, colours, strict=True):
        _add(shader, "item", value=repr(value), color=colour, alpha=255, label=_text(value))
    _add(shader, "rampLegendSettings", useContinuousLegend=1, suffix=f" {units}", orientation=2)
    _write(root, path)


def write_polygon_style(
    path: Path, column: str, edges: Sequence[float], colours: Sequence[str], units: str
) -> None:
    """A choropleth of one column, with a colour between each two edges."""
    root = _root()
    quoted = '"{}"'.format(column.replace('"', '""'))
    renderer = _add(root, "renderer-v2", type="graduatedSymbol", attr=quoted)
    ranges, symbols = _add(renderer, "ranges"), _add(renderer, "symbols")
    for name, ((low, high), colour) in enumerate(zip(pairwise(edges), colours, strict=True)):
        label = f"{_text(low)} to {_text(high)} {units}"
        _add(ranges, "range", lower=repr(low), upper=repr(high), symbol=name, label=label)
        layer = _add(_add(symbols, "symbol", type="fill", name=name), "layer")
        layer.set("class", "SimpleFill")
        fill = ",".join(str(part) for part in (*bytes.fromhex(colour[1:]), 255))
        look = {"color": fill, "outline_color": "255,255,255,128", "outline_width": "0.1"}
        options = _add(layer, "Option", type="Map")
        for key, value in look.items():
            _add(options, "Option", name=key, value=value, type="QString")
    _write(root, path)


def _text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _root() -> Element:
    return Element("qgis", version="3.22", styleCategories="Symbology")


def _add(parent: Element, tag: str, /, **attributes: Any) -> Element:
    return SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _write(root: Element, path: Path) -> None:
    indent(root)
    path.write_text(f"{_MARK}\n{_NOT_IN_XML.sub('', tostring(root, 'unicode'))}\n", "utf-8")
