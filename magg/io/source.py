"""What every open raster offers, whatever its format."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, listed
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .packing import Packing
from .paths import File

SAMPLED = 256  # pixels along a side
AS_A_RASTER = "as a raster", "Give a whole GeoTIFF, NetCDF, Zarr, GRIB or VRT file."


class Source:
    """An open raster. A subclass sets these attributes, and unpacks its own values."""

    name: str
    path: File | None = None
    grid: Grid
    packings: list[Packing]  # of each band
    labels: list[str]  # likewise: where it lies along any other axes
    names: Sequence[str] = ()  # likewise: what the file calls it, or ""
    cautions: set[str]
    arrays: Sequence[xr.DataArray] = ()  # whose coordinates are those other axes
    legend = ""  # what it has that maps of classes have
    units = ""
    slow_to_open = False

    def read(self, window: Window) -> Array:
        """Read a window as unpacked floats [K, H, W], with NaN where there is no data."""
        with self.path.reading(*AS_A_RASTER) if self.path else nullcontext():
            bands = self._unpacked(window)
            for band, packing in zip(bands, self.packings, strict=True):
                packing.blank_fills(band)
                if np.isfinite(packing.valid).any():
                    self._blank_invalid(band, packing)
        return bands

    def class_rows(self) -> list[list[Any]]:
        """Return its own table of the codes and names of its classes, if it has one."""
        return []

    def _blank_invalid(self, band: Array, packing: Packing) -> None:
        invalid = packing.is_invalid(band)
        if invalid.any() and not ((invalid | np.isnan(band)).all() and self._has_stale_range):
            band[invalid] = np.nan

    def _unpacked(self, window: Window) -> Array:
        raise NotImplementedError

    def _sample(self) -> Array | None:
        """Values from all over its first band, if they may have been computed from others."""
        return None

    @cached_property
    def _has_stale_range(self) -> bool:
        """Whether its valid range is left from other units, as it is after arithmetic."""
        if (some := self._sample()) is None:
            return False
        if stale := bool((self.packings[0].is_invalid(some) | np.isnan(some)).all()):
            self.cautions.add(
                f"Every value of {self.name} lies outside its valid range, which is taken to be "
                "left from other units, and is ignored. Mend the range, or remove it."
            )
        return stale


def one_variable(names: list[str], wanted: str | None, where: object) -> str:
    """The variable that is wanted, or the only one."""
    names = [name for name in names if not name.endswith(("_bnds", "_bounds"))]
    if wanted in names or (not wanted and len(names) == 1):
        return wanted or names[0]
    raise InputError(
        f"{where} holds the variables: {listed(names) or 'none'}. Name one with variable: beside "
        'a covariate\'s path, as weights = { path = "...", variable = "..." }, or in Python as '
        "Covariate(path, variable=...)."
    )
