"""`Covariate`: where a covariate or some weights come from, and what is known of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import geopandas as gpd
from pyproj import CRS

from ..bags.schema import Nodata
from .paths import is_path, located
from .spreadsheets import TableOptions


@dataclass(frozen=True)
class Covariate:
    """A covariate or some weights, with options: a raster, zones with columns, or shapes.

    `read_bags` takes a bare raster too. Wrap it in this to say more about it.

    Args:
        source: a path or a URL, an xarray or a GeoDataFrame. Every band of a raster is used.
        name: what results call it. Default: the file's stem, the array's name or the column's.
        categorical: whether it holds classes; for zones, the columns that do. Default: a few whole
            values are taken for classes, with a caution, and where that is doubtful it is an error.
        variable: of a NetCDF or GRIB file, a Zarr store or a Dataset that holds several.
            Default: the only one.
        legend: the names of its classes: a table of codes and names, or a dict. Default: the
            raster's own attribute table, or the column's text.
        exclude: classes, by name or code, that hold none of the quantity. They have no weight.
        effect: "direct" if it acts on its own pixel, and "context" if only its surroundings act.
            With "auto" the regions say how much of each.
        columns: of zones, which are polygons that do not overlap. Each is a covariate. Weights have
            one, which is spread evenly over each zone. Default, for a GeoDataFrame: all of them.
        table: a CSV file or DataFrame that holds those columns. It, or else the zones, may have the
            observations' time column. Default: the zones hold them.
        id: the column on which `table` is joined. Default: none.
        measure: of footprints, lines or points: "count" (for each km²), "area" (a share of the
            ground), "length" (km for each km²) or "distance" (metres). As weights the first three
            are a number, m² and m. Default: nothing is measured.
        on: what is measured, unless a raster is finer: polygons, a raster's grid, or cells of
            this size in the regions' CRS. Default: the finest raster, or else the finest zones.
        layer: of a file of shapes that has several. Default: the only one.
        crs: of shapes that have none. Default: their own.
        targets: the responses on which it acts. Default: all.
        gaps: what to do where it has no data. For weights "empty" says that nothing is there. For
            a covariate "nearest" says that the nearest value will do. Default: large gaps are an
            error or a caution.
        decimal: "." or ",", for columns in which a number such as 1.204 can be read in two ways.
            Default: that is an error, unless the column or its neighbours settle it.
        nodata: a value or several that mean "missing", besides those that the file names. `[]`
            says that there are none. Default: markers far from all other values, such as -9999.
        encoding: of a `table` or a `legend` in text. Default: Unicode, or else Western European.
        sheet: of a workbook or a zip that holds several such tables. Default: the one that fits.
        table_id: what `table` calls its ids. Default: `id`, or else the one column that has them.

    Examples:
        >>> import magg
        >>> districts, cover, *_ = magg.simulate.country()
        >>> names = {1: "Forest", 2: "Fields", 3: "Suburbs", 4: "Towns"}
        >>> cover = magg.Covariate(cover, categorical=True, legend=names, exclude=["Forest"])
        >>> magg.read_bags(districts, cover, response="people", kind="count").categorical
        ('land_cover',)
    """

    source: Any
    name: str | None = None
    categorical: bool | str | Sequence[str] | None = None
    variable: str | None = None
    _: KW_ONLY
    legend: Any = None
    exclude: Any = ()
    effect: str = "auto"
    columns: str | Sequence[str] | None = None
    table: Any = None
    id: str | None = None
    measure: str | None = None
    on: Any = None
    layer: str | None = None
    crs: CRS | str | int | None = None
    targets: str | Sequence[str] | None = None
    gaps: str | None = None
    decimal: str | None = None
    nodata: Nodata = None
    encoding: str | None = None
    sheet: str | None = None
    table_id: str | None = None

    def __post_init__(self) -> None:
        for key in "source", "table", "legend", "on":  # so that no message shows a URL's token
            given = getattr(self, key)
            if is_path(given) and located(given).is_remote:
                object.__setattr__(self, key, located(given))

    @property
    def table_options(self) -> TableOptions:
        return TableOptions.from_attributes(self)

    @property
    def is_raster(self) -> bool:
        shapes = isinstance(self.source, gpd.GeoDataFrame | gpd.GeoSeries)
        return not (shapes or self.columns or self.measure)


def names_in(given: str | Iterable[str] | None) -> list[str]:
    """A name, several, or none."""
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def as_covariates(given: Any) -> list[Covariate]:
    """Wrap a user's covariates, in any form, each as a `Covariate` of its own."""

    def wrapped(item: Covariate | object) -> Covariate:
        return replace(item) if isinstance(item, Covariate) else Covariate(item)

    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        return [replace(wrapped(item), name=name) for name, item in given.items()]
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [wrapped(item) for item in items]
