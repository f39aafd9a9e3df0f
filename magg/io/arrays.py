"""Rasters from xarrays, by the CF conventions, whether or not xarray has decoded them."""

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from ..bags.ragged import Array
from ..errors import InputError, InputWarning
from .axes import placement
from .grid import Window
from .markers import Packing

_FILLS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
_UNWRITTEN = -32767  # NetCDF's default fill for 16 bits. Its others are found as markers


class ArrayRaster:
    """Arrays on one grid. Each step along their other axes is a band."""

    def __init__(self, arrays: Sequence[xr.DataArray], name: str, crs: CRS | None = None) -> None:
        self._name, self._place = name, placement(arrays[0], name, crs)
        self.grid, dims = self._place.grid, self._place.dims
        self._arrays = [array for array in arrays if set(dims) <= set(array.dims)]
        self.packings: list[Packing] = []
        for array in self._arrays:
            if array.dtype.kind not in "buif":
                raise InputError(f"{name} holds {array.dtype} values. Give real numbers.")
            count = math.prod(size for dim, size in array.sizes.items() if dim not in dims)
            self.packings += [_packing(array)] * count
        flagged = any("flag_meanings" in a.attrs and "flag_values" in a.attrs for a in self._arrays)
        self.legend = "flag meanings" * flagged

    def read(self, window: Window) -> Array:
        """Unpacked floats [K, H, W], with NaN where there is no data."""
        (rows, columns), (y, x) = self._place.order, self._place.dims
        rows, columns = rows[window.top : window.bottom], columns[window.left : window.right]
        span = {y: slice(rows.min(), rows.max() + 1), x: slice(columns.min(), columns.max() + 1)}
        bands = []
        for array in self._arrays:
            part = array.variable.isel(span).compute().transpose(..., y, x).to_numpy()
            part = part[..., rows - rows.min(), :][..., columns - columns.min()]
            values = _decoded(part.reshape(-1, *window.shape), array.attrs)
            values[self._invalid(values, array)] = np.nan
            bands.append(values)
        return np.concatenate(bands)

    def _invalid(self, values: Array, array: xr.DataArray) -> Array:
        """xarray leaves the valid range to its users."""
        packing, attrs = _packing(array), array.attrs
        unwritten = packing.packed and packing.dtype == "int16" and not packing.tagged
        invalid = (
            packing.stored(values) == _UNWRITTEN if unwritten else np.zeros(values.shape, bool)
        )
        for text in (array.encoding.get(key) for key in _FILLS):  # and a marker written as text
            if isinstance(text, str):
                invalid |= np.isin(packing.stored(values), _numbers(text).astype(values.dtype))
        both = _numbers(attrs.get("valid_range"))
        ends = [_numbers(attrs.get(key)) for key in ("valid_min", "valid_max")]
        limits = (both[:1], both[1:]) if len(both) == 2 else ends
        for limit, beyond in zip(limits, (operator.lt, operator.gt), strict=True):
            if len(limit):
                # Limits are of the stored values, unless their type says that they are not.
                unpacked = limit.dtype.kind == "f" and np.dtype(packing.dtype).kind in "iu"
                own = values if unpacked else packing.stored(values)
                limit = _unsigned(limit, array.attrs | array.encoding, packing.dtype)
                invalid |= beyond(own, limit[0].astype(own.dtype))
        if "dtype" not in array.encoding and invalid.any() and (invalid | np.isnan(values)).all():
            message = (
                f"Every value of {self._name} lies outside its valid range, which is taken to be "
                "left from other units, and is ignored."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return np.zeros(values.shape, bool)
        return invalid


def _packing(array: xr.DataArray) -> Packing:
    """xarray moves these from the attributes to the encoding as it applies them."""
    said = array.encoding | array.attrs
    scale, offset = (_first(said.get(k), v) for k, v in (("scale_factor", 1), ("add_offset", 0)))
    tagged = any(len(_numbers(said.get(key))) for key in _FILLS)
    return Packing(np.dtype(said.get("dtype", array.dtype)).name, scale or 1, offset, tagged)


def _decoded(stored: Array, attrs: dict[Any, Any]) -> Array:
    """With whatever xarray has not applied."""
    missing = np.zeros(stored.shape, bool)
    for fill in (fill for key in _FILLS for fill in _numbers(attrs.get(key))):
        with np.errstate(over="ignore"):
            missing |= stored == (fill.astype(stored.dtype) if stored.dtype.kind == "f" else fill)
    stored = _unsigned(stored, attrs, stored.dtype.name)
    values = stored.astype(np.promote_types(stored.dtype, np.float32))
    values[missing] = np.nan
    scale, offset = _first(attrs.get("scale_factor"), 1), _first(attrs.get("add_offset"), 0)
    return values if scale == 1 and offset == 0 else values.astype(float) * scale + offset


def _unsigned(values: Array, attrs: dict[Any, Any], dtype: str) -> Array:
    """Classic NetCDF has only signed types, and marks those that stand for unsigned ones."""
    if str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == dtype[0] == "i":
        return values.astype(f"u{dtype}")
    return values


def _numbers(attribute: Any) -> Array:
    """An attribute may be absent, a number, several, or a number written as text."""
    values = np.ravel(attribute)
    try:
        return values if values.dtype.kind in "uif" else values[values != None].astype(float)  # noqa: E711
    except (TypeError, ValueError):
        return np.empty(0)


def _first(attribute: Any, otherwise: float) -> float:
    return float(next(iter(_numbers(attribute)), otherwise))
