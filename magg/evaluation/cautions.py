"""Reasons to doubt a map, in plain words."""

import numpy as np

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.sampling import thin
from ..bags.support import Support, other_units
from ..compute.runner import with_progress
from ..errors import Caution
from ..kinds import KINDS
from ..maps.components import Components
from ..maps.signs import below_zero
from ..protocols import History, LeaveOneOut, Mappable, Model, Predictor, require, supports
from ..protocols.mapping import GaussianProcess
from ..tabular.rows import Array, group_means
from .scoring import area_weights

_FEW = 20
_FEWEST_COMPARED = 8  # new regions. Area weights are taken from those, and fit fewer too well
_SUPPORTED = 1.5  # the variance of the detail that is known, over that of the detail that is not
_SAMPLED_BAGS, _SAMPLED_ROWS, _DRAWS = 256, 64, 24
_MINOR = 0.1  # of a whole. A smaller part gets no caution of its own about its detail
PARTS = "the parts"
UNCONVERGED = Caution("The fit did not converge.", "Give it more steps.")


def cautions(model: Model, bags: BagData, history: History | None = None) -> list[str]:
    """Reasons to doubt a model's map, in plain words. Each ends with what to do.

    They say when the fit did not converge, the regions are few, it is no better than spreading
    evenly, an effect or a part of the map is extrapolated, or the data cannot support fine detail.
    An empty list is no proof that the map is right: see `validate_split`.

    Args:
        model: a fitted model.
        bags: all that are mapped, observed or not: those that were fitted, or new ones.
        history: what `magg.fit` returned. Default: the fit is taken to have converged.

    Returns:
        A text for each caution.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> print(magg.cautions(model, bags[:8])[0])
        Only 8 regions have a value of temperature. With so few, ...
    """
    converged = history is None or history.converged
    if not bags.is_observed.any():
        return cautions_for(bags, np.empty(0), converged, model)
    exact = supports(model, LeaveOneOut)
    if exact and len(exact.bags) == len(bags.observed()) and _same(exact.bags, bags.observed()):
        table = exact.leave_one_out()
    else:
        table = require(model, Predictor).predict_bags(bags.observed())
    return cautions_for(bags, table["mean"].to_numpy(), converged, model)


def _same(held: BagData, given: BagData) -> bool:
    return np.array_equal(held.y, given.y) and np.allclose(held.means(), given.means())


def cautions_for(
    bags: BagData,
    predicted: Array,
    converged: bool,
    model: Model | None = None,
    *,
    fitted: bool = True,
) -> list[str]:
    """List the cautions about some bags and their predictions.

    `predicted` is for the observed bags, which need not be those that were `fitted`.

    With the `model`, its map is looked at too, and the bags are held against those that it saw.
    """
    reasons: list[str] = [] if converged else [UNCONVERGED]
    every, units = np.full(len(bags), np.nan), "points" if bags.is_point_data else "regions"
    every[bags.is_observed] = predicted
    composed, total = is_composition(bags), np.nansum(bags.y)
    if composed and bags.is_observed.any() and (fitted or len({*bags.ids}) >= _FEWEST_COMPARED):
        reasons += _against_area_weights(bags.observed(), predicted, PARTS)
    targets = [*zip(bags.by_target().items(), bags.each_target(), strict=True)]
    for (name, rows), target in with_progress(targets, "Checking", "targets"):
        seen = target.observed() if target.is_observed.any() else None
        support = model.layout.support_of(name) if model and model.layout else None
        count = support and support.observations
        if seen and fitted:
            count = len(seen if bags.is_point_data else {*seen.ids})
            support = support or Support.from_bags(seen)
        if count and count < max(
            _FEW, 2 * len(target.knowledge.acting_on(target.response, target.features))
        ):
            finding = (
                f"Only {count} {units} have a value of {PARTS if composed else name}. With so few, "
                "the map rests more on the priors than on the data."
            )
            reasons.append(Caution(finding, "Find more, or use fewer covariates."))
        if seen and not composed and (fitted or len(seen) >= _FEWEST_COMPARED):
            reasons += _against_area_weights(seen, every[rows][target.is_observed], name)
        if support and bags.is_point_data:
            reasons += support.beyond_range(target)
        elif support:
            reasons += (
                support.hidden(target) + support.beyond_range(target) + support.rare_classes(target)
            )
        if model and (gp := supports(model, GaussianProcess)):
            reasons += other_units(model.aligned(target), gp.units, anywhere=not support)
        is_minor = composed and np.nansum(target.y) < _MINOR * total
        if model and not (bags.is_point_data or is_minor):
            reasons += _map_cautions(model, target)
    return list(dict.fromkeys(reasons))


def _against_area_weights(seen: BagData, predicted: Array, name: str) -> list[str]:
    """Compare the fit of one target, or of all the parts of a composition together."""
    miss = np.abs(predicted - seen.y)
    even = np.mean([np.abs(area_weights(one, one) - one.y).mean() for one in seen.each_target()])
    if not (miss.mean() > 0.9 * even > 0 and (seen.features or seen.categorical)):
        return []
    percent, worst = round(100 * miss.mean() / even), miss.argmax()
    ratio, topic = f"{percent}% of their error", area_weights_topic(name)
    if percent <= 100:
        finding = (
            f"For {name} the fit is hardly better than area weights ({ratio}), so the "
            "covariates explain little of it."
        )
        return [Caution(finding, "Find others.", topic)]
    finding = (
        f"For {name} the fit is worse than area weights ({ratio}). It misses "
        f"{seen.ids[worst]} most: {predicted[worst]:,.7g} for {seen.y[worst]:,.7g} observed."
    )
    remedy = "Check the values and shapes there and nearby, or find other covariates."
    return [Caution(finding, remedy, topic, grave=True)]


def area_weights_topic(target: str) -> str:
    """Name the topic of the cautions that compare a target with area weights."""
    return f"{target} beside area weights"


def _map_cautions(model: Model, bags: BagData) -> list[str]:
    """List cautions about the map, from draws at some of one target's pixels."""
    bags = bags[bags.by_target_and_time()[-1]]
    if bags.one_pixel_each or bags.overlay is None or not (gp := supports(model, GaussianProcess)):
        return []
    if not supports(model, Mappable):
        return []
    bags = model.aligned(bags[:: len(bags) // _SAMPLED_BAGS + 1])
    components, layer = Components(model, bags, _DRAWS), thin(bags.matched(""), _SAMPLED_ROWS)
    parts, reasons = components.at(layer.values), []
    if components.surface and not gp.units.for_target(bags.response).warp:
        reasons += below_zero(bags, components.surface.at(layer.values)[0][:, 0])
    if detail := [f for name, f in parts.items() if name not in (*bags.places, *bags.labels)]:
        f = np.sum(detail, axis=0)
        inside = f - group_means(layer.bag, f, layer.shares)[layer.bag]
        known = layer.shares @ inside[:, 0] ** 2
        unknown = layer.shares @ ((inside[:, 1:] - inside[:, :1]) ** 2).mean(axis=1)
        if known < _SUPPORTED * unknown:
            name = "some parts" if KINDS[bags.kind].composed else bags.response
            finding = (
                f"For {name} the regions cannot support fine detail: what the covariates "
                "do within them is about as uncertain as it is large. So the map falls back toward "
                "a smooth one, and the real cells vary more than it does."
            )
            remedy = "Read its broad pattern and its intervals, not single cells."
            reasons.append(Caution(finding, remedy))
    return reasons
