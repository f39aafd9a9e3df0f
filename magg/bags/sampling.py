"""Standing in for a region's very many pixels with a weighted sample of them.

The sample has the pixels' own total weight, and their means, variances and shares of each class.
So the samples of a region's parts, put together, can be sampled again, and lose none of those.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..geometry.landscape import OverlayPieces
from ..tabular.rows import Array

_GOLDEN = (5**0.5 - 1) / 2
_MOST_ROUNDS, _EXACT = 20, 1e-10  # of the raking; and what it then misses, in sds
_MOST_STEP, _MOST_CHANGE = 2.0, 50.0  # factors on a weight: in one round, and in all


def sample_of(pieces: OverlayPieces, most: int, categorical: Sequence[bool]) -> OverlayPieces:
    """About `most` of one region's pieces. `categorical` says which columns are."""
    if len(pieces.X) <= most:
        return pieces
    measure = pieces.weight if pieces.weight.any() else pieces.area
    shares, columns = measure / measure.sum(), np.ascontiguousarray(pieces.X.T)
    codes = [pd.factorize(x)[0] for x, classes in zip(columns, categorical, strict=True) if classes]
    scores = [
        _standardised(x, shares) for x, own in zip(columns, categorical, strict=True) if not own
    ]
    importance = _importance(shares, pieces.area / pieces.area.sum(), scores, codes)
    rows, factor = _picked(most * importance, _indispensable(shares, scores, codes))

    classes = [code[rows] == c for code in codes for c in range(code.max() + 1)]
    wanted = [share for code in codes for share in np.bincount(code, shares)]
    firsts = [(np.ones(len(rows)), 1.0), *zip(classes, wanted, strict=True)]
    firsts += [(z[rows], 0.0) for z in scores]
    seconds = [(z[rows] ** 2, shares @ z**2) for z in scores]
    for constraints in firsts + seconds, firsts:
        change, exact = _raked(
            factor * shares[rows], *map(np.array, zip(*constraints, strict=True))
        )
        if exact:
            break
    few = pieces.some(rows)
    sizes = {
        name: _totalling(factor * change * getattr(few, name), getattr(pieces, name))
        for name in ("weight", "area", "pixels")
    }
    return few._replace(**sizes)


def _standardised(values: Array, shares: Array) -> Array:
    """All 0 for a column that is constant where there is weight, but for rounding."""
    mean = float(shares @ values)
    offset = values - mean
    sd = np.sqrt(shares @ offset**2)
    return offset / sd if sd > 1e-12 * abs(mean) else np.zeros(len(values))


def _importance(shares: Array, areas: Array, scores: list[Array], codes: list[Array]) -> Array:
    """Under a link, a few pixels of a rare class or far in a tail can hold most of a count.

    Ground with no weight is mapped too, and so has some.
    """
    claims = [shares, shares, areas, shares * sum(z**2 for z in scores[:-2] or scores)]
    if codes:
        claims.append(sum(shares / np.bincount(c, shares).clip(min=1e-300)[c] for c in codes))
    claims = [claim / total for claim in claims if (total := claim.sum()) > 0]
    return np.mean(claims, axis=0)


def _indispensable(shares: Array, scores: list[Array], codes: list[Array]) -> Array:
    """The rows of each column's least and greatest value, and the heaviest of each class."""
    rows = [end for z in scores for end in (z.argmin(), z.argmax())]
    for code in codes:
        heaviest = np.zeros(code.max() + 1)
        np.maximum.at(heaviest, code, shares)
        found = np.empty(len(heaviest), np.int64)
        best = np.flatnonzero(shares == heaviest[code])
        found[code[best]] = best
        rows += found.tolist()
    return np.array(rows)


def _picked(chance: Array, certain: Array) -> tuple[Array, Array]:
    """Some rows, and the factors on their weights. One is taken from each stretch of chance 1.

    Its place in the stretch moves on by the golden ratio, so that no pattern in a raster, such as
    its width, can fall into step with it.
    """
    sure = chance >= 1
    sure[certain] = True
    running = np.cumsum(np.where(sure, 0, chance))
    stretch = np.arange(np.ceil(running[-1]))
    marks = stretch + (0.5 + _GOLDEN * stretch) % 1
    hits = np.bincount(np.searchsorted(running, marks[marks < running[-1]]), minlength=len(sure))
    rows = np.flatnonzero(sure | (hits > 0))
    return rows, np.where(sure[rows], 1, hits[rows] / chance[rows].clip(min=1e-300))


def _raked(weights: Array, features: Array, wanted: Array) -> tuple[Array, bool]:
    """Factors near 1 under which `features @ weights` is as wanted; and whether it then is."""
    change, size = np.ones(len(weights)), np.sqrt(features**2 @ weights).clip(min=1e-150)
    features, wanted = features / size[:, None], wanted / size
    for _ in range(_MOST_ROUNDS):
        weighted = features * (weights * change)
        if np.abs(missed := wanted - weighted.sum(axis=1)).max() < _EXACT:
            return change, True
        tilt = np.linalg.lstsq(weighted @ features.T, missed, rcond=1e-12)[0]
        change *= (1 + tilt @ features).clip(1 / _MOST_STEP, _MOST_STEP)
        change = change.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
    return change, False


def _totalling(few: Array, every: Array) -> Array:
    return few * (every.sum() / few.sum()) if few.any() else few
