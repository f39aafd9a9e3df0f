"""Which model, likelihood and scaling some bags get when none is named."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import gpflow
from gpflow.likelihoods import Likelihood

from ..bags.data import BagData
from ..bags.limits import check_size
from ..bags.parts import is_composition
from ..bags.scaling import Scaling
from ..bags.wholes import weights_are_whole, whole_of
from ..errors import InputError, listed
from ..kernels.marks import in_standard_units, is_standard, parts_in
from ..kinds import KINDS
from ..likelihoods import ByTarget
from ..likelihoods.targets import all_are, as_likelihood
from ..models import AggregatedGPR, CompositionGP, LocalGPR, MaxAndSmooth, MVBAgg
from ..models.exact.solvers import kronecker_rows
from ..models.observations import centred_on_likelihoods
from ..protocols.methods import REGISTERED, automatic_method, method_names, varying_columns
from ..storage.origin import Origin, mark_origin
from .instances import label_likelihood, start_as_noise
from .kernel import Varying, default_kernel


def default_model(
    bags: BagData,
    *,
    method: str = "auto",
    varying: Varying = (),
    kernel: gpflow.kernels.Kernel | None = None,
    likelihood: Likelihood | Mapping[str, Likelihood] | None = None,
    mean_function: gpflow.functions.MeanFunction | None = None,
    link_first: bool = True,
) -> Any:
    """Build the model that suits some bags. It is then fitted with `magg.fit`.

    Args:
        bags: those that will be fitted.
        method: "exact", "local", "variational", "max-and-smooth", or a name from `register_model`.
            For means and totals, "auto" is exact up to 1,000 regions or 1,500 points (5,000 places
            where the kernel has the Kronecker structure), and local for more points. For all else
            it is variational.
        varying: covariates whose coefficients vary over space and time, as in `default_kernel`.
        kernel: any GPflow kernel, with its numbers in the data's units.
            Default: `default_kernel`.
        likelihood: a GPflow likelihood, or a dict of them by target. Default: Gaussian for means
            and totals, negative binomial for counts, and for proportions beta-binomial, beta,
            Bernoulli or `LabelProportion`.
        mean_function: a GPflow mean function, or an `ElasticNet`. Default: the responses' mean.
        link_first: whether counts and proportions average their pixels' rates, as in the world.
            If not, they average f and then apply the link, as in the papers.

    Returns:
        An unfitted `AggregatedGPR`, `LocalGPR`, `MVBAgg`, `CompositionGP` or `MaxAndSmooth`, or
        one of your own.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> type(magg.default_model(bags)).__name__
        'AggregatedGPR'
        >>> type(magg.default_model(bags, method="variational")).__name__
        'MVBAgg'
    """
    if method not in method_names():
        raise InputError(f"method is {method!r}. Use one of: {listed(method_names())}.")
    if varying and kernel:
        raise InputError("varying is for the default kernel. See kernels.VaryingCoefficients.")
    composed = is_composition(bags)
    if composed and (method not in ("auto", "variational") or mean_function or not link_first):
        raise InputError(
            "A composition has a variational model, with the link first and no mean function. "
            "Leave out those settings."
        )
    if family := class_from_bags_alone(method):
        if kernel or likelihood or mean_function or varying:
            raise InputError(f"{method} has its own field and likelihood. See {family.__name__}.")
        return family(bags)
    straight = [name for names in varying_columns(bags, varying).values() for name in names]
    tame = kernel is None or any(map(is_standard, parts_in(kernel)))
    scaling = Scaling.of(bags, tame=tame, straight=straight)
    # A kind of the user's own may have a likelihood that magg cannot store.
    usual = not likelihood and all(
        type(KINDS[k]).__module__.startswith("magg.") for k in bags.kinds.values()
    )
    likelihood = as_likelihood(likelihood or default_likelihood(bags))
    scaling = centred_on_likelihoods(scaling, bags, likelihood)
    if method == "auto":
        seen, gaussian = bags.observed(), all_are(likelihood, gpflow.likelihoods.Gaussian)
        kronecker = kernel is not None and kronecker_rows(seen, kernel, likelihood) is not None
        method = automatic_method(seen, gaussian=gaussian, kronecker=kronecker)
    check_size(bags, variational=method == "variational")
    exact = method in ("exact", "local")
    if kernel is None:
        kernel = default_kernel(bags, exact=exact, varying=varying, scaling=scaling)
        if usual and not exact:
            start_as_noise(likelihood, bags)
        shaping = repr((method, varying_columns(bags, varying), usual))
        mark_origin(kernel, Origin(version("magg"), shaping, usual))
    options: dict[str, Any] = {"mean_function": mean_function, "scaling": scaling}
    model: Any
    if exact:
        model = (LocalGPR if method == "local" else AggregatedGPR)(
            bags, kernel, likelihood, **options
        )
    elif composed:
        whole = None if weights_are_whole(bags) else default_model(whole_of(bags))
        model = CompositionGP(kernel, likelihood, whole=whole, scaling=scaling)
    else:
        model = MVBAgg(kernel, likelihood, link_first=link_first, **options)
    model.plane, model.residual = bags.plane, None if bags.one_pixel_each else {}
    model.is_default = True
    return model


def class_from_bags_alone(method: str) -> Any:
    """The class of a method that is built from the bags alone; None for the others."""
    return MaxAndSmooth if method == "max-and-smooth" else REGISTERED.get(method)


def default_likelihood(bags: BagData) -> gpflow.likelihoods.Likelihood:
    """Build the default likelihood of each target's kind."""
    if is_composition(bags):  # its parts share one
        return in_standard_units(KINDS[bags.kind].default_likelihood(bags))
    each = {
        target.response: label_likelihood(target) or KINDS[target.kind].default_likelihood(target)
        for target in bags.each_target()
    }
    return in_standard_units(ByTarget(each) if len(each) > 1 else each[bags.response])
