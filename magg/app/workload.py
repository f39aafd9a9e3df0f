"""How much there is to do in a job, as its inputs and its config tell."""

from __future__ import annotations

from typing import NamedTuple

import shapely

from ..bags.data import BagData
from ..geometry.raster import Raster
from ..kinds import KINDS
from ..methods import automatic_method, common_places, varying_columns
from .config import Config
from .inputs import Inputs

_STATISTICS = 7  # maps, besides a rate


class Fit(NamedTuple):
    method: str  # never "auto"
    bags: int  # that are observed
    places: int  # the side of the exact model's matrices: fewer on the Kronecker path
    terms: int  # of the kernel, roughly
    are_points: bool
    is_slow: bool  # whether it has classes under a link, which take many steps

    @classmethod
    def of(cls, config: Config, bags: BagData) -> Fit:
        seen = bags.observed() if bags.is_observed.any() else bags
        separable = config.model.kernel == "multi-target" and bags.standard_error is None
        kronecker, method = separable and common_places(seen) is not None, config.method
        if method == "auto":
            gaussian = all(KINDS[kind].gaussian for kind in bags.kinds)
            method = automatic_method(seen, gaussian=gaussian, kronecker=kronecker)
        places = len(seen) // len(seen.by_target()) if kronecker else len(seen)
        terms = len(bags.features) + len(bags.categorical) + len(bags.places)
        terms *= 2 if bags.time or bags.targets else 1  # one is shared, and one is their own
        slow = bool(bags.categorical) and any(KINDS[kind].linked for kind in bags.kinds)
        return cls(method, len(seen), places, terms, bags.reader is not None, slow)


class Workload(NamedTuple):
    """Each count is over all targets and times."""

    fit: Fit
    held: int  # bytes, of the bags and of the rasters that are in memory
    bands: int  # maps of one target at one time
    pixels: float  # that are cut, in one pass over the regions
    pieces: float  # at which the surface is drawn, in that pass
    cells: float  # of the map, inside the regions
    files: int  # of maps
    slopes: int  # coefficients that are mapped, with the intercept
    tables: float  # bytes, of the zones and the tables that are written

    @classmethod
    def of(cls, config: Config, inputs: Inputs) -> Workload:
        bags, grid = inputs.bags, inputs.grid or inputs.slopes
        layers = [layer for layer in (*bags.layers.values(), bags.overlay) if layer]
        rasters = {one for g in bags.landscapes for one in g.sources if isinstance(one, Raster)}
        held = sum(8 * (layer.values.size + 4 * len(layer.values)) for layer in layers)
        held += sum(one.bands.nbytes for one in rasters)
        bands, grounds = len(bags.by_target_and_time()), bags.landscapes
        pixels = pieces = len(bags.overlay.values) if bags.overlay else 0.0
        cells = grid.whole.size if grid else 0.0
        if grounds:
            pixels = bands * max(ground.pixels_on(ground.grid) for ground in grounds)
            pieces = pixels if any(ground.sample for ground in grounds) else pieces
            cells = bands * min(cells, max(g.pixels_on(grid) for g in grounds)) if grid else 0.0
        rate = any(ground.weights is not None for ground in grounds)
        files = (_STATISTICS + rate) * (inputs.grid is not None)
        names = {c for own in varying_columns(bags, config.model.varying).values() for c in own}
        slopes = len(names) + bool(names)
        sizes = max(pixels, cells), max(pieces, cells), cells, files + 2 * slopes, slopes
        return cls(Fit.of(config, inputs.fitted), held, bands, *sizes, _tables(inputs, bands))


def _tables(inputs: Inputs, bands: int) -> float:
    found = 100.0 * len(inputs.bags)
    if (zones := inputs.zones) is not None:
        found += 16 * shapely.get_num_coordinates(zones.geometry.to_numpy()).sum()
        found += len(zones) * (300 + 10 * zones.shape[1] + 50 * bands)
    if (table := inputs.table) is not None:
        found += len(table) * (10 * table.shape[1] + 100 * bands)
    return float(found)
