"""What is stored of a Keras network: its config and its weights.

Keras would import any module that a config names, and run any byte code in it. So a config is
checked, as it is saved and as it is loaded, to name only plain layers and what the user has passed.
"""

from collections.abc import Mapping
from typing import Any

import tf_keras
from tf_keras.layers import Layer

from ..backend.networks import network_from, network_state
from ..errors import InputError

_FAMILIES = ("layers", "initializers", "regularizers", "constraints", "mixed_precision")
_MODULES = {None, "keras", "tf_keras.src.engine.functional", *(f"keras.{one}" for one in _FAMILIES)}
_MEMBERS = (pair for family in _FAMILIES for pair in vars(getattr(tf_keras, family)).items())
_NAMES = {name for name, member in _MEMBERS if isinstance(member, type)}
_NAMES |= {"Sequential", "Functional", "__tuple__", "__numpy__", "__tensor__"}
_NAMES -= {"StringLookup", "IntegerLookup", "TextVectorization"}  # these may open a file


def stored(network: Layer) -> dict[str, Any]:
    state = network_state(network)
    _check(state["config"], state["own"])
    return state | {"own": list(state["own"])}


def built(state: dict[str, Any], given: Mapping[str, Any]) -> Layer:
    """Build a stored network. `given` has the user's own layers and functions, by name."""
    if missing := [name for name in state["own"] if name not in given]:
        raise InputError(
            f"A network in the file needs {missing[0]}, which is not Keras's. Pass it from Python: "
            "magg.load(path, classes=[...])."
        )
    own = {name: given[name] for name in state["own"]}
    _check(state["config"], own)
    return network_from(state | {"own": own})


def _check(node: Any, own: Mapping[str, Any]) -> None:
    if isinstance(node, Mapping):
        name = node.get("class_name")
        name = node.get("config") if name == "function" else name
        is_known = name is None or name in own or name in _NAMES
        types = {node.get(key, "raw") for key in ("function_type", "output_shape_type")}
        if not is_known or node.get("module") not in _MODULES or types != {"raw"}:
            raise InputError(
                f"A network with a {name or 'function in byte code'} cannot be saved or loaded. "
                "Build it of Keras's plain layers, such as Dense and Add, or of your own."
            )
        node = list(node.values())
    for part in node if isinstance(node, list | tuple) else ():
        _check(part, own)
