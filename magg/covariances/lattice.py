"""A regular lattice on the plane, on which an isotropic kernel is cheap.

Between nodes a field is bilinear. At the distances between nodes, a Matern, squared exponential
or rational quadratic kernel is a sum of Gaussians of fixed widths, and a Gaussian is separable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, linalg, optimize, sparse

from ..tabular.rows import Array

Profile = Callable[[Array], Array]  # a kernel's value at distances counted in lattice steps
Image = tuple[slice, slice, Array]
_NARROW = 8  # steps


@dataclass(frozen=True)
class Lattice:
    origin: tuple[float, float]
    step: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, xy: Array, side: int) -> Lattice:
        """Lay about `side` x `side` nodes over some places."""
        low, span = xy.min(axis=0), np.ptp(xy, axis=0)
        step = float(max(np.sqrt(span.prod()) / side, span.max() / (4 * side))) or 1.0
        rows, columns = (span // step).astype(int) + 2
        return cls((low[0], low[1]), step, (rows, columns))

    @classmethod
    def through(cls, xy: Array, most: int) -> Lattice:
        """Lay nodes at the places, if those lie on a square grid; else twice as dense."""
        low, span = xy.min(axis=0), np.ptp(xy, axis=0)
        gaps = np.concatenate([np.diff(np.unique(axis)) for axis in xy.T])
        step = float(gaps[gaps > 1e-7 * span.max()].min(initial=span.max() or 1.0))
        place = (xy - low) / step
        rows, columns = place.max(axis=0).round().astype(int) + 2
        if float(rows) * columns <= most and np.abs(place - place.round()).max() < 1e-5:
            return cls((low[0], low[1]), step, (rows, columns))
        return cls.over(xy, int(min(2 * np.sqrt(len(xy)), np.sqrt(most))))

    def covering(self, xy: Array) -> Lattice:
        """The same lattice, grown by whole nodes until it holds some more places."""
        place = (xy - self.origin) / self.step
        low = np.minimum(np.floor(place.min(axis=0) + 1e-9), 0)
        rows, columns = (np.maximum(np.floor(place.max(axis=0)) + 2, self.shape) - low).astype(int)
        x, y = self.origin + low * self.step
        return Lattice((x, y), self.step, (rows, columns))

    @property
    def size(self) -> int:
        return int(self.shape[0] * self.shape[1])

    def nodes(self) -> Array:
        return self.origin + self.step * np.indices(self.shape).reshape(2, -1).T  # [G, 2]

    def weights(self, xy: Array, times: Array) -> sparse.csr_array:
        """The matrix [N, G] that interpolates from the nodes to some places, row i `times[i]`."""
        (row, u), (column, v) = (self._between(xy[:, axis], axis) for axis in (0, 1))
        first, width = row * self.shape[1] + column, self.shape[1]
        near, weights = np.empty((len(xy), 4), np.int32), np.empty((len(xy), 4))
        below = u * times
        for k, (step, part) in enumerate(((0, times - below), (width, below))):
            near[:, 2 * k], near[:, 2 * k + 1] = first + step, first + step + 1
            weights[:, 2 * k + 1] = right = part * v
            weights[:, 2 * k] = part - right
        entries = weights.ravel(), near.ravel(), np.arange(0, near.size + 1, 4, dtype=np.int32)
        return sparse.csr_array(entries, (len(xy), self.size))

    def _between(self, x: Array, axis: int) -> tuple[Array, Array]:
        """The node before each place on one axis, and how far past it that lies."""
        place = ((x - self.origin[axis]) / self.step).round(7).clip(0, self.shape[axis] - 1 - 1e-9)
        node = place.astype(np.int32)
        return node, place - node

    def gaussians(self, spacing: float) -> tuple[Array, Array, Array]:
        """Tabulate Gaussians: log-spaced widths [J], distances [R], and values [R, J]."""
        reach = np.hypot(*self.shape)
        widths = np.append(np.exp(np.arange(np.log(0.3), np.log(3 * reach), spacing)), np.inf)
        near = np.unique(np.hypot(*np.indices((5, 5))))
        distances = np.concatenate([near, np.geomspace(4.5, max(reach, 6), 120)])
        return widths, distances, _gaussian(distances[:, None], widths)

    def pair_sums(self, H: sparse.csr_array, widths: Array) -> Array:
        """Return H k(nodes, nodes) H' for the Gaussian k of each width, [J, B, B]."""
        images, sums = _images(H, self.shape[1]), np.empty((len(widths), H.shape[0], H.shape[0]))
        for j, width in enumerate(widths):
            sums[j] = self._pair_sums(H, images, np.array([width]), np.ones(1))
        return sums

    def covariance(self, H: sparse.csr_array, profile: Profile) -> Array:
        """Return H k(nodes, nodes) H' for any isotropic k, [B, B]."""
        return self._pair_sums(H, _images(H, self.shape[1]), *self.mixture(profile))

    def _pair_sums(
        self, H: sparse.csr_array, images: list[Image], widths: Array, variances: Array
    ) -> Array:
        """Return H k(nodes, nodes) H' for a sum of Gaussians.

        A wide one has few features, and a narrow one a short reach.
        """
        wide, sums = 6 * self.size < 2500 * widths**2, np.zeros((len(images),) * 2)
        if not wide.all():
            downs, acrosses = ([_along(n, width) for width in widths[~wide]] for n in self.shape)
            blurred, reach = np.zeros(self.shape), int(7 * widths[~wide].max()) + 1
            for b, (r, c, image) in enumerate(images):
                near = tuple(slice(max(s.start - reach, 0), s.stop + reach) for s in (r, c))
                pairs = zip(downs, variances[~wide], strict=True)
                left = np.hstack([down[near[0], r] @ (v * image) for down, v in pairs])
                blurred[near] = left @ np.vstack([across[c, near[1]] for across in acrosses])
                sums[b] = H @ blurred.ravel()
                blurred[near] = 0
            sums = (sums + sums.T) / 2
        for width, variance in zip(widths[wide], variances[wide], strict=True):
            U, V = (_root(count, width) for count in self.shape)
            features = np.array([(U[r].T @ image @ V[c]).ravel() for r, c, image in images])
            sums += variance * (features @ features.T)
        return sums

    def convolve(self, profile: Profile, fields: Any) -> Array:
        """Return k(nodes, nodes) @ fields, for fields [G, S] that may be sparse."""
        size, spectrum = self._spectrum(profile)
        (rows, columns), spectrum = self.shape, spectrum.astype(fields.dtype)
        result = (
            fields.T.toarray(order="C")
            if sparse.issparse(fields)
            else np.array(fields.T, order="C")
        )
        for some in np.array_split(result.reshape(-1, rows, columns), len(result) // 8 + 1):
            waves = fft.fft(fft.rfft(some, size[1], workers=-1), size[0], axis=1, workers=-1)
            waves *= spectrum
            waves = fft.ifft(waves, axis=1, overwrite_x=True, workers=-1)[:, :rows]
            some[:] = fft.irfft(waves, size[1], workers=-1)[..., :columns]
        return result.T

    def _spectrum(self, profile: Profile) -> tuple[list[int], Array]:
        """A torus on which the kernel does not wrap onto the lattice, and its spectrum there."""
        values = np.abs(profile(np.arange(max(self.shape) + 1.0)))
        reach = np.flatnonzero(values >= 1e-12 * values[0])[-1] + 2
        size = [fft.next_fast_len(int(n + min(n, reach)), real=True) for n in self.shape]
        down, across = (np.minimum(np.arange(n), n - np.arange(n)) for n in size)
        quarter = np.hypot(*np.ogrid[: down.max() + 1, : across.max() + 1])
        whole = profile(quarter.ravel()).reshape(quarter.shape)[np.ix_(down, across)]
        return size, fft.rfft2(whole).real

    def mixture(self, profile: Profile) -> tuple[Array, Array]:
        """The widths and variances of a few Gaussians whose sum is near the kernel."""
        widths, distances, values = self.gaussians(0.3)
        variances = optimize.nnls(values, profile(distances), maxiter=10_000)[0]
        kept = variances > 1e-7 * variances.sum()
        return widths[kept], variances[kept]

    def draw(self, profile: Profile, count: int, rng: np.random.Generator) -> Array:
        """Draw fields [G, count] with this covariance.

        Its narrow Gaussians are drawn together by FFT, on a torus a little larger than the
        lattice. Each wide one is separable and of low rank. A kernel that is no sum of Gaussians
        is drawn by FFT alone, which is exact if it dies away within the lattice.
        """
        widths, variances = self.mixture(profile)
        narrow, (rows, columns) = widths < _NARROW, self.shape
        distances = self.gaussians(1)[1]
        misfit: Array = _gaussian(distances[:, None], widths) @ variances - profile(distances)
        if np.abs(misfit).max() > 0.02 * variances.sum():
            narrow, (size, spectrum) = np.ones(len(widths), bool), self._spectrum(profile)
        else:
            size = [
                fft.next_fast_len(int(max(n, 5 * _NARROW) + 5 * _NARROW), True) for n in self.shape
            ]
            down, across = (_gaussian(_wrapped_distances([n, 1]), widths[narrow]) for n in size)
            spectrum = (
                fft.fft(down, axis=0).real * variances[narrow] @ fft.rfft(across, axis=0).real.T
            )
        gain = np.sqrt(spectrum.clip(min=0)).astype(np.float32)
        roots = [
            [_root(n, w, 1e-6).astype(np.float32) for n in self.shape] for w in widths[~narrow]
        ]
        U = np.hstack([np.empty((rows, 0), np.float32), *(U for U, _ in roots)])
        fields = np.zeros((count, rows, columns), np.float32)
        for some in np.array_split(fields, count // 8 + 1):
            if narrow.any():
                noise = fft.rfft2(rng.standard_normal((len(some), *size), np.float32), workers=-1)
                some[:] = fft.irfft2(noise * gain, size, workers=-1)[:, :rows, :columns]
            wide = [
                np.float32(variance**0.5)
                * rng.standard_normal((len(some), u.shape[1], v.shape[1]), np.float32)
                @ v.T
                for (u, v), variance in zip(roots, variances[~narrow], strict=True)
            ]
            some += U @ np.concatenate(wide, axis=1) if wide else 0
        return fields.reshape(count, rows * columns).T


def _gaussian(distance: Array, width: Array | float) -> Array:
    return np.exp(-0.5 * np.minimum((distance / width) ** 2, 150))  # no slow subnormal numbers


def _wrapped_distances(size: list[int]) -> Array:
    down, across = (np.minimum(np.arange(n), n - np.arange(n)) for n in size)
    return np.hypot(down[:, None], across)


def _along(count: int, width: float) -> Array:
    """The Gaussian's matrix along one axis."""
    return linalg.toeplitz(_gaussian(np.arange(count), width))


@lru_cache(maxsize=128)
def _root(count: int, width: float, tolerance: float = 1e-13) -> Array:
    """Return a root U [count, r] of the Gaussian's matrix along one axis."""
    L, pivots, rank, _ = linalg.lapack.dpstrf(_along(count, width), tol=tolerance, lower=True)
    return np.tril(L[:, :rank])[np.argsort(pivots)]


def _images(H: sparse.csr_array, width: int) -> list[Image]:
    """Each row of H as the rows and columns of the lattice that it spans, and its values there."""
    images = []
    for start, stop in zip(H.indptr[:-1], H.indptr[1:], strict=True):
        r, c = np.divmod(H.indices[start:stop] if stop > start else np.zeros(1, int), width)
        image = np.zeros((np.ptp(r) + 1, np.ptp(c) + 1))
        image[r - r.min(), c - c.min()] = H.data[start:stop] if stop > start else 0
        images.append((slice(r.min(), r.max() + 1), slice(c.min(), c.max() + 1), image))
    return images
