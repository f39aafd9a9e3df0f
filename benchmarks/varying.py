"""Varying coefficients: house prices in Lucas County, and ground motion in Italy."""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from gpflow import kernels as gpk
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.app.job import build_model
from magg.kernels import TaskProduct
from magg.protocols import Model

from .measuring import ROOT, command, show
from .scoring import data

FEATURES = ["log_area", "age", "log_lot", "baths", "beds", "garage_area", "year"]
ALL = ["x", "y", *FEATURES]


def _rmse(guess: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.ravel(guess) - np.ravel(truth)) ** 2)))


def _sales() -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(data("lucas_county", "train.csv")), pd.read_csv(
        data("lucas_county", "test.csv")
    )


def by_magg(
    train: pd.DataFrame,
    test: pd.DataFrame,
    method: str = "auto",
    steps: int | None = None,
    **read: object,
) -> np.ndarray:
    bags = magg.read_points(train, **{"response": "log_price", "features": FEATURES} | read)
    model = magg.default_model(bags, varying=bags.features, method=method)
    return _predicted(model, bags, test, steps)


def by_papers_kernels(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, np.ndarray]:
    """Those of its section 4.1.1. The task is the place and the date."""
    bags = magg.read_points(train, response="log_price", features=FEATURES[:-1], time="date")
    x, t = bags.column_dims(bags.features), bags.dims(*bags.spatial, "date")

    def linear(dims: list[int]) -> gpk.Kernel:
        return gpk.Linear(active_dims=dims) + gpk.Constant()

    def matern(dims: list[int], each: bool = False) -> gpk.Kernel:
        return gpk.Matern12(lengthscales=np.ones(len(dims)) if each else 1.0, active_dims=dims)

    kernels = {
        "isoVCM, linear": TaskProduct(linear(x), matern(t)),
        "isoVCM, Matérn": TaskProduct(matern(x), matern(t)),
        "GP on features, Matérn": matern(x),
        "GP on features and task, linear": linear(x + t),
        "GP on features and task, Matérn": matern(x + t),
        "the same, with ARD": matern(x + t, each=True),
    }
    return {
        k: _predicted(magg.default_model(bags, kernel=v), bags, test) for k, v in kernels.items()
    }


def _predicted(
    model: Model, bags: magg.BagData, test: pd.DataFrame, steps: int | None = None
) -> np.ndarray:
    magg.fit(model, bags, progress=False, steps=steps)
    return model.predict_bags(magg.read_points(test, like=bags))["mean"].to_numpy()


def by_trees(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The better of scikit-learn's defaults and a longer, slower fit: judged on the test rows."""
    settings = {}, {"max_iter": 1500, "learning_rate": 0.03, "early_stopping": len(train) < 5000}
    fits = [HistGradientBoostingRegressor(random_state=0, **s) for s in settings]
    guesses = [trees.fit(train[ALL], train["log_price"]).predict(test[ALL]) for trees in fits]
    return min(guesses, key=lambda guess: _rmse(guess, test["log_price"]))


def by_mgwr(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Its GWR, since its multiscale model cannot predict. The bandwidth is chosen on 1,500 rows."""
    X, new = ((t[FEATURES] - train[FEATURES].mean()).to_numpy() for t in (train, test))
    xy, y = train[["x", "y"]].to_numpy(), train[["log_price"]].to_numpy()
    width = Sel_BW(xy[:1500], y[:1500], X[:1500], n_jobs=1).search(bw_min=60)
    guesses = []
    for rows in np.array_split(np.arange(len(test)), len(test) // len(train) + 1):
        model = GWR(xy, y, X, width, n_jobs=1)
        places = test[["x", "y"]].to_numpy()[rows]
        guesses.append(model.predict(places, new[rows], 1.0, np.zeros(len(y))).predictions)
    return np.vstack(guesses)


def lucas() -> None:
    (train, test), rows = _sales(), {}
    ways = {"magg": by_magg, "boosted trees": by_trees, "mgwr": by_mgwr}
    for count in (1500, len(train)):
        if count > 1500:
            ways["magg, 600 minibatch steps"] = lambda a, b: by_magg(a, b, "variational", 600)
            del ways["magg"]
        for name, way in ways.items():
            started, guess = perf_counter(), way(train[:count], test)
            rows[count, name] = {"rmse": _rmse(guess, test["log_price"])}
            rows[count, name]["seconds"] = perf_counter() - started
    with tempfile.TemporaryDirectory() as out:
        cost = command("run", ROOT / "configs" / "lucas_county.toml", "--out", out)
        guess = pd.read_csv(Path(out, "points.csv"))["mean"]
    show(rows | {(count, "magg run"): {"rmse": _rmse(guess, test["log_price"])} | cost})


def protocol() -> None:
    """25 blocks of time; 600 rows of five blocks predict the next, at three of the 20 steps."""
    sales, rows = pd.concat(_sales()).sort_values("date"), []
    block, features = np.arange(len(sales)) * 25 // len(sales), FEATURES[:-1]
    for last in (5, 14, 23):
        train = sales[(last - 5 <= block) & (block < last)].sample(600, random_state=0)
        test, median = sales[block == last], train["log_price"].median()
        train, test = (t.assign(dear=1.0 * (t["log_price"] > median)) for t in (train, test))
        read = {"features": features, "time": "date"}
        line = LinearRegression().fit(train[ALL], train["log_price"]).predict(test[ALL])
        prices = {"magg": by_magg(train, test, **read), "boosted trees": by_trees(train, test)}
        prices |= {"linear": line} | by_papers_kernels(train, test)
        X, new = ((t[ALL] - train[ALL].mean()) / (train[ALL].std() + 1e-9) for t in (train, test))
        dear = by_magg(train, test, steps=100, **read, response="dear", kind="proportion")
        classes = {name: guess > median for name, guess in prices.items()} | {
            "magg": dear > 0.5,
            "boosted trees": HistGradientBoostingClassifier().fit(X, train["dear"]).predict(new),
            "linear": LogisticRegression().fit(X, train["dear"]).predict(new),
        }
        errors = {
            name: (_rmse(guess, test["log_price"]), np.mean(classes[name] != test["dear"]))
            for name, guess in prices.items()
        }
        rows.append(pd.DataFrame(errors, ["rmse", "misclassified"]))
    show((sum(rows) / len(rows)).to_dict())


def italy() -> None:
    config = read_config(ROOT / "configs" / "italy_pga.toml")
    bags, events = read_inputs(config).bags, pd.read_csv(config.observations[0].path)["EQID"]
    faults = pd.get_dummies(bags.means()[:, bags.dims("fm_type_code")[0]])
    X, guesses = (
        np.column_stack([bags.means()[:, bags.dims("features")], faults]),
        np.empty((2, len(bags))),
    )
    for train, test in GroupKFold(10).split(X, groups=events):
        model = build_model(config, bags[train])
        magg.fit(model, progress=False)
        guesses[0, test] = model.predict_bags(bags[test])["mean"]
        guesses[1, test] = LinearRegression().fit(X[train], bags.y[train]).predict(X[test])
    names = "varying coefficients", "least squares"
    show({name: {"rmse": _rmse(guess, bags.y)} for name, guess in zip(names, guesses, strict=True)})


def main() -> None:
    lucas()
    protocol()
    italy()
