"""The results as the layers of a map: cells, zones, regions and points, with their colours."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..bags.data import BagData
from ..bags.parts import MOST_PARTS, is_composition
from ..bags.rates import has_rates
from ..bags.schema import time_text
from ..kinds import KINDS
from ..maps.bands import BandKey, band_dims, band_name
from ..maps.integration import landscape_of
from ..tabular.rows import Array, Values
from .frame import Frame
from .labels import cell_units, number, rate_units, units
from .results import Results, zones_inside

MOST_TARGETS = 8  # that are shown; the files hold them all
_MOST_TIMES, _MOST_VALUES = 12, 600_000  # beyond the second, only the first and last time
SHARE, _OF_THE_WHOLE = "Share", "of the whole"
CHANCE = "chance"  # the scale of probabilities
_PARTS = "mean", "sd", "lower", "upper"


class Outlines(NamedTuple):
    shapes: Array  # polygons or points, in the frame
    names: list[str]


@dataclass(eq=False)
class MapLayer:
    noun: str  # of one of its parts
    units: str
    values: dict[str, Array]  # [N] by shape; or [H, W] by cell, from the bottom left
    outlines: Outlines | None = None  # None for cells
    rate_units: str = ""
    rate_name: str = "Rate"
    chances: dict[str, str] = field(default_factory=dict)  # what each exceedance is the chance of


class View(NamedTuple):
    """The colours of a layer."""

    name: str
    layer: MapLayer
    key: str  # among its values
    units: str
    scale: str  # views of one target that have the same one share their colours

    @property
    def colours(self) -> str:
        return (
            "magma"
            if self.scale.endswith("sd")
            else "YlOrRd"
            if self.scale == CHANCE
            else "viridis"
        )


@dataclass
class Panel:
    """The map of one target at one time. The finest layer is the first."""

    title: str
    target: str
    layers: list[MapLayer] = field(default_factory=list)
    views: list[View] = field(default_factory=list)

    def add(self, layer: MapLayer, views: dict[str, tuple[str, str, str]]) -> None:
        self.layers.append(layer)
        self.views += [View(name, layer, *rest) for name, rest in views.items()]


def panels_of(results: Results, frame: Frame) -> list[Panel]:
    bags, zones = results.bags, _zone_outlines(results, frame)
    most = MOST_PARTS if is_composition(bags) else MOST_TARGETS
    targets, panels = dict(islice(bags.by_target().items(), most)), []
    if bags.is_point_data:
        return [_of_points(results, frame, name, rows) for name, rows in targets.items()]
    shared: dict[Hashable, Outlines] = {}
    for key, rows in _shown(results, targets, frame):
        band = bags[rows] if bags.labels else bags
        panel = Panel(band_name(key, ", "), band.response)
        if results.maps is not None:
            _add_cells(panel, results, frame, dict(zip(band_dims(bags), key, strict=True)))
        if zones:
            _add_zones(panel, results, frame, zones, key)
        shapes = landscape_of(band).regions.loc[band.ids]
        if (same := (*band.ids, *shapely.to_wkb(shapes.to_numpy()))) not in shared:
            shared[same] = Outlines(frame.placed(shapes), [*map(str, band.ids)])
        _add_regions(panel, results, frame, shared[same], rows)
        panels.append(panel)
    return panels


def _shown(
    results: Results, targets: dict[str, Array], frame: Frame
) -> Iterator[tuple[BandKey, Array]]:
    """The key of each panel that there is room for, and the positions of its bags."""
    bags = results.bags
    index, each = bags.index.to_frame()[band_dims(bags)], bags.by_target_and_time()
    size = frame.cells + (0 if results.zones is None else len(results.zones))
    most = _MOST_TIMES if size * len(each) <= _MOST_VALUES else 2
    for rows in targets.values():
        times = [some for some in each if some[0] in rows]
        times.sort(key=lambda some: tuple(index.iloc[some[0]]))
        for place in np.unique(np.linspace(0, len(times) - 1, most).round().astype(int)):
            yield tuple(index.iloc[times[place][0]]), times[place]


def _add_cells(panel: Panel, results: Results, frame: Frame, where: dict[str, Any]) -> None:
    assert results.maps is not None
    maps, named = results.maps.sel(where), cell_units(results, panel.target)
    values = {name: frame.upright(maps[name].to_numpy()) for name in _PARTS}
    layer = MapLayer("cell", named, values)
    views = {"Estimate": ("mean", named, "cell"), "Uncertainty": ("sd", named, "cell sd")}
    if "rate" in maps and np.isfinite(rate := maps["rate"].to_numpy()).any():
        values["rate"], layer.rate_units = frame.upright(rate), rate_units(results, panel.target)
        views["Rate"] = "rate", layer.rate_units, "rate"
    if "share" in maps:
        values["rate"] = frame.upright(maps["share"].to_numpy())
        layer.rate_name, layer.rate_units = SHARE, _OF_THE_WHOLE
        views[SHARE] = "rate", f"share of {panel.target}", "rate"
    if results.truth is not None:
        values["truth"] = frame.upright(results.truth.to_numpy())
        views["Simulated truth"] = "truth", named, "cell"
    panel.add(layer, views)


def _zone_outlines(results: Results, frame: Frame) -> tuple[Outlines, Array] | None:
    """Return the outlines of the zones that lie in the regions, and which those are."""
    if (zones := results.zones) is None:
        return None
    inside = zones_inside(zones)
    return Outlines(frame.placed(zones.geometry[inside]), [*_names(zones)[inside]]), inside


def _names(zones: gpd.GeoDataFrame) -> pd.Series:
    """The first column of texts or rising numbers that tells them apart; or else their rows."""
    for name, cells in zones.items():
        is_text = pd.api.types.is_string_dtype(cells)
        if (
            is_text or (cells.dtype.kind in "iu" and cells.is_monotonic_increasing)
        ) and cells.is_unique:
            return cells.astype(str) if is_text else f"{name} " + cells.astype(str)
    return pd.Series([f"in row {row + 1}" for row in range(len(zones))])


def _add_zones(
    panel: Panel,
    results: Results,
    frame: Frame,
    zones: tuple[Outlines, Array],
    key: BandKey,
) -> None:
    assert results.zones is not None
    (outlines, inside), named = zones, units(results, panel.target)
    values = {
        name: results.zones[band_name((*key, name))].to_numpy(float)[inside]
        for name in (*_PARTS, "coverage")
    }
    size, shade_units = _size(panel, results, frame, outlines)
    if KINDS[results.bags.kinds[panel.target]].extensive:
        size = size * np.where(values["coverage"] > 0, values["coverage"], np.nan)
    values |= {"shade": values["mean"] / size, "shade_sd": values["sd"] / size}
    views = {"Zones": ("shade", shade_units, "cell")}
    if results.maps is None:
        views = {"Estimate": views["Zones"], "Uncertainty": ("shade_sd", shade_units, "sd")}
    layer = MapLayer("zone", named, values, outlines)

    def column(name: str) -> Array:
        assert results.zones is not None
        return results.zones[band_name((*key, name))].to_numpy(float)[inside]

    if has_rates(results.bags.select(target=panel.target)):
        values |= {name: column(name) for name in ("rate", "rate_lower", "rate_upper")}
        layer.rate_units = rate_units(results, panel.target)
        views["Rate" if results.maps is None else "Zones' rate"] = (
            "rate",
            layer.rate_units,
            "zone rate",
        )
    if is_composition(results.bags):
        values |= {f"rate{end}": column(f"share{end}") for end in ("", "_lower", "_upper")}
        layer.rate_name, layer.rate_units = SHARE, _OF_THE_WHOLE
        name = SHARE if results.maps is None else "Zones' share"
        views[name] = "rate", f"share of {panel.target}", "zone rate"
    names = {"exceedance": "Exceedance", "rate_exceedance": "Rate's exceedance"}
    for name, thresholds, unit in zip(
        names, results.thresholds, (named, layer.rate_units), strict=True
    ):
        if panel.target in thresholds:
            values[name] = column(name)
            layer.chances[name] = f"chance of over {number(thresholds[panel.target])} {unit}"
            views[names[name]] = name, layer.chances[name], CHANCE
    panel.add(layer, views)


def _add_regions(
    panel: Panel, results: Results, frame: Frame, shapes: Outlines, rows: Array
) -> None:
    values = _columns(results.regions.iloc[rows], "observed", *_PARTS)
    size, shade_units = _size(panel, results, frame, shapes)
    values["shade"] = values["observed"] / size
    if results.bags.is_suppressed[rows].any():
        values |= _columns(results.regions.iloc[rows], "least", "most")
    layer = MapLayer("region", units(results, panel.target), values, shapes)
    panel.add(layer, {"Observations": ("shade", shade_units, "cell")})


def _size(panel: Panel, results: Results, frame: Frame, outlines: Outlines) -> tuple[Values, str]:
    """What a polygon's value is divided by for its colour, and the units of the result.

    A large polygon holds more of an amount for its size alone.
    """
    if not KINDS[results.bags.kinds[panel.target]].extensive:
        return 1.0, units(results, panel.target)
    area = shapely.area(outlines.shapes) / frame.unit_area
    per = "cell" if results.maps is not None else "km²"
    return np.where(area > 0, area, np.nan), f"{units(results, panel.target)} per {per}"


def _of_points(results: Results, frame: Frame, target: str, rows: Array) -> Panel:
    bags, named = results.bags, units(results, target)
    panel = Panel(target * bool(bags.targets), target)
    estimates = {"Estimate": ("mean", named, "point"), "Uncertainty": ("sd", named, "sd")}
    if results.new_points is not None and results.points is not None:
        new, prefix = results.new_points.select(target=target), f"{target}_" * bool(bags.targets)
        values = {name: results.points[prefix + name].to_numpy(float) for name in _PARTS}
        names = [f"in row {row + 1}" for row in range(len(new))]
        panel.add(
            MapLayer("new point", named, values, Outlines(_dots(new, frame), names)), estimates
        )
        estimates = {}
    points = bags[rows]
    names = [*map(str, points.ids)]
    if points.time:
        times = map(time_text, points.index.get_level_values("time"))
        names = [f"{name}, {time}" for name, time in zip(names, times, strict=True)]
    values = _columns(results.regions.iloc[rows], "observed", *_PARTS)
    layer = MapLayer("point", named, values, Outlines(_dots(points, frame), names))
    panel.add(layer, estimates | {"Observations": ("observed", named, "point")})
    return panel


def _dots(bags: BagData, frame: Frame) -> Array:
    return shapely.points(*frame.from_crs @ tuple(bags.means()[:, bags.space_dims].T))


def _columns(table: pd.DataFrame, *names: str) -> dict[str, Array]:
    return {name: table[name].to_numpy(float) for name in names}
