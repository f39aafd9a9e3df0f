"""`read_points`: observations at points, each a bag of one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import pandas as pd
from pyproj import CRS

from ..bags.data import BagData
from ..bags.formulas import names_in
from ..bags.knowledge import Limit
from ..bags.points import bags_of
from ..bags.schema import Nodata, PointColumns, columns_of, counts_of, responses_of
from ..errors import InputError, listed
from ..geometry.crs import crs_of
from ..tabular.columns import has_column
from .formats import is_table
from .numerals import cleaned
from .paths import FilePath, is_path, label, located
from .ranges import with_ranges
from .spreadsheets import TableOptions
from .tables import read_table
from .vectors import read_polygons


def read_point_table(
    point_columns: PointColumns, source: Any, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """The rows as they are given, with the x and y of any geometry."""
    places, source = [*point_columns.xy, *sum(point_columns.places.values(), ())], located(source)
    numeric = [*places, *point_columns.features]
    numeric += [name for formula in point_columns.derived.values() for name in names_in(formula)]
    numeric = [
        n
        for n in (*numeric, *columns_of(point_columns.responses))
        if n not in point_columns.categorical
    ]
    options = TableOptions(point_columns.decimal, point_columns.nodata, encoding, sheet)
    responses = point_columns.responses
    roles: dict[str, Any] = {"counts": counts_of(responses), "places": places}
    if isinstance(source, gpd.GeoDataFrame) or (is_path(source) and not is_table(source)):
        frame = read_polygons(source, "the points", crs=point_columns.crs, id=point_columns.id)
        if not (frame.geom_type == "Point").all():
            raise InputError(f"{label(source, 'The table')} holds other shapes than points.")
        shapes = frame.geometry.to_crs(point_columns.crs or frame.crs)
        table = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        table[point_columns.xy[0]], table[point_columns.xy[1]] = shapes.x, shapes.y
        held = [name for name in dict.fromkeys(numeric) if has_column(table, name)]
        where = label(source, "the points")
        table = cleaned(
            with_ranges(table, responses, where, options), held, where, options, **roles
        )
        table.attrs["crs"] = shapes.crs.srs
        return table
    labels = [*point_columns.categorical, *filter(None, [point_columns.id])]
    return read_table(
        source,
        point_columns.xy[0],
        [],
        numeric,
        options,
        labels=labels,
        responses=responses,
        time=point_columns.time,
        **roles,
    )


def read_points(
    source: FilePath | pd.DataFrame,
    *,
    response: str | Sequence[str] = (),
    kind: str | Sequence[str] = "mean",
    x: str = "x",
    y: str = "y",
    crs: CRS | str | int | None = None,
    id: str | None = None,
    features: Sequence[str] = (),
    categorical: Sequence[str] = (),
    group: str | None = None,
    time: str | None = None,
    places: Mapping[str, Sequence[str]] | None = None,
    derived: Mapping[str, str] | None = None,
    trials: str | Mapping[str, str] | None = None,
    standard_error: str | Mapping[str, str] | None = None,
    like: Any = None,
    minimum: Limit = None,
    maximum: Limit = None,
    given_as: str | Mapping[str, str] | None = None,
    decimal: str | None = None,
    nodata: Nodata = None,
    encoding: str | None = None,
    sheet: str | None = None,
    suppressed: Sequence[float] | None = None,
) -> BagData:
    """Read observations at points, whose covariates are columns of the same table.

    Each row becomes a bag of one pixel, for each target. For points that take their covariates from
    rasters, use `read_bags`.

    Args:
        source: a table or a file of points, as a path or a DataFrame.
        response: a column, or several: the targets. An empty value is predicted, not fitted.
        kind: one, or one for each target. A "proportion" of 0s and 1s is a classification.
        x: the column of eastings or longitudes.
        y: that of northings or latitudes.
        crs: of those; degrees are projected. Default: the file's, or else a plain plane.
        id: the column that names the rows. Default: their position.
        features: covariates. An empty cell takes the column's median, with a warning.
        categorical: covariates that hold classes, or the tasks of a `Hierarchy`.
        group: a column of classes. The spatial term is shared only within a class. Default: none.
        time: a column of numbers or of ISO dates. Default: there is one time.
        places: further pairs of coordinates by name, such as `{"station": ["sx", "sy"]}`.
            Default: none.
        derived: further columns by name, such as `{"log_area": "log(area)"}`. Default: none.
        trials: for a proportion, their column, or a dict of them by target. Default: unknown.
        standard_error: the column of sampling errors, likewise. Default: none.
        like: a fitted model or other points, whose options are taken in place of all those above.
            The responses may then be absent. Default: none.
        minimum: the least that a value can be, as in `read_bags`. Default: none.
        maximum: the most, likewise. Default: none.
        given_as: for a proportion, as in `read_bags`. Default: its values must tell.
        decimal: the decimal mark, likewise. Default: the columns must tell.
        nodata: values of responses and features that mean "missing". Default: as in `Covariate`.
        encoding: of a text file. Default: as in `Covariate`.
        sheet: of a workbook or a zip. Default: as in `Covariate`.
        suppressed: the range of a withheld count, as in `read_bags`. Default: it is missing.

    Returns:
        The bags, in the order of the rows.

    Examples:
        >>> import magg
        >>> sales = pd.DataFrame({"x": [0, 1], "y": [3, 2], "area": [80, 120], "price": [2.0, 3.1]})
        >>> magg.read_points(sales, response="price", features=["area"]).columns
        ('area', 'x', 'y')
    """
    if like is not None:
        known = getattr(getattr(like, "layout", getattr(like, "geography", None)), "points", None)
        if known is None or response or features or time:
            raise InputError(
                "With like, give points or a model fitted to some, and no other option."
            )
        if given_as:
            names, kinds, *_ = zip(*known.responses, strict=True)
            pairs = zip(
                known.responses, responses_of(names, kinds, None, None, given_as), strict=True
            )
            known = replace(
                known, responses=tuple(a._replace(given_as=b.given_as) for a, b in pairs)
            )
        known = replace(
            known,
            decimal=decimal or known.decimal,
            nodata=known.nodata if nodata is None else nodata,
        )
        bags = bags_of(
            known, read_point_table(known, source, encoding, sheet), label(source, "the points")
        )
        return bags.with_bounds(minimum, maximum)
    classes = tuple(dict.fromkeys([*categorical, *filter(None, [group])]))
    point_columns = PointColumns(
        (x, y),
        responses_of(response, kind, trials, standard_error, given_as, suppressed),
        None if crs is None else crs_of(crs).srs,
        id,
        tuple(name for name in features if name not in classes),
        classes,
        group,
        time,
        {name: tuple(pair) for name, pair in (places or {}).items()},
        dict(derived or {}),
        decimal=decimal,
        nodata=nodata,
    )
    if any(len(pair) != 2 for pair in point_columns.places.values()):
        raise InputError(f"places is {places}. Give each two columns: x, then y.")
    if leaked := {r.name for r in point_columns.responses} & {*features, *classes}:
        raise InputError(f"{listed(leaked)} is both a response and a covariate. Keep one.")
    table = read_point_table(point_columns, source, encoding, sheet)
    point_columns = replace(point_columns, crs=table.attrs.get("crs", point_columns.crs))
    return bags_of(point_columns, table, label(source, "the points"), first=True).with_bounds(
        minimum, maximum
    )
