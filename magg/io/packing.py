"""What a raster says of its own values, in any format: their packing, and which are missing."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..tabular.rows import Array

FILLS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
_UNWRITTEN = -32767  # NetCDF's default fill for 16 bits. Its others are found as markers


class Packing(NamedTuple):
    """How a band or a column is stored: its values are `scale * stored + offset`."""

    dtype: str = "float64"
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()  # stored values that are known to be missing
    valid: tuple[float, float] = (-np.inf, np.inf)  # the least and the greatest stored value
    literal: bool = False  # whether the user says that no other value is missing

    @classmethod
    def from_tags(cls, dtype: DTypeLike, said: Mapping[Any, Any], nodata: Any = None) -> "Packing":
        """The packing that CF attributes or GDAL's tags state, with the user's `nodata`."""
        dtype = np.dtype(dtype)
        unsigned = str(said.get("_Unsigned")).lower() == "true" and dtype.kind == "i"
        scale = next(iter(numbers_in(said.get("scale_factor"))), 0) or 1
        offset = next(iter(numbers_in(said.get("add_offset"))), 0)
        packing = cls("u" * unsigned + dtype.name, float(scale), float(offset))

        def stored(given: Any, limits: bool = False) -> list[float]:
            values = numbers_in(given)
            if limits and packing.packed and values.dtype.kind == "f" and dtype.kind in "iu":
                return packing.stored(values).tolist()  # their type says that they are unpacked
            return (values % 2 ** (8 * dtype.itemsize) if unsigned else values).tolist()

        marks = *map(said.get, FILLS), np.ravel(nodata)
        fills = [fill for given in marks for fill in stored(given)]
        both = stored(said.get("valid_range"), True)
        least, most = (stored(said.get(key), True) for key in ("valid_min", "valid_max"))
        valid = both if len(both) == 2 else [*least, -np.inf][:1] + [*most, np.inf][:1]
        fills = fills or [_UNWRITTEN] * (packing.packed and packing.dtype == "int16")
        if literal := nodata is not None and not np.size(nodata):
            valid = [*packing.valid]
        return packing._replace(fills=tuple(fills), valid=(min(valid), max(valid)), literal=literal)

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def stored(self, values: Any) -> Any:
        if not self.packed:
            return values
        raw = (np.asarray(values, float) - self.offset) / self.scale
        return np.round(raw) if np.dtype(self.dtype).kind in "iu" else raw

    def blank_fills(self, band: Array) -> None:
        """Put NaN, in place, wherever a band holds one of the `fills`."""
        if np.isnan(self.fills).all():
            return
        stored = self.stored(band)
        with np.errstate(over="ignore"):  # a fill may be written in more precision than its band
            band[np.isin(stored, np.array(self.fills).astype(stored.dtype))] = np.nan

    def is_invalid(self, band: Array) -> Array:
        stored = self.stored(band)
        with np.errstate(over="ignore"):
            least, most = np.array(self.valid).astype(stored.dtype)
        return (stored < least) | (stored > most)


def numbers_in(attribute: Any) -> Array:
    """The numbers of an attribute, which may be absent, or text such as GDAL's "{0,100}"."""
    if isinstance(attribute, str):
        attribute = re.findall(r"-?\d+\.?\d*(?:[eE][+-]?\d+)?|nan", attribute)
    values = [value for value in np.ravel(attribute).tolist() if value is not None]
    return np.asarray(pd.to_numeric(values, errors="coerce"))
