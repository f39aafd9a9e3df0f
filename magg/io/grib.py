"""The variables and times of bands, which GDAL gives as tags: GRIB's, or those of a NetCDF file."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import rasterio
import xarray as xr

from ..errors import InputError


class Message(NamedTuple):
    """What a band's tags say of it. In other formats they say nothing."""

    band: int
    variable: str | None
    level: str | None
    span: tuple[float, float] | None  # of time. A sum is dated by its end

    @classmethod
    def from_tags(cls, file: rasterio.DatasetReader, band: int) -> "Message":
        tags = file.tags(band)
        name = tags.get("GRIB_ELEMENT", tags.get("NETCDF_VARNAME"))
        if tags.get("GRIB_PDS_PDTN") == "8":  # GDAL adds a sum's hours, which differ by month
            name = re.sub(r"\d+\w*$", "", name)
        steps = (text for key, text in tags.items() if re.fullmatch(r"NETCDF_DIM_\w*time", key))
        end = tags.get("GRIB_VALID_TIME", next(steps, None))
        start = tags.get("GRIB_REF_TIME", end), tags.get("GRIB_FORECAST_SECONDS", 0)
        span = (sum(map(float, start)), float(end)) if end else None
        return cls(band, name, tags.get("GRIB_SHORT_NAME"), span)


def time_axis(file: rasterio.DatasetReader, messages: list[Message]) -> list[xr.DataArray]:
    """An array that has their times, if they all have one."""
    tags = file.tags().items()
    said = {key.partition("#")[2]: text for key, text in tags if re.fullmatch(r"\w*time#\w+", key)}
    spans, is_grib = [*dict.fromkeys(one.span for one in messages)], messages[0].level is not None
    if None in spans or not (is_grib or "units" in said):
        return []
    start, end = np.array(spans).T
    axes: Any = {"time": ("time", end, {"units": "seconds since 1970-01-01"} | said)}
    axes |= {"time_start": ("time", start), "time_end": ("time", end)} if is_grib else {}
    return [xr.DataArray(end, axes, "time")]


def at_step(messages: list[Message], step: int, where: str) -> list[Message]:
    """Pick the bands of one step of that axis, in the order of the first. GRIB's come in any."""
    fields: dict[Any, list[Any]] = {}
    for one in messages:
        fields.setdefault(one.span, []).append((one.variable, one.level))
    first, span = next(iter(fields.values())), [*fields][step]
    if any(Counter(held) != Counter(first) for held in fields.values()):
        raise InputError(f"The fields of {where} are not the same at every time. Name a variable.")
    of_step = (one for one in messages if one.span == span)
    return sorted(of_step, key=lambda one: first.index((one.variable, one.level)))
