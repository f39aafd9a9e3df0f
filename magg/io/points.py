"""`read_points`: observations at points, each a bag of one."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS

from ..arrays import Array
from ..bags.construction import class_names
from ..bags.data import BagData
from ..bags.knowledge import Knowledge, Limit
from ..bags.layer import Layer
from ..bags.schema import PointColumns, Time, columns_of, counts_of, read_times, responses_of
from ..bags.stacking import as_one_target, stack, with_response, with_time
from ..columns import class_codes, code_of, column, has_column, numbers, plain, with_one_spelling
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import crs_of, transformer
from ..geometry.projection import plane_for
from .formats import is_table
from .numerals import cleaned
from .paths import is_path, label, located
from .spreadsheets import TableOptions
from .tables import read_table
from .vectors import read_polygons

_FEW_EMPTY = 0.02  # of a feature's cells
_QUOTED = 120  # letters of a formula, in a message
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log10", "log1p", "exp", "sqrt", "abs", "hypot", "minimum", "maximum")
}


def read_point_table(
    reader: PointColumns, source: Any, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """The rows as they are given, with the x and y of any geometry."""
    places, source = [*reader.xy, *sum(reader.places.values(), ())], located(source)
    numeric = [*places, *reader.features]
    numeric += [name for formula in reader.derived.values() for name in names_in(formula)]
    numeric = [n for n in (*numeric, *columns_of(reader.responses)) if n not in reader.categorical]
    options = TableOptions(reader.decimal, reader.nodata, encoding, sheet)
    roles: Any = {"counts": counts_of(reader.responses), "places": places}
    if isinstance(source, gpd.GeoDataFrame) or (is_path(source) and not is_table(source)):
        frame = read_polygons(source, "the points", crs=reader.crs, id=reader.id)
        if not (frame.geom_type == "Point").all():
            raise InputError(f"{label(source, 'The table')} holds other shapes than points.")
        shapes = frame.geometry.to_crs(reader.crs or frame.crs)
        table = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        table[reader.xy[0]], table[reader.xy[1]] = shapes.x, shapes.y
        held = [name for name in dict.fromkeys(numeric) if has_column(table, name)]
        table = cleaned(table, held, label(source, "the points"), options, **roles)
        table.attrs["crs"] = shapes.crs.srs
        return table
    labels = [*reader.categorical, *filter(None, [reader.id])]
    return read_table(
        source, reader.xy[0], [], numeric, options, labels=labels, time=reader.time, **roles
    )


def read_points(
    source: Any,
    *,
    response: str | Sequence[str] = (),
    kind: str | Sequence[str] = "mean",
    x: str = "x",
    y: str = "y",
    crs: Any = None,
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
    nodata: Any = None,
    encoding: str | None = None,
    sheet: str | None = None,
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
        standard_error: for a mean or a total, likewise. Default: none.
        like: a fitted model or other points, whose options are taken in place of all those above.
            The responses may then be absent. Default: none.
        minimum: the least that a value can be, as in `read_bags`. Default: none.
        maximum: the most, likewise. Default: none.
        given_as: for a proportion, as in `read_bags`. Default: its values must tell.
        decimal: the decimal mark, likewise. Default: the columns must tell.
        nodata: values of responses and features that mean "missing". Default: as in `Covariate`.
        encoding: of a text file. Default: as in `Covariate`.
        sheet: of a workbook or a zip. Default: as in `Covariate`.

    Returns:
        The bags, in the order of the rows.

    Examples:
        >>> import magg
        >>> sales = pd.DataFrame({"x": [0, 1], "y": [3, 2], "area": [80, 120], "price": [2.0, 3.1]})
        >>> magg.read_points(sales, response="price", features=["area"]).columns
        ('area', 'x', 'y')
    """
    if like is not None:
        known = getattr(getattr(like, "layout", like), "reader", None)
        if known is None or response or features or time:
            raise InputError(
                "With like, give points or a model fitted to some, and no other option."
            )
        if given_as:
            names, kinds, *_ = zip(*known.responses, strict=True)
            told = zip(
                known.responses, responses_of(names, kinds, None, None, given_as), strict=True
            )
            known = replace(
                known, responses=tuple(a._replace(given_as=b.given_as) for a, b in told)
            )
        known = replace(
            known,
            decimal=decimal or known.decimal,
            nodata=known.nodata if nodata is None else nodata,
        )
        bags = bags_of(
            known, read_point_table(known, source, encoding, sheet), label(source, "the points")
        )
        return bags.within(minimum, maximum)
    classes = tuple(dict.fromkeys([*categorical, *filter(None, [group])]))
    reader = PointColumns(
        (x, y),
        responses_of(response, kind, trials, standard_error, given_as),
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
    if any(len(pair) != 2 for pair in reader.places.values()):
        raise InputError(f"places is {places}. Give each two columns: x, then y.")
    if leaked := {r.name for r in reader.responses} & {*features, *classes}:
        raise InputError(f"{listed(leaked)} is both a response and a covariate. Keep one.")
    table = read_point_table(reader, source, encoding, sheet)
    reader = replace(reader, crs=table.attrs.get("crs", reader.crs))
    return bags_of(reader, table, label(source, "the points"), first=True).within(minimum, maximum)


def bags_of(
    reader: PointColumns,
    table: pd.DataFrame,
    where: str,
    first: bool = False,
    responses: Sequence[str] | None = None,
) -> BagData:
    """`first` if the reader has yet to learn its plane and medians. Default: every response."""
    if table.empty:
        raise InputError(f"There are no rows in {where}. Give some points.")
    ids = np.arange(len(table)) if reader.id is None else None
    if ids is None:
        named = first or has_column(table, str(reader.id))
        ids = column(table, str(reader.id), where).to_numpy() if named else np.arange(len(table))
    for name in reader.categorical:
        table = with_one_spelling(table, name, reader.names.values())
    value = _values(reader, table, where)
    pairs = {"space": reader.xy, **reader.places}
    places = {name: _whole(value, pair, where) for name, pair in pairs.items()}
    if first:
        reader = replace(
            reader, plane=_plane(reader, places["space"], where), usual=_usual(reader, value)
        )
        cells = (
            cell for name in reader.categorical for cell in column(table, name, where).unique()
        )
        reader = replace(reader, names={code_of(cell): plain(cell) for cell in cells})
    layers = {}
    if reader.features:
        filled = [_filled(value(name), name, reader.usual[name], where) for name in reader.features]
        layers["features"] = Layer.of_points(np.column_stack(filled), reader.features)
    for name in reader.categorical:
        codes = _whole(lambda name: class_codes(column(table, name, where)), [name], where)
        layers[name] = Layer.of_points(codes, [name])
    for name, xy in places.items():
        layers[name] = Layer.of_points(_projected(reader, xy, where), pairs[name])
    names = [name for layer in layers.values() for name in layer.columns]
    overlay = Layer.of_points(np.hstack([layer.values for layer in layers.values()]), names)
    unseen = BagData.from_layers(
        layers,
        overlay=overlay,
        categorical=reader.categorical,
        spatial=reader.xy,
        reader=reader,
        knowledge=Knowledge(legends=class_names(table, reader.categorical)),
    )
    if reader.time:
        times, dates = read_times(column(table, reader.time, where), where)
        unseen = with_time(unseen, Time(reader.time, dates), times)

    def known(name: str) -> Array:
        if responses is not None and name in {r.name for r in reader.responses} - set(responses):
            return np.full(len(table), np.nan)
        needed = names_in(reader.derived[name]) if name in reader.derived else [name]
        absent = not all(has_column(table, c) or c in reader.derived for c in needed)
        return np.full(len(table), np.nan) if absent and not first else value(name)

    each = (with_response(replace(unseen, ids=ids), one, known) for one in reader.responses)
    return stack(
        [as_one_target([bags], one) for bags, one in zip(each, reader.responses, strict=True)]
    )


def _values(reader: PointColumns, table: pd.DataFrame, where: str) -> Any:
    def value(name: str, within: tuple[str, ...] = ()) -> Array:
        if name not in reader.derived or name in within:
            return numbers(table, name, where)
        inputs = {c: value(c, (*within, name)) for c in names_in(reader.derived[name])}
        found = np.broadcast_to(
            evaluate_formula(reader.derived[name], inputs.__getitem__), len(table)
        )
        if (broken := ~np.isfinite(found) & ~np.isnan(list(inputs.values())).any(axis=0)).any():
            raise InputError(
                f"{name} = {reader.derived[name]} has no value in these rows of {where}: "
                f"{listed(np.flatnonzero(broken) + 1)}. Mend the formula, or empty those cells."
            )
        return found

    return value


def _whole(value: Any, names: Sequence[str], where: str) -> Array:
    values = np.column_stack([value(name) for name in names])
    if (empty := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"These rows of {where} have no {' or '.join(map(repr, names))}: "
            f"{listed(np.flatnonzero(empty) + 1)}. Fill them in, or drop them."
        )
    return values


def _usual(reader: PointColumns, value: Any) -> dict[str, float]:
    if empty := [name for name in reader.features if np.isnan(value(name)).all()]:
        raise InputError(f"The feature {listed(empty)} has no values. Leave it out.")
    return {name: float(np.nanmedian(value(name))) for name in reader.features}


def _filled(values: Array, name: str, usual: float, where: str) -> Array:
    if empty := np.isnan(values).sum():
        message = (
            f"{name!r} is empty in {empty:,} rows of {where}; they take its median, {usual:g}."
        )
        if empty > _FEW_EMPTY * len(values):
            message = Caution(message, "The intervals there are too narrow. Fill them, or drop it.")
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.where(np.isnan(values), usual, values)


def _plane(reader: PointColumns, xy: Array, where: str) -> str | None:
    if reader.crs is None:
        return None
    _check_degrees(reader, xy, where)
    return plane_for(CRS(reader.crs), xy).srs


def _check_degrees(reader: PointColumns, xy: Array, where: str) -> None:
    if CRS(reader.crs).is_geographic and (np.abs(xy).max(axis=0) > [360, 90]).any():
        raise InputError(
            f"The crs is in degrees, and the places in {where} are not longitudes and latitudes. "
            "Check the crs, and that x is the longitude."
        )


def _projected(reader: PointColumns, xy: Array, where: str) -> Array:
    if reader.crs == reader.plane:
        return xy
    _check_degrees(reader, xy, where)
    return np.column_stack(transformer(CRS(reader.crs), CRS(reader.plane)).transform(*xy.T))


def evaluate_formula(formula: str, named: Callable[[str], Array]) -> Array:
    """A derived column, by arithmetic and nothing else. `named` gives the column of each name.

    >>> evaluate_formula("2 * sqrt(a) - 1", {"a": np.array([4.0, 9.0])}.get)
    array([3., 5.])
    """

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name):
                return named(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                if len(arguments) == _FUNCTIONS[name].nin:
                    return _FUNCTIONS[name](*map(value, arguments))
        raise _refusal(formula)

    try:
        with np.errstate(all="ignore"):
            return value(_parsed(formula))
    except (OverflowError, RecursionError) as error:
        raise InputError(
            f"The formula {_quoted(formula)} has a number that is too large, or too many "
            "terms. Simplify it."
        ) from error


def names_in(formula: str) -> list[str]:
    """The columns that a formula reads."""
    nodes = list(ast.walk(_parsed(formula)))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]


def _parsed(formula: str) -> ast.expr:
    try:
        return ast.parse(" ".join(formula.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _refusal(formula) from error


def _quoted(formula: str) -> str:
    return repr(formula if len(formula) <= _QUOTED else f"{formula[:_QUOTED]}...")


def _refusal(formula: str) -> InputError:
    return InputError(
        f"The formula {_quoted(formula)} cannot be read. Use columns, numbers, + - * / ** and: "
        f"{listed(_FUNCTIONS, 20)}."
    )
