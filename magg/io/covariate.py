"""`Covariate`: where a covariate or some weights come from, and what is known of them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import geopandas as gpd


@dataclass(frozen=True)
class Covariate:
    """A raster, polygons with columns, or shapes to measure; with options.

    Args:
        source: a path, an xarray or a GeoDataFrame. Every band of a raster is used.
        name: default: the file's stem, the array's name or the column's.
        categorical: whether it holds classes; for polygons, the columns that do.
        variable: in a NetCDF file or a Dataset that holds several.
        legend: the names of its classes: a table of codes and names, or a dict. Default: the
            raster's own attribute table, or the column's text.
        exclude: classes, by name or code, that hold none of the quantity. They have no weight.
        effect: "direct" if it acts on its own pixel, and "context" if only its surroundings act.
            With "auto" the regions say how much of each.
        columns: of polygons that do not overlap. Each is a covariate. Weights have one, which is
            spread evenly over each polygon. Default, for a GeoDataFrame: all of them.
        table: a CSV file or DataFrame that holds those columns, joined on `id`. It, or else the
            polygons, may have the observations' time column.
        measure: of footprints, lines or points: "count", "area", "length" or "distance". As a
            covariate the first three are for each square kilometre, and the last is in metres.
        on: what is measured, unless a raster is finer: polygons, a raster's grid, or cells of
            this size in the regions' CRS. Default: the finest raster, or else the finest zones.
        layer: in a file of shapes that has several.
        crs: of shapes that have none.
        targets: the responses on which it acts. Default: all.
    """

    source: Any
    name: str | None = None
    categorical: bool | str | Sequence[str] = False
    variable: str | None = None
    legend: Any = None
    exclude: Any = ()
    effect: str = "auto"
    _: KW_ONLY
    columns: str | Sequence[str] | None = None
    table: Any = None
    id: str | None = None
    measure: str | None = None
    on: Any = None
    layer: str | None = None
    crs: Any = None
    targets: str | Sequence[str] | None = None

    @property
    def is_raster(self) -> bool:
        shapes = isinstance(self.source, gpd.GeoDataFrame | gpd.GeoSeries)
        return not (shapes or self.columns or self.measure)


def names_in(given: Any) -> list[str]:
    """A name, several, or none."""
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def as_covariates(given: Any) -> list[Covariate]:
    """Each is an object of its own."""

    def wrapped(item: Any) -> Covariate:
        return replace(item) if isinstance(item, Covariate) else Covariate(item)

    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return [replace(wrapped(item), name=name) for name, item in given.items()]
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [wrapped(item) for item in items]
