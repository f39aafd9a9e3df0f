"""The counts and shares of a composition in some cells or zones, with their limits."""

from typing import NamedTuple

import numpy as np

from ...bags.parts import TOTAL
from ...kinds import Count, Proportion
from ...tabular.rows import Array

_SURE = 3e-4  # of a count: a variance that only the raking's tolerance has left


class PartMoments(NamedTuple):
    """The moments of the parts [N, K] and of their whole [N]."""

    mean: Array
    variance: Array
    share_variance: Array
    whole_variance: Array | None  # None if the whole is the weights
    most: Array | None  # [N]: the weights, if the whole is no more than they are
    ends: Array  # [N, K]: the most that each part has in the regions that hold a cell

    def of_parts(self, level: float) -> dict[str, Array]:
        """Return each statistic of the parts, [N, K]."""
        mean, whole = self.mean, self.mean.sum(axis=1, keepdims=True)
        sd = np.where(self.variance > _SURE * mean, np.sqrt(self.variance), 0) * (mean > 0)
        share = mean / np.where(whole > 0, whole, np.nan)
        share_sd = np.sqrt(self.share_variance) * (sd > 0) + 0 * share
        of_shares = Proportion().limits(share.ravel(), share_sd.ravel(), level, real=True)
        lower, upper = share_limits = np.where(sd > 0, np.reshape(of_shares, (2, *sd.shape)), share)
        if self.whole_variance is None:
            limits = np.floor(np.nan_to_num(whole * lower)), np.round(np.nan_to_num(whole * upper))
        else:
            limits = np.reshape(
                Count().cell_limits(mean.ravel(), sd.ravel(), level), (2, *sd.shape)
            )  # type: ignore[assignment]
        most = self.ends if self.most is None else np.fmin(self.ends, self.most[:, None])
        lower, upper = np.where(sd > 0, limits, mean)
        lower, upper = np.fmin(lower, mean), np.fmax(np.fmin(upper, most), mean)
        if self.whole_variance is None:  # a real share is a real count over the whole
            share_limits = np.array([lower, upper]) / np.where(whole > 0, whole, np.nan)
        names = "mean", "sd", "lower", "upper", "share", "share_sd", "share_lower", "share_upper"
        values = mean, sd, lower, upper, share, share_sd, *share_limits.clip(max=1)
        return dict(zip(names, values, strict=True))

    def of_whole(self, level: float) -> dict[str, Array]:
        """Return each statistic of the whole [N], unless that is the weights."""
        if self.whole_variance is None:
            return {}
        mean, sd = self.mean.sum(axis=1), np.sqrt(self.whole_variance)
        lower, upper = Count().cell_limits(mean, sd, level)
        upper = upper if self.most is None else np.fmax(np.fmin(upper, self.most), mean)
        values = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        return {f"{TOTAL}_{name}": value for name, value in values.items()}
