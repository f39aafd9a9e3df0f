"""The model that a config asks for."""

from typing import Any

import gpflow

from .. import likelihoods
from ..bags.data import BagData
from ..bags.labels import TARGET
from ..defaults import default_model, layer_kernel
from ..kernels import Targets, multi_target
from ..models import ElasticNet, VBAgg
from ..training import inducing_points
from .config import Config, Model

_LIKELIHOODS = {"poisson": likelihoods.Poisson, "binomial": likelihoods.Binomial}


def build_model(config: Config, bags: BagData) -> Any:
    wanted, training = config.model, config.training
    model = default_model(
        bags,
        method=config.method,
        kernel=_kernel(wanted, bags),
        varying={place: names for place, names in wanted.varying.items() if names},
        mean_function=ElasticNet() if wanted.mean == "elastic-net" else None,
        likelihood=_LIKELIHOODS.get(wanted.likelihood, lambda: None)(),
        link_first=wanted.link_first,
    )
    if isinstance(model, VBAgg):
        by_term = model.kernel if wanted.inducing == "terms" else None
        model.place(inducing_points(bags, by_term, seed=training.seed))
        gpflow.set_trainable(model.inducing_variable, wanted.train_inducing)
    return model


def _kernel(wanted: Model, bags: BagData) -> gpflow.kernels.Kernel | None:
    if wanted.kernel != "multi-target":
        return layer_kernel(bags, order=wanted.order) if wanted.kernel == "layers" else None
    group = bags.reader.group if bags.reader else None
    return multi_target(
        Targets(bags.targets, bags.dims(TARGET)),
        covariates=[bags.columns.index(name) for name in bags.features],
        space=bags.dims(*bags.spatial),
        group=bags.dims(group) if group else (),
        time=bags.dims(bags.time.column) if bags.time else (),
    )
