"""The colours in which a GIS opens the results."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ..maps.bands import bags_by_band, band_name
from ..plots import colour_scale
from ..plots.ramps import Ramp
from ..report.labels import units
from ..report.results import Results
from ..tabular.rows import Array
from .qgis import is_users_style, write_polygon_style, write_raster_style

_SAMPLED = 512  # cells along a side, from which a raster's colours are chosen
_CLASSES = 7  # of zones


def write_styles(results: Results, folder: Path, out: Path) -> None:
    """Beside the rasters and zones in `folder`, unless the user has saved such a style in `out`."""

    def wanted(paths: Iterator[Path]) -> list[tuple[Path, Path]]:
        pairs = ((path, path.with_suffix(".qml")) for path in paths)
        return [(p, qml) for p, qml in pairs if not is_users_style(out / qml.relative_to(folder))]

    for raster, style in wanted(folder.rglob("*.tif")):
        _of_raster(raster, style, is_slope=raster.parent != folder)
    for _, style in wanted(folder.glob("zones.gpkg")):
        _of_zones(results, style)


def _of_raster(raster: Path, style: Path, is_slope: bool) -> None:
    """Choose a result raster's colours.

    Limits have the estimate's colours, so that they can be compared with it.
    """
    is_limit = raster.stem.endswith(("lower", "upper"))
    estimate = {"share": "share", "total": "total_mean"}.get(raster.stem.split("_")[0], "mean")
    band, values, named = _first_band(raster.with_stem(estimate) if is_limit else raster)
    if raster.stem.endswith("sd"):
        ramp = Ramp.from_values(colour_scale(values), "magma")
    elif is_slope and values.min(initial=0) < 0 < values.max(initial=0):
        ramp = Ramp.from_values(colour_scale(values, centred=True), "RdBu_r")
    else:
        ramp = Ramp.from_values(colour_scale(values), "viridis")
    write_raster_style(style, band, ramp.values, ramp.colours, named)


def _first_band(raster: Path) -> tuple[int, Array, str]:
    """Find the first band with any value: its number, some of its values, and their units."""
    with rasterio.open(raster) as file:
        band = next((k for k in file.indexes if "STATISTICS_MEAN" in file.tags(k)), 1)
        values = file.read(band, out_shape=tuple(np.minimum(file.shape, _SAMPLED)))
        return band, values[np.isfinite(values)], file.units[band - 1] or ""


def _of_zones(results: Results, style: Path) -> None:
    """The first estimate, in classes that hold about as many zones each."""
    assert results.zones is not None
    key, bags = next(iter(bags_by_band(results.bags).items()))
    column = band_name((*key, "mean"))
    values = results.zones[column].dropna()
    if len(values):
        edges = np.unique(np.quantile(values, np.linspace(0, 1, _CLASSES + 1))).tolist()
        edges = edges * 2 if len(edges) == 1 else edges
        colours = map(to_hex, colormaps["viridis"](np.linspace(0, 1, len(edges) - 1)))
        write_polygon_style(style, column, edges, [*colours], units(results, bags.response))
