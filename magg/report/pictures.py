"""The report's pictures."""

import base64
import io
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import shapely
from affine import Affine
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from ..bags.data import BagData
from ..compute.runner import with_progress
from ..evaluation import Validation, linear_coefficients, relevance, target_correlations
from ..evaluation.sensitivity import effects, variance_shares
from ..geometry.grid import Grid, to_xarray
from ..kinds import KINDS
from ..maps.components import Components, map_components
from ..mean_functions import as_elastic_net
from ..plots.axes import text
from ..plots.maps import dots
from ..protocols import Mappable, Model, Sampler, supports
from ..protocols.mapping import GaussianProcess
from .explorer import scale_of
from .frame import Frame
from .labels import with_units
from .layers import MOST_TARGETS, SHARE, Panel, View
from .results import Results

_MOST_CLASSES = 40  # whose effects are drawn
_MOST_EFFECTS, _MOST_COMPONENTS, _MOST_TRACES, _MOST_SLOPES, _SIDE = 6, 3, 3, 24, 150


class Picture(NamedTuple):
    caption: str
    png: str

    @classmethod
    def draw(cls, caption: str, plot: Callable[..., Any], *args: Any, **options: Any) -> "Picture":
        figure, png = Figure(figsize=(5.2, 4.6)), io.BytesIO()
        figure.subplots_adjust(0.01, 0.02, 0.92, 0.98)
        if plot(*args, ax=figure.add_subplot(), **options).axison:  # maps are spared a slow layout
            figure.tight_layout()
        figure.savefig(png, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        return cls(caption, base64.b64encode(png.getvalue()).decode())


def stills(panels: list[Panel], frame: Frame) -> list[Picture]:
    """The first band's observations beside its estimate, to print or to copy."""
    band, shown = panels[0], []
    if any(view.name == SHARE for view in band.views):
        return _shares(panels, frame)
    of_zones = [
        v.name for v in band.views if v.layer.noun == "zone" and v.key in ("rate", *v.layer.chances)
    ]
    for name in "Observations", "Estimate", "Simulated truth", *of_zones:
        for view in (view for view in band.views if view.name == name):
            caption = f"magg's {view.layer.noun}s" if name == "Estimate" else name
            caption = f"{band.title}: " * bool(band.title) + caption
            look = {
                "scale": scale_of(view, band.target, panels),
                "label": view.units,
                "colours": view.colours,
            }
            shown.append(Picture.draw(caption, _still, view, frame, **look))
    return shown


def _shares(panels: list[Panel], frame: Frame) -> list[Picture]:
    """Each part's share, at the last time."""
    shown = []
    for panel in {panel.target: panel for panel in panels}.values():
        view = next(view for view in panel.views if view.name == SHARE)
        look = {"scale": scale_of(view, panel.target, panels), "label": view.units}
        shown.append(Picture.draw(f"{panel.title}: its share", _still, view, frame, **look))
    return shown


def classes(results: Results) -> list[Picture]:
    """How each class divides between the parts of a composition, at the last time."""
    if (table := results.classes) is None:
        return []
    if results.bags.time:
        table = table.xs(table.index.get_level_values(1).max(), level=1)
    return [Picture.draw(f"Each {table.index.names[0]}, by part", plots.shares, table)]


def _still(view: View, frame: Frame, ax: Axes, **look: Any) -> Axes:
    values, outlines = view.layer.values[view.key], view.layer.outlines
    if outlines is None:
        (width, height), (rows, columns) = frame.size, values.shape
        placed = Affine(width / columns, 0, 0, 0, -height / rows, height)
        grid = Grid(placed, (rows, columns), None)  # type: ignore[arg-type]  # the frame has no CRS
        return plots.raster(to_xarray({"v": values[::-1]}, grid)["v"], ax, **look)
    if shapely.area(outlines.shapes).any():
        return plots.zones(gpd.GeoDataFrame(geometry=outlines.shapes), values, ax, **look)
    return dots(shapely.get_coordinates(outlines.shapes), values, ax, **look)


def fitted(results: Results) -> list[Picture]:
    table, plot = results.regions, plots.observed_against_fitted
    return [
        Picture.draw(
            f"{name}, with 95% intervals", plot, table.iloc[rows], label=with_units(results, name)
        )
        for name, rows in list(results.bags.by_target().items())[:MOST_TARGETS]
        if table["observed"].iloc[rows].notna().any()
    ]


def traces(model: Model) -> list[Picture]:
    if not (sampler := supports(model, Sampler)):
        return []
    worst = islice(sampler.traces().items(), _MOST_TRACES)
    return [Picture.draw(f"The chains of {name}", plots.trace, draws) for name, draws in worst]


def validated(check: Validation, results: Results) -> list[Picture]:
    by_target = check.predictions.xs("magg", level="method").groupby(level="target", sort=False)
    plot = plots.observed_against_fitted
    shown = [
        Picture.draw(f"{name}, predicted", plot, table, label=with_units(results, str(name)))
        for name, table in islice(by_target, MOST_TARGETS)
    ]
    return [*shown, Picture.draw("Do the intervals hold?", plots.calibration, check.calibration)]


def _effect(table: pd.DataFrame, results: Results, target: str, ax: Axes) -> Axes:
    """Plot an effect, with the units of the covariate, and of the target where it is in those."""
    ax = plots.effect(table, ax)
    ax.set_xlabel(text(with_units(results, str(table.index.name))))
    kind = KINDS[results.bags.kinds[target]]
    if not (kind.linked or kind.extensive):
        ax.set_ylabel(text(f"{with_units(results, target)}, less its average"))
    return ax


def _explained(model: Model, bags: BagData, results: Results) -> list[Picture]:
    """The shares, effects and components of one target, at its last time."""
    bags = bags if bags.is_point_data else bags[bags.by_target_and_time()[-1]]
    grid, named = results.grid, bool(results.bags.targets)
    prefix, shown, ranked = f"{bags.response}: " * named, [], [*bags.categorical, *bags.features]
    ranked = bags.knowledge.acting_on(bags.response, ranked)
    if gp := supports(model, GaussianProcess):
        components = Components(model, bags)
        share = variance_shares(components, bags).iloc[0]
        shown.append(Picture.draw(f"{prefix}Where the variation comes from", plots.sobol, share))
        ranked.sort(key=lambda name: -share.get(name, 0))
    elif not supports(model, Mappable):
        return []
    for name, table in effects(model, bags, ranked[: _MOST_EFFECTS // (1 + 2 * named)]).items():
        caption = f"{prefix}The effect of {name}"
        if table.attrs["categorical"] and len(table) > _MOST_CLASSES:
            caption += f": its {_MOST_CLASSES} commonest classes"
            table = table.nlargest(_MOST_CLASSES, "share").sort_index()
        shown.append(Picture.draw(caption, _effect, table, results, bags.response))
    if grid and not named and gp:
        maps = map_components(components, bags, grid.coarser(_SIDE))["mean"]
        link = gp.link_for(bags)
        scale = plots.colour_scale(maps, centred=True)
        unit = KINDS[bags.kind].latent_name(link.name, with_units(results, bags.response))
        for name in share[maps["component"].to_numpy()].nlargest(_MOST_COMPONENTS).index:
            options = {"scale": scale, "colours": "RdBu_r", "label": f"added to {unit}"}
            shown.append(
                Picture.draw(
                    f"The part due to {name}", plots.raster, maps.sel(component=name), **options
                )
            )
    return shown


def drivers(model: Model, results: Results) -> list[Picture]:
    bags, shown = results.bags, []
    targets = [*islice(bags.each_target(), MOST_TARGETS)]
    for target in with_progress(targets, "Explaining", "targets"):
        shown += _explained(model, target, results)
    if not (gp := supports(model, GaussianProcess)):
        return [*shown, *_slopes(results)]
    if bags.targets:
        table = target_correlations(model, bags)
        shown.append(Picture.draw("Correlations between the targets", plots.correlations, table))
    if bags.is_point_data and bags.features:
        table = relevance(model, bags)
        table = table[table.index.isin(bags.features, level="column")]
        shown.append(
            Picture.draw("How quickly it changes with each feature", plots.relevance, table)
        )
    if as_elastic_net(gp.mean_function) and bags.features:
        table = linear_coefficients(model, bags)
        shown.append(Picture.draw("Linear coefficients", plots.coefficients, table))
    return [*shown, *_slopes(results)]


def _slopes(results: Results) -> list[Picture]:
    """The maps of varying coefficients, at the last time."""
    if results.coefficients is None:
        return []
    bags, maps, shown = results.bags, results.coefficients, list[Picture]()
    maps = maps.isel(time=-1) if "time" in maps.dims else maps
    for target in list(bags.by_target())[:MOST_TARGETS]:
        slopes = maps.sel(target=target) if bags.targets else maps
        for name in [*map(str, slopes)][1:][: _MOST_SLOPES - len(shown)]:
            caption = f"The slope of {target} on {name}"
            kind, per = KINDS[bags.kinds[target]], results.units.get(name, f"unit of {name}")
            label = f"{kind.latent_name(kind.links[0].name, with_units(results, target))} per {per}"
            shown.append(Picture.draw(caption, plots.raster, slopes[name], label=label))
    return shown
