"""The protocols of models that can draw f at pixels, or explain it term by term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..bags.data import BagData
from ..bags.scaling import Scaling, warp_of
from ..errors import InputError
from ..kinds import KINDS, Link
from ..tabular.rows import Array
from .expansion import Expansion, Lookup, Part

if TYPE_CHECKING:
    from gpflow.functions import MeanFunction
    from gpflow.kernels import Kernel
    from gpflow.likelihoods import Likelihood

    from ..units import Parts


class Surface(ABC):
    """Joint posterior draws of f, as functions that can be evaluated at any pixels.

    Maps, samples and zones are all made from one. A subclass writes `at`, which may be called from
    another thread. magg adds the residual process, for whatever the draws miss of the regions.

    Attributes:
        link: from f to a pixel's level. Default: the usual one of the kind.
        units: the `Scaling` of the inputs that were fitted. Default: that of the mapped ones.
        precision: "float64"; or "float32", if that is enough for its draws. Under a link it is.
        complete: whether the draws hold a residual of their own, so that none is added.

    Examples:
        >>> class Line(Surface):
        ...     slopes = np.array([2.0, 1.9, 2.2])  # the posterior mean, and two draws
        ...     def at(self, X):
        ...         return X[:, :1] * self.slopes, np.zeros(len(X))
        >>> Line().at(np.array([[10.0]]))[0]
        array([[20., 19., 22.]])
    """

    link: Link | None = None
    units: Scaling | None = None
    precision = "float64"
    complete = False

    @abstractmethod
    def at(self, X: Array) -> tuple[Array, Array]:
        """Return f [N, 1 + draws] at pixels `X` [N, D], and the variance [N] that each has alone.

        Column 0 is the posterior mean. Both arrays are new, since the caller writes to them.
        """

    def link_for(self, bags: BagData) -> Link:
        """Return the link from f to a pixel's level, within any bounds that these `bags` have."""
        kind = KINDS[bags.kind]
        link = self.link or kind.links[0]
        if not kind.follows(link):
            has = link.description or f"This model has the {link.name} link"
            raise InputError(
                f"{has}, and a map of a {kind.name} needs the "
                f"{' or the '.join(allowed.name for allowed in kind.links)} link. "
                f"{KINDS.remedy_for(link)}; or map f itself, with latent=True."
            )
        return (bags.bounds and self.units and self.units.warp) or warp_of(bags) or link

    def expansion(self, probe: Array) -> Expansion:
        """The same draws as tables, which a device can read. `probe` [1, D] is any pixel.

        By default there is no table, and maps call `at` for each of their tiles.
        """

        def at(X: Array) -> Lookup:
            f, leftover = self.at(X)
            return Lookup(None, leftover, f)

        return Expansion((Part(at),), Scaling(), probe)

    def terms(self, X: Array) -> list[Array]:
        """Each term of a kernel at pixels `X`, in standard units. Only magg's own GPs need it."""
        raise NotImplementedError


class Mappable(Protocol):
    """A model that can draw f at pixels, as maps, samples, zones and effects need.

    Examples:
        >>> import magg
        >>> from magg.protocols import require
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> surface = require(model, Mappable).posterior_surface(bags, 8, np.random.default_rng(0))
        >>> surface.at(bags.means())[0].shape
        (30, 9)
    """

    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """Make so many `draws` of f with `rng`, for the pixels of `bags` of one target and time.

        With `antithetic`, they may come in mirrored pairs.
        """


class JointlyMappable(Mappable, Protocol):
    """A model whose draws are joint across targets and times, as ratios and changes need.

    Examples:
        >>> import magg
        >>> from magg.protocols import supports
        >>> supports(magg.simulate.example_model(), JointlyMappable) is not None
        True
    """

    def joint_surface(
        self,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        *,
        antithetic: bool = False,
    ) -> Surface:
        """Draw a surface for the `bags` of one of the targets and times `among` some others.

        Given an `rng` in the same state, and the same `draws` and `antithetic`, the draws of all
        of those are joint.
        """


class GaussianProcess(Protocol):
    """A model whose f has a GPflow kernel, which can be taken apart into its terms.

    To have it, derive from `VBAgg` or `AggregatedGPR`.
    """

    kernel: Kernel
    mean_function: MeanFunction
    scaling: Scaling | None

    @property
    def units(self) -> Scaling: ...
    @property
    def standard(self) -> Parts: ...
    def refine(self, bags: BagData) -> bool: ...
    def likelihood_of(self, target: str) -> Likelihood: ...
    def link_for(self, bags: BagData) -> Link: ...
    def posterior(self) -> Any: ...
    def predict_component_means(self, Xnew: Array) -> list[Array]: ...


class WithResidual(GaussianProcess, Mappable, Protocol):
    """A model that keeps the law of its residual process, which `magg.fit` samples."""

    residual: Any  # a `Law` for each target, by name. None if the kernel is all of f


class Composed(JointlyMappable, Protocol):
    """A model of the parts of a whole. Its surfaces are each part's log odds against the rest."""

    @property
    def whole(self) -> Any: ...  # the model of the whole; None if that is the weights
    def weighed(self, bags: BagData) -> BagData: ...
    def finish_training(self, bags: BagData) -> None: ...


class Piecewise(Protocol):
    """A model whose posterior has edges, and which blends its pieces for a map of coefficients."""

    def contrasts(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The means and variances [F, N] of `weights` [F, V] times f at inputs [V, N, D]."""
