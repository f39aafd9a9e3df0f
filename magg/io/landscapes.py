"""Reading covariates and weights of any form as the `Landscape` of some regions at one time."""

import warnings
from dataclasses import replace
from functools import reduce
from numbers import Real
from operator import or_
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from ..bags.gaps import EMPTY, NEAREST, GapRules
from ..bags.knowledge import Knowledge
from ..bags.overlay import SPACE
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import metres_in_unit
from ..geometry.grid import Grid
from ..geometry.landscape import Landscape
from ..geometry.measures import OnPixels, OnZones, Units
from ..geometry.output_grid import fine_grid, square_grid
from ..geometry.polygons import partition
from ..geometry.projection import near, reproject
from ..geometry.raster import Raster
from ..geometry.repairs import repaired, widened
from ..geometry.zoning import ZoneColumn, ZoneIndex, Zoning
from .classes import decided_by
from .covariate import Covariate, as_covariates
from .formats import holds_shapes
from .legends import knowledge_of
from .measures import read_measure
from .paths import label
from .rasters import read_grid, read_raster
from .times import Period, TimeAxis
from .vectors import read_polygons
from .zones import ZoneReader

_MOST_MEASURED = 2**27  # pixels
_LEAST_RANGE_OF_DENSITY = 0.1  # of its log


class LandscapeReader:
    """Reads a landscape at each time, and keeps what does not change from one to the next."""

    def __init__(
        self,
        regions: gpd.GeoSeries,
        covariates: Any,
        weights: Any,
        plane: CRS,
        time: str | None,
        like: Any = None,
        amounts: bool = False,
        with_density: bool = False,
    ) -> None:
        """Prepare to read. `amounts` is whether counts or totals are mapped.

        `with_density` adds that of any zones' weights to the covariates.
        """
        self._fitted = getattr(getattr(like, "layout", like), "columns", None)
        self._with_density = with_density
        self._amounts = amounts
        self.plane, self._zones = plane, ZoneReader(regions, time, like)
        self._covariates = as_covariates(covariates)
        self._weights = [] if weights is None else [as_weights(weights)]
        for given, word in (self._covariates, NEAREST), (self._weights, EMPTY):
            if strays := [one.gaps for one in given if one.gaps not in (None, word)]:
                raise InputError(
                    f'gaps is {strays[0]!r}. Use "{EMPTY}" for weights, "{NEAREST}" for a '
                    "covariate, or leave it out."
                )
        self._decided, self._filled = decided_by(like), set[str]()
        self._axes: dict[int, TimeAxis | None] = {}
        self._opened: dict[int, tuple[Covariate, list[Covariate]]] = {}
        self._read: dict[int, tuple[Covariate, Any]] = {}
        self._regions: gpd.GeoSeries | None = None

    def at(self, period: Period, regions: gpd.GeoSeries) -> tuple[Landscape, Knowledge] | None:
        """Read the landscape at one time, and what is known of its covariates.

        Returns None if all is as it was at the last time.
        """
        covariates = [one for given in self._covariates for one in self._at(period, given, False)]
        weights = [one for given in self._weights for one in self._at(period, given, True)]
        if len(weights) > 1:
            columns = listed(one.columns for one in weights)
            raise InputError(f"The weights have the columns {columns}. Name one.")
        sources = [*covariates, *weights]
        if self._regions is None or not _same(self._regions, regions):
            self._read = {}
        elif [*map(id, sources)] == [*self._read]:
            return None
        self._regions, before, read = regions, self._read, dict[int, Any]()
        for measured in (False, True):
            others = Landscape(regions, tuple(read.values()), None, self.plane)
            for n, one in enumerate(sources):
                if id(one) in before:
                    read[n] = before[id(one)][1]
                elif bool(one.measure) == measured:
                    read[n] = self._source(one, n, n >= len(covariates), others)
        self._read = {id(one): (one, read[n]) for n, one in enumerate(sources)}
        opened = tuple(read[n] for n in range(len(covariates)))
        self._decided |= {name: one.categorical for one in opened for name in one.columns}
        self._filled |= {
            one.name for one, covariate in zip(opened, covariates, strict=True) if covariate.gaps
        }
        names = [one.name for one in opened] + ["space", *SPACE]
        if clash := {name for name in names if names.count(name) > 1}:
            raise InputError(
                f"The name {listed(clash)} is taken. Give that covariate another name."
            )
        landscape = Landscape(regions, opened, read.get(len(opened)), self.plane)
        landscape = replace(landscape, covariates=(*opened, *self._density(landscape)))
        landscape = replace(landscape, fine_grid=fine_grid(landscape))
        zonal = {one.name: True for one in landscape.zone_columns if one is not landscape.weights}
        known = reduce(or_, map(knowledge_of, covariates, opened), Knowledge(zonal=zonal))
        regions = _on_units(landscape) if self._amounts else widened(regions, landscape.grid)
        return replace(landscape, regions=regions), known

    def _density(self, landscape: Landscape) -> list[ZoneColumn]:
        """Return the log density of weights in zones, if it is wanted and varies.

        Town and country differ in their make-up, and zones are drawn to hide it in their sizes.
        """
        weights = landscape.zone_weights
        if not (self._with_density and weights):
            return []
        name = f"log density of {weights.name}"
        areas = weights.zoning.areas(self.plane) * metres_in_unit(self.plane) ** 2 / 1e6
        logs = np.log((np.nan_to_num(weights.values) + 1) / areas.clip(min=1e-12))
        if self._fitted is None:  # the first time decides for all
            self._fitted = [name] * bool(np.ptp(logs) > _LEAST_RANGE_OF_DENSITY)
        return [ZoneColumn(name, weights.zoning, logs)] * (name in self._fitted)

    def rules(self) -> GapRules:
        """Return the rules for the gaps in what was read."""
        weighted = bool(self._weights) or any(np.size(one.exclude) for one in self._covariates)
        return GapRules(
            self._filled, any(one.gaps for one in self._weights), self._amounts, weighted
        )

    def _at(self, period: Period, given: Covariate, weights: bool) -> list[Covariate]:
        """A covariate, or each column of its polygons: the same object unless it has changed."""
        now = period.covariate(given, self._axes)
        if now.is_raster or now.measure:
            return [now]
        if id(now) not in self._opened:
            self._opened[id(now)] = now, self._zones.opened(now, weights)
        return [period.rows(one) for one in self._opened[id(now)][1]]

    def _source(
        self, covariate: Covariate, number: int, weights: bool, others: Landscape
    ) -> Raster | ZoneColumn:
        if covariate.measure:
            return read_measure(covariate, _units(covariate.on, others), others.regions, weights)
        if not covariate.is_raster:
            return self._zones.read(covariate, weights, self._decided)
        unnamed = "weights" if weights else f"covariate{number + 1}"
        return read_raster(
            covariate, others.regions, unnamed, weights=weights, decided=self._decided
        )


def _on_units(landscape: Landscape) -> gpd.GeoSeries:
    """Replace each point that has an amount by the finest pixel or zone that holds it."""
    regions = landscape.regions
    if not (dots := (regions.geom_type == "Point").to_numpy()).any():
        return regions
    if landscape.finest and landscape.fine_grid is None:
        regions, unit = widened(regions, landscape.grid), f"pixel of {landscape.grid.cell_size}"
    elif landscape.zonings:
        zoning = max(landscape.zonings, key=lambda one: len(one.shapes))
        zones, regions = reproject(gpd.GeoSeries(zoning.shapes), regions.crs), regions.copy()
        nearest = zones.sindex.nearest(regions[dots], return_all=False)[1]
        regions[dots], unit = zones.to_numpy()[nearest], "zone"
    else:
        raise InputError(
            "An amount at a point needs a raster or zones. Give its plot as a polygon."
        )
    message = Caution(
        f"The amount at each of {dots.sum():,} points is taken for that of the whole {unit} that "
        "holds it.",
        "If it is of other ground, give that as a polygon.",
    )
    warnings.warn(message, InputWarning, stacklevel=4)
    return regions


def as_weights(given: Covariate | object) -> Covariate:
    source = replace(given) if isinstance(given, Covariate) else Covariate(given)
    return replace(source, name=source.name or "weights") if type(source.source) is dict else source


def _same(before: gpd.GeoSeries, now: gpd.GeoSeries) -> bool:
    alike = before.index.equals(now.index)
    return alike and bool(shapely.equals_identical(before.to_numpy(), now.to_numpy()).all())


def _units(on: Any, others: Landscape) -> Units:
    """What shapes are measured on: those asked for, unless one of the other sources is finer."""
    candidates: list[Units] = []
    if isinstance(on, gpd.GeoDataFrame | gpd.GeoSeries) or holds_shapes(on):
        frame = read_polygons(on.to_frame() if isinstance(on, gpd.GeoSeries) else on, "the zones")
        zones = repaired(frame.geometry, frame.index.to_numpy(), label(on, "the zones"))
        candidates.append(_on_zones(near(zones, others.regions), others))
    elif on is not None:
        grid = square_grid(others.regions, float(on)) if isinstance(on, Real) else read_grid(on)
        candidates.append(_on_pixels(grid, others))
    if others.finest:
        candidates.append(_on_pixels(others.finest.full_grid, others))
    if on is None and others.zonings:
        finest = min(others.zonings, key=lambda one: np.median(one.areas(others.plane)))
        candidates.append(_on_zones(finest.shapes, others))
    candidates = candidates or [_on_pixels(fine_grid(others), others)]
    units = min(candidates, key=lambda one: one.usual_area)
    if isinstance(units, OnPixels) and units.grid.whole.size > _MOST_MEASURED:
        raise InputError(
            f"Shapes would be measured on {units.grid.whole.size:,} pixels, and the limit is "
            f"{_MOST_MEASURED:,}. Give coarser cells, or burn the shapes into a raster."
        )
    return units


def _on_pixels(grid: Grid | None, others: Landscape) -> OnPixels:
    assert grid is not None
    grid = grid.facing(others.regions)
    window = grid.window_of(others.regions, 1)
    if not window.size:
        raise InputError("The regions cannot be shown in the grid's CRS. Check the CRS of both.")
    return OnPixels(grid.cut(window), grid, others.plane, others.pixel_area(grid))


def _on_zones(zones: gpd.GeoSeries, others: Landscape) -> OnZones:
    """Return the zones' parts in each region, and the rest of it, as the units to measure on."""
    projected, regions = (
        reproject(one, others.plane).to_numpy() for one in (zones, others.regions)
    )
    parts = partition(projected[shapely.area(projected) > 0], sliver=1e-6).atoms
    usual = float(np.median(shapely.area(parts))) if len(parts) else np.inf
    if len(parts) and (shapely.area(regions) > 0).all():
        parts = ZoneIndex(parts).filled(partition(regions, sliver=1e-6).atoms)[0].shapes
    zoning = Zoning("the measured zones", gpd.GeoSeries(parts, crs=others.plane), True)
    return OnZones(zoning, others.plane, usual)
