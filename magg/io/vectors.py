"""Files of polygons and points, as GIS programs write and package them."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
from pyproj import CRS

from ..columns import distinct_names, has_column
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import Cylinder, crs_of, same_crs
from .geopackage import KEY
from .sources import is_path
from .spreadsheets import members_of
from .tables import with_whole_numbers

_PACKED = (".shp", ".gpkg", ".geojson", ".gdb", ".fgb", ".kml", ".gml")
PARQUET = (".parquet", ".geoparquet")


def label(source: Any, otherwise: str) -> str:
    return str(source) if is_path(source) else getattr(source, "attrs", {}).get("path", otherwise)


def read_polygons(
    source: Any, what: str, layer: str | None = None, *, crs: Any = None, id: str | None = None
) -> gpd.GeoDataFrame:
    """`crs` is for shapes that have none. The column `id` may be the file's key, or the index."""
    where = label(source, what)
    frame = _read(Path(source), layer, id) if is_path(source) else source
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
    if not (frame.crs.is_geographic and (cylinder := Cylinder.of(frame.crs))):
        return True
    limits = np.tile([1.5 * cylinder.turn, cylinder.poles[1] + 0.001], 2)
    return not (np.abs(frame.total_bounds) > limits).any()


def holds_shapes(path: Any) -> bool:
    """Whether a file has shapes, and no raster."""
    if Path(path).suffix.lower() not in (*_PACKED, *PARQUET, ".zip", ".json"):
        return False
    try:
        with rasterio.open(path):
            return False
    except rasterio.RasterioIOError:
        return Path(path).exists()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Meanwhile a fault in the file is an `InputError`."""
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path.")
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, OSError, shapely.errors.GEOSException) as error:
        raise InputError(
            f"{path} cannot be read as polygons ({error}). Give a whole GeoPackage, GeoJSON or "
            "GeoParquet file, or a Shapefile with its .shx and .dbf."
        ) from error


def _read(path: Path, layer: str | None, id: str | None) -> Any:
    with reading(path):
        if path.suffix.lower() in PARQUET:
            frame = gpd.read_parquet(path)
            frame = with_whole_numbers(frame.reset_index(drop=not any(frame.index.names)), path)
        else:
            frame = _read_layer(*layer_in(path, layer), id)
    frame.attrs["path"] = str(path)
    return frame


def layer_in(path: Path, wanted: str | None) -> tuple[str, str | None]:
    """The data set and its layer. GDAL would silently take the first of several."""
    held: dict[str, list[str]] = {}
    for source in _unpacked(path):
        for name, shapes in pyogrio.list_layers(source):
            if shapes is not None:
                held.setdefault(name, []).append(source)
    names = [name for name, sources in held.items() for _ in sources]
    if not names:
        return _literal(path), None
    if names.count(wanted or "") == 1 or (wanted is None and len(names) == 1):
        return held[wanted or names[0]][0], wanted or names[0]
    raise InputError(
        f"{path} has the layers {listed(names)}. Name one: layer = ... (or zones_layer) in a "
        "config, or geopandas.read_file(path, layer=...) in Python."
    )


def _unpacked(path: Path) -> list[str]:
    """The data sets in a zip, in whichever of its folders."""
    if path.suffix.lower() == ".gz":
        return [f"/vsigzip/{path.absolute()}"]
    names = members_of(path) if path.suffix.lower() == ".zip" else []
    inner = (part for name in names for part in (Path(name), Path(name).parent))
    found = dict.fromkeys(part.as_posix() for part in inner if part.suffix.lower() in _PACKED)
    return [f"/vsizip/{path.absolute()}/{name}" for name in found] or [_literal(path)]


def _literal(path: Path) -> str:
    """pyogrio takes what stands before a "!" for an archive, but leaves GDAL's own paths alone."""
    return f"/vsisubfile/0,{path.absolute()}" if "!" in str(path) else str(path)


def _read_layer(source: str, layer: str | None, id: str | None) -> Any:
    info = pyogrio.read_info(source, layer=layer)
    frame = pyogrio.read_dataframe(source, layer=layer, fid_as_index=True)
    keys, frame = frame.index.to_numpy(), frame.reset_index(drop=True)
    for name, dtype in zip(info["fields"], info["dtypes"], strict=True):
        whole = dtype.startswith(("int", "bool"))
        if name == "geometry" or (whole and frame[name].dtype.kind == "f"):
            values = _field(
                source, layer, name
            )  # pyogrio has lost the first, and rounded the other
            if name == "geometry":
                name = distinct_names(["geometry_input"], frame.columns)[0]
            frame[name] = pd.array(
                values, "boolean" if dtype == "bool" else "Int64" if whole else object
            )

    key = info["fid_column"] or ("id" if info["driver"] == "GeoJSON" else "fid")
    asked = id is not None and id.strip().casefold() == key.casefold()
    if not has_column(frame, key) and len(frame) and (asked or key.lower() not in ("fid", KEY)):
        counted = np.array_equal(keys, np.arange(len(keys)))
        if info["driver"] != "GeoJSON" or ((asked or not counted) and _has_ids(source, keys)):
            frame.insert(0, key, keys)
    return frame


def _field(source: str, layer: str | None, name: str) -> list[Any]:
    table = pyogrio.read_arrow(source, layer=layer, columns=[name], read_geometry=False)[1]
    return table[name].to_pylist()


def _has_ids(source: str, keys: Sequence[int]) -> bool:
    """GDAL numbers the features of a GeoJSON file itself where their ids are absent or repeat."""
    if not Path(source).is_file():
        return not np.array_equal(keys, np.arange(len(keys)))
    features = json.loads(Path(source).read_bytes().decode("utf-8-sig", "replace")).get("features")
    return sorted(str(one.get("id")) for one in features or ()) == sorted(map(str, keys))
