"""Reasons to doubt a map, in plain words."""

import numpy as np

from ..bags.data import BagData
from ..bags.sampling import thin
from ..bags.support import Support, other_units
from ..errors import Caution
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
        return doubts(bags, np.empty(0), converged, model)
    own = supports(model, LeaveOneOut)
    if own and len(own.bags) == len(bags.observed()) and _same(own.bags, bags.observed()):
        table = own.leave_one_out()
    else:
        table = require(model, Predictor).predict_bags(bags.observed())
    return doubts(bags, table["mean"].to_numpy(), converged, model)


def _same(held: BagData, given: BagData) -> bool:
    return np.array_equal(held.y, given.y) and np.allclose(held.means(), given.means())


def doubts(
    bags: BagData,
    predicted: Array,
    converged: bool,
    model: Model | None = None,
    *,
    fitted: bool = True,
) -> list[str]:
    """`predicted` is for the observed bags, which need not be those that were `fitted`.

    With the `model`, its map is looked at too, and the bags are held against those that it saw.
    """
    found: list[str] = [] if converged else [UNCONVERGED]
    every, units = np.full(len(bags), np.nan), "points" if bags.is_point_data else "regions"
    every[bags.is_observed] = predicted
    for (name, rows), own in zip(bags.by_target().items(), bags.each_target(), strict=True):
        seen = own.observed() if own.is_observed.any() else None
        support = model.layout.support_of(name) if model and model.layout else None
        count = support and support.observations
        if seen and fitted:
            count, support = (
                len(seen if bags.is_point_data else {*seen.ids}),
                support or Support.of(seen),
            )
        if count and count < max(
            _FEW, 2 * len(own.knowledge.acting_on(own.response, own.features))
        ):
            finding = (
                f"Only {count} {units} have a value of {name}. With so few, the map rests more "
                "on the priors than on the data."
            )
            found.append(Caution(finding, "Find more, or use fewer covariates."))
        if seen and (fitted or len(seen) >= _FEWEST_COMPARED):
            found += _against_area_weights(seen, every[rows][own.is_observed])
        if support and bags.is_point_data:
            found += support.beyond_range(own)
        elif support:
            found += support.hidden(own) + support.beyond_range(own) + support.rare_classes(own)
        if model and (gp := supports(model, GaussianProcess)):
            found += other_units(model.aligned(own), gp.units, anywhere=not support)
        if model and not bags.is_point_data:
            found += _of_the_map(model, own)
    return list(dict.fromkeys(found))


def _against_area_weights(seen: BagData, predicted: Array) -> list[str]:
    miss, even = np.abs(predicted - seen.y), np.abs(area_weights(seen, seen) - seen.y).mean()
    if not (miss.mean() > 0.9 * even > 0 and (seen.features or seen.categorical)):
        return []
    percent, worst = round(100 * miss.mean() / even), miss.argmax()
    ratio, topic = f"{percent}% of their error", area_weights_topic(seen.response)
    if percent <= 100:
        finding = (
            f"For {seen.response} the fit is hardly better than area weights ({ratio}), so the "
            "covariates explain little of it."
        )
        return [Caution(finding, "Find others.", topic)]
    finding = (
        f"For {seen.response} the fit is worse than area weights ({ratio}). It misses "
        f"{seen.ids[worst]} most: {predicted[worst]:,.7g} for {seen.y[worst]:,.7g} observed."
    )
    remedy = "Check the values and shapes there and nearby, or find other covariates."
    return [Caution(finding, remedy, topic, grave=True)]


def area_weights_topic(target: str) -> str:
    """That of the fit's caution and of the validations', which all compare with area weights."""
    return f"{target} beside area weights"


def _of_the_map(model: Model, bags: BagData) -> list[str]:
    """From draws at a sample of the pixels of one target, at its last time."""
    bags = bags[bags.by_target_and_time()[-1]]
    if bags.one_pixel_each or bags.overlay is None or not (gp := supports(model, GaussianProcess)):
        return []
    if not supports(model, Mappable):
        return []
    bags = model.aligned(bags[:: len(bags) // _SAMPLED_BAGS + 1])
    components, layer = Components(model, bags, _DRAWS), thin(bags.matched(""), _SAMPLED_ROWS)
    parts, found = components.at(layer.values), []
    if components.surface and not gp.units.for_target(bags.response).warp:
        found += below_zero(bags, components.surface.at(layer.values)[0][:, 0])
    if detail := [f for name, f in parts.items() if name not in (*bags.places, *bags.labels)]:
        inside = (f := np.sum(detail, axis=0)) - group_means(layer.bag, f, layer.shares)[layer.bag]
        known = layer.shares @ inside[:, 0] ** 2
        unknown = layer.shares @ ((inside[:, 1:] - inside[:, :1]) ** 2).mean(axis=1)
        if known < _SUPPORTED * unknown:
            finding = (
                f"For {bags.response} the regions cannot support fine detail: what the covariates "
                "do within them is about as uncertain as it is large. So the map falls back toward "
                "a smooth one, and the real cells vary more than it does."
            )
            remedy = "Read its broad pattern and its intervals, not single cells."
            found.append(Caution(finding, remedy))
    return found
