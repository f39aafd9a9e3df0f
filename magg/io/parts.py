"""The files of a data set of shapes, and their shapes in batches, as footprints are published."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely
from pyarrow import parquet

from ..errors import InputError, listed
from ..tabular.columns import folded
from .formats import JSON_LINES, PARQUET, SHAPES
from .paths import File

_GDB_TABLE, _NO_SHAPE = re.compile(r"/[^/]+\.gdbtable$"), re.compile(rb'"geometry": ?null')
CSV, WKT_COLUMNS = (".csv", ".tsv"), "geometry,wkt,geom,the_geom,geometry_wkt,wkt_geom"
_WITHOUT_LAYERS = (*PARQUET, *JSON_LINES, *CSV)


def parts_of(source: File, layer: str | None, measured: bool) -> Iterator[tuple[File, str | None]]:
    """The files of a data set, each with its layer. GDAL would silently take the first of several.

    A folder's files are its parts if they are alike. But layers of polygons with values may be
    several levels of one map, so they are joined only if they are `measured`.
    """
    for path in source.matches():
        held = path.members().values()
        files = [one for one in held if one.suffix in SHAPES]
        files = files or [one for one in held if one.suffix in (*CSV, ".json")] or [path]
        files = [*dict.fromkeys(one.edited(partial(_GDB_TABLE.sub, "")) for one in files)]
        layers = [(file, name) for file in files for name in _layers(file)]
        chosen = [(file, name) for file, name in layers if layer in (None, name) or not name]
        joinable = len(dict(chosen)) == len(chosen) and (measured or not any(dict(chosen).values()))
        if len(chosen) != 1 and not (joinable and len({_columns(*one) for one in chosen}) == 1):
            raise InputError(
                f"{path} has the layers {listed(name or file.name for file, name in layers)}. Name "
                "one: layer = ... (or zones_layer) in a config, or geopandas.read_file(path, "
                "layer=...) in Python. If they are parts of one, give a pattern."
            )
        yield from chosen


@contextmanager
def reading_shapes(path: File) -> Iterator[None]:
    remedy = "Give a whole file of shapes, such as a GeoPackage, or a Shapefile with its sidecars."
    with path.reading("as polygons", remedy), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*://.*[?@]")  # GDAL's own would show a URL's token
        yield


def layer_name(path: File) -> str:
    """A file's name for pyogrio, which takes a plain path's "!" for the end of an archive."""
    return "/vsisubfile/0," * (path.is_plain and "!" in path.for_gdal) + path.for_gdal


def _layers(path: File) -> list[str | None]:
    with reading_shapes(path):
        if path.suffix in _WITHOUT_LAYERS:
            return [None]
        return [name for name, shapes in pyogrio.list_layers(layer_name(path)) if shapes] or [None]


def _columns(path: File, layer: str | None) -> frozenset[str]:
    with reading_shapes(path), ExitStack() as stack:
        names = pyogrio.read_info(layer_name(path), layer)["fields"] if layer else []
        if path.suffix in PARQUET:
            names = parquet.read_schema(stack.enter_context(path.open())).names
    return frozenset([path.suffix, *(name for name in names if not name.startswith("__index"))])


def shapes_in(source: File, layer: str | None, count: int) -> Iterator[gpd.GeoSeries]:
    """The shapes of a data set, so many at a time."""
    for path, name in parts_of(source, layer, measured=True):
        with reading_shapes(path), ExitStack() as stack:
            if path.suffix not in _WITHOUT_LAYERS:
                yield from _from_layer(path, name, count)
                continue
            file = stack.enter_context(path.open())
            if path.suffix in PARQUET:
                yield from _from_parquet(file, count)
            else:  # GDAL would pass over a broken line, and an end that is cut off, in silence
                yield from _from_text(file, path, count)


def _from_parquet(raw: Any, count: int) -> Iterator[gpd.GeoSeries]:
    file = parquet.ParquetFile(raw)
    tags = file.schema_arrow.metadata or {}
    if b"geo" not in tags:
        raise ValueError("it has no geometry")
    geo = json.loads(tags[b"geo"])
    name = geo["primary_column"]
    if geo["columns"][name]["encoding"] != "WKB":
        yield gpd.read_parquet(raw, columns=[name]).geometry
        return
    for batch in file.iter_batches(count, columns=[name]):
        yield _from_wkb(batch[name], geo["columns"][name].get("crs", "OGC:CRS84"))


def _from_text(file: Any, path: File, count: int) -> Iterator[gpd.GeoSeries]:
    """Read shapes from a CSV with WKT, or from JSON lines, which Microsoft names as a CSV."""
    first, _ = file.readline().decode("utf-8-sig", "replace"), file.seek(0)
    if path.suffix in JSON_LINES or first.startswith("{"):
        lines = (x.strip(b"\xef\xbb\xbf\x1e \r\n") for x in file if not _NO_SHAPE.search(x))
        lines = (line.replace(b"NaN", b"null") for line in lines if line)  # as Python writes it
        while some := [*islice(lines, count)]:
            yield gpd.GeoSeries(shapely.from_geojson(some), crs=4326)
        return
    crs = prj.read_text() if os.path.isfile(prj := Path(path).with_suffix(".prj")) else None
    options = {"sep": max(",;\t|", key=first.count), "dtype": object, "encoding_errors": "replace"}
    wanted = WKT_COLUMNS.split(",")
    options["usecols"] = lambda name: folded(name) in wanted
    with pd.read_csv(file, chunksize=count, skipinitialspace=True, **options) as chunks:
        for rows in chunks:
            if rows.columns.empty:
                raise InputError(f"{path} has no column called {listed(wanted)}. Name its WKT so.")
            yield gpd.GeoSeries.from_wkt(rows.iloc[:, 0].dropna(), crs=crs)


def _from_layer(path: File, layer: str | None, count: int) -> Iterator[gpd.GeoSeries]:
    options: dict[str, Any] = {"columns": [], "batch_size": count, "use_pyarrow": True}
    with pyogrio.open_arrow(layer_name(path), layer=layer, **options) as (about, batches):
        if about["geometry_type"] is None:
            raise ValueError("it has no geometry")
        for batch in batches:
            yield _from_wkb(batch[about["geometry_name"] or "wkb_geometry"], about["crs"])


def _from_wkb(cells: Any, crs: Any) -> gpd.GeoSeries:
    cells = getattr(cells, "storage", cells)  # of an extension type
    return gpd.GeoSeries(shapely.from_wkb(cells.to_numpy(zero_copy_only=False)), crs=crs)
