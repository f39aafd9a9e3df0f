"""Files of polygons and points, as GIS programs write and package them."""

import json
import warnings
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from pyproj import CRS

from ..errors import Caution, InputError, InputWarning
from ..geometry.crs import Cylinder, crs_of, same_crs
from ..tabular.columns import distinct_names, folded, has_column
from .formats import PARQUET
from .geopackage import KEY
from .parts import CSV, WKT_COLUMNS, layer_name, parts_of, reading_shapes
from .paths import File, is_path, label, located
from .tables import with_whole_numbers


def read_polygons(
    source: Any, what: str, layer: str | None = None, *, crs: Any = None, id: str | None = None
) -> gpd.GeoDataFrame:
    """Read shapes and their columns.

    `crs` is for shapes that have none. The column `id` may be the file's key, or the index.
    """
    where = label(source, what)
    frame = _read(located(source), layer, id) if is_path(source) else source
    if not isinstance(frame, gpd.GeoDataFrame) or frame.empty or not frame.active_geometry_name:
        raise InputError(f"There are no polygons in {where}. Give a GeoPackage or a GeoDataFrame.")
    if id in filter(None, frame.index.names) and not has_column(frame, str(id)):
        frame = frame.reset_index()
    undefined = frame.crs is None or frame.crs.name.startswith("Undefined")  # a GeoPackage's word
    # GeoJSON with no CRS is read as degrees, whatever it holds.
    if crs is not None and (undefined or not _could_be_degrees(frame)):
        frame = frame.set_crs(crs_of(crs), allow_override=True)
    elif frame.crs is None:
        raise InputError(f"There is no CRS in {where}. Name it with crs, or assign it in a GIS.")
    if not _could_be_degrees(frame):
        raise InputError(
            f"The CRS of {where} is in degrees and its coordinates are not. Name the right one "
            "with crs, or mend the file."
        )
    return frame


def check_crs_is_used(frame: gpd.GeoDataFrame, crs: Any, where: str) -> None:
    if crs is not None and not same_crs(frame.crs, given := crs_of(crs)):
        known = CRS(frame.crs).to_epsg()
        if known is None or known != given.to_epsg():
            message = Caution(
                f"{where} has its own CRS, {frame.crs.name}, so crs = {crs!r} is not used.",
                "If the file's is wrong, assign it the right one in a GIS. If not, remove crs.",
            )
            warnings.warn(message, InputWarning, stacklevel=3)


def _could_be_degrees(frame: gpd.GeoDataFrame) -> bool:
    if not (frame.crs.is_geographic and (cylinder := Cylinder.from_crs(frame.crs))):
        return True
    limits = np.tile([1.5 * cylinder.turn, cylinder.poles[1] + 0.001], 2)
    return not (np.abs(frame.total_bounds) > limits).any()


def _read(source: File, layer: str | None, id: str | None) -> Any:
    frames = []
    for path, name in parts_of(source, layer, measured=False):
        with reading_shapes(path):
            if path.suffix in PARQUET:
                with path.open() as file:
                    frames.append(with_whole_numbers(gpd.read_parquet(file), file))
            else:
                frames.append(_read_layer(path, name, id))
    with reading_shapes(path):
        crs = getattr(frames[0], "crs", None)
        frame = pd.concat([one.to_crs(crs) if crs else one for one in frames], ignore_index=True)
    frame.attrs["path"] = str(source)
    return frame


def _read_layer(path: File, layer: str | None, id: str | None) -> Any:
    source, wkt = layer_name(path), {"GEOM_POSSIBLE_NAMES": WKT_COLUMNS, "KEEP_GEOM_COLUMNS": "NO"}
    options: dict[str, Any] = wkt if path.suffix in CSV else {}
    info = pyogrio.read_info(source, layer=layer, **options)
    frame = pyogrio.read_dataframe(source, layer=layer, fid_as_index=True, **options)
    keys, frame = frame.index.to_numpy(), frame.reset_index(drop=True)
    for name, dtype in zip(info["fields"], info["dtypes"], strict=True):
        whole = dtype.startswith(("int", "bool"))
        if name == "geometry" or (whole and frame[name].dtype.kind == "f"):
            # pyogrio has lost the first, and rounded the other.
            cells = pyogrio.read_arrow(source, layer, columns=[name], read_geometry=False)[1][name]
            if name == "geometry":
                name = distinct_names(["geometry_input"], frame.columns)[0]
            kind = "boolean" if dtype == "bool" else "Int64" if whole else object
            frame[name] = pd.array(cells.to_pylist(), kind)

    key = info["fid_column"] or ("id" if info["driver"] == "GeoJSON" else "fid")
    asked = id is not None and folded(id) == folded(key)
    if not has_column(frame, key) and len(frame) and (asked or key.lower() not in ("fid", KEY)):
        counted = np.array_equal(keys, np.arange(len(keys)))
        if info["driver"] != "GeoJSON" or ((asked or not counted) and _has_ids(path, keys)):
            frame.insert(0, key, keys)
    return frame


def _has_ids(path: File, keys: Sequence[int]) -> bool:
    """Say whether a file's features have ids of their own.

    GDAL numbers the features of a GeoJSON file itself where their ids are absent or repeat.
    """
    with path.open() as file:
        features = json.loads(file.read().decode("utf-8-sig", "replace")).get("features")
    return sorted(str(one.get("id")) for one in features or ()) == sorted(map(str, keys))
