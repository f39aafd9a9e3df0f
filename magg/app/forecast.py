"""The memory, disk and time that a job will take, each to within a factor of two or so.

The constants are fitted to runs, which `python -m benchmarks forecast` holds them against.
"""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ..bags.data import BagData
from ..bags.limits import check_size, class_counts
from ..bags.parts import is_composition
from ..bags.variation import has_class_rates
from ..compute import machine
from ..compute.machine import cores
from ..compute.runner import BYTES_OF_A_WORKER, cluster_threads, current
from ..errors import InputError, InputWarning
from ..kinds import KINDS
from ..priors import MOST_CURVES
from ..protocols.methods import automatic_method, can_be_solved, common_places, varying_columns
from .config import Config
from .inputs import Inputs
from .resuming import TILES

_STATISTICS = 7  # maps, besides a rate
_TENSORFLOW = 1.3e9  # bytes, with the other libraries
_OF_A_VALUE, _OF_MOMENTS = 4.0, 20.0  # bytes for a cell: in one file; and until it is written
_OF_A_REPORT, _OF_A_MODEL = 1e6, 1.2e6  # bytes. The second is for each target and time
_REFUSED_MEMORY, _REFUSED_DISK = 1.5, 2.0  # times what there is. Less is only warned of
_PROBE, _STARTING = 0.27, 5.0  # seconds, on the machine whose times these are
_TILE = 2**18  # pixels


class Fit(NamedTuple):
    method: str  # never "auto"
    bags: int  # that are observed
    places: int  # the side of the exact model's matrices: fewer on the Kronecker path
    terms: int  # of the kernel, roughly
    one_pixel_each: bool
    is_slow: bool  # whether it has classes under a link, which take many steps
    is_solved: bool  # whether it takes a few exact solves
    targets: int
    inducing: int  # the values of a variational model, roughly

    @classmethod
    def from_config(cls, config: Config, bags: BagData) -> Fit:
        seen = bags.observed() if bags.is_observed.any() else bags
        separable = config.model.kernel == "multi-target" and bags.standard_error is None
        kronecker, method = separable and common_places(seen) is not None, config.method
        if method == "auto":
            gaussian = all(KINDS[kind].gaussian for kind in bags.kinds.values())
            method = automatic_method(seen, gaussian=gaussian, kronecker=kronecker)
        places = len(seen) // len(seen.by_target()) if kronecker else len(seen)
        curves, targets = min(len(bags.features), MOST_CURVES), len(seen.by_target())
        terms = curves + len(bags.features) // 50 + len(bags.categorical) + len(bags.places)
        terms *= 2 if bags.time or bags.targets else 1  # one is shared, and one is their own
        classes = sum(class_counts(bags).values()) if method == "variational" else 0
        check_size(bags, variational=method == "variational")
        fields = min(len(seen) // 3 + 20, 256) * (targets + 6 * bool(bags.time))
        inducing = targets * (16 * curves + len(bags.features) + classes) + min(fields, 900)
        is_linked = all(KINDS[kind].linked for kind in bags.kinds.values())
        is_solved = is_linked and not is_composition(bags) and not config.needs_steps
        is_solved &= bool(bags.spatial) or bags.one_pixel_each
        is_solved &= method == "variational" and can_be_solved(len(seen), inducing)
        facts = bags.is_point_data, has_class_rates(bags), is_solved, targets, inducing
        return cls(method, len(seen), places, terms, *facts)


class Workload(NamedTuple):
    """The size of a job. Each count is over all targets and times."""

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
    def from_inputs(cls, config: Config, inputs: Inputs) -> Workload:
        bags, grid = inputs.bags, inputs.grid or inputs.slopes
        layers = [layer for layer in (*bags.layers.values(), bags.overlay) if layer]
        rasters = {one for g in bags.geography.landscapes for one in g.rasters if one.in_memory}
        held = sum(8 * (layer.values.size + 4 * len(layer.values)) for layer in layers)
        held += sum(one.read().nbytes for one in rasters)
        bands, landscapes = len(bags.by_target_and_time()), bags.geography.landscapes
        pixels = pieces = len(bags.overlay.values) if bags.overlay else 0.0
        cells = grid.whole.size if grid else 0.0
        if landscapes:
            pixels = bands * max(landscape.pixels_on(landscape.grid) for landscape in landscapes)
            pieces = pixels if bags.geography.is_sampled else pieces
            cells = bands * min(cells, max(g.pixels_on(grid) for g in landscapes)) if grid else 0.0
        rate = bags.geography.has_weights
        files = (_STATISTICS + rate) * (inputs.grid is not None)
        names = {
            c for varied in varying_columns(bags, config.model.varying).values() for c in varied
        }
        slopes = len(names) + bool(names)
        sizes = max(pixels, cells), max(pieces, cells), cells, files + 2 * slopes, slopes
        return cls(
            Fit.from_config(config, inputs.fitted), held, bands, *sizes, _tables(inputs, bands)
        )


def _tables(inputs: Inputs, bands: int) -> float:
    size = 100.0 * len(inputs.bags)
    if (zones := inputs.zones) is not None:
        size += 16 * shapely.get_num_coordinates(zones.geometry.to_numpy()).sum()
        size += len(zones) * (300 + 10 * zones.shape[1] + 50 * bands)
    if (table := inputs.table) is not None:
        size += len(table) * (10 * table.shape[1] + 100 * bands)
    return float(size)


class Forecast(NamedTuple):
    memory: float  # bytes, at the peak
    disk: float  # bytes, at the peak
    results: float  # bytes, at the end
    seconds: float
    validation: float  # the seconds that `magg validate` takes besides

    @classmethod
    def for_job(cls, config: Config, inputs: Inputs, read: float, *, fitted: bool) -> Forecast:
        """Forecast `magg run`, or `predict` if nothing is `fitted`. Reading took `read` seconds."""
        work = Workload.from_inputs(config, inputs)
        tiles = min(current().workers, work.pieces / _TILE) * BYTES_OF_A_WORKER
        memory = _TENSORFLOW + 3 * work.held + tiles + matrix_bytes(work.fit)
        model = _OF_A_MODEL * work.bands if work.fit.method == "variational" else work.held / 3
        rest = _OF_A_REPORT + work.tables
        written = model + _OF_A_VALUE * work.files * work.cells  # first in a plain copy of each
        results = rest + written
        disk = results + written + _OF_MOMENTS * work.cells
        seconds = (
            _STARTING + fitted * _fit_seconds(config, work.fit) + _map_seconds(config, inputs, work)
        )
        slowness, validation = _machine_slowness(), fitted * _validation_seconds(config, work)
        return cls(memory, disk, results, read + slowness * seconds, slowness * validation)

    def lines(self) -> list[str]:
        return [
            f"memory: about {self.memory / 1e9:.1f} GB",
            f"disk: about {_size(self.disk)}, of which the results keep {_size(self.results)}",
            f"time: about {_duration(self.seconds)}"
            + f", or {_duration(self.seconds + self.validation)} to validate"
            * bool(self.validation),
        ]

    def check(self, out: Path | None) -> None:
        """Refuse a job that cannot end, and warn of one that may not."""
        needed, have, wanted = self.memory / 1e9, machine.memory() / 1e9, current().memory / 1e9
        remedy = 'Use method = "variational", fewer pixels or workers (docs/large-jobs.md).'
        if needed > _REFUSED_MEMORY * have:
            raise InputError(
                f"This job needs about {needed:.0f} GB, and the machine has {have:.0f}. {remedy}"
            )
        if needed > wanted:
            message = f"This job needs about {needed:.1f} GB, and is to stay within {wanted:.1f}."
            warnings.warn(f"{message} {remedy}", InputWarning, stacklevel=1)
        if out is None:
            return
        kept = sum(path.stat().st_size for path in out.glob(f"{TILES}/*/*.npz"))
        free = machine.free_disk(out)
        if self.disk - kept > free:
            message = (
                f"This job needs about {_size(self.disk - kept)} of disk, and {out} has "
                f"{_size(free)} free. Free some, or give another --out or a coarser grid."
            )
            if self.disk - kept > _REFUSED_DISK * free:
                raise InputError(message)
            warnings.warn(message, InputWarning, stacklevel=1)


def matrix_bytes(fit: Fit) -> float:
    """What the model holds for pairs of bags, and of inducing values."""
    if fit.method == "exact":
        return 480.0 * fit.places**2
    if fit.method == "max-and-smooth":
        return 1e9 + 2000.0 * fit.bags**2
    pairs = 150.0 * fit.inducing**2 * (fit.method == "variational")
    if fit.one_pixel_each:
        return pairs + min(30_000.0 * fit.bags, 1e9)
    by_bags = 6e5 * min(fit.bags, 1000) + 25_000.0 * min(fit.bags, 2**14)
    return pairs + by_bags + 2e5 * min(fit.bags, 2500)


def _fit_seconds(config: Config, fit: Fit) -> float:
    """Estimate the fit's seconds.

    Unless the steps are given, their number is a guess, and the least sure.
    """
    steps, size = config.training.steps, float(fit.places)
    if fit.method == "exact":
        usual, cube = (25, 1e-10) if fit.places == fit.bags else (100, 5e-10)
        return 6 + (steps or usual) * (2e-7 * size**2 * fit.terms**0.5 + cube * size**3)
    if fit.method == "local":
        return 10 + 5e-4 * size
    if fit.method == "max-and-smooth":
        return 15 + 1e-8 * size**3 + (500 + (steps or 1500)) * (1.5e-3 + 3e-8 * size**2)
    around, cube = 3 + 1e-3 * size * fit.terms + fit.targets, 1.3e-10 * fit.inducing**3
    if fit.is_solved:  # unless classes turn out to set the rates, which takes about twice as long
        a_round = 5e-4 * size + 4e-10 * size * fit.inducing**2 + cube + 4e-3 * fit.targets**2
        return around + 5 * fit.is_slow + (10 + fit.targets / 2) * a_round
    batch = min(config.training.batch_size or 256, size)
    usual = 70 if 2 * batch >= size and not fit.is_slow else 325
    return 5 + around + (steps or usual) * (0.03 + 1.2e-4 * batch * min(fit.terms, 4) + cube)


def _validation_seconds(config: Config, work: Workload) -> float:
    """Estimate those of the folds, each with a fit to its centroids too, and of the split check."""
    folds, fit = config.validation.folds, work.fit
    kept = 1 - 1 / max(folds, 2)
    fold = fit._replace(bags=round(kept * fit.bags), places=round(kept * fit.places))
    seconds = folds * _fit_seconds(config, fold) * (1 if fit.one_pixel_each else 1.3)
    if config.validation.split and not fit.one_pixel_each:
        merged = fit._replace(bags=fit.bags // 3, places=fit.places // 3)
        seconds += _fit_seconds(config, merged) + 2 * work.bands
    return seconds


def _map_seconds(config: Config, inputs: Inputs, work: Workload) -> float:
    """Estimate the maps' seconds. A cluster's workers share the passes, and this machine writes."""
    here = min(current().workers, cores())
    terms, draws = work.fit.terms, config.output.draws
    one_pass = 2.4e-6 * work.pixels + 1e-6 * (4 + terms) * (0.3 + draws / 285) * work.pieces
    passes = (inputs.grid is not None) + (inputs.zones is not None) + work.slopes
    tiles = 1 + work.pixels / _TILE
    shared = passes * one_pass / min(cluster_threads() or here, tiles)
    tables = (0.7 * work.bands + 2 * work.slopes + 2e-3 * work.fit.bags) * bool(passes)
    return 1 + tables + shared + _write_seconds(work, here)


def _write_seconds(work: Workload, threads: int) -> float:
    """The files and the report."""
    regions = min(work.fit.bags, 1000) * (work.cells > 0 and not work.fit.one_pixel_each)
    report = 2 + 0.2 * min(work.fit.terms, 12) + 0.004 * regions + work.fit.targets
    return report + 4.4e-7 * work.files * work.cells / min(threads, work.files or 1)


def _machine_slowness() -> float:
    """Measure this machine's slowness, by a moment's work like a map's.

    That tells only a part, so it is damped.
    """
    values, started = np.linspace(0, 1, 2**18), time.perf_counter()
    for _ in range(8):
        order = np.argsort(np.sin(1e3 * values), kind="stable")
        np.bincount(order // 64, np.exp(values[order]))
    return ((time.perf_counter() - started) / _PROBE) ** 0.5


def _size(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"


def _duration(seconds: float) -> str:
    """Write a number of seconds in a unit that suits it.

    >>> _duration(47), _duration(700), _duration(1e5)
    ('47 s', '12 minutes', '28 hours')
    """
    for unit, size in ("days", 86400), ("hours", 3600), ("minutes", 60):
        if seconds >= 3 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
