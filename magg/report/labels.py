"""The words that go with a result's numbers."""

import numpy as np

from ..bags.data import BagData
from ..kinds import KINDS
from .results import Results


def number(value: float) -> str:
    """Write a number with four figures, or with all that lie before the point.

    >>> number(1234567.8), number(0.012345), number(float("nan"))
    ('1,234,568', '0.01235', '')
    """
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def units(results: Results, target: str) -> str:
    """What follows a value of one target: "people", "t/ha" or "as a share"; or else its name."""
    kind = KINDS[results.bags.kinds[target]]
    bounded = kind.links[0].bounded and not kind.extensive
    return results.units.get(target, f"{target}, as a share" if bounded else target)


def cell_units(results: Results, target: str) -> str:
    return units(results, target) + " per cell" * KINDS[results.bags.kinds[target]].extensive


def rate_units(results: Results, target: str) -> str:
    bags = _of_target(results.bags, target)
    bags = bags[bags.by_target_and_time()[0]] if bags.time else bags
    weights = bags.landscape and bags.landscape.weights
    return f"{units(results, target)} per unit of {weights.name if weights else 'weight'}"


def band_units(results: Results, raster: str) -> list[str]:
    """Return the units of each band of a result raster; empty where they are not known."""
    assert results.maps is not None
    if raster.startswith("share"):
        return ["1"] * int(np.prod(results.maps[raster].shape[:-2]))
    sizes, of = results.maps.sizes, rate_units if raster == "rate" else cell_units
    targets = results.maps["target"].to_numpy() if "target" in sizes else [results.bags.response]
    known = (t in results.units or KINDS[results.bags.kinds[t]].extensive for t in targets)
    each = [of(results, str(t)) * is_known for t, is_known in zip(targets, known, strict=True)]
    return [text for text in each for _ in range(sizes.get("time", 1))]


def with_units(results: Results, name: str) -> str:
    """A response's or a covariate's name for an axis, as in "elevation (m)"."""
    return f"{name} ({results.units[name]})" if name in results.units else name


def _of_target(bags: BagData, target: str) -> BagData:
    return bags.select(target=target) if bags.targets else bags
