"""A problem of the test bed: a truth on fine units, the regions that hide it, and covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from rasterio import features
from sklearn.cluster import KMeans

import magg
from magg.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Problem:
    """The fine units are the cells of `grid` at which `inside` is true, or else the `zones`."""

    kind: str
    metric: str  # "rmse", "misplaced" or "deviance"
    truth: np.ndarray  # [U]
    size: np.ndarray  # [U]: the area, exposure or trials, by which a flat map shares values out
    region: np.ndarray  # [U]: the row of `regions` that holds each unit
    regions: gpd.GeoDataFrame  # with `y`, which is all that a fit sees of the truth
    covariates: tuple[magg.Covariate, ...]
    grid: Grid  # on which covariates are added
    inside: np.ndarray | None = None  # [H, W]
    zones: gpd.GeoDataFrame | None = None
    weights: Path | magg.Covariate | None = None

    def bags(self) -> magg.BagData:
        trials = "trials" if "trials" in self.regions else None
        options = {"kind": self.kind, "weights": self.weights, "trials": trials}
        return magg.read_bags(self.regions, self.covariates, response="y", **options)

    def flat(self) -> np.ndarray:
        """Each unit with its region's mean, or with its share of the region's count."""
        y = self.regions["y"].to_numpy(float)
        if self.kind != "count":
            return y[self.region]
        return self.size * (y / np.bincount(self.region, self.size, len(y)))[self.region]

    def places(self) -> np.ndarray:
        """The middle of each unit, [U, 2]."""
        if self.zones is not None:
            return shapely.get_coordinates(self.zones.centroid)
        row, column = np.nonzero(self.inside)
        return np.column_stack(self.grid.xy(column + 0.5, row + 0.5))

    def with_truth(self, truth: np.ndarray, **changes: object) -> Problem:
        """The same regions, observing another truth."""
        changed = replace(self, truth=truth, **changes)
        return replace(changed, regions=changed._observed(self.regions.geometry))

    def regrouped(self, count: int) -> Problem:
        """The same units, gathered into about so many compact regions."""
        places = self.places()
        some = places[:: len(places) // 20_000 + 1]
        region = KMeans(count, n_init=1, random_state=0).fit(some).predict(places)
        changed = replace(self, region=np.unique(region, return_inverse=True)[1])
        return replace(changed, regions=changed._observed(changed._outlines()))

    def _outlines(self) -> gpd.GeoSeries:
        if self.zones is not None:
            return self.zones.make_valid().to_frame("geometry").dissolve(self.region).geometry
        labels = np.zeros(self.grid.shape, np.int32)
        labels[self.inside] = self.region
        found = list(features.shapes(labels, self.inside, transform=self.grid.transform))
        parts = [shapely.geometry.shape(part) for part, _ in found]
        frame = gpd.GeoDataFrame(geometry=parts, crs=self.grid.crs)
        return frame.dissolve(np.array([label for _, label in found])).geometry

    def _observed(self, outlines: gpd.GeoSeries) -> gpd.GeoDataFrame:
        size = np.bincount(self.region, self.size, len(outlines))
        if self.kind == "count":
            columns = {"y": np.bincount(self.region, self.truth, len(outlines))}
        else:
            columns = {"y": np.bincount(self.region, self.truth * self.size) / size}
        if self.kind == "proportion":
            columns["trials"] = size
        return gpd.GeoDataFrame(columns, geometry=outlines.to_numpy(), crs=outlines.crs)
