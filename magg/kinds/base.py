"""What every kind of observation answers, and the kinds by name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from ..errors import InputError, listed
from ..priors import LINKED, MIXED, UNLINKED, KindPriors
from ..tabular.rows import Array, Values
from .links import Identity, Link

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood
    from tensorflow import Tensor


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
    def ranges(self) -> Array | None: ...
    @property
    def is_observed(self) -> Array: ...
    @property
    def is_suppressed(self) -> Array: ...
    @property
    def is_point_data(self) -> bool: ...
    def means(self) -> Array: ...  # [B, D]


class Kind(ABC):
    """A kind of observation, with all that depends on it. Derive from it to add your own.

    A subclass sets `name`, writes `default_likelihood`, `quantiles` and `adjustment`,
    and overrides whatever else differs. Then `register_kind` makes it known.

    A pixel's *level* is its value for each unit of weight: the inverse link of f. A bag's level is
    the weighted mean of its pixels'. In the methods, `levels` are such values, `level` is an
    interval's probability, and `bags` are those of one target.

    Attributes:
        name: what `kind=` and a config call it.
        extensive: whether y is the bag's level times its weight, and so adds up.
        discrete: whether values are whole numbers, with sampling noise in every cell.
        links: those that a map can follow. The first is the usual one.
        likelihoods: which of "Gaussian", "StudentT", "Poisson", "NegativeBinomial" and "Binomial"
            can describe it. Any other likelihood is always allowed.
        precision_column: "trials" or "standard_error": the one that its likelihoods read, if any.
        clumped: whether it comes in clumps, so that a rate is the less even the lower it is.
        composed: whether its targets are parts, which add up to a whole and are mapped together.

    Examples:
        >>> import magg
        >>> count = magg.kinds.KINDS["count"]
        >>> isinstance(count, Kind), count.extensive, count.links[0].name
        (True, True, 'log')
    """

    name: str
    extensive = False
    discrete = False
    links: tuple[Link, ...] = (Identity(),)
    likelihoods: tuple[str, ...] = ()
    precision_column: str | None = None
    clumped = False
    composed = False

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

    @property
    def priors(self) -> KindPriors:
        """The default model's priors that depend on the link."""
        return LINKED if self.linked else UNLINKED

    # Which values are valid

    @property
    def level_range(self) -> tuple[float, float]:
        """The least and the most that a level can be."""
        least, most = self.links[0].inverse(np.array([-np.inf, np.inf]))
        return least, most

    @property
    def takes_bounds(self) -> bool:
        """Whether a user may give it a minimum or a maximum. A link sets its own."""
        return not self.linked

    def responses(self, bags: Observed) -> Array:
        """The responses of `bags` as the model takes them, from those that the user gave, [B]."""
        return bags.y

    def check(self, bags: Observed) -> None:  # noqa: B027  (any finite value is, by default)
        """Refuse `bags` with values that this kind cannot have. NaN is one to be predicted."""

    def check_informative(self, bags: Observed) -> None:  # noqa: B027
        """Refuse `bags` whose values are each valid, and together leave nothing to map."""

    # How pixels add up

    def levels(self, bags: Observed) -> Array:
        """The weighted mean that the pixels of each of the `bags` must have, [B]."""
        return bags.y / bags.exposure if self.extensive else bags.y

    def weight_terms(
        self, exposure: Tensor, log: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the factor on a bag's average f, and the term added to it, for its `exposure`.

        An amount's weight multiplies f where there is no link, and adds its `log` under one.
        """
        one, zero = 0 * exposure + 1, 0 * exposure
        if not self.extensive:
            return one, zero
        return (one, log(exposure)) if self.linked else (exposure, zero)

    def split_shift(self, shift: float) -> tuple[float, float]:
        """Return the part of the usual f, `shift`, that is added to f, and that taken from y."""
        return (shift, 0.0) if self.linked else (0.0, shift)

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        """The shift and the scale of f, and the usual weight of the `bags`, for `Scaling`.

        Under a link only the shift is used, and the others are 1.
        """
        overall = np.average(self.levels(bags), weights=bags.exposure)
        return float(self.links[0].forward(overall)), 1.0, 1.0

    # The link and the likelihood

    def follows(self, link: Link) -> bool:
        """Whether `link` is one of its `links`."""
        return any(usual.name == link.name for usual in self.links)

    def link_or_usual(self, link: Link) -> Link:
        """The link through which pixels are averaged, under a likelihood that has this `link`."""
        return link if self.follows(link) else self.links[0]

    def link_fault(self, link: Link, shift: float) -> str | None:
        """Why a likelihood with this `link` cannot be fitted, or None. `shift` is the usual f."""
        return None

    @abstractmethod
    def default_likelihood(self, bags: Observed) -> Likelihood:
        """Build the likelihood for these `bags`, with its priors.

        Import GPflow inside it, so that checks stay quick.
        """

    # The noise in an observation

    def precisions(self, bags: Observed) -> dict[str, Array]:
        """What a likelihood is to know of the noise in the `bags`: arrays [B], by name.

        A likelihood must read any "trials" or "standard_error". With a "design_effect", an amount
        is divided by that, as its mean is, and so varies so many times more.
        """
        given = {"trials": (bags.trials, 1), "standard_error": (bags.standard_error, 0)}
        return {k: np.nan_to_num(v, nan=empty) for k, (v, empty) in given.items() if v is not None}

    def noisy_levels(self, bags: Observed) -> tuple[Array, Array]:
        """The `levels` of the `bags`, off any end of the link, and their variances by sampling."""
        errors = np.zeros(len(bags.y)) if bags.standard_error is None else bags.standard_error
        return self.levels(bags), (errors / (bags.exposure if self.extensive else 1)) ** 2

    def variance_function(self, levels: Array) -> Array:
        """How the residual variance of bags grows with their `levels`, up to a constant factor."""
        return 1 + 0 * levels

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        """The factor on `variance_function` in a fitted `likelihood`, at standard inputs `X`.

        By default all of the likelihood's variance is residual, and none is sampling noise.
        """
        F = np.zeros((len(X), 1))
        mean, variance = likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
        return float(np.mean(variance / self.variance_function(mean)))

    def latent_noise(self, likelihood: Likelihood, link: Link, X: Array, shift: float) -> Values:
        """The residual of a `likelihood` with this `link`, as a variance of standard f.

        `X` [N, D] are standardised inputs, and `shift` is the usual f.
        """
        link, residual = self.link_or_usual(link), self.overdispersion(likelihood, X)
        return residual * self.variance_function(link.inverse(shift)) / link.slope(shift) ** 2

    def sampling_variance(self, amount: Array) -> Array:
        """The variance of a `discrete` value about the `amount` that is expected."""
        return np.zeros_like(amount)

    def sample(self, amounts: Array, conserved: bool, rng: np.random.Generator) -> Array:
        """Draw `discrete` values with `rng`, about `amounts` [n, S].

        If `conserved`, each column keeps its sum.
        """
        return amounts

    # The limits

    @abstractmethod
    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        """Return the quantiles [K, N] at `probabilities` [K, 1], for each `mean` and `sd` [N]."""

    def interval(self, mean: Array, sd: Array, level: float) -> Array:
        """The central interval [2, N] of the probability `level`, for each `mean` and `sd`."""
        return self.quantiles(
            mean, sd, np.array([[tail_probability(level)], [1 - tail_probability(level)]])
        )

    def limits(self, mean: Array, sd: Array, level: float, *, real: bool) -> tuple[Array, Array]:
        """The lower and upper limits at this `level`, for each `mean` and `sd`.

        They always hold the mean. Those of `real`, whole values are rounded outwards.
        """
        lower, upper = self.interval(mean, sd, level)
        if real and self.discrete:
            lower, upper = np.where(sd > 0, [np.floor(lower), np.ceil(upper)], mean)
        return np.fmin(lower, mean), np.fmax(upper, mean)

    def cell_limits(self, mean: Array, sd: Array, level: float) -> tuple[Array, Array]:
        """Return the limits at this `level` for the `mean` and `sd` of real cells or zones.

        A whole value's upper limit is the nearest, which is close to the negative binomial's.
        Rounded up, it would be 1 in the emptiest cell.
        """
        if not self.discrete:
            return self.limits(mean, sd, level, real=True)
        lower, upper = self.interval(mean, sd, level)
        lower, upper = np.where(sd > 1e-6 * mean, [np.floor(lower), np.round(upper)], mean)
        return np.fmin(lower, mean), np.fmax(upper, mean)

    def surface_limits(self, mean: Array, sd: Array, level: float) -> tuple[Array, Array]:
        """Return the limits at this `level` for the `mean` and `sd` of the smooth surface alone."""
        return self.limits(mean, sd, level, real=False)

    # How a draw is made to add up

    @abstractmethod
    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        """The gain and the shift that take bags' `levels` to `wanted`, and keep pixels valid.

        All are [B, S]. Each pixel's level becomes gain * level + shift, so that a draw adds up.
        """

    # Its baseline, and its words in a report

    def to_baseline(self, bags: Observed) -> Array:
        """What a plain regression on the `bags`, such as validation's forest, should learn."""
        return self.levels(bags)

    def from_baseline(self, guess: Array) -> Array:
        """Turn such a regression's `guess` into levels."""
        return guess

    def latent_name(self, link: str, response: str) -> str:
        """What a report calls f, under the `link` of this name, for the `response` of that."""
        return f"the {link} of {response}" if self.linked else response

    def factor_name(self, link: str) -> str | None:
        """What a plot calls the exponential of an effect under this `link`, or else None."""
        return None


def tail_probability(level: float) -> float:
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

    def priors_for(self, names: Iterable[str]) -> KindPriors:
        """Return the priors that targets of these kinds share."""
        first, *others = (self[name].priors for name in names)
        return first if all(other is first for other in others) else MIXED

    def remedy_for(self, link: Link) -> str:
        """Word the remedy for a likelihood whose link does not suit its bags."""
        if kinds := self.quoted(lambda kind: kind.follows(link)):
            return f"Give the bags the kind {kinds}, or choose another likelihood"
        return "Choose another"


KINDS = _Kinds()
_K = TypeVar("_K", bound=type[Kind])


def register_kind(kind: _K) -> _K:
    """Add a kind of observation, so that `kind=` and a config take its name. It is a decorator.

    Args:
        kind: a subclass of `Kind`, with a `name` of its own.

    Returns:
        The same class.

    Examples:
        >>> import magg
        >>> @magg.register_kind
        ... class Depth(magg.kinds.Mean):
        ...     name = "depth"
        ...     def check(self, bags):
        ...         if (bags.y < 0).any():
        ...             raise magg.InputError("A depth is below 0. Mend it.")
        >>> magg.BagData.from_arrays([[1.0]], [-2.0], kind="depth")
        Traceback (most recent call last):
        magg.errors.InputError: A depth is below 0. Mend it.
        >>> _ = magg.kinds.KINDS.pop("depth")  # and it is gone again
    """
    if not (isinstance(kind, type) and issubclass(kind, Kind) and "name" in vars(kind)):
        raise InputError(f"{kind!r} is no kind. Give a subclass of Kind with a name of its own.")
    if kind.name in KINDS and type(KINDS[kind.name]).__module__ != kind.__module__:
        raise InputError(f"There is a kind called {kind.name!r} already. Choose another name.")
    if kind.__abstractmethods__:
        raise InputError(
            f"{kind.__name__} lacks {listed(sorted(kind.__abstractmethods__))}. Add it."
        )
    made = kind()
    is_weighed = made.extensive and made.linked and not made.composed
    if is_weighed and [link.name for link in made.links] != ["log"]:
        raise InputError(
            f"{kind.__name__} is extensive, and a bag's weight can pass only through the identity "
            "or the log. Give it one of those links."
        )
    KINDS[kind.name] = made
    return kind
