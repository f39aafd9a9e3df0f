"""A total over a region that may be negative or fractional, such as net migration."""

from .base import Observed
from .mean import Mean


class Total(Mean):
    """y is the bag's weight times its mean of f, plus noise. All else is as for a mean."""

    name = "total"
    extensive = True

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        shift, scale, _ = super().standard_units(bags)
        return shift, scale, float(bags.exposure.mean())
