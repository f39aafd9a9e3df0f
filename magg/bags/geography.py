"""Where some bags lie: the ground that they were cut from, or how their points were read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pyproj import CRS

from ..geometry.landscape import Landscape
from .schema import PointColumns


@dataclass(frozen=True, eq=False)
class Geography:
    """The ground of a `BagData`. Bags from arrays have none of these fields."""

    landscapes: tuple[Landscape, ...] = ()  # by target and time, for bags from `read_bags`
    points: PointColumns | None = None  # for those from `read_points`
    crs: str | None = None  # of the x and y of any others

    @property
    def plane(self) -> str | None:
        """The CRS in which x and y are measured, if they have one."""
        if self.landscapes:
            return self.landscapes[0].plane.srs
        return self.points.plane if self.points else self.crs

    @property
    def has_weights(self) -> bool:
        """Whether a raster or some zones weigh the pixels of any landscape."""
        return any(landscape.weights is not None for landscape in self.landscapes)

    @property
    def is_sampled(self) -> bool:
        """Whether any bags hold only a sample of their pixels, as those of a large job do."""
        return any(landscape.sample for landscape in self.landscapes)

    def on_plane(self, plane: CRS) -> Geography:
        """Return it with x and y measured on another plane."""
        landscapes = tuple(landscape.on_plane(plane) for landscape in self.landscapes)
        points = self.points and replace(self.points, plane=plane.srs)
        return Geography(landscapes, points, self.crs and plane.srs)

    def detached(self) -> Geography:
        """Return it without its rasters and polygons, but with their plane."""
        return Geography(crs=self.plane) if self.landscapes else self

    def joined(self, others: Iterable[Geography]) -> Geography:
        """Return it with the landscapes of some others too."""
        every = (landscape for one in (self, *others) for landscape in one.landscapes)
        return replace(self, landscapes=tuple(dict.fromkeys(every)))

    def labelled(self, label: float) -> Geography:
        """Return it with one more label, a time or a target's code, on each landscape."""
        labelled = (replace(one, labels=(*one.labels, label)) for one in self.landscapes)
        return replace(self, landscapes=tuple(labelled))

    def of_target(self, code: float) -> Geography:
        """Return it with the landscapes of one target alone, less that label."""
        kept = (one for one in self.landscapes if one.labels[-1] == code)
        return replace(self, landscapes=tuple(replace(one, labels=one.labels[:-1]) for one in kept))
