"""Keeping the counts of a subgroup within their weights, which are its population."""

import numpy as np

from ..tabular.rows import Array, sum_matrix
from .rounding import is_whole, rounded

_ROUNDS = 8
_MOST_LOST = 0.1  # of an atom's weight, by counting only the whole people in each piece


def within_weights(counts: Array, weight: Array, atom: Array, expected: Array) -> Array:
    """Move what counts [n, S] have above their weights [n] to the others of their atom.

    It goes where the `expected` counts are, as far as those have room. Each atom keeps its sum.

    >>> counts = np.array([[12.0], [2.0], [0.0]])
    >>> within_weights(counts, np.full(3, 10.0), np.zeros(3, int), counts).ravel().round(6)
    array([10.,  4.,  0.])
    """
    room, by_atom = weight[:, None], sum_matrix(atom, np.ones(len(atom)))
    for number in range(_ROUNDS):
        excess = by_atom @ (counts - room).clip(min=0)
        if not excess.any():
            break
        counts = np.minimum(counts, room)
        claims = room - counts  # the last round goes by these alone, and so overfills none
        if number < _ROUNDS - 1:
            claims = claims * (expected / room.clip(min=1e-300) + 1e-12)
        claims = claims + 1e-12 * room  # an atom that is over full still keeps its sum
        counts = counts + claims * (excess / (by_atom @ claims).clip(min=1e-300))[atom]
    return counts


def whole_room(weight: Array, atom: Array, most: Array) -> tuple[Array, Array]:
    """Return the room in each piece for whole counts, and whether its atom has enough of that.

    `most` [A] is what each atom must hold. Where weights are small fractions, whole counts cannot
    stay within them, and the room is the weights themselves.
    """
    floors = np.floor(weight + 1e-6)
    room, every = (np.bincount(atom, one, len(most)) for one in (floors, weight))
    is_enough = ((room >= most - 1e-6) & (room >= (1 - _MOST_LOST) * every))[atom]
    return np.where(is_enough, floors, weight), is_enough


def sampled_within_weights(
    counts: Array, weight: Array, atom: Array, expected: Array, rng: np.random.Generator
) -> Array:
    """Bring sampled counts [n, S] `within_weights`, and keep them whole where they can be."""
    by_atom = sum_matrix(atom, np.ones(len(atom)))
    totals = by_atom @ counts
    room, is_enough = whole_room(weight, atom, totals.max(axis=1))
    counts = within_weights(counts, room, atom, expected)
    rows = np.flatnonzero(is_enough & is_whole(totals).all(axis=1)[atom])
    return rounded(counts, rows[np.argsort(atom[rows], kind="stable")], rng)
