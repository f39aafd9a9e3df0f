"""A likelihood for each of several targets."""

from collections.abc import Mapping

from gpflow.likelihoods import Likelihood, SwitchedLikelihood

from ..errors import InputError, listed


class ByTarget(SwitchedLikelihood):
    """A likelihood for each target. A model makes one of a dict, so you need not.

        y_b ~ likelihoods[the target of bag b]

    Args:
        likelihoods: by the targets' names.

    Examples:
        >>> from gpflow.likelihoods import Gaussian, Poisson
        >>> both = ByTarget({"cases": Poisson(), "income": Gaussian()})
        >>> type(both["cases"]).__name__
        'Poisson'
    """

    def __init__(self, likelihoods: Mapping[str, Likelihood]) -> None:
        super().__init__(list(likelihoods.values()))
        self.targets = tuple(likelihoods)

    def __getitem__(self, target: str) -> Likelihood:
        if target not in self.targets:
            raise InputError(f"{target!r} has no likelihood. These have: {listed(self.targets)}.")
        return self.likelihoods[self.targets.index(target)]


def as_likelihood(given: Likelihood | Mapping[str, Likelihood]) -> Likelihood:
    return ByTarget(given) if isinstance(given, Mapping) else given


def of_target(likelihood: Likelihood, target: str) -> Likelihood:
    return likelihood[target] if isinstance(likelihood, ByTarget) else likelihood


def all_are(likelihood: Likelihood, family: type) -> bool:
    parts = likelihood.likelihoods if isinstance(likelihood, ByTarget) else [likelihood]
    return all(isinstance(part, family) for part in parts)
