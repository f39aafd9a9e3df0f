"""Values that stand for "no data" in a raster that does not say so."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import Caution, InputWarning, listed

_ABSURD = 1e30  # no measurement is beyond this
_NINES = [10.0**digits - 1 for digits in range(4, 13)]
_SURE = np.array(
    [
        *(sign * n for n in (999.9, 999.99, 9999.9, 9999.99, 99999.9) for sign in (1, -1)),
        *(-n for n in (999, *_NINES)),
        *_NINES[1:],
        *(sign * 10.0**power for power in range(9, 31) for sign in (1, -1)),
        9.999e20,  # GRIB's
        *(2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (1, 2, 3)),
        *(-(2.0**bits) + more for bits in (15, 31, 63) for more in (0, 1)),
    ]
)
# These are ordinary values too, so they count only in a raster that names no nodata value.
_LIKELY = np.array([-99, -99.9, -99.99, 999, 9999])
_IN_BYTES = {"uint8": (254, 255), "int8": (-128, -127, 127)}


class Packing(NamedTuple):
    """How a band is stored: its values are `scale * stored + offset`."""

    dtype: str
    scale: float = 1.0
    offset: float = 0.0
    tagged: bool = False  # whether it names a nodata value

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def stored(self, values: Any) -> Any:
        if not self.packed:
            return values
        raw = (np.asarray(values, float) - self.offset) / self.scale
        return np.round(raw) if np.dtype(self.dtype).kind in "iu" else raw


class Markers(NamedTuple):
    sure: list[float]
    likely: list[float]


def markers_to_blank(
    bands: Iterable[Array], packings: Sequence[Packing], name: str, categorical: bool
) -> tuple[Array, ...]:
    """Those of each band, with a warning. `extremes_of` its parts serve as well as the band."""
    found, blanked, kept, doubtful = [], set(), set(), False
    for band, packing in zip(bands, packings, strict=True):
        sure, likely = markers_in(band, packing)
        found.append(np.array(sure if categorical else sure + likely))  # a class may be any number
        blanked |= {_written(packing.stored(marker)) for marker in found[-1]}
        kept |= {f"{marker:g}" for marker in likely if categorical}
        doubtful |= bool(likely) and not categorical
    if blanked:
        message = (
            f"{name!r} holds {listed(sorted(blanked), 3)}, far from its other values, with no "
            "nodata tag. Those pixels are treated as missing."
        )
        if doubtful:
            message = Caution(message, "If that is a real value, tag another one as nodata.")
        warnings.warn(message, InputWarning, stacklevel=3)
    if kept:
        message = (
            f"{name!r} holds {listed(sorted(kept))}, which is kept as a class. If it stands for "
            "missing data, tag it as nodata."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return tuple(found)


def blank_markers(bands: Iterable[Array], markers: Sequence[Array]) -> None:
    for band, own in zip(bands, markers, strict=True):
        if len(own):
            band[np.isin(band, own) | (np.abs(band) > _ABSURD)] = np.nan


def _written(marker: Any) -> str:
    return f"{marker:.0f}" if abs(marker) < 1e10 and marker % 1 == 0 else f"{marker:.6g}"


def extremes_of(band: Array, packing: Packing) -> Array:
    """Any values at its ends that may be markers, and the least and the greatest of the rest."""
    suspects, ends = _peeled(band, packing)
    return np.array([*suspects, *ends], band.dtype)


def suspects_in(band: Array, packing: Packing) -> Array:
    """The first part of `extremes_of`."""
    return np.array(_peeled(band, packing)[0], band.dtype)


def _peeled(band: Array, packing: Packing) -> tuple[list[Any], set[Any]]:
    likely = np.array([] if packing.tagged else [*_LIKELY, *_IN_BYTES.get(packing.dtype, ())])
    rest, suspects, customary = band, list[Any](), np.append(_SURE, likely)
    while rest.size and not np.isnan(low := np.fmin.reduce(rest, axis=None)):
        ends = {low, np.fmax.reduce(rest, axis=None)}
        found = [v for v in ends if abs(v) > _ABSURD or _among(packing.stored(v), customary)]
        if not found:
            return suspects, ends
        suspects += found
        rest = rest[~np.isin(rest, found) & ~(np.abs(rest) > _ABSURD)]
    return suspects, set()


def markers_in(band: Array, packing: Packing) -> Markers:
    """The customary markers among a band's extremes that lie far from all its other values."""
    suspects, ends = _peeled(band, packing)
    others, markers = [packing.stored(end) for end in ends], Markers([], [])
    for value in suspects:
        marker = packing.stored(value)
        # Packed values fill their type's whole range, and so come near its limits at both ends.
        one_sided = marker < 0 and not packing.packed
        reach = max((-v if one_sided else abs(v) for v in others), default=0) / abs(marker)
        if abs(value) <= _ABSURD and _among(marker, _SURE) and reach < 0.9:
            markers.sure.append(value)
        elif abs(value) > _ABSURD:
            markers.sure.extend(np.unique(band[np.abs(band) > _ABSURD]))
        elif reach < 0.5 and len(others) > 1:  # a mask of 0 and 255 is data
            markers.likely.append(value)
    return markers


def _among(value: Array, markers: Array) -> bool:
    """To within single precision."""
    return bool(np.isclose(value, markers, rtol=1e-7, atol=0).any())
