"""A GP between bags that sees each as a distribution of pixels."""

from types import MappingProxyType
from typing import Any

import gpflow
import tensorflow as tf

from ...covariances import Term
from ...covariances.batches import SummaryBatch
from ...protocols import Mappable
from ...protocols.abilities import unsupported
from .gpr import AggregatedGPR


class DistributionGPR(AggregatedGPR):
    """Distribution regression: a GP on whole bags, which compares the spread of their pixels.

        k(a, b) = variance * exp(-|m_a - m_b|^2 / (2 lengthscale^2))

    m_b is bag b's mean embedding under `kernel`. It is a rival in the multiresolution paper. There
    is no f on pixels, so it predicts bags, and makes no map.

    Args:
        *args: the bags, the kernel and the likelihood, as in `AggregatedGPR`.
        variance: where that parameter starts, in standard units.
        lengthscale: likewise.
        **kwargs: its `mean_function`, `scaling` and `detail`.

    Examples:
        >>> import magg
        >>> bags = magg.BagData.from_arrays([[-0.1, 0.1], [-3.0, 3.0]], [-1.0, 1.0])  # equal means
        >>> model = magg.DistributionGPR(bags, gpflow.kernels.RBF())
        >>> model.predict_bags(bags)["mean"].round().tolist()
        [-1.0, 1.0]
    """

    cannot = MappingProxyType({Mappable: "It has no values at pixels. Use AggregatedGPR."})
    _has_pixels = False
    _stored_arguments = AggregatedGPR._shared_arguments
    _stored_attributes = ("variance", "lengthscale")

    def __init__(
        self, *args: Any, variance: float = 1.0, lengthscale: float = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs, kronecker=False)
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())
        self.lengthscale = gpflow.Parameter(lengthscale, transform=gpflow.utilities.positive())

    def cross(self, X: tf.Tensor, term: int | None = None) -> tf.Tensor:
        raise unsupported(self, Mappable)

    def _covariance(self, batch: SummaryBatch, terms: list[Term]) -> tf.Tensor:
        inner_products = super()._covariance(batch, terms)
        norms = tf.linalg.diag_part(inner_products)
        squared_distance = norms[:, None] + norms - 2 * inner_products
        return self.variance * tf.exp(-0.5 * squared_distance / self.lengthscale**2)
