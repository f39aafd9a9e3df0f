"""`save` and `load`, and the list of models that a file may hold. `storage` has the format."""

from collections.abc import Iterable
from typing import Any

from ..bags.data import BagData
from ..errors import InputError
from ..methods import REGISTERED
from ..protocols import Model, Storable, require
from ..storage.archive import read_archive, write_archive
from ..storage.models import ModelCodecs
from .exact.distribution import DistributionGPR
from .exact.gpr import AggregatedGPR
from .exact.local import LocalGPR
from .smoothing.field import exponential
from .smoothing.model import MaxAndSmooth
from .smoothing.samplers import Chain
from .variational.vbagg import MVBAgg, VBAgg

_BUILT_IN = (VBAgg, MVBAgg, AggregatedGPR, LocalGPR, DistributionGPR, MaxAndSmooth)


def save(item: Any, path: Any) -> None:
    """Write a model, or bags, to one file. An earlier file stays whole until this one is."""
    if not isinstance(item, BagData):
        if not isinstance(item, Model):
            raise InputError(
                f"This is a {type(item).__name__}. Give a model or bags, then the path."
            )
        require(item, Storable)
    write_archive(item, path, _codecs(()))


def load(path: Any, *, classes: Iterable[Any] = ()) -> Any:
    """What `save` wrote. No code is run from the file.

    Args:
        classes: your own models, kernels, likelihoods, mean functions and plain functions that
            the file needs. They are matched by name. A model is made by its `from_state`; the
            others get their saved attributes without `__init__`.
    """
    registered = [family for family in REGISTERED.values() if "get_state" in vars(family)]
    return read_archive(path, _codecs([*registered, *classes]))


def _codecs(own: Iterable[Any]) -> ModelCodecs:
    """These names are format 1."""
    codecs = ModelCodecs()
    for family in _BUILT_IN:
        codecs.add_model(family.__name__, family)
    codecs.add_fields(Chain, *Chain._fields)
    codecs.add_function("exponential", exponential)
    for item in own:
        codecs.add_own(item)
    return codecs
