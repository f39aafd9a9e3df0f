"""Numbers that stand for "no data" where a file does not say so, in rasters and tables alike.

A marker lies at one end of the values, and far from all the others. The more it looks like a code,
the less far it need lie.
"""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import Caution, InputWarning, listed
from ..tabular.rows import Array
from .packing import Packing

ABSURD = 1e30  # no measurement is beyond this
# One digit again and again, as in -99, 999.9, 99997 or -666666666; or a huge power of ten.
_CODE = re.compile(
    r"-?(9{3,}(\.9+|\d)?|([6-8])\3{3,}|([1-9])\4{5}\d*|9\.99+e.*|10{9,}|1e\+.*)"
    r"|-(99(\.9+|\d)?|9{3,}\d?0+|([1-9])\7{3,}|([6-8])\8\8|10{6,})"
)
_LIMITS = 2.0 ** np.array([15, 16, 31, 32, 63, 64])  # of integers
_NEAR = 6  # to a limit. MODIS marks seven kinds of gap, as 249 to 255
_MOST_PLAIN = 8  # negative markers that look like no code
# How far the other values may reach, as a share of the marker: of a long code; of a short one,
# which is an ordinary value too; and of a plain number, if it is the only negative one or not.
_LONG, _SHORT, _PLAIN, _PLAIN_AMONG_NEGATIVES = 0.9, 0.5, 0.05, 0.001
_REMEDY = "Name the missing values with nodata; nodata = [] says that there are none."


def markers_to_blank(
    bands: Iterable[Array],
    packings: Sequence[Packing],
    name: str,
    classes: bool,
    column: bool = False,
) -> tuple[Array, ...]:
    """The markers of each band or column, with a warning. Its `extremes_of` serve as well."""
    by_band, blanked, kept, doubtful, count = [], dict[float, str](), set[str](), False, 0
    for band, packing in zip(bands, packings, strict=True):
        markers = _markers_in(band, packing)
        kept |= {f"{value:g}" for value, sure in markers.items() if classes and not sure}
        markers = {value: sure for value, sure in markers.items() if sure or not classes}
        by_band.append(np.array([*markers]))
        blanked |= {value: _written(packing.stored(value)) for value in markers}
        doubtful |= not all(markers.values())
        count += np.isin(band, by_band[-1]).sum() if column else 0
    if blanked:
        side = "below" if max(blanked) < 0 else "from"
        these = f"Those {count:,} values are" if column else "With no nodata tag, they are"
        held = listed(sorted({*blanked.values()}), 3)
        message = f"{name} holds {held}, far {side} its other values. {these} taken for missing."
        warnings.warn(Caution(message, _REMEDY) if doubtful else message, InputWarning, 3)
    if kept:
        message = f"{name} holds {listed(sorted(kept))}, which is kept as a class. {_REMEDY}"
        warnings.warn(message, InputWarning, stacklevel=3)
    return tuple(by_band)


def blank_markers(bands: Iterable[Array], markers: Sequence[Array]) -> None:
    for band, values in zip(bands, markers, strict=True):
        if len(values):
            band[np.isin(band, values) | (np.abs(band) > ABSURD)] = np.nan


def extremes_of(band: Array, packing: Packing) -> Array:
    """Return what the rule looks at: the suspects, twice if they repeat, and the ends."""
    suspects, ends = suspects_in(band, packing)
    return np.array([*suspects, *(v for v in suspects if suspects[v] > 1), *ends], band.dtype)


def suspects_in(band: Array, packing: Packing) -> tuple[dict[Any, int], set[Any]]:
    """The values at its ends that may be markers, with their counts; and the ends of the rest."""
    rest, suspects, plain = band, dict[Any, int](), 0
    while rest.size and not np.isnan(low := np.fmin.reduce(rest, axis=None)):
        ends = {low, np.fmax.reduce(rest, axis=None)}
        reaches = {v: reach for v in ends if (reach := _allowed_reach(v, packing))}
        plain += _PLAIN in reaches.values()
        if not (values := [v for v in reaches if reaches[v] != _PLAIN or plain <= _MOST_PLAIN]):
            return suspects, ends
        suspects |= {value: int((rest == value).sum()) for value in values}
        rest = rest[~np.isin(rest, values) & ~(np.abs(rest) > ABSURD)]
    return suspects, set()


def _allowed_reach(value: float, packing: Packing) -> float:
    """How much a value looks like a marker. 0 if it cannot be one."""
    if abs(value) > ABSURD:
        return np.inf
    stored = float(packing.stored(value))
    if packing.literal or abs(stored) < 99:
        return 0
    # One of the greatest values of some type of integer, or one of the least.
    limit = np.isclose(abs(stored), _LIMITS - _NEAR / 2 - (stored > 0), 1e-7, _NEAR / 2).any()
    coded = limit or _CODE.fullmatch(_written(stored))
    if coded and (stored <= -999 or stored > 9999 or (stored > 0 and stored % 1)):
        return _LONG
    if packing.fills:  # a file that names its marker is not suspected of ordinary values
        return 0
    if coded or _is_a_limit(stored, packing):
        return _SHORT
    return _PLAIN if stored <= -1000 and stored % 1 == 0 else 0


def _is_a_limit(stored: float, packing: Packing) -> bool:
    """Whether a value is at an end of its own type of integer."""
    limits = np.iinfo(packing.dtype) if "int" in packing.dtype else None
    return limits is not None and min(stored - limits.min, limits.max - stored) <= _NEAR


def _markers_in(band: Array, packing: Packing) -> dict[Any, bool]:
    """Each marker, and whether it is beyond doubt."""
    (suspects, ends), markers = suspects_in(band, packing), {}
    others = {float(packing.stored(end)) for end in ends}
    for value in sorted(suspects, key=lambda value: abs(packing.stored(value))):
        stored, allowed = float(packing.stored(value)), _allowed_reach(value, packing)
        sure = allowed >= _LONG
        # Packed values fill their type's whole range, and so come near its limits at both ends.
        one_sided = stored < 0 and not packing.packed and allowed != _PLAIN
        reach = max((-v if one_sided else abs(v) for v in others), default=0) / abs(stored)
        ordinary = allowed < np.inf and not _is_a_limit(stored, packing)
        if allowed == _PLAIN:
            allowed = _PLAIN_AMONG_NEGATIVES if min(others, default=0) < 0 else _PLAIN
        elif ordinary and suspects[value] == 1:  # real values have outliers, and mostly high ones
            allowed, sure = (allowed / 2, sure) if stored < 0 else (allowed / 4, stored > 1e15)
        fewest = int(ordinary and stored > 0) if sure else 2  # a constant or a mask is data
        if allowed == np.inf or (reach < allowed and len(others) >= fewest):
            markers[value] = sure
        else:
            others.add(stored)
    return markers


def _written(number: float) -> str:
    return f"{number:.0f}" if abs(number) < 1e15 and number % 1 == 0 else f"{number:.7g}"
