"""Bags with no geography, whose instances have a known truth: regression, and label proportions.

The defaults were chosen on `CHOSEN_ON`, and then run on `CONFIRMED_ON`. Each score is of instances
that are in no fitted bag. To run only some: `python -m benchmarks.instances cancer wine`.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import gpflow
import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn import datasets, linear_model

import magg

from .measuring import on_each_core, show

SEEDS, _HELD_OUT = (0, 1, 2), 400
Formula = Callable[..., np.ndarray]


class Problem(NamedTuple):
    X: np.ndarray  # [B, n, D]
    y: np.ndarray  # [B]
    new: np.ndarray  # [N, D]
    truth: np.ndarray  # [N]
    kind: str

    def bags(self) -> magg.BagData:
        trials = np.full(len(self.y), self.X.shape[1]) if self.kind == "proportion" else None
        return magg.BagData.from_arrays(list(self.X), self.y, kind=self.kind, trials=trials)


def simulated(
    f: Formula, shape: tuple[int, int, int], between: float, seed: int, kind: str = "mean"
) -> Problem:
    """Normal features [bags, size, columns], with a share of their variance `between` the bags."""
    rng, (count, _, width) = np.random.default_rng(seed), shape
    X = between**0.5 * rng.normal(size=(count, 1, width))
    X = X + (1 - between) ** 0.5 * rng.normal(size=shape)
    new = rng.normal(size=(_HELD_OUT, width))
    values, truth = f(*X.T).T, f(*new.T)
    if kind == "proportion":
        values, truth = (rng.random(v.shape) < special.expit(v) for v in (values, truth))
    y = rng.poisson(values).sum(axis=1) if kind == "count" else values.mean(axis=1)
    return Problem(X, y + rng.normal(0, 0.05, count) * (kind == "mean"), new, 1.0 * truth, kind)


def noisy(f: Formula, shape: tuple[int, int, int], seed: int, kind: str = "mean") -> Problem:
    """Add noise to each instance, or to a count's log rate. The truth is what is to be expected."""
    problem, rng = simulated(f, shape, 0.3, seed, kind), np.random.default_rng(seed + 9)
    noise = rng.normal(size=shape[:2])
    if kind == "mean":
        return problem._replace(y=problem.y + noise.mean(axis=1))
    return problem._replace(y=rng.poisson(f(*problem.X.T).T * np.exp(noise - 0.5)).sum(axis=1))


def real(X: np.ndarray, y: np.ndarray, count: int, size: int, seed: int) -> Problem:
    """Deal some of a table's rows into bags at random, and hold out the rest."""
    fitted, rest = np.split(np.random.default_rng(seed).permutation(len(y)), [count * size])
    rows, kind = fitted.reshape(count, size), "proportion" if y.dtype == bool else "mean"
    return Problem(
        X[rows], y[rows].mean(axis=1), X[rest[:_HELD_OUT]], 1.0 * y[rest[:_HELD_OUT]], kind
    )


def one_interaction(a: np.ndarray, b: np.ndarray, c: np.ndarray, *_: np.ndarray) -> np.ndarray:
    return np.sin(a) * b + 0.3 * c


def friedman(*normal: np.ndarray) -> np.ndarray:
    a, b, c, d, e = special.ndtr(normal[:5])
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def table(load: Callable, label: Formula, count: int, size: int, seed: int) -> Problem:
    X, y = load(return_X_y=True)
    return real(X[:, X.std(axis=0) > 0], label(y), count, size, seed)


def moons(seed: int) -> Problem:
    X, y = datasets.make_moons(1200, noise=0.2, random_state=seed)
    return real(X, y == 1, 100, 8, seed)


CHOSEN_ON: dict[str, Callable[..., Problem]] = {
    "interaction": partial(simulated, one_interaction, (200, 20, 6), 0.7),
    "interaction, mixed bags": partial(simulated, one_interaction, (300, 8, 6), 0),
    "curves": partial(simulated, lambda a, b, *_: np.sin(2 * a) + np.abs(b), (100, 20, 6), 0.5),
    "sparse lines": partial(simulated, lambda a, b, c, *_: a - b + c / 2, (60, 10, 20), 0.2),
    "no effect": partial(simulated, lambda a, *_: 0 * a, (50, 10, 6), 0.3),
    "noisy line": partial(noisy, lambda a, *_: 0.5 * a, (80, 10, 6)),
    "noisy product": partial(noisy, lambda a, b, *_: a * b, (150, 10, 6)),
    "diabetes": partial(table, datasets.load_diabetes, np.asarray, 60, 5),
    "counts": partial(
        simulated, lambda a, b, *_: np.exp(0.8 * np.tanh(a) * b), (150, 20, 4), 0.7, kind="count"
    ),
    "few bags": partial(simulated, lambda a, b, *_: 0.7 * a * b, (60, 20, 6), 0.3),
    "product": partial(simulated, lambda a, b, c, *_: 0.5 * a * b + np.sin(c), (100, 30, 6), 0.6),
    "even digits": partial(table, datasets.load_digits, lambda y: y % 2 == 0, 150, 8),
    "cancer": partial(table, datasets.load_breast_cancer, lambda y: y == 1, 50, 8),
    "moons": moons,
    "weak labels": partial(
        simulated, lambda a, b, *_: 0.7 * a - 0.4 * b, (60, 10, 10), 0.3, kind="proportion"
    ),
}
CONFIRMED_ON: dict[str, Callable[..., Problem]] = {
    "three together": partial(simulated, lambda a, b, c, *_: np.tanh(a * b + c), (800, 12, 8), 0.5),
    "threshold": partial(simulated, lambda a, b, *_: (a > 0) * b, (120, 40, 6), 0.5),
    "Friedman": partial(simulated, friedman, (150, 10, 10), 0.5),
    "log-linear counts": partial(
        simulated, lambda a, b, *_: np.exp(0.5 * a - 0.3 * b), (60, 20, 6), 0.4, kind="count"
    ),
    "noisy curve, large bags": partial(noisy, lambda a, *_: 0.3 * np.sin(2 * a), (80, 200, 5)),
    "noisy counts": partial(noisy, lambda a, *_: np.exp(2 + 0.4 * a), (80, 10, 6), kind="count"),
    "wine": partial(table, datasets.load_wine, lambda y: y == 1, 30, 4),
    "iris": partial(table, datasets.load_iris, lambda y: y == 1, 25, 4),
    "high digits": partial(table, datasets.load_digits, lambda y: y > 4, 100, 12),
    "XOR labels": partial(
        simulated, lambda a, b, *_: 4 * a * b, (150, 8, 4), 0.4, kind="proportion"
    ),
}
PROBLEMS = CHOSEN_ON | CONFIRMED_ON


def error(problem: Problem, guess: np.ndarray) -> float:
    """The log loss of labels, or the RMSE of anything else."""
    if problem.kind != "proportion":
        return float(np.sqrt(np.mean((guess - problem.truth) ** 2)))
    return float(-np.log(np.where(problem.truth, guess, 1 - guess).clip(1e-12)).mean())


def by_magg(problem: Problem, kernel: gpflow.kernels.Kernel | None = None) -> pd.DataFrame:
    bags = problem.bags()
    model = magg.default_model(bags, kernel=kernel)
    magg.fit(model, bags, progress=False)
    new = magg.BagData.from_arrays(list(problem.new[:, None]), kind=problem.kind)
    return magg.predict_pixels(model, new)


def by_lines(problem: Problem) -> float:
    """A regression through the kind's link, with the penalty that the truth likes best."""
    centre, spread = problem.X.mean(axis=(0, 1)), problem.X.std(axis=(0, 1))
    X, new = (problem.X - centre) / spread, (problem.new - centre) / spread
    size, y = X.shape[1], problem.y
    inverse = special.expit if problem.kind == "proportion" else np.exp

    def loss(w: np.ndarray, penalty: float) -> float:
        level = inverse(X @ w[1:] + w[0]).mean(axis=1).clip(1e-9)
        rest = special.xlogy(1 - y, 1 - level + 1e-9) if problem.kind == "proportion" else -level
        share = y if problem.kind == "proportion" else y / size
        return penalty * w[1:] @ w[1:] / 2 - size * (share * np.log(level) + rest).sum()

    def guess(penalty: float) -> np.ndarray:
        if problem.kind == "mean":
            return linear_model.Ridge(penalty).fit(X.mean(axis=1), y).predict(new)
        w = optimize.minimize(loss, np.zeros(1 + len(centre)), (penalty,), "L-BFGS-B").x
        return inverse(new @ w[1:] + w[0])

    return min(error(problem, guess(penalty)) for penalty in np.geomspace(0.01, 100, 9))


def by_stock_kernel(problem: Problem) -> float:
    """GPflow's squared exponential; for means, with noise on each instance if that is better."""
    size, width = problem.X.shape[1:]
    kernels = [gpflow.kernels.RBF(lengthscales=np.ones(width)) for _ in range(2)]
    kernels[1] += gpflow.kernels.White(size * problem.y.var())
    guesses = (by_magg(problem, k)["mean"] for k in kernels[: 1 + (problem.kind == "mean")])
    return min(error(problem, guess.to_numpy()) for guess in guesses)


def scored(task: tuple[str, int]) -> dict[str, float]:
    warnings.simplefilter("ignore")
    problem = PROBLEMS[task[0]](task[1])
    size = problem.X.shape[1]
    ours, flat = by_magg(problem), problem.y.mean() / (size if problem.kind == "count" else 1)
    held = (ours["lower"] <= problem.truth) & (problem.truth <= ours["upper"])
    return {
        "magg": error(problem, ours["mean"].to_numpy()),
        "flat": error(problem, np.full(len(problem.truth), flat)),
        "lines": by_lines(problem),
        "ARD": by_stock_kernel(problem),
        "coverage": np.nan if problem.kind == "proportion" else held.mean(),
    }


def main(names: Sequence[str] = ()) -> None:
    tasks = [(name, seed) for name in names or PROBLEMS for seed in SEEDS]
    scores = pd.DataFrame(on_each_core(scored, tasks), [name for name, _ in tasks])
    show(scores.groupby(level=0, sort=False).mean().to_dict("index"))


if __name__ == "__main__":
    main(sys.argv[1:])
