"""The report's pictures."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from .. import plots
from ..bags.data import BagData
from ..evaluation import Validation, effect, linear_coefficients, relevance, target_correlations
from ..evaluation.sensitivity import variance_shares
from ..geometry.crs import metres_in_unit
from ..geometry.grid import Grid
from ..geometry.projection import reproject
from ..kinds import KINDS
from ..maps.bands import bags_by_band, band_dims, band_name
from ..maps.components import Components, map_components
from ..maps.integration import landscape_of
from ..mean_functions import as_elastic_net
from ..protocols import GaussianProcess, Mappable, Model, Sampler, supports
from .results import Results

_MOST_TARGETS, _MOST_TIMES = 8, 2  # that are shown; the files hold them all
_MOST_EFFECTS, _MOST_COMPONENTS, _MOST_TRACES, _SIDE = 6, 3, 3, 150
_SPREADS = {
    "lower": "Lower limit of the 95% interval",
    "upper": "Upper limit of the 95% interval",
    "sd": "Standard deviation",
}


class Picture(NamedTuple):
    caption: str
    png: str

    @classmethod
    def of(cls, caption: str, plot: Callable[..., Any], *args: Any, **options: Any) -> "Picture":
        figure, png = Figure(figsize=(5.2, 4.6)), io.BytesIO()
        figure.subplots_adjust(0.01, 0.02, 0.92, 0.98)
        if plot(*args, ax=figure.add_subplot(), **options).axison:  # maps are spared a slow layout
            figure.tight_layout()
        figure.savefig(png, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        return cls(caption, base64.b64encode(png.getvalue()).decode())


class Answer(NamedTuple):
    title: str
    maps: list[Picture]
    spreads: list[Picture]


def answers(results: Results) -> list[Answer]:
    bags, found = results.bags, []
    for own in islice(bags.each_target(), _MOST_TARGETS):
        if bags.reader:
            found.append(Answer(own.response * bool(bags.targets), _points(own, results), []))
        elif results.maps is not None or results.zones is not None:
            bands = list(bags_by_band(own).items())
            for key, part in bands if len(bands) <= _MOST_TIMES else [bands[0], bands[-1]]:
                main, spreads = list[Picture](), list[Picture]()
                if results.maps is not None:
                    maps = results.maps.sel(dict(zip(band_dims(bags), key, strict=True)))
                    main, spreads = _maps(part, maps, results)
                if results.zones is not None:
                    regions, zones, more = _choropleths(part, results.zones, key, not main)
                    main, spreads = [*main, *regions, zones], spreads or more
                found.append(Answer(band_name(key, ", "), main, spreads))
    return found


def _choropleths(
    bags: BagData, zones: gpd.GeoDataFrame, key: tuple[Any, ...], alone: bool
) -> tuple[list[Picture], Picture, list[Picture]]:
    """The regions, the zones and their spread. Beside a map there are only the zones.

    Amounts are for each square kilometre, since a large polygon holds more for its size alone.
    """
    ground, amount = landscape_of(bags), KINDS[bags.kind].extensive
    regions = gpd.GeoDataFrame(geometry=reproject(ground.regions.loc[bags.ids], ground.plane))
    placed = gpd.GeoDataFrame(geometry=reproject(zones.geometry, ground.plane))
    found = {name: zones[band_name((*key, name))].to_numpy() for name in (*_SPREADS, "mean")}
    share, y = zones[band_name((*key, "coverage"))].to_numpy(), bags.y
    if amount:
        unit = (metres_in_unit(ground.plane) / 1000) ** 2
        area = np.where(share > 0, share * placed.area, np.nan)
        found, y = {k: v / (unit * area) for k, v in found.items()}, y / (unit * regions.area)
    placed, found = placed[share > 0], {k: v[share > 0] for k, v in found.items()}
    label = bags.response + " per km²" * amount
    drawn = partial(plots.zones, scale=plots.colour_scale(found["mean"]), label=label)
    estimate = Picture.of("magg's zones", drawn, placed, found["mean"])
    if not alone:
        return [], estimate, []
    spreads = [
        Picture.of(_SPREADS[name], drawn, placed, found[name]) for name in ("lower", "upper")
    ]
    sd = Picture.of(_SPREADS["sd"], plots.zones, placed, found["sd"], label=label, colours="magma")
    return [Picture.of("The regions", drawn, regions, y)], estimate, [*spreads, sd]


def _points(bags: BagData, results: Results) -> list[Picture]:
    seen, name = bags.observed(), bags.response
    scale = plots.colour_scale(seen.y)
    shown = [Picture.of("The observations", plots.points, seen, scale=scale)]
    if results.new_points is None or results.points is None:
        return shown
    new, prefix = results.new_points.select(target=name), f"{name}_" * bool(bags.targets)
    mean, sd = (results.points[prefix + part] for part in ("mean", "sd"))
    shown.append(Picture.of("Predicted at the new points", plots.points, new, mean, scale=scale))
    return [*shown, Picture.of("Their standard deviation", plots.points, new, sd, colours="magma")]


def _maps(bags: BagData, maps: xr.Dataset, results: Results) -> tuple[list[Picture], list[Picture]]:
    mean, amount, truth = maps["mean"].compute(), KINDS[bags.kind].extensive, results.truth
    if amount and results.grid:  # an overview shows the average of the cells in each of its own
        bags = replace(bags, y=bags.y * mean.size / results.grid.whole.size)
    label, scale = bags.response + " per cell" * amount, plots.colour_scale(mean)
    raster = partial(plots.raster, scale=scale, label=label)
    first = "The regions" + ", spread evenly" * amount
    main = [Picture.of(first, plots.regions, bags, like=mean, scale=scale, label=label)]
    main.append(Picture.of("magg's map", raster, mean))
    if truth is not None:
        main.append(Picture.of("The simulated truth", raster, truth))
    return main, [
        Picture.of(_SPREADS["lower"], raster, maps["lower"]),
        Picture.of(_SPREADS["upper"], raster, maps["upper"]),
        Picture.of(_SPREADS["sd"], plots.raster, maps["sd"], label=label, colours="magma"),
    ]


def fitted(table: pd.DataFrame, bags: BagData) -> list[Picture]:
    return [
        Picture.of(f"{name}, with 95% intervals", plots.observed_against_fitted, table.iloc[rows])
        for name, rows in list(bags.by_target().items())[:_MOST_TARGETS]
        if table["observed"].iloc[rows].notna().any()
    ]


def traces(model: Model) -> list[Picture]:
    if not (sampler := supports(model, Sampler)):
        return []
    worst = islice(sampler.traces().items(), _MOST_TRACES)
    return [Picture.of(f"The chains of {name}", plots.trace, draws) for name, draws in worst]


def validated(check: Validation) -> list[Picture]:
    own = check.predictions.xs("magg", level="method").groupby(level="target", sort=False)
    shown = [Picture.of(f"{name}, predicted", plots.observed_against_fitted, t) for name, t in own]
    held = Picture.of("Do the intervals hold?", plots.calibration, check.calibration)
    return [*shown[:_MOST_TARGETS], held]


def _explained(model: Model, bags: BagData, grid: Grid | None, named: bool) -> list[Picture]:
    """The shares, effects and components of one target, at its last time."""
    bags = bags if bags.reader else bags[bags.by_target_and_time()[-1]]
    prefix, shown, ranked = f"{bags.response}: " * named, [], [*bags.categorical, *bags.features]
    ranked = bags.acting(ranked)
    if gp := supports(model, GaussianProcess):
        components = Components(model, bags)
        share = variance_shares(components, bags).iloc[0]
        shown.append(Picture.of(f"{prefix}Where the variation comes from", plots.sobol, share))
        ranked.sort(key=lambda name: -share.get(name, 0))
    elif not supports(model, Mappable):
        return []
    for name in ranked[: _MOST_EFFECTS // (1 + 2 * named)]:
        shown.append(
            Picture.of(f"{prefix}The effect of {name}", plots.effect, effect(model, bags, name))
        )
    if grid and not named and gp:
        maps = map_components(components, bags, grid.coarser(_SIDE))["mean"]
        link = gp.link_for(bags)
        scale = plots.colour_scale(maps, centred=True)
        unit = KINDS[bags.kind].latent_name(link.name, bags.response)
        for name in share[maps["component"].to_numpy()].nlargest(_MOST_COMPONENTS).index:
            options = {"scale": scale, "colours": "RdBu_r", "label": f"added to {unit}"}
            shown.append(
                Picture.of(
                    f"The part due to {name}", plots.raster, maps.sel(component=name), **options
                )
            )
    return shown


def drivers(model: Model, results: Results) -> list[Picture]:
    bags, shown = results.bags, []
    for own in islice(bags.each_target(), _MOST_TARGETS):
        shown += _explained(model, own, results.grid, bool(bags.targets))
    if not (gp := supports(model, GaussianProcess)):
        return [*shown, *_slopes(results)]
    if bags.targets:
        table = target_correlations(model, bags)
        shown.append(Picture.of("Correlations between the targets", plots.correlations, table))
    if bags.reader and bags.features:
        table = relevance(model, bags)
        table = table[table.index.isin(bags.features, level="column")]
        shown.append(Picture.of("How quickly it changes with each feature", plots.relevance, table))
    if as_elastic_net(gp.mean_function) and bags.features:
        table = linear_coefficients(model, bags)
        shown.append(Picture.of("Linear coefficients", plots.coefficients, table))
    return [*shown, *_slopes(results)]


def _slopes(results: Results) -> list[Picture]:
    """The maps of varying coefficients, at the last time."""
    if results.coefficients is None:
        return []
    bags, maps, shown = results.bags, results.coefficients, []
    maps = maps.isel(time=-1) if "time" in maps.dims else maps
    for target in list(bags.by_target())[:_MOST_TARGETS]:
        slopes = maps.sel(target=target) if bags.targets else maps
        for name in list(slopes)[1:]:
            caption = f"The slope of {target} on {name}"
            shown.append(Picture.of(caption, plots.raster, slopes[name], label=""))
    return shown
