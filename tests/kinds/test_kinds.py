"""One contract over every kind."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg.kinds import KINDS, Count, Identity, Kind, Log, Logit, Mean, Probit, Proportion

MEAN, SD = np.array([0.05, 0.3, 0.8]), np.array([0.04, 0.1, 0.15])
SIZE = MEAN * (1 - MEAN) / SD**2 - 1
DISTRIBUTIONS = {
    "mean": stats.norm(MEAN, SD),
    "total": stats.norm(MEAN, SD),
    "count": stats.gamma((MEAN / SD) ** 2, scale=SD**2 / MEAN),
    "proportion": stats.beta(MEAN * SIZE, (1 - MEAN) * SIZE),
}
DISTRIBUTIONS["composition"] = DISTRIBUTIONS["count"]
every_kind = pytest.mark.parametrize("name", sorted(KINDS))


@every_kind
def test_limits_are_those_of_the_kinds_distribution(name):
    assert_allclose(KINDS[name].interval(MEAN, SD, 0.9), DISTRIBUTIONS[name].interval(0.9))


@pytest.mark.parametrize(
    ("link", "variances"),
    [
        (Identity(), [0.1, 9]),
        (Log(factor=2), [0.1, 1, 4, 12]),
        (Logit(), [0.1, 0.8]),
        (Probit(), [0.05, 0.3]),
    ],
)
def test_scatter_keeps_the_mean_and_has_the_variance_that_the_linearised_link_gives(
    link, variances
):
    z, f = stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000), np.array([[-0.7], [0.2]])
    for variance in variances:
        real = link.scattered(
            *map(tf.constant, (f, variance**0.5 * z, np.float64(variance)))
        ).numpy()
        assert_allclose(real.mean(axis=1, keepdims=True), link.mean(f.copy()), rtol=0.02)
        slope = link.factor * link.slope(f[:, 0])
        assert_allclose(real.std(axis=1), slope * variance**0.5, rtol=0.1)


def test_scatter_keeps_the_mean_of_rare_shares_too():
    z, f = stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000), np.array([[-7.0], [-4], [-2], [5]])
    for variance in 0.5, 1.5, 30:
        real = Logit().scattered(*map(tf.constant, (f, variance**0.5 * z, np.float64(variance))))
        mean, wanted = real.numpy().mean(axis=1), Logit().inverse(f[:, 0])
        assert_allclose(np.minimum(mean, 1 - mean), np.minimum(wanted, 1 - wanted), rtol=0.12)


def test_a_rate_that_scatters_much_is_often_empty_as_a_gamma_is():
    z = stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000)
    real = Log().scattered(*map(tf.constant, (0 * z, 2 * z, np.float64(4)))).numpy()
    assert np.mean(real < 0.01) == pytest.approx(stats.gamma(0.25, scale=4).cdf(0.01), abs=0.09)
    assert stats.lognorm(np.log(5) ** 0.5, scale=5**-0.5).cdf(0.01) < 0.01  # with the same moments


@every_kind
def test_an_adjustment_reaches_the_observation_and_keeps_pixels_valid(name, rng):
    kind, pixels = KINDS[name], rng.uniform(0, 1, (3, 50))
    gain, shift = kind.adjustment(pixels.mean(axis=1, keepdims=True), MEAN[:, None])
    adjusted = gain * pixels + shift
    assert_allclose(adjusted.mean(axis=1), MEAN)
    low, high = DISTRIBUTIONS[name].support()
    assert ((low <= adjusted.T) & (high >= adjusted.T)).all()


def test_the_parts_levels_are_centred_on_their_overall_shares():
    bags = magg.BagData.from_arrays(
        [[0], [2]], [[1, 5], [4, 10]], kind="composition", response=[*"ab"]
    )
    shifts = [units[0] for units in magg.Scaling.of(bags).targets.values()]
    assert_allclose(np.exp(shifts), [0.25, 0.75])


@pytest.mark.parametrize("name", [name for name in KINDS if not KINDS[name].composed])
def test_standard_units_centre_f_on_the_overall_level(name):
    y = 0.25 * (np.array([2, 6]) if KINDS[name].extensive else np.ones(2))
    bags = magg.BagData.from_arrays([[0, 1], [2] * 6], y, kind=name)
    assert KINDS[name].links[0].inverse(magg.Scaling.of(bags).shift) == pytest.approx(0.25)
    assert_allclose(KINDS[name].from_baseline(KINDS[name].to_baseline(bags)), 0.25)


def test_counts_are_sampled_whole_and_can_keep_their_total(rng):
    amounts = np.tile([[1.5], [6.0], [0.5]], 20_000)
    free, dealt = (KINDS["count"].sample(amounts, conserved, rng) for conserved in (False, True))
    assert_allclose(free.var(axis=1), KINDS["count"].sampling_variance(amounts[:, 0]), rtol=0.05)
    assert (dealt.sum(axis=0) == 8).all()
    assert not (dealt % 1).any()


def test_an_unknown_kind_is_named():
    for given in "cuont", None, ["count"]:
        with pytest.raises(magg.InputError, match="Use one of: count, total, mean, proportion"):
            magg.BagData.from_arrays([[1.0]], [1], kind=given)


def test_what_cannot_be_a_kind_is_refused():
    refused = {
        "no kind": Mean(),
        "a name of its own": type("Nameless", (Mean,), {}),
        "called 'count' already": type("Mine", (Count,), {"name": "count", "__module__": "mine"}),
        "lacks adjustment, default_likelihood": type("Bare", (Kind,), {"name": "bare"}),
        "only through the identity or the log": type(
            "Odd", (Proportion,), {"name": "odd", "extensive": True, "links": (Logit(),)}
        ),
    }
    for message, kind in refused.items():
        with pytest.raises(magg.InputError, match=message):
            magg.register_kind(kind)
    assert sorted(KINDS) == sorted(DISTRIBUTIONS)
