"""Standing in for a bag's many pixels with a weighted sample of them.

`systematic_sample` picks the rows, and `calibration` reweights them to have the pixels' own
moments. The other functions choose each row's chance and the moments to keep.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..geometry.landscape import OverlayPieces
from ..tabular.rows import Array
from .layer import Layer

_GOLDEN = (5**0.5 - 1) / 2
_SORTED = 8  # times the rows that are wanted
_MOST_ROUNDS, _EXACT = 20, 1e-10  # of an exact calibration; and what it then misses, in sds
_MOST_CHANGE = 50.0  # the factor on a weight, over all rounds


def systematic_sample(chance: Array, offsets: Array, drift: float = 0.0) -> Array:
    """Pick rows, each with its `chance` of at most 1: one from each stretch of chance 1 in a bag.

    The pick lies half way along the first stretch, and moves on by `drift` in each later one. The
    result is how often each row is picked.

    >>> systematic_sample(np.array([0.2, 0.2, 0.2, 0.4, 1.0]), np.array([0, 5]))
    array([0, 0, 1, 0, 1])
    """
    certain, starts = chance >= 1, offsets[:-1]
    steps = np.where(certain, 0, chance)
    reached = np.cumsum(steps)
    reached -= np.repeat(reached[starts] - steps[starts], np.diff(offsets))
    stretch = np.floor(reached)
    so_far = (stretch + (reached - stretch >= (0.5 + drift * stretch) % 1)).astype(np.int64)
    picks = np.diff(so_far, prepend=0)
    picks[starts] = so_far[starts]
    return np.where(certain, 1, picks)


def calibration(
    weights: Array, features: Array, wanted: Array, rounds: int = 1, most_step: float = 5.0
) -> tuple[Array, bool]:
    """Find factors near 1 on the weights [n], under which `features` [K, n] sum to `wanted` [K].

    Each round is a linear step of at most this factor. Returns whether the sums were met too.
    """
    factors, size = np.ones(len(weights)), np.sqrt(features**2 @ weights).clip(min=1e-150)
    features, wanted = features / size[:, None], wanted / size
    for _ in range(rounds):
        weighted = features * (weights * factors)
        missed = wanted - weighted.sum(axis=1)
        if np.abs(missed).max() < _EXACT:
            return factors, True
        tilt = np.linalg.lstsq(weighted @ features.T, missed, rcond=1e-12)[0]
        factors *= (1 + tilt @ features).clip(1 / most_step, most_step)
        factors = factors.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
    return factors, False


def thin(layer: Layer, most: int) -> Layer:
    """Keep at most about `most` of each bag's rows, reweighted to stand for all of them.

    Heavy rows are all kept. The others are sampled through the sorted values, so that each class
    and range of values keeps its share.
    """
    if layer.lengths.max() <= most:
        return layer
    if layer.lengths.max() > 2 * _SORTED * most:  # sorting them all would take most of the time
        layer = thin_unsorted(layer, _SORTED * most)
    return thin_unsorted(layer.sorted(), most)


def thin_unsorted(layer: Layer, most: int) -> Layer:
    """Sample each bag's rows in their present order, with chances in proportion to their weight."""
    chance = np.minimum(most * layer.shares, 1)
    chance[np.repeat(layer.lengths <= most, layer.lengths)] = 1
    kept = np.flatnonzero(systematic_sample(chance, layer.offsets))
    few = layer.rows(kept, np.bincount(layer.bag[kept], minlength=len(layer)))
    return replace(few, weights=few.weights / chance[kept], pixels=few.pixels / chance[kept])


def weights_for_means(sample: Layer, means: Array) -> Array:
    """Return weights near a sample's own, under which each bag's means are these, [B, D].

    Where that would move a weight over fivefold, the means only come nearer.
    """
    weights, centres = sample.weights.copy(), sample.means()
    offsets, missed = sample.values - centres[sample.bag], means - centres
    offsets[np.abs(offsets) <= 1e-12 * np.abs(sample.values)] = 0  # constant, but for rounding
    for b in np.flatnonzero((np.abs(missed) > 1e-12 * np.abs(means)).any(axis=1)):
        rows = slice(*sample.offsets[b : b + 2])
        varied = offsets[rows].any(axis=0)
        if varied.any():
            features = offsets[rows].T[varied]
            weights[rows] *= calibration(sample.shares[rows], features, missed[b, varied])[0]
    return weights


def sample_pieces(pieces: OverlayPieces, most: int, categorical: Sequence[bool]) -> OverlayPieces:
    """Keep about `most` of one region's pieces. `categorical` says which columns hold classes.

    The sample has their total weight, and their means, variances and shares of each class. So the
    samples of a region's parts, put together, can be sampled again, and lose none of those.
    """
    if len(pieces.X) <= most:
        return pieces
    measure = pieces.weight if pieces.weight.any() else pieces.area
    shares = measure / measure.sum()
    columns = list(zip(np.ascontiguousarray(pieces.X.T), categorical, strict=True))
    codes = [pd.factorize(values)[0] for values, classes in columns if classes]
    scores = [_standardised(values, shares) for values, classes in columns if not classes]
    importance = _importance(shares, pieces.area / pieces.area.sum(), scores, codes)
    chance = np.minimum(most * importance, 1)
    chance[_rows_to_keep(shares, scores, codes)] = 1
    # The golden ratio keeps any pattern in a raster, such as its width, out of step with the picks.
    picks = systematic_sample(chance, np.array([0, len(chance)]), drift=_GOLDEN)
    rows = np.flatnonzero(picks)
    factor = picks[rows] / chance[rows]

    classes = [code[rows] == c for code in codes for c in range(code.max() + 1)]
    wanted = [share for code in codes for share in np.bincount(code, shares)]
    firsts = [(np.ones(len(rows)), 1.0), *zip(classes, wanted, strict=True)]
    firsts += [(z[rows], 0.0) for z in scores]
    seconds = [(z[rows] ** 2, shares @ z**2) for z in scores]
    for constraints in firsts + seconds, firsts:
        features, sums = map(np.array, zip(*constraints, strict=True))
        change, exact = calibration(factor * shares[rows], features, sums, _MOST_ROUNDS, 2.0)
        if exact:
            break
    few = pieces.take(rows)
    sizes = {
        name: _rescaled_to_total(factor * change * getattr(few, name), getattr(pieces, name))
        for name in ("weight", "area", "pixels")
    }
    return few._replace(**sizes)


def _standardised(values: Array, shares: Array) -> Array:
    """Standardise a column. One that is constant where there is weight becomes all 0."""
    mean = float(shares @ values)
    offset = values - mean
    sd = np.sqrt(shares @ offset**2)
    return offset / sd if sd > 1e-12 * abs(mean) else np.zeros(len(values))


def _importance(shares: Array, areas: Array, scores: list[Array], codes: list[Array]) -> Array:
    """Return each piece's claim to be sampled.

    Under a link, a few pixels of a rare class or far in a tail can hold most of a count.

    Ground with no weight is mapped too, and so has some.
    """
    claims = [shares, shares, areas, shares * sum(z**2 for z in scores[:-2] or scores)]
    if codes:
        claims.append(sum(shares / np.bincount(c, shares).clip(min=1e-300)[c] for c in codes))
    claims = [claim / total for claim in claims if (total := claim.sum()) > 0]
    return np.mean(claims, axis=0)


def _rows_to_keep(shares: Array, scores: list[Array], codes: list[Array]) -> Array:
    """The rows of each column's least and greatest value, and the heaviest of each class."""
    rows = [end for z in scores for end in (z.argmin(), z.argmax())]
    for code in codes:
        heaviest = np.zeros(code.max() + 1)
        np.maximum.at(heaviest, code, shares)
        heaviest_rows = np.empty(len(heaviest), np.int64)
        best = np.flatnonzero(shares == heaviest[code])
        heaviest_rows[code[best]] = best
        rows += heaviest_rows.tolist()
    return np.array(rows)


def _rescaled_to_total(few: Array, every: Array) -> Array:
    return few * (every.sum() / few.sum()) if few.any() else few
