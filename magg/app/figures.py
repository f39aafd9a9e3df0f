"""The report's pictures."""

import base64
import io
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..bags.ragged import Array

_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def colour_scale(values: Array, skewed: bool) -> Normalize:
    """Logarithmic above the small values for counts; the extremes do not set it."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.998])
    if skewed and high > 20 * np.median(values) > 0:
        return SymLogNorm(
            10 ** np.floor(np.log10(max(np.median(values), high / 1000))), 0.5, 0, high
        )
    return Normalize(low, high if high > low else low + 1)


def raster_map(
    array: xr.DataArray, scale: Normalize, label: str, colours: str, like: xr.DataArray
) -> str:
    axes, step = _map_axes(like, scale, label, colours), max(array.shape) // 2000 + 1
    left, bottom, right, top = _bounds(array)
    image = array.to_numpy()[::step, ::step]
    axes.imshow(image, colours, scale, aspect=axes.get_aspect(), extent=(left, right, bottom, top))
    return _encoded(axes)


def region_map(
    shapes: gpd.GeoSeries, values: Array, scale: Normalize, label: str, like: xr.DataArray
) -> str:
    axes = _map_axes(like, scale, label, "viridis")
    shapes = shapes.to_crs(like.rio.crs)
    colours = ScalarMappable(scale, "viridis").to_rgba(np.nan_to_num(values))
    colours[np.isnan(values)] = (0.8, 0.8, 0.8, 1)
    shapes.plot(
        ax=axes, color=colours, edgecolor="white", linewidth=0.3 * (len(shapes) < 2000), aspect=None
    )
    return _encoded(axes)


def observed_against_fitted(regions: pd.DataFrame, counts: bool, label: str) -> str:
    seen, axes = regions.dropna(subset="observed"), _axes()
    axes.vlines(seen["observed"], seen["lower"], seen["upper"], color="#9ecae1", linewidth=1)
    axes.plot(seen["observed"], seen["mean"], "o", color="#08519c", markersize=3)
    span = [seen["observed"].min(), seen["observed"].max()]
    axes.plot(span, span, color="grey", linewidth=0.8)
    if counts and span[1] > 20 * max(span[0], 1):
        scale: dict[str, Any] = (
            {"value": "log"} if seen["lower"].min() > 0 else {"value": "symlog", "linthresh": 1}
        )
        axes.set_xscale(**scale)
        axes.set_yscale(**scale)
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.set_xlabel(f"observed {label}", parse_math=False)
    axes.set_ylabel(f"fitted {label}", parse_math=False)
    return _encoded(axes)


def _axes() -> Axes:
    return Figure(figsize=(5.2, 4.8), layout="compressed").add_subplot()


def _bounds(array: xr.DataArray) -> tuple[float, float, float, float]:
    transform = array.rio.transform()
    (left, top), (right, bottom) = transform @ (0, 0), transform @ array.shape[::-1]
    return left, bottom, right, top


def _map_axes(like: xr.DataArray, scale: Normalize, label: str, colours: str) -> Axes:
    axes, mapped = _axes(), like.notnull()
    x, y = like.x[mapped.any("y")].to_numpy(), like.y[mapped.any("x")].to_numpy()
    dx, dy = np.abs(like.rio.resolution())
    axes.set(
        xlim=(x.min() - dx, x.max() + dx), ylim=(y.min() - dy, y.max() + dy), autoscale_on=False
    )
    axes.set_aspect(1 / np.cos(np.radians(y.mean())) if like.rio.crs.is_geographic else 1)
    axes.set_axis_off()
    bar = axes.figure.colorbar(ScalarMappable(scale, colours), ax=axes, shrink=0.8, format=_PLAIN)
    bar.set_label(label, parse_math=False)
    return axes


def _encoded(axes: Axes) -> str:
    picture = io.BytesIO()
    axes.get_figure(root=True).savefig(picture, format="png", dpi=130)  # type: ignore[union-attr]
    return base64.b64encode(picture.getvalue()).decode()
