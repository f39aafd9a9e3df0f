"""The data of the report's map, packed for `explorer.js` within a given size."""

import base64
import json
import math
import zlib
from importlib.metadata import distribution
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.colors import Normalize

from ..plots import colour_scale
from ..plots.ramps import Ramp
from ..tabular.rows import Array
from .frame import Frame
from .layers import CHANCE, MapLayer, Outlines, Panel, View

# More than these, and a browser is slow to draw them.
_MOST_POLYGONS, _MOST_DOTS, _MOST_VERTICES = 30_000, 120_000, 300_000
_FINEST = 1 / 50_000  # of the map's side: what an outline may always lose


class Packed(NamedTuple):
    json: str  # safe inside a script element
    notes: list[str]  # on what was simplified


def bokeh_scripts() -> list[str]:
    """Read BokehJS from the installed package, which would take seconds to import."""
    folder = Path(str(distribution("bokeh").locate_file("bokeh/server/static/js")))
    return [(folder / f"{name}.min.js").read_text("utf-8") for name in ("bokeh", "bokeh-api")]


def scale_of(view: View, target: str, bands: list[Panel]) -> Normalize:
    """Set by the first view that has it, at all times, so that these can be compared."""
    of_target = (band.views for band in bands if band.target == target)
    first = (next((v for v in views if v.scale == view.scale), None) for views in of_target)
    views = [one for one in first if one]
    if view.scale == CHANCE:
        return Normalize(0, 1)
    values = np.concatenate([one.layer.values[one.key].ravel() for one in views])
    return colour_scale(values, by_rank=views[0].layer.noun == "zone")


def packed(bands: list[Panel], frame: Frame, whole: int, room: int) -> Packed:
    """Pack the map into at most `room` letters, as finely as that allows.

    The real map has `whole` cells.
    """
    ramps: dict[tuple[str, str], Ramp] = {}
    for target, view in ((band.target, view) for band in bands for view in band.views):
        if (target, view.scale) not in ramps:
            ramps[target, view.scale] = Ramp.from_values(
                scale_of(view, target, bands), view.colours
            )
    share = 1.0
    while True:
        packer = _Packer(whole, share)
        data = {
            "size": frame.size,
            "toCrs": (~frame.from_crs)[:6],
            "axes": ["longitude", "latitude"] if frame.crs and frame.crs.is_geographic else "xy",
            "bands": [packer.band(band, ramps) for band in bands],
            "outlines": [packed_shapes for _, packed_shapes in packer.outlines.values()],
        }
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
        if len(text) <= room or share < 1e-4:
            return Packed(text, [*dict.fromkeys(packer.notes)])
        share *= 0.9 * room / len(text)


class _Packer:
    """Packs a map, keeping about a `share` of the cells, and of the most shapes and vertices."""

    def __init__(self, whole: int, share: float) -> None:
        self.whole, self.share = whole, share
        self.notes: list[str] = []
        self.outlines: dict[int, tuple[Array, dict[str, Any]]] = {}

    def band(self, band: Panel, ramps: dict[tuple[str, str], Ramp]) -> dict[str, Any]:
        views = [
            {"name": name, "layer": band.layers.index(layer), "key": key, "units": units}
            | {"ramp": ramps[band.target, scale]._asdict(), "isSd": scale.endswith("sd")}
            for name, layer, key, units, scale in band.views
        ]
        first = ("Estimate", "Uncertainty", "Observations")
        views.sort(key=lambda view: (*first, view["name"]).index(view["name"]))
        return {"title": band.title, "layers": [*map(self._layer, band.layers)], "views": views}

    def _layer(self, layer: MapLayer) -> dict[str, Any]:
        entry: dict[str, Any] = {"noun": layer.noun, "units": layer.units}
        entry |= {
            "rateUnits": layer.rate_units,
            "rateName": layer.rate_name,
            "chances": layer.chances,
        }
        if layer.outlines is None:
            step = self.share**-0.5  # whole, unless the cells are averages already
            step = math.ceil(step) if layer.values["mean"].size == self.whole else step
            values = {key: _averaged(cells, step) for key, cells in layer.values.items()}
            merged = self.whole / values["mean"].size
            entry |= {"shape": values["mean"].shape, "merged": merged}
            if merged > 1:
                self.notes.append(
                    f"The map is too large for this page, so each square is the average of about "
                    f"{merged:.0f} cells, and its limits are the averages of theirs. They are not "
                    "the interval of the square. The GeoTIFFs hold every cell."
                )
        else:
            if (key := id(layer.outlines)) not in self.outlines:
                self.outlines[key] = self._outlines(layer.outlines, layer.noun)
            values = {name: array[self.outlines[key][0]] for name, array in layer.values.items()}
            entry["outlines"] = [*self.outlines].index(key)
        packs = {k: _pack(array, "f8" if k == "observed" else "f4") for k, array in values.items()}
        return entry | {"values": packs}

    def _outlines(self, outlines: Outlines, noun: str) -> tuple[Array, dict[str, Any]]:
        """Return which shapes are kept, the largest first, and their rings.

        A dot is a ring of one vertex.
        """
        shapes = outlines.shapes
        drawable = np.flatnonzero(np.isfinite(shapely.bounds(shapes)).all(axis=1))
        kept = drawable[:: max(math.ceil(len(drawable) / (self.share * _MOST_DOTS)), 1)]
        if len(kept) < len(drawable):
            self.notes.append(f"Only {len(kept):,} of the {len(shapes):,} {noun}s are shown.")
        kept = kept[np.argsort(-shapely.area(shapes[kept]), kind="stable")]
        simple = np.full(len(kept), None)
        if shapely.area(shapes[kept]).any() and len(kept) > _MOST_POLYGONS * self.share:
            self.notes.append(f"There are so many {noun}s that each is drawn as a dot.")
        elif len(kept):
            simple = _simplified(shapes[kept], self.share * _MOST_VERTICES)
        parts, owner = shapely.get_parts(simple, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        dots = np.setdiff1d(np.arange(len(kept)), owner[part])
        rings = np.append(rings, shapely.point_on_surface(shapes[kept[dots]]))
        owner = np.append(owner[part], dots)
        order = np.argsort(owner, kind="stable")
        x, y = shapely.get_coordinates(rings[order]).T
        return kept, {
            "names": _deflated(json.dumps([outlines.names[k] for k in kept]).encode()),
            "rings": _pack(np.bincount(owner, minlength=len(kept)), "u4"),
            "vertices": _pack(shapely.get_num_coordinates(rings[order]), "u4"),
            "x": _pack(x, "f4"),
            "y": _pack(y, "f4"),
        }


def _simplified(shapes: Array, most: float) -> Array:
    """Simplify shapes to at most so many vertices in all. Those that would vanish are empty."""
    left, bottom, right, top = shapely.total_bounds(shapes)
    tolerance = _FINEST * max(right - left, top - bottom)
    while True:
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        if shapely.get_num_coordinates(simple[shapely.area(simple) > 0]).sum() <= most:
            return simple
        tolerance *= 3


def _averaged(cells: Array, step: float) -> Array:
    """Average a map over blocks of about `step` cells on a side, which span the same ground."""
    if step == 1:
        return cells
    total, count = np.nan_to_num(cells).astype(float), np.isfinite(cells).astype(int)
    for axis, length in enumerate(cells.shape):
        starts = np.linspace(0, length, math.ceil(length / step), endpoint=False).astype(int)
        total, count = (np.add.reduceat(one, starts, axis) for one in (total, count))
    return np.where(count > 0, total, np.nan) / count.clip(min=1)


def _pack(values: Array, kind: str) -> dict[str, str]:
    """Pack an array as all its first bytes, then all the second, and so on, to deflate well."""
    flat = np.ascontiguousarray(values, f"<{kind}").ravel()
    return {
        "kind": kind,
        "data": _deflated(flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes()),
    }


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()
