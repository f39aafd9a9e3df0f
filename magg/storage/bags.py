"""What is stored of bags, and of the ground that they were cut from.

These names are the format. To change one, add a step to `migrations.py`.
"""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from pyproj import CRS

from ..bags.data import BagData
from ..bags.geography import Geography
from ..bags.knowledge import Knowledge
from ..bags.layer import Layer
from ..bags.layout import Layout
from ..bags.scaling import Scaling
from ..bags.schema import PointColumns, Response, Target, Time
from ..bags.support import Support
from ..errors import InputError
from ..geometry.grid import Grid, Window
from ..geometry.landscape import Landscape
from ..geometry.overview import Mixture, Overview
from ..geometry.raster import Raster
from ..geometry.zoning import ZoneColumn, Zoning
from ..io.file_bands import FileBands
from ..io.mosaics import Mosaic
from ..io.paths import File, FilePath, is_path, located
from ..io.sources import Step
from ..kinds.bounded import Warp
from .archive import Codec, Codecs, read_archive

_MOST_SAVED = 2**26  # values of a raster
BAGS = Codecs()
BAGS.add_fields(Layer, "values", "weights", "pixels", "offsets", "columns", "zones")
BAGS.add_fields(
    BagData,
    *("ids", "layers", "y", "exposure", "kind", "overlay", "categorical", "spatial", "trials"),
    *(
        "standard_error",
        "response",
        "targets",
        "time",
        "geography",
        "knowledge",
        "ranges",
        "source",
    ),
)
BAGS.add_fields(Geography, "landscapes", "points", "crs")
BAGS.add_fields(
    Knowledge, "bounds", "effects", "legends", "excluded", "targets", "zonal", "subgroups"
)
BAGS.add_fields(Target, "kind", "known")
BAGS.add_fields(Time, "column", "dates")
BAGS.add_fields(Response, "name", "kind", "trials", "standard_error", "given_as", "suppressed")
BAGS.add_fields(
    PointColumns,
    *("xy", "responses", "crs", "id", "features", "categorical", "group", "time", "places"),
    *("derived", "plane", "usual", "names", "decimal", "nodata"),
)
BAGS.add_fields(
    Scaling, "centre", "spread", "pivot", "knee", "shift", "scale", "exposure", "targets", "warps"
)
BAGS.add_fields(
    Layout,
    "columns",
    "kinds",
    "classes",
    "time",
    "plane",
    "points",
    "weighted",
    "knowledge",
    "support",
)
BAGS.add_fields(Support, "observations", "ranges", "classes", "between")
BAGS.add_fields(Warp, "minimum", "maximum", "softness")
BAGS.add_fields(
    Landscape,
    "regions",
    "covariates",
    "weights",
    "plane",
    "coverage",
    "downsample",
    "labels",
    "excluded",
    "fine_grid",
    "sample",
    "overview",
)
BAGS.add_fields(Overview, "xy", "pixels", "columns")
BAGS.add_fields(Mixture, "block", "value", "share")
BAGS.add_fields(Zoning, "name", "shapes", "follows_regions")
BAGS.add_fields(ZoneColumn, "name", "zoning", "values", "categorical")
BAGS.add_fields(
    FileBands,
    *("name", "source", "window", "count", "full_grid", "variable", "nodata"),
    *("markers", "classes", "checksum", "landmarks"),
)
BAGS.add_fields(Mosaic, "pattern", "paths", "windows", "grid", "amounts")
BAGS.add_fields(Step, "source", "axis", "number")
BAGS.add_fields(Grid, "transform", "shape", "crs")
BAGS.add_fields(Window, "top", "bottom", "left", "right")
BAGS.add("Affine", Affine, Codec(lambda t: {"terms": tuple(t)[:6]}, lambda s: Affine(*s["terms"])))
# As text, a path has no token.
BAGS.add("File", File, Codec(lambda file: {"text": str(file)}, lambda s: located(s["text"])))
BAGS.add("CRS", CRS, Codec(lambda crs: {"text": crs.srs}, lambda state: CRS(state["text"])))
BAGS.add(
    "Table",
    pd.DataFrame,
    Codec(
        lambda t: {"data": t.to_numpy(), "index": t.index.to_numpy(), "columns": list(t)},
        lambda state: pd.DataFrame(**state),
    ),
)


def _raster(raster: Raster) -> dict[str, Any]:
    """Return a raster's fields. Its values are among them, unless it is large and lies in files."""
    bands = raster.bands
    if isinstance(bands, FileBands):
        source = bands.source.source if isinstance(bands.source, Step) else bands.source
        in_files = is_path(source) or isinstance(source, Mosaic)
        if not in_files or bands.window.size * bands.count <= _MOST_SAVED:
            bands = raster.read()
    named = {name: getattr(raster, name) for name in ("name", "grid", "full_grid", "categorical")}
    return named | {"bands": bands}


BAGS.add("Raster", Raster, Codec(_raster, lambda state: Raster(**state)))


def _shapes(shapes: gpd.GeoSeries) -> dict[str, Any]:
    parts = shapely.to_wkb(shapes.to_numpy())
    wkb, ends = np.frombuffer(b"".join(parts), np.uint8), np.cumsum([*map(len, parts)])
    return {"wkb": wkb, "ends": ends, "ids": shapes.index.to_numpy(), "crs": shapes.crs}


def _from_shapes(state: dict[str, Any]) -> gpd.GeoSeries:
    parts = [part.tobytes() for part in np.split(state["wkb"], state["ends"][:-1])]
    return gpd.GeoSeries(shapely.from_wkb(parts), state["ids"], state["crs"])


BAGS.add("Shapes", gpd.GeoSeries, Codec(_shapes, _from_shapes))


def read_layout(path: FilePath) -> Layout:
    """What a saved model was fitted to. It needs no TensorFlow."""
    if (layout := read_archive(path, BAGS, "layout")) is None:
        raise InputError(
            f"{path} holds no fitted model. Give a model.magg from magg run or magg.save."
        )
    return layout
