"""`Model`, the base of every model; and the protocol of one that can be saved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

from typing_extensions import Self

from ..bags.data import BagData
from ..bags.layout import Layout, on_plane
from ..bags.support import check_informative
from ..errors import InputError


class Model:
    """The base of every model, yours too. It remembers what it was fitted to, and checks new bags.

    Add the members of each protocol below that you need. A model need not be a GP, nor use
    TensorFlow.

    Attributes:
        layout: the columns, kinds and classes that were fitted. `magg.fit` sets it.
        plane: the CRS in which its x and y are measured: that of the first bags that it met.
        transductive: whether it must be built with all the bags that it is to predict.
        cannot: by protocol, why it lacks that one, with the remedy. This also takes away one that
            it inherits.

    Examples:
        >>> from magg.protocols import Mappable, require
        >>> class Sketch(Model):
        ...     cannot = {Mappable: "It has no pixels. Use MVBAgg."}
        >>> require(Sketch(), Mappable)
        Traceback (most recent call last):
        magg.errors.InputError: This Sketch cannot be mapped. It has no pixels. Use MVBAgg.
    """

    layout: Layout | None = None
    plane: str | None = None
    transductive: ClassVar[bool] = False
    cannot: ClassVar[Mapping[type, str]] = {}

    def check(self, bags: BagData) -> None:
        """Refuse `bags` that are not laid out as those that were fitted."""
        if not isinstance(bags, BagData):
            raise InputError(f"These are a {type(bags).__name__}. Give bags, or use predict_f.")
        if self.layout is not None:
            for rows in bags.by_target().values():
                self.layout.check(bags[rows] if len(rows) < len(bags) else bags)

    def aligned(self, bags: BagData) -> BagData:
        """The `bags`, checked, with the model's bounds, and their x and y measured on its plane."""
        if isinstance(bags, BagData):
            bags = on_plane(bags, self.plane)
        self.check(bags)
        return self.layout.with_fitted_knowledge(bags) if self.layout else bags

    def training_bags(self, given: BagData | None) -> BagData:
        """The bags to fit, from those that `magg.fit` is `given`, which may be None."""
        if given is None:
            name = type(self).__name__
            raise InputError(f"This {name} holds no data. Call magg.fit(model, bags).")
        check_informative(given)
        return on_plane(given, self.plane)

    def description(self, bags: BagData) -> dict[str, str]:
        """Describe the model for a report on these `bags`: its `name`, and any `likelihood`."""
        return {"name": type(self).__name__}


class Storable(Protocol):
    """A model that `magg.save` can write and `magg.load` can read.

    Examples:
        >>> import magg
        >>> from magg.protocols import require
        >>> "kernel" in require(magg.simulate.example_model(), Storable).get_state()
        True
    """

    def get_state(self) -> dict[str, Any]:
        """Return what is to be stored: numbers, texts, arrays, containers, bags and GPflow's parts.

        The layout is added.
        """

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The model again, from the `state` that `get_state` gave."""
