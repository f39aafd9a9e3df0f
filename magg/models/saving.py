"""`save` and `load`, and the list of models that a file may hold. `storage` has the format."""

from collections.abc import Iterable
from typing import Any

from ..bags.data import BagData
from ..errors import InputError
from ..io.paths import FilePath
from ..protocols import Model, Storable, require
from ..protocols.methods import REGISTERED
from ..storage.archive import read_archive, write_archive
from ..storage.models import ModelCodecs
from .exact.distribution import DistributionGPR
from .exact.gpr import AggregatedGPR
from .exact.local import LocalGPR
from .exact.sampled import SampledGPR
from .smoothing.field import exponential
from .smoothing.model import MaxAndSmooth
from .smoothing.samplers import Chain
from .variational.composition import CompositionGP
from .variational.vbagg import MVBAgg, VBAgg

_BUILT_IN = (VBAgg, MVBAgg, CompositionGP, AggregatedGPR, LocalGPR, DistributionGPR, MaxAndSmooth)


def save(item: Model | BagData, path: FilePath) -> None:
    """Write a model, or bags, to one file, which every later release of magg opens.

    An earlier file stays whole until this one is. An exact, local or max-and-smooth model holds the
    bags that it was fitted to, so share it as you would share the data.

    Args:
        item: a model, or bags.
        path: the file, which by custom ends in `.magg`.

    Examples:
        >>> import pathlib, tempfile, magg
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     magg.save(magg.simulate.example_bags(), path := pathlib.Path(folder, "bags.magg"))
        ...     len(magg.load(path))
        30
    """
    if not isinstance(item, BagData):
        if not isinstance(item, Model):
            raise InputError(
                f"This is a {type(item).__name__}. Give a model or bags, then the path."
            )
        require(item, Storable)
    write_archive(item, path, _codecs(()))


def load(path: FilePath, *, classes: Iterable[object] = ()) -> Any:
    """Read what `save` or `magg run` wrote. No code is run from the file.

    Args:
        path: the file.
        classes: your own models, kernels, likelihoods, mean functions and plain functions that
            the file needs. They are matched by name. A model is made by its `from_state`; the
            others get their saved attributes without `__init__`.

    Returns:
        The model, or the bags.

    Examples:
        >>> import pathlib, tempfile, magg
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     magg.save(magg.simulate.example_model(), path := pathlib.Path(folder, "model.magg"))
        ...     type(magg.load(path)).__name__
        'AggregatedGPR'
    """
    registered = [family for family in REGISTERED.values() if "get_state" in vars(family)]
    return read_archive(path, _codecs([*registered, *classes]))


def _codecs(user_types: Iterable[object]) -> ModelCodecs:
    """List the types that a file may hold, with some of the user's own."""
    codecs = ModelCodecs()
    for family in (*_BUILT_IN, SampledGPR):
        codecs.add_model(family.__name__, family)
    codecs.add_fields(Chain, *Chain._fields)
    codecs.add_function("exponential", exponential)
    for item in user_types:
        codecs.add_user_type(item)
    return codecs
