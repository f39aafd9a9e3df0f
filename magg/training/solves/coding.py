"""A model and its bags as exact solves need them: as codebooks and factored terms, in NumPy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ...bags.batches import PixelRows, Responses, batches_by_target
from ...bags.data import BagData
from ...covariances import Term
from ...covariances.codebooks import codebook_key, codebook_keys, encode, with_columns
from ...covariances.context import Context
from ...covariances.inducing import Block
from ...kinds import KINDS
from ...protocols.fitting import Variational
from ...tabular.rows import Array, distinct, offsets_of


class Factored(NamedTuple):
    """A block whose inducing points are each of some `Z` at each of some times and targets.

    Its covariance is then a Kronecker product, and so are its features.
    """

    inner: Term  # reads the pixels
    Z: Array
    outer: Kernel | None  # reads the time and the target
    labels: Array  # whole inputs, which differ in those


def factored(block: Block, bags: BagData) -> Factored | None:
    """Factor a block, if its inducing points allow it."""
    Z, dims = block.Z.numpy(), bags.dims(*bags.labels)
    inner, outer = Term.from_kernel(block.kernel, Z.shape[1]).split(dims)
    if outer is None:
        return Factored(inner, Z, None, Z[:1])
    label, first = distinct(*Z[:, dims].T)
    count = len(Z) // len(first)
    others = np.delete(Z, dims, axis=1)
    is_grid = np.array_equal(label, np.arange(len(first)).repeat(count))
    is_grid = is_grid and np.array_equal(others, np.tile(others[:count], (len(first), 1)))
    labels = outer.widen(Z[first][:, list(outer.dims)])
    return Factored(inner, Z[:count], outer.kernel, labels) if is_grid else None


class Target(NamedTuple):
    rows: slice  # of the bags
    observed: Any  # its `LikelihoodInputs`
    likelihood: Likelihood
    level: float  # the prior mean of f


class CodedBags(NamedTuple):
    """All the bags, in order of target and time. Each target at each time is one band."""

    entries: list[Array]  # for each codebook, [1 or B, n, .]
    anchors: dict[int, Array]  # of those whose entries are no inputs, but mixtures of these
    rows: PixelRows  # the pieces, whose values are their entries
    blocks: list[Factored]
    books: list[int]  # each block's codebook
    in_space: list[bool]  # whether each is a field on x and y
    band: Array  # [B], of each bag
    labels: Array  # whole inputs, one of each band
    targets: list[Target]

    @classmethod
    def from_bags(cls, model: Variational, bags: BagData) -> CodedBags:
        blocks = [factored(block, bags) for block in model.structure(len(bags.columns), True)[1]]
        known = [block for block in blocks if block]
        constant = Term(known[0].inner.kernel, (), len(bags.columns))  # as the mean function is
        terms = with_columns([*(block.inner for block in known), constant])
        bands = [np.arange(len(bags))]
        if bags.labels:
            targets = bags.by_target().values()
            bands = [rows[some] for rows in targets for some in bags[rows].by_target_and_time()]
        if bags.labels or bags.one_pixel_each:
            bags = bags[np.concatenate(bands)] if bags.labels else bags
            detail = None if bags.one_pixel_each else model.detail
            codebooks = encode(terms, model.units.pixels(bags), detail)
        else:  # the model keeps these, for its predictions
            codebooks = batches_by_target(model.summarise(bags))[0].codebooks
        keys, sizes = codebook_keys(terms), np.array([len(rows) for rows in bands])
        return cls(
            [np.array(book, ndmin=3) for book in codebooks.inputs],
            {book: key.anchors for book, key in enumerate(keys) if type(key) is Context},
            codebooks.rows,
            known,
            [keys.index(codebook_key(term)) for term in terms[:-1]],
            [bool(b.inner.dims) and {*b.inner.dims} <= {*bags.space_dims} for b in known],
            np.arange(len(bands)).repeat(sizes),
            model.units.inputs(bags.means()[offsets_of(sizes)[:-1]]),
            [_target(model, bags, name, rows) for name, rows in bags.by_target().items()],
        )


def _target(model: Variational, bags: BagData, name: str, rows: Array) -> Target:
    own = bags[rows] if bags.targets else bags
    level = KINDS[own.kind].split_shift(model.units.for_target(name).shift)[0]
    observed = model.observations(Responses.from_bags(own))
    return Target(slice(rows[0], rows[-1] + 1), observed, model.likelihood_of(name), level)
