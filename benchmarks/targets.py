"""Several targets: the Kronecker path's speed, jura, and the African surveys."""

from dataclasses import replace

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from sklearn.ensemble import HistGradientBoostingRegressor

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.app.job import build_model
from magg.bags.stacking import unstacked

from .measuring import ROOT, milliseconds, show
from .scoring import data


def kronecker(fast: bool) -> dict[str, float]:
    names = list("abcdef")
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(1000, 8)), columns=["x", "y", *names]
    )
    bags = magg.read_points(table, response=names)
    kernel = magg.kernels.multi_target(magg.kernels.Targets(names, [2]), space=[0, 1])
    if fast:
        model = magg.AggregatedGPR(bags, kernel)
    else:  # too many for magg's own dense path
        model = gpflow.models.GPR((bags.means(), bags.y[:, None]), kernel, noise_variance=0.1)

    @tf.function(autograph=False)
    def evaluate() -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            value = model.log_marginal_likelihood()
        return [value, *tape.gradient(value, kernel.trainable_variables)]

    value = float(evaluate()[0])
    return {"ms with gradient": milliseconds(evaluate, 1, warm=0), "log likelihood": value}


def jura() -> None:
    inputs, rows = read_inputs(read_config(ROOT / "configs" / "jura.toml")), {}
    truth, new = (
        pd.read_csv(data("jura", "validation.csv"))["Cd"],
        inputs.points.select(target="log_Cd"),
    )
    cases = {"with Ni and Zn": (inputs.fitted, new)}
    cases["Cd alone"] = unstacked(inputs.fitted.select(target="log_Cd")), unstacked(new)
    for name, (bags, sites) in cases.items():
        model = magg.default_model(bags)
        magg.fit(model, bags, progress=False)
        found = np.exp(model.predict_bags(sites)).set_axis(truth.index)
        held = truth.between(found["lower"], found["upper"])
        rows[name] = {"Cd MAE": (found["mean"] - truth).abs().mean(), "coverage": held.mean()}
    show(rows)


def _errors(bags: magg.BagData, guess: np.ndarray) -> dict[str, float]:
    squares = (np.asarray(guess) - bags.y) ** 2
    return {name: np.sqrt(np.nanmean(squares[rows])) for name, rows in bags.by_target().items()}


def lsms() -> None:
    config = read_config(ROOT / "configs" / "africa_surveys.toml")
    table = pd.read_csv(config.observations[0].path)
    table = table.dropna(subset=config.observations[0].response)
    like, place = read_inputs(config).bags, table.groupby(["lat", "lon"]).ngroup()
    splits = {
        "places": np.random.default_rng(0).random(place.max() + 1)[place] < 0.2,
        "last year": table["year"] == table.groupby("country")["year"].transform("max"),
    }
    for split, held in splits.items():
        train, test = (magg.read_points(table[rows], like=like) for rows in (~held, held))
        paper, default = build_model(config, train), magg.default_model(train)
        guesses = {name: np.empty(len(test)) for name in ("independent GPs", "boosted trees")}
        for name, model in ("the paper's model", paper), ("default", default):
            magg.fit(model, train, progress=False)
            guesses[name] = model.predict_bags(test)["mean"]
        net = paper.mean_function(paper.scaling.inputs(test.means())).numpy()[:, 0]
        guesses["elastic net"] = net
        for name, rows in test.by_target().items():
            units, own = paper.scaling.for_target(name), unstacked(train.select(target=name))
            net[rows], new = units.shift + units.scale * net[rows], unstacked(test[rows])
            alone = magg.default_model(own, method="local")
            magg.fit(alone, progress=False)
            guesses["independent GPs"][rows] = alone.predict_bags(new)["mean"]
            trees = HistGradientBoostingRegressor(random_state=0).fit(own.means(), own.y)
            guesses["boosted trees"][rows] = trees.predict(new.means())
        show({(split, name): _errors(test, guess) for name, guess in guesses.items()})


def dhs() -> None:
    table, rows = pd.read_csv(data("africa_surveys", "dhs_clusters.csv")), {}
    held = np.random.default_rng(0).random(len(table)) < 0.2
    options = {
        "x": "lon",
        "y": "lat",
        "crs": "EPSG:4326",
        "response": "wealthpooled",
        "time": "year",
    }
    flags = {"no flag": {}, "flag as a class": {"categorical": ["urban_rural"]}}
    for name, flag in (flags | {"flag as the group": {"group": "urban_rural"}}).items():
        bags = magg.read_points(table, **options, **flag)
        model = magg.default_model(bags[~held])
        magg.fit(model, progress=False)
        blind = replace(bags[held], y=np.full(held.sum(), np.nan))
        rows[name] = _errors(bags[held], model.predict_bags(blind)["mean"])
    show(rows)


def main() -> None:
    rows = {"dense, GPflow's GPR": kronecker(False), "Kronecker": kronecker(True)}
    show(rows)
    jura()
    lsms()
    dhs()
