"""What every kind of observation answers, and the kinds by name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError, listed
from .links import Identity, Link

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood


class Observed(Protocol):
    """A `BagData` of one target, as far as its responses go. Each array is [B]."""

    @property
    def response(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def ids(self) -> Array: ...
    @property
    def y(self) -> Array: ...
    @property
    def exposure(self) -> Array: ...
    @property
    def trials(self) -> Array | None: ...
    @property
    def standard_error(self) -> Array | None: ...
    @property
    def is_observed(self) -> Array: ...
    @property
    def reader(self) -> object: ...  # None unless they were read as points
    def means(self) -> Array: ...  # [B, D]


class Kind(ABC):
    """All that depends on what is observed. A subclass sets `name`, and what else differs.

    A pixel's **level** is its value for each unit of weight: the inverse link of f. A bag's level
    is the weighted mean of its pixels'.
    """

    name: str
    extensive = False  # whether y is the bag's level times its weight, and so adds up
    discrete = False  # whether values are whole numbers, with sampling noise in every cell
    links: tuple[Link, ...] = (Identity(),)  # that a map can follow; the first is the usual one
    # Which of Gaussian, StudentT, Poisson, NegativeBinomial and Binomial can describe it.
    likelihoods: tuple[str, ...] = ()
    known: str | None = None  # "trials" or "standard_error", if its bags may have them
    multiplicative = False  # whether `adjustment` is a plain factor, which scales the scatter too
    most_fine_variance = 1.0  # of a region's f that the default model puts down to fine scatter
    steps_at_borders = True  # whether the rest may be each region's own, and no continuous field

    @property
    def linked(self) -> bool:
        """Whether f passes through a link, so that the level of a bag is not its average of f."""
        return not isinstance(self.links[0], Identity)

    @property
    def gaussian(self) -> bool:
        """Whether y can be linear in f, with Gaussian noise, as the exact model needs."""
        return not self.linked and "Gaussian" in self.likelihoods

    @property
    def pointwise(self) -> bool:
        """Whether, at a point, y is then f itself plus that noise."""
        return self.gaussian and not self.extensive

    # Which values are valid

    def responses(self, bags: Observed) -> Array:
        """The responses as the model takes them, from those that the user gave."""
        return bags.y

    def check(self, bags: Observed) -> None:  # noqa: B027  (any finite value is, by default)
        """Refuse values that this kind cannot have. NaN stands for one that is to be predicted."""

    def check_informative(self, bags: Observed) -> None:  # noqa: B027
        """Refuse observed values that are valid one by one, and together leave nothing to map."""

    # How pixels add up

    def levels(self, bags: Observed) -> Array:
        """The weighted mean that each bag's pixels must have."""
        return bags.y / bags.exposure if self.extensive else bags.y

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        """The shift and the scale of f, and the usual weight of a bag, for `Scaling`.

        Under a link only the shift is used, and the others are 1.
        """
        overall = np.average(self.levels(bags), weights=bags.exposure)
        return float(self.links[0].forward(overall)), 1.0, 1.0

    # The link and the likelihood

    def follows(self, link: Link) -> bool:
        return any(own.name == link.name for own in self.links)

    def link_or_usual(self, link: Link) -> Link:
        """The link through which pixels are averaged, under a likelihood that has this one."""
        return link if self.follows(link) else self.links[0]

    def link_fault(self, link: Link, shift: float) -> str | None:
        """Why a likelihood with this link cannot even be fitted, if it cannot."""
        return None

    @abstractmethod
    def default_likelihood(self, bags: Observed) -> Likelihood:
        """With its priors. Import GPflow inside it, so that inputs are checked without."""

    # How real cells scatter about the surface. Only a kind with a link needs the first three

    def variance_function(self, level: Any) -> Any:
        """How the residual variance of a bag's level grows with that level."""
        return 1 + 0 * level

    def pixel_variance(self, level: Any) -> Any:
        """The same for a pixel of unit weight. Maps give it a tensor, so use operators alone."""
        return self.variance_function(level)

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        """That residual variance over `variance_function`, for bags with the scaled inputs X.

        By default all of the likelihood's variance is residual, and none is sampling noise.
        """
        F = np.zeros((len(X), 1))
        mean, variance = likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
        return float(np.mean(variance / self.variance_function(mean)))

    def latent_noise(self, likelihood: Likelihood, link: Link, X: Array, shift: float) -> Any:
        """The likelihood's residual as a variance of standard f, at the usual level `shift`."""
        link, residual = self.link_or_usual(link), self.overdispersion(likelihood, X)
        return residual * self.variance_function(link.inverse(shift)) / link.slope(shift) ** 2

    def cell_scatter(self, level: Array, smooth: Array, scatter: Array) -> Array:
        """As much of the variance `scatter` as can be added to the surface's, `smooth`."""
        return scatter

    @abstractmethod
    def scatter(self, levels: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Draws of real levels, about those of the surface [n, S], with these variances [n, 1]."""

    def sampling_variance(self, amount: Array) -> Array:
        """Of a `discrete` value, about the amount that is expected."""
        return np.zeros_like(amount)

    def sample(self, amounts: Array, conserved: bool, rng: np.random.Generator) -> Array:
        """`discrete` values about amounts [n, S]. If `conserved`, each column keeps its sum."""
        return amounts

    # The limits

    @abstractmethod
    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        """[K, N], of the distribution with each mean and sd [N], at probabilities [K, 1]."""

    def interval(self, mean: Array, sd: Array, level: float) -> Array:
        """The central one, [2, N]."""
        return self.quantiles(mean, sd, np.array([[tail_of(level)], [1 - tail_of(level)]]))

    def limits(self, mean: Array, sd: Array, level: float, *, real: bool) -> tuple[Array, Array]:
        """An `interval` that always holds the mean; rounded outwards for `real`, whole values."""
        lower, upper = self.interval(mean, sd, level)
        if real and self.discrete:
            lower, upper = np.where(sd > 0, [np.floor(lower), np.ceil(upper)], mean)
        return np.fmin(lower, mean), np.fmax(upper, mean)

    def cell_limits(self, mean: Array, sd: Array, level: float) -> tuple[Array, Array]:
        """Of real cells, in the default model's maps. A whole value's upper limit is the nearest.

        That is close to the negative binomial's. Rounded up, it would be 1 in the emptiest cell.
        """
        if not self.discrete:
            return self.limits(mean, sd, level, real=True)
        lower, upper = self.interval(mean, sd, level)
        lower, upper = np.where(sd > 0, [np.floor(lower), np.round(upper)], mean)
        return np.fmin(lower, mean), np.fmax(upper, mean)

    def surface_limits(self, mean: Array, sd: Array, level: float) -> tuple[Array, Array]:
        """Of the smooth surface alone."""
        return self.limits(mean, sd, level, real=False)

    # How a draw is made to add up

    @abstractmethod
    def adjustment(self, level: Array, wanted: Array) -> tuple[Array, Array]:
        """The gain and shift [B, S] that take levels [B, S] to `wanted`, and keep pixels valid."""

    # Its baseline, and its words in a report

    def to_baseline(self, bags: Observed) -> Array:
        """What a plain regression on the bags should learn."""
        return self.levels(bags)

    def from_baseline(self, guess: Array) -> Array:
        """Levels, from such a regression's predictions."""
        return guess

    def latent_name(self, link: str, response: str) -> str:
        """What f is, under the link of this name."""
        return f"the {link} of {response}" if self.linked else response

    def factor_name(self, link: str) -> str | None:
        """What the exponential of an effect is, if that means anything under this link."""
        return None


def tail_of(level: float) -> float:
    """The probability on each side of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return (1 - level) / 2


class _Kinds(dict[str, Kind]):
    def __getitem__(self, name: str) -> Kind:
        if not isinstance(name, str) or name not in self:
            raise InputError(f"kind is {name!r}. Use one of: {listed(self)}.")
        return super().__getitem__(name)

    def quoted(self, suits: Callable[[Kind], bool]) -> str:
        """The names of some kinds, for a remedy."""
        return " or ".join(f'"{name}"' for name in sorted(self) if suits(self[name]))

    def remedy_for(self, link: Link) -> str:
        """For a likelihood whose link does not suit its bags."""
        if kinds := self.quoted(lambda kind: kind.follows(link)):
            return f"Give the bags the kind {kinds}, or choose another likelihood"
        return "Choose another"


KINDS = _Kinds()
_K = TypeVar("_K", bound=type[Kind])


def register_kind(kind: _K) -> _K:
    """Decorate a subclass of `Kind`, so that `kind=` and a config take its `name`."""
    if not (isinstance(kind, type) and issubclass(kind, Kind) and "name" in vars(kind)):
        raise InputError(f"{kind!r} is no kind. Give a subclass of Kind with a name of its own.")
    if kind.name in KINDS and type(KINDS[kind.name]).__module__ != kind.__module__:
        raise InputError(f"There is a kind called {kind.name!r} already. Choose another name.")
    if kind.__abstractmethods__:
        raise InputError(
            f"{kind.__name__} lacks {listed(sorted(kind.__abstractmethods__))}. Add it."
        )
    made = kind()
    if made.extensive and made.linked and [link.name for link in made.links] != ["log"]:
        raise InputError(
            f"{kind.__name__} is extensive, and a bag's weight can pass only through the identity "
            "or the log. Give it one of those links."
        )
    KINDS[kind.name] = made
    return kind
