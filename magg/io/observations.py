"""`Observations`: one source of observed values, and the options for reading it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import xarray as xr
from pyproj import CRS

from ..bags.schema import Nodata, Response, responses_of
from ..errors import InputError
from .formats import holds_raster
from .paths import is_path, label, located
from .spreadsheets import TableOptions


@dataclass(frozen=True)
class Observations:
    """One source of observed values, with options: regions, points or a coarse raster.

    `read_bags` takes a list of these where a quantity is known in several ways, as by exact totals
    of districts and a survey of some tracts. An option that is left out is that of `read_bags`.

    Args:
        source: polygons or points, as a path or a GeoDataFrame; a table with `x` and `y`; or a
            raster in any form that a covariate has, each of whose cells with data is a region.
        name: what results and errors call it. Default: the file's stem, or its place in the list.
        id: the column that names the regions. Default: that of `read_bags`.
        table: a CSV file or DataFrame that holds the responses. Default: that of `read_bags`.
        standard_error: the column, band or variable of sampling errors, or a dict of them by
            target. Default: that of `read_bags`.
        trials: likewise, for a proportion. Default: those of `read_bags`.
        given_as: "shares", "percentages" or "successes". Default: that of `read_bags`.
        suppressed: the least and the most of a withheld count. Default: those of `read_bags`.
        part: the column of a long `table` that names the parts. Default: that of `read_bags`.
        variable: of a raster: the variable, or the band by its name or number. Default: the one
            that has the response's name, or else the only one.
        blur: of a raster: the sd, in its own cells, of the Gaussian by which the sensor spreads the
            ground beyond a cell. Default: a cell sees just its own ground.
        gaps: of a raster: with "predict", cells that never have data are mapped too. Default: they
            are left off the map, as the sea is.
        layer: of a file of shapes that has several. Default: the only one.
        x: the column of a table that holds eastings or longitudes. Default: it is no table.
        y: that of northings or latitudes. Default: likewise.
        crs: of a table's points, or of shapes that have none. Default: that of `read_bags`.
        decimal: "." or ",". Default: that of `read_bags`.
        nodata: values that mean "missing". Default: those of `read_bags`.
        encoding: of a table in text. Default: that of `read_bags`.
        sheet: of a workbook or a zip. Default: that of `read_bags`.
        table_id: what `table` calls its ids. Default: that of `read_bags`.

    Examples:
        >>> import magg
        >>> districts, _, elevation, _ = magg.simulate.country()
        >>> plots = districts[:2].assign(geometry=districts.centroid.buffer(150), people=9, se=3)
        >>> survey = magg.Observations(plots, name="survey", standard_error="se")
        >>> bags = magg.read_bags([districts, survey], elevation, response="people", kind="count")
        >>> len(bags), int(bags.is_exact.sum())
        (72, 70)
    """

    source: Any
    _: KW_ONLY
    name: str | None = None
    id: str | None = None
    table: Any = None
    standard_error: str | Mapping[str, str] | None = None
    trials: str | Mapping[str, str] | None = None
    given_as: str | Mapping[str, str] | None = None
    suppressed: Sequence[float] | None = None
    part: str | None = None
    variable: str | None = None
    blur: float | None = None
    gaps: str | None = None
    layer: str | None = None
    x: str | None = None
    y: str | None = None
    crs: CRS | str | int | None = None
    decimal: str | None = None
    nodata: Nodata = None
    encoding: str | None = None
    sheet: str | None = None
    table_id: str | None = None

    def __post_init__(self) -> None:
        for key in "source", "table":  # so that no message shows a URL's token
            if is_path(given := getattr(self, key)) and located(given).is_remote:
                object.__setattr__(self, key, located(given))

    @property
    def table_options(self) -> TableOptions:
        return TableOptions.from_attributes(self)

    @property
    def is_raster(self) -> bool:
        source = self.source
        return isinstance(source, xr.DataArray | xr.Dataset | Mapping) or holds_raster(source)

    @property
    def where(self) -> tuple[str, str]:
        """What messages call its regions, and its table."""
        return label(self.source, self.name or "the regions"), label(self.table, "the table")

    def responses(
        self, response: str | Sequence[str], kind: str | Sequence[str]
    ) -> tuple[Response, ...]:
        """Pair each `response` of a `kind` with this source's columns."""
        columns = self.trials, self.standard_error
        return responses_of(response, kind, *columns, self.given_as, self.suppressed)


def as_observations(given: Any, **shared: Any) -> list[Observations]:
    """Wrap a user's sources, each with the `shared` options that it leaves out."""
    items = given if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("There are no regions. Give polygons, a raster, or a list of them.")
    sources = (one if isinstance(one, Observations) else Observations(one) for one in items)
    return [
        replace(one, **{key: value for key, value in shared.items() if getattr(one, key) is None})
        for one in sources
    ]
