"""Polygons, and the observations that belong to them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..bags.ragged import Array
from ..bags.tables import column, find_ids, numbers
from ..errors import InputError, InputWarning, listed
from .grid import Grid
from .numerals import cleaned
from .rasters import is_path


def label(source: Any, otherwise: str) -> str:
    return str(source) if is_path(source) else getattr(source, "attrs", {}).get("path", otherwise)


def read_polygons(source: Any, what: str, layer: str | None = None) -> gpd.GeoDataFrame:
    where = label(source, what)
    frame = _read(Path(source), layer) if is_path(source) else source
    if not isinstance(frame, gpd.GeoDataFrame) or frame.empty:
        raise InputError(f"There are no polygons in {where}. Give a GeoPackage or a GeoDataFrame.")
    if frame.crs is None:
        raise InputError(f"There is no CRS in {where}. Assign one, in a GIS or with .set_crs().")
    if frame.crs.is_geographic and np.abs(frame.total_bounds[1::2]).max() > 90.001:
        raise InputError(f"The CRS of {where} is in degrees and its coordinates are not. Mend it.")
    if frame.crs.is_geographic and frame.total_bounds[0] >= 180:  # longitudes of 0 to 360
        return frame.set_geometry(frame.translate(-360))
    return frame


def repaired(shapes: gpd.GeoSeries, ids: Array, where: str, points: bool = False) -> gpd.GeoSeries:
    """Valid polygons with an area, and perhaps `points`; or an error that lists all the others."""
    broken = ~shapes.is_valid.to_numpy() & ~shapely.is_missing(shapes.to_numpy())
    mended = shapes.force_2d().to_numpy()
    mended[broken] = shapely.make_valid(mended[broken], method="structure", keep_collapsed=False)
    dots = points & (shapely.get_type_id(mended) == 0) & ~shapely.is_empty(mended)
    if (flat := ~(shapely.area(mended) > 0) & ~dots).any():
        raise InputError(
            f"In {where}, these have no area (they are empty, points or lines): "
            f"{listed(ids[flat])}. Give them polygons, or drop them."
        )
    if broken.any():
        message = f"In {where}, these invalid polygons were repaired: {listed(ids[broken])}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return gpd.GeoSeries(
        [s if dot else polygons_of(s) for s, dot in zip(mended, dots, strict=True)], crs=shapes.crs
    )


def polygons_of(shape: shapely.Geometry) -> shapely.Geometry:
    """A shape without the points and lines that cutting leaves."""
    if shape.geom_type in ("Polygon", "MultiPolygon"):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.multipolygons(parts[shapely.area(parts) > 0]) or shapely.Polygon()


def read_regions(
    frame: gpd.GeoDataFrame,
    id: str | None,
    values: Sequence[str],
    table: pd.DataFrame | None,
    points: bool,
    labels: tuple[str, str],
) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """One shape for each id, and the `values` columns as numbers, both indexed by id."""
    where = labels[0]
    ids = frame.index.to_numpy() if id is None else column(frame, id, where).to_numpy()
    if (blank := pd.isna(ids) | np.array([not str(item).strip() for item in ids])).any():
        rows = listed(np.flatnonzero(blank) + 1)
        raise InputError(f"In {where}, these rows have no {id!r}: {rows}. Give each an id.")
    shapes = repaired(frame.geometry, ids, where, points).set_axis(ids)
    if (
        shapes.crs.is_geographic
        and (split := np.ptp(shapes.bounds[["minx", "maxx"]].to_numpy(), axis=1) > 350).any()
    ):
        raise InputError(
            f"In {where}, these regions cross the date line: {listed(ids[split])}. Project the "
            "regions and the rasters to a CRS that is centred on them."
        )
    if table is None:
        known = pd.DataFrame(
            {name: numbers(cleaned(frame, [name], where), name, where) for name in values},
            index=ids,
        )
    else:
        known = _joined(pd.unique(ids), table, str(id), values, labels[1])
    if shapes.index.has_duplicates:
        differ = known.groupby(level=0).nunique(dropna=False).gt(1).any(axis=1)
        if differ.any():
            raise InputError(
                f"In {where}, several rows share an id and differ in value: "
                f"{listed(differ.index[differ])}. Repeat the region's value, or use other ids."
            )
        again = listed(shapes.index[shapes.index.duplicated()].unique())
        message = (
            f"In {where}, rows with one id became one region, its value counted once: {again}."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        whole = shapes.groupby(level=0, sort=False).agg(shapely.union_all)
        shapes, known = gpd.GeoSeries(whole, crs=shapes.crs), known[~known.index.duplicated()]
    return shapes, known


def widened(shapes: gpd.GeoSeries, grid: Grid) -> gpd.GeoSeries:
    """Each point becomes the pixel that holds it: a bag of one."""
    dots = (shapes.geom_type == "Point").to_numpy()
    if not dots.any():
        return shapes
    column, row = np.floor(shapely.get_coordinates(grid.in_pixels(shapes[dots]))).T
    corners = *(grid.transform @ (column, row)), *(grid.transform @ (column + 1, row + 1))
    shapes = shapes.copy()
    shapes[dots] = gpd.GeoSeries(shapely.box(*corners), crs=grid.crs).to_crs(shapes.crs).to_numpy()
    return shapes


def _read(path: Path, layer: str | None) -> Any:
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path.")
    try:
        if path.suffix.lower() in (".parquet", ".geoparquet"):
            frame = gpd.read_parquet(path)
            frame = frame.reset_index(drop=not any(frame.index.names))
        else:
            frame = gpd.read_file(path, layer=_layer(path, layer))
    except InputError:
        raise
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as polygons ({error}). Give a whole GeoPackage, GeoJSON or "
            "GeoParquet file, or a Shapefile with its .shx and .dbf."
        ) from error
    frame.attrs["path"] = str(path)
    return frame


def _layer(path: Path, wanted: str | None) -> str | None:
    """GDAL would silently take the first of several."""
    names = gpd.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
    if wanted in names or (wanted is None and len(names) <= 1):
        return wanted or next(iter(names), None)
    raise InputError(
        f"{path} has the layers {listed(names)}. Name one: layer = ... (or zones_layer) in a "
        "config, or geopandas.read_file(path, layer=...) in Python."
    )


def _joined(
    ids: Array, table: pd.DataFrame, id: str, values: Sequence[str], where: str
) -> pd.DataFrame:
    keys = column(table, id, where)
    found = find_ids(keys, ids)
    if (found < 0).any():
        raise InputError(
            f"These ids of {where} match no region: {listed(map(repr, keys[found < 0]))}. The "
            f"regions' ids look like {listed(ids, 3)}. Mend the ids, or drop those rows."
        )
    if (again := pd.Index(found).duplicated()).any():
        raise InputError(
            f"These ids repeat in {where}: {listed(keys[again])}. Keep one row each, or name "
            "the time column."
        )
    if absent := list(np.delete(ids, found)):
        message = f"These regions have no row in {where}, and are predicted: {listed(absent)}."
        warnings.warn(message, InputWarning, stacklevel=4)
    known = pd.DataFrame({name: numbers(table, name, where) for name in values}, index=ids[found])
    return known.reindex(ids)
