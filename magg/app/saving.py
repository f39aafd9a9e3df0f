"""`save` and `load`, for every model and for bags."""

from collections.abc import Iterable
from typing import Any

from .. import models
from ..bags.data import BagData
from ..covariances import Detail
from ..errors import InputError
from ..models.smoothing.samplers import Chain
from ..storage.archive import Codec, read_archive, write_archive
from .stored_parts import PartCodecs


def save(item: Any, path: Any) -> None:
    """Write a model, or bags, to one file. An earlier file stays whole until this one is."""
    if not isinstance(item, BagData | models.VBAgg | models.AggregatedGPR | models.MaxAndSmooth):
        raise InputError(f"This is a {type(item).__name__}. Give a model or bags, then the path.")
    write_archive(item, path, _Saving(()))


def load(path: Any, *, classes: Iterable[Any] = ()) -> Any:
    """What `save` wrote. No code is run from the file.

    Args:
        classes: your own kernels, likelihoods, mean functions and plain functions that the model
            uses. They are matched by name, and get their saved attributes without `__init__`.
    """
    return read_archive(path, _Saving(classes))


class _Saving(PartCodecs):
    """What is stored of each model. These names are format 1."""

    def __init__(self, own: Iterable[Any]) -> None:
        super().__init__(own)
        self.add_fields(Detail, "knots", "points", "lattice", "pieces")
        self.add_fields(Chain, *Chain._fields)
        shared = "kernel", "likelihood", "mean_function", "scaling", "detail"
        for kind in models.VBAgg, models.MVBAgg:
            rest = "inducing_variable", "q_mu", "q_sqrt", "placed", "precision"
            self._add_model(kind, (*shared, "link_first", "num_data"), rest)
        self._add_model(models.AggregatedGPR, ("bags", *shared, "kronecker"), ())
        self._add_model(models.LocalGPR, ("bags", *shared, "neighbours"), ())
        self._add_model(models.DistributionGPR, ("bags", *shared), ("variance", "lengthscale"))
        options = "bags", "laplace", "correlation", "ranges", "priors"
        self._add_model(models.MaxAndSmooth, options, ("draws",))

    def _add_model(self, kind: type, given: tuple[str, ...], rest: tuple[str, ...]) -> None:
        """`given` go to the constructor, and the `rest` are set afterwards."""

        def state(model: Any) -> dict[str, Any]:
            found = {name: getattr(model, name) for name in ("layout", *given, *rest)}
            if kind is models.MaxAndSmooth:
                return found | {"field": model.field_name, "priors": tuple(model.priors)}
            if "bags" in found:  # the rasters and the polygons are not needed to predict
                found["bags"] = model.bags.detached()
            return found

        def build(state: dict[str, Any]) -> Any:
            later = {name: state.pop(name) for name in (*rest, "layout")}
            model = kind(**state)
            for name, value in later.items():
                setattr(model, name, value)
            model.plane = model.layout.plane if model.layout else model.plane
            return model

        self.add(kind.__name__, kind, Codec(state, build))
