"""What `tf.train.Checkpoint` must keep of a model beside its variables."""

import base64
import io
from typing import Any

import tensorflow as tf

from ..mean_functions import ElasticNet
from ..storage.archive import read_archive, write_archive
from ..storage.bags import BAGS

_OF_MODEL = ("scaling", "layout", "plane")
_OF_NET = ("active_dims", "codes", "coefficients", "intercepts", "chosen")


class FittedState(tf.train.experimental.PythonState):
    """A model's variables are in standard units, and so mean nothing without its scaling.

    It is a base of the model, not a part, so that a checkpoint of the variables alone still
    matches every object.
    """

    mean_function: Any

    def serialize(self) -> str:
        state = [
            {name: getattr(part, name) for name in names} for part, names in self._fitted_parts()
        ]
        write_archive(state, file := io.BytesIO(), BAGS)
        return base64.b64encode(file.getvalue()).decode()

    def deserialize(self, string_value: str) -> None:
        state = read_archive(io.BytesIO(base64.b64decode(string_value)), BAGS)
        for (part, _), attributes in zip(self._fitted_parts(), state, strict=False):
            for name, value in attributes.items():
                setattr(part, name, value)

    def _fitted_parts(self) -> list[tuple[Any, tuple[str, ...]]]:
        net = self.mean_function
        return [(self, _OF_MODEL), *[(net, _OF_NET)] * isinstance(net, ElasticNet)]
