"""A new kind of observation and a new model, from one file outside magg.

Import it, and `kind="concentration"` and `method="regression"` work in Python. Run it as you
would run `magg`, and they work in a config:

    python own_kind_and_model.py validate job.toml --out results
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import magg
from magg.kinds import KINDS, Kind, Log
from magg.protocols import History, Model, Surface, interval_table


@magg.register_kind
class Concentration(Kind):
    """A mean that is above 0: y is the weighted mean of exp(f), with a relative error."""

    name = "concentration"
    links = (Log(),)

    def check(self, bags: Any) -> None:
        if (faulty := bags.y <= 0).any():
            raise magg.InputError(f"{bags.ids[faulty]} are 0 or less. Give the detection limit.")

    def default_likelihood(self, bags: Any) -> Any:
        import gpflow  # here, so that `check` needs no TensorFlow

        likelihood = gpflow.likelihoods.Gamma()
        likelihood.shape.assign(25.0)  # a relative error of a fifth
        return likelihood

    def variance_function(self, levels: Any) -> Any:
        return levels**2

    def quantiles(self, mean: Any, sd: Any, probabilities: Any) -> Any:
        cv2 = ((sd / mean) ** 2).clip(min=1e-12)
        return stats.gamma.ppf(probabilities, 1 / cv2, scale=mean * cv2)

    def adjustment(self, levels: Any, wanted: Any) -> tuple[Any, Any]:
        return wanted / levels, np.zeros_like(levels)


@magg.register_model("regression")
class Regression(Model):
    """Least squares of each bag's level, through its kind's link, on its mean covariates."""

    def __init__(self, bags: magg.BagData) -> None:
        if bags.categorical or bags.targets:
            raise magg.InputError("A regression takes one target, and no classes. Leave them out.")
        self.kind, self.dims = bags.kind, [bags.columns.index(name) for name in bags.features]

    def design(self, X: Any) -> Any:
        return np.column_stack([np.ones(len(X)), X[:, self.dims]])

    # SelfFitting

    def train(self, bags: magg.BagData, *, steps: int | None, seed: int) -> History:
        kind, A = KINDS[self.kind], self.design(bags.means())
        f = kind.links[0].forward(kind.levels(bags))
        if not np.isfinite(f).all():
            raise magg.InputError("Some values lie at the end of their link. Use another method.")
        self.slopes = np.linalg.lstsq(A, f, rcond=None)[0]
        self.noise = np.sum((f - A @ self.slopes) ** 2) / (len(A) - A.shape[1])
        self.covariance = self.noise * np.linalg.inv(A.T @ A)
        return History(self.predict_log_density(bags).sum(keepdims=True), True, "least squares")

    # Predictor

    def predict_bags(
        self, bags: magg.BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        (f, sd, size), link = self.moments(bags, noise), KINDS[self.kind].links[0]
        mean, sd = size * link.inverse(f), size * link.slope(f) * sd  # to first order
        return interval_table(bags, mean, sd, level=level, noise=noise)

    def predict_log_density(self, bags: magg.BagData) -> Any:
        (f, sd, size), link = self.moments(bags, noise=True), KINDS[self.kind].links[0]
        seen = link.forward(bags.y / size)
        return stats.norm.logpdf(seen, f, sd) - np.log(size * link.slope(seen))

    def moments(self, bags: magg.BagData, noise: bool) -> tuple[Any, Any, Any]:
        """The mean and sd of each bag's f, and what multiplies its level to give y."""
        bags = self.aligned(bags)
        A, size = self.design(bags.means()), bags.exposure if KINDS[self.kind].extensive else 1
        variance = np.sum(A @ self.covariance * A, axis=1) + noise * self.noise
        return A @ self.slopes, np.sqrt(variance), size

    # Mappable

    def posterior_surface(
        self, bags: magg.BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        drawn = rng.multivariate_normal(self.slopes, self.covariance, draws)
        return Plane(self, np.column_stack([self.slopes, drawn.T]))

    # Storable

    def get_state(self) -> dict[str, Any]:
        names = "kind", "dims", "slopes", "noise", "covariance"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Regression":
        model = cls.__new__(cls)
        vars(model).update(state)
        return model


class Plane(Surface):
    def __init__(self, model: Regression, slopes: Any) -> None:
        self.model, self.slopes = model, slopes  # [1 + covariates, 1 + draws]

    def at(self, X: Any) -> tuple[Any, Any]:
        return self.model.design(X) @ self.slopes, np.zeros(len(X))


if __name__ == "__main__":
    magg.main()
