"""The models whose files are in `tests/stored/format-2-own`. Release 0.1.0 wrote those.

Each was fitted for three steps with a checkpoint. `<name>.npy` holds its `predict_f` at the bags'
means. Those with a seasonal kernel were saved, and the first also by
`tf.train.Checkpoint(model=...)`.
"""

import gpflow
import numpy as np
from gpflow import kernels as gpk

import magg


def bags_for(name):
    rng = np.random.default_rng(0)
    if name == "map":
        xy = np.stack(np.meshgrid(range(6), range(6)), -1).reshape(36, 1, 2)
        X = np.dstack(
            [
                rng.normal(size=(36, 1, 2)) + rng.normal(0, 0.3, (36, 4, 2)),
                xy + rng.random((36, 4, 2)),
            ]
        )
        y = (X[..., 0] * X[..., 1]).mean(axis=1)
        return magg.BagData.from_arrays(list(X), y, columns=[*"abuv"], spatial=["u", "v"])
    X = 1000 * rng.lognormal(0, 1.5, (20, 4, 14 if name == "labels" else 2))
    if name == "labels":
        y = (X[..., 0] > 1000).mean(axis=1)
        return magg.BagData.from_arrays(list(X), y, kind="proportion", trials=np.full(20, 4))
    return magg.BagData.from_arrays(list(X), 300 + 40 * np.log(X[..., 0]).mean(axis=1))


def seasonal():
    season = gpk.Periodic(gpk.RBF(0.5, active_dims=[1]), 2.0)
    gpflow.set_trainable(season.period, False)
    return gpk.RBF(0.7, 0.6, active_dims=[0]) + season


MODELS = {
    "exact": lambda bags: magg.AggregatedGPR(
        bags, seasonal(), mean_function=gpflow.functions.Constant(0.2)
    ),
    "scaled": lambda bags: magg.MVBAgg(
        seasonal(), gpflow.likelihoods.Gaussian(0.1), scaling=magg.Scaling.of(bags)
    ),
    "skewed": lambda bags: magg.default_model(bags, kernel=seasonal()),
    "instances": magg.default_model,
    "labels": magg.default_model,
    "map": magg.default_model,
}
