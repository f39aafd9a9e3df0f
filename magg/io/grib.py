"""The variables and times of bands, which GDAL gives as tags: GRIB's, or those of a NetCDF file."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError


class Message(NamedTuple):
    """What a band's tags say of it. In other formats they say nothing."""

    band: int
    variable: str | None
    level: str | None
    span: tuple[float, float] | None  # of time. A sum is dated by its end

    @classmethod
    def of(cls, file: Any, band: int) -> "Message":
        tags = file.tags(band)
        name = tags.get("GRIB_ELEMENT", tags.get("NETCDF_VARNAME"))
        if tags.get("GRIB_PDS_PDTN") == "8":  # GDAL adds a sum's hours, which differ by month
            name = re.sub(r"\d+\w*$", "", name)
        end = tags.get("GRIB_VALID_TIME", tags.get("NETCDF_DIM_time"))
        start = tags.get("GRIB_REF_TIME", end), tags.get("GRIB_FORECAST_SECONDS", 0)
        span = (sum(map(float, start)), float(end)) if end else None
        return cls(band, name, tags.get("GRIB_SHORT_NAME"), span)


def time_axis(file: Any, messages: list[Message]) -> list[xr.DataArray]:
    """An array that has their times, if they all have one."""
    if None in (spans := [*dict.fromkeys(one.span for one in messages)]):
        return []
    said = {key[5:]: text for key, text in file.tags().items() if key.startswith("time#")}
    start, end = np.array(spans).T
    axes = {"time": ("time", end, {"units": "seconds since 1970-01-01"} | said)}
    bounds = {"time_start": ("time", start), "time_end": ("time", end)}
    return [xr.DataArray(end, axes | bounds, "time")]


def at_step(messages: list[Message], step: int, where: str) -> list[Message]:
    """Those of one step of that axis, in the order of the first. GRIB's come in any."""
    spans = [*dict.fromkeys(one.span for one in messages)]
    first = [(one.variable, one.level) for one in messages if one.span == spans[0]]
    own = [one for one in messages if one.span == spans[step]]
    if len(own) != len(first) or {(one.variable, one.level) for one in own} != {*first}:
        raise InputError(f"The fields of {where} are not the same at every time. Name a variable.")
    return sorted(own, key=lambda one: first.index((one.variable, one.level)))
