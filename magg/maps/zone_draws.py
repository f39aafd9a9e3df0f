"""The draws of some zones, and the columns that sum them up: limits, rates and exceedance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kinds import Kind
from ..kinds.subgroup import Subgroup
from ..tabular.rows import Array

_ROUNDING = 1e-6  # of a count: what sums in single precision may miss it by


class ZoneDraws(NamedTuple):
    kind: Kind
    coverage: Array  # [Z]
    mean: Array  # [Z]
    sd: Array  # [Z]
    real: Array  # [Z, draws]
    exposure: Array | None  # [Z]: each one's weight, if it has a rate
    ends: Array | None  # [2, Z]: the least and the most that a count can be
    population: Array | None = None  # [Z], of a subgroup
    in_whole_numbers: Callable[[float], Array] | None = None  # rounds a count's means, times a unit

    def summary(
        self, level: float, threshold: float | None = None, rate_threshold: float | None = None
    ) -> dict[str, Array]:
        mean, (lower, upper) = self.mean, self.kind.cell_limits(self.mean, self.sd, level)
        if self.population is not None:
            lower, upper = Subgroup().limits_within(mean, self.sd, self.population, level)
        if self.kind.discrete:
            mean, lower, upper = self._whole(lower, upper)
        if self.population is not None:
            mean = np.minimum(mean, self.population)
            most = np.maximum(np.floor(self.population + 1e-6).clip(max=self.population), mean)
            lower, upper = np.minimum(lower, mean), np.minimum(upper, most)
        columns = {"mean": mean, "sd": self.sd, "lower": lower, "upper": upper}
        columns["coverage"] = self.coverage
        if threshold is not None:
            columns["exceedance"] = self._exceedance(np.full(len(mean), threshold))
        if self.exposure is not None:
            size = np.where(self.exposure > 0, self.exposure, np.nan)
            columns["rate"] = mean / size
            columns |= {f"rate_{name}": columns[name] / size for name in ("sd", "lower", "upper")}
            if rate_threshold is not None:
                columns["rate_exceedance"] = self._exceedance(rate_threshold * size)
        return columns

    def _whole(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return the mean and its whole limits. A known count that is not whole is its own."""
        mean, sure = self.mean, self.sd <= _ROUNDING * self.mean
        mean = np.where(np.isclose(mean, mean.round(), _ROUNDING, 0) & sure, mean.round(), mean)
        if self.ends is not None:
            lower, upper = (limit.clip(*self.ends.round(6)) for limit in (lower, upper))
        lower, upper = np.floor(np.minimum(lower, mean)), np.ceil(np.maximum(upper, mean).round(9))
        return mean, np.where(sure, mean, lower), np.where(sure, mean, np.maximum(upper, mean))

    def _exceedance(self, thresholds: Array) -> Array:
        """The share of each zone's draws that lie above its threshold, by more than rounding."""
        above = self.real > (thresholds + 1e-9 * np.abs(thresholds))[:, None]
        return np.where(np.isnan(self.mean + thresholds), np.nan, above.mean(axis=1))
