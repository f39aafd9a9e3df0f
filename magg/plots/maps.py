"""Maps of cells, regions, zones and points. Give several the same `scale` to compare them."""

from functools import partial

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import CenteredNorm, FuncNorm, Normalize, SymLogNorm
from matplotlib.path import Path
from numpy.typing import ArrayLike
from pyproj import CRS

from ..bags.data import BagData
from ..errors import InputError, listed
from ..geometry.polygons import only_polygons
from ..geometry.projection import reproject
from ..kinds import KINDS
from ..tabular.columns import numbers
from ..tabular.rows import Array, distinct
from .axes import PLAIN, axes_or_new, text
from .ramps import ranked_ticks

_MOST_OUTLINED = 1000  # polygons
_MOST_SHOWN = 1200  # cells along a side


def colour_scale(values: ArrayLike, *, centred: bool = False, by_rank: bool = False) -> Normalize:
    """A colour scale that several maps can share, so that they can be compared.

    It is logarithmic above the small values if they are skewed amounts. The extremes do not set it.

    Args:
        values: those that it must show.
        centred: whether it is symmetric about 0, as for a difference.
        by_rank: whether each stretch of colour takes about as many of the values, so that a few
            dense zones do not flatten the others.

    Returns:
        A matplotlib norm, for `scale=`.

    Examples:
        >>> scale = colour_scale(np.linspace(0, 1000, 1001))
        >>> round(scale.vmin), round(scale.vmax)
        (2, 998)
    """
    known = np.ravel(values)
    known = np.asarray(known[:: len(known) // 1_000_003 + 1], float)
    known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
    low, middle, high = np.quantile(known, [0.002, 0.5, 0.998])
    if centred:
        return CenteredNorm(0, max(-low, high) or 1)
    if by_rank and high > low:
        # An even part of the scale keeps apart the values in the tails, and any that tie.
        knots = np.unique([low, high, *np.quantile(known, np.linspace(0.01, 0.99, 15))])
        ranks = np.searchsorted(np.sort(known), knots) / len(known)
        places = 4 * ranks + (knots - low) / (high - low)
        ways = partial(np.interp, xp=knots, fp=places), partial(np.interp, xp=places, fp=knots)
        return FuncNorm(ways, low, high, clip=True)
    if known.min() >= 0 and high > 20 * middle and high > 0:
        return SymLogNorm(10 ** np.floor(np.log10(max(middle, high / 1000))), 0.5, 0, high)
    return Normalize(low, high if high > low else low + 1)


def raster(
    array: xr.DataArray,
    ax: Axes | None = None,
    *,
    scale: Normalize | None = None,
    label: str | None = None,
    colours: str = "viridis",
) -> Axes:
    """A map of cells. One of over 1,200 cells on a side is thinned to that.

    Args:
        array: one map [y, x], such as `maps["mean"]`. Pick a target or a time with `.sel` first.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        scale: from `colour_scale`. Default: the map's own.
        label: of the colour bar. Default: the array's name.
        colours: the name of a matplotlib colour map.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> magg.plots.raster(magg.simulate.raster(np.eye(4))).images[0].get_size()
        (4, 4)
    """
    if others := set(array.dims) - {"x", "y"}:
        raise InputError(f"The map has the axes {listed(others)} too. Pick one with .sel(...).")
    shown = _thinned(array)
    scale = scale or colour_scale(shown)
    ax = _frame(ax, scale, array.name if label is None else label, colours, shown)
    transform = array.rio.transform()
    (left, top), (right, bottom) = transform @ (0, 0), transform @ array.shape[::-1]
    ax.imshow(shown.data, colours, scale, aspect=ax.get_aspect(), extent=(left, right, bottom, top))
    return ax


def _thinned(array: xr.DataArray) -> xr.DataArray:
    """Read few enough of a map's cells to draw, though the whole may not fit in memory."""
    step = -(-max(array.shape) // _MOST_SHOWN)
    return array.isel(x=slice(None, None, step), y=slice(None, None, step)).compute()


def regions(
    bags: BagData,
    ax: Axes | None = None,
    *,
    like: xr.DataArray | None = None,
    scale: Normalize | None = None,
    label: str | None = None,
) -> Axes:
    """A map of the observations. A region that has none is grey.

    Args:
        bags: from `read_bags`, of one target and time.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        like: a map whose frame is taken. Counts and totals are then spread evenly over its cells,
            so that the two can be compared. Default: each region shows its whole value.
        scale: from `colour_scale`. Default: the values' own.
        label: of the colour bar. Default: the response's name.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> len(magg.plots.regions(bags).collections[0].get_paths())
        30
    """
    if bags.landscape is None:
        raise InputError("Give bags from read_bags, of one target and time: bags.select(...).")
    shapes, values = bags.landscape.regions.loc[bags.ids], bags.published
    if like is not None:
        shapes = reproject(shapes, CRS(like.rio.crs), float(like.x.mean()))
        if KINDS[bags.kind].extensive:
            cell = abs(like.rio.transform().determinant)
            values = values * cell / np.array([shape.area for shape in shapes])
    if like is None:
        frame = gpd.GeoDataFrame(geometry=shapes)
        return zones(frame, values, ax, scale=scale, label=label or bags.response)
    scale = scale or colour_scale(values)
    ax = _frame(ax, scale, label or bags.response, "viridis", _thinned(like))
    _fill(ax, shapes, values, scale, "viridis")
    return ax


def zones(
    frame: gpd.GeoDataFrame,
    values: str | ArrayLike = "mean",
    ax: Axes | None = None,
    *,
    scale: Normalize | None = None,
    label: str | None = None,
    colours: str = "viridis",
) -> Axes:
    """A map of polygons, each in the colour of its value. One that has none is grey.

    Args:
        frame: polygons, such as those from `estimate_zones` or `interpolate`.
        values: the name of a column, or a value for each polygon.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        scale: from `colour_scale`. Default: the values' own.
        label: of the colour bar. Default: the column's name.
        colours: the name of a matplotlib colour map.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> districts = magg.simulate.country().districts
        >>> len(magg.plots.zones(districts, "people").collections[0].get_paths())
        70
    """
    named = isinstance(values, str)
    shown = numbers(frame, str(values), "the zones") if named else np.asarray(values, float)
    scale = scale or colour_scale(shown)
    ax = _frame(ax, scale, label or (values if named else ""), colours, None)
    shapes = reproject(frame.geometry, frame.crs) if frame.crs else frame.geometry
    _fill(ax, shapes, shown, scale, colours)
    ax.autoscale_view()
    if frame.crs and frame.crs.is_geographic:
        ax.set_aspect(1 / np.cos(np.radians(frame.total_bounds[1::2].mean())))
    return ax


def _fill(ax: Axes, shapes: gpd.GeoSeries, values: Array, scale: Normalize, colours: str) -> None:
    """The largest first. Very many are drawn as one path for each colour and rough size."""
    fill = ScalarMappable(scale, colours).to_rgba(np.nan_to_num(values))
    fill[np.isnan(values)] = (0.8, 0.8, 0.8, 1)
    areas, few = shapely.area(shapes.to_numpy()), len(shapes) < _MOST_OUTLINED
    sizes = np.argsort(np.argsort(areas)) if few else np.frexp(areas)[1]
    order = np.lexsort((*fill.T, -sizes))
    firsts = distinct(sizes[order], *fill[order].T)[1]
    xy, codes, owner = _outlines(only_polygons(shapes.to_numpy()[order]))
    ends, fill = np.searchsorted(owner, firsts[1:]), fill[order[firsts]]
    paths = [*map(Path, np.split(xy, ends), np.split(codes, ends))]
    edges = {"edgecolors": "white" if few else "face", "linewidths": 0.3, "antialiaseds": few}
    ax.add_collection(PathCollection(paths, facecolors=fill, **edges), autolim=False)
    ax.update_datalim(xy)


def _outlines(shapes: Array) -> tuple[Array, Array, Array]:
    """The vertices of all rings, their codes in a path, and their shapes."""
    oriented = shapely.orient_polygons(shapes)
    xy, owner = shapely.get_coordinates(oriented, return_index=True)
    plain = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    plain &= shapely.get_num_interior_rings(shapes) == 0
    starts = np.diff(owner, prepend=-1) > 0
    rings = shapely.get_rings(shapely.get_parts(oriented[~plain]))
    ring = shapely.get_coordinates(rings, return_index=True)[1]
    starts[~plain[owner]] = np.diff(ring, prepend=-1) > 0
    return xy, np.where(starts, Path.MOVETO, Path.LINETO).astype(Path.code_type), owner


def points(
    bags: BagData,
    values: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    scale: Normalize | None = None,
    label: str | None = None,
    colours: str = "viridis",
) -> Axes:
    """A map with a dot at each point, or at each region's centre.

    Args:
        bags: with an x and a y.
        values: one for each bag. Default: its response.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        scale: from `colour_scale`. Default: the values' own.
        label: of the colour bar. Default: the response's name.
        colours: the name of a matplotlib colour map.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> magg.plots.points(bags).collections[0].get_offsets().shape
        (30, 2)
    """
    if not bags.spatial:
        raise InputError("These bags have no x and y to map. Mark two columns as spatial.")
    shown = np.asarray(bags.y if values is None else values, float)
    xy = bags.means()[:, bags.space_dims]
    return dots(xy, shown, ax, scale or colour_scale(shown), label or bags.response, colours)


def dots(
    xy: Array, values: Array, ax: Axes | None, scale: Normalize, label: str, colours: str
) -> Axes:
    ax, (x, y) = _frame(ax, scale, label, colours, None), xy.T
    size = np.clip(8000 / max(len(x), 1), 1, 30)
    ax.scatter(x, y, size, values, cmap=colours, norm=scale, linewidths=0)
    return ax


def _frame(
    ax: Axes | None, scale: Normalize, label: object, colours: str, like: xr.DataArray | None
) -> Axes:
    ax = axes_or_new(ax)
    ax.set_aspect(1)
    if like is not None and (mapped := like.notnull()).any():
        x, y = like.x[mapped.any("y")].to_numpy(), like.y[mapped.any("x")].to_numpy()
        dx, dy = np.abs(like.rio.resolution())
        limits = {"xlim": (x.min() - dx, x.max() + dx), "ylim": (y.min() - dy, y.max() + dy)}
        ax.set(**limits, autoscale_on=False)
        if like.rio.crs and like.rio.crs.is_geographic:
            ax.set_aspect(1 / np.cos(np.radians(y.mean())))
    ax.set_axis_off()
    bar = ax.figure.colorbar(ScalarMappable(scale, colours), ax=ax, shrink=0.8, format=PLAIN)
    if isinstance(scale, FuncNorm):
        bar.set_ticks(ranked_ticks(scale).tolist())
    bar.set_label(text(label or ""))
    return ax
