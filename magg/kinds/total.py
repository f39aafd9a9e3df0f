"""A total over a region that may be negative or fractional, such as net migration."""

from .base import Observed
from .mean import Mean


class Total(Mean):
    """An amount that adds up and is no count, such as tonnes of a crop: `kind="total"`.

        y = W sum_j s_j f(x_j) + Gaussian noise

    W is the bag's weight, and s_j pixel j's share of it. All else is as for a mean.

    Examples:
        >>> import magg
        >>> Total().levels(magg.BagData.from_arrays([[1, 2, 3, 4]], [10], kind="total"))
        array([2.5])
    """

    name = "total"
    extensive = True

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        shift, scale, _ = super().standard_units(bags)
        return shift, scale, float(bags.exposure.mean())
