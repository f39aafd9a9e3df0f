"""Keras networks within a user's kernel or mean function."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from itertools import chain
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tf_keras
from tf_keras.layers import Layer

from ..errors import InputError


def layers_in(module: tf.Module) -> list[Layer]:
    """List the networks in a module, and their layers."""
    return [part for part in modules_in(module) if isinstance(part, Layer)]


def modules_in(module: tf.Module, seen: set[int] | None = None) -> list[tf.Module]:
    """List its `submodules`, less the transforms and priors of parameters, which are most."""
    seen = {id(module)} if seen is None else seen
    held = [m for m in module._flatten(False, _is_module) if id(m) not in seen]
    seen.update(map(id, held))
    deeper = [modules_in(m, seen) for m in held if not isinstance(m, gpflow.Parameter)]
    return [*held, *chain(*deeper)]


def _is_module(item: object) -> bool:
    return isinstance(item, tf.Module)


def refuse_keras_3(module: tf.Module) -> None:
    """Refuse a network of Keras 3, whose weights GPflow cannot see, and so would never train."""
    if "keras.src.layers" not in sys.modules:
        return

    def is_keras_3(item: object) -> bool:
        return any(kind.__module__.startswith("keras.src.layers") for kind in type(item).__mro__)

    for path, item in module._flatten(predicate=is_keras_3, with_path=True):
        raise InputError(
            f"{'.'.join(map(str, path))} is a {type(item).__name__} of Keras 3, whose weights "
            "GPflow cannot see, so it would never be trained. Build it with tf_keras in place of "
            "keras or tf.keras: `from gpflow.keras import tf_keras`."
        )


def held_weights(module: tf.Module) -> set[int]:
    """Return the ids of the weights of layers that are not `trainable`, whatever theirs say."""
    return {id(weight) for layer in layers_in(module) for weight in layer.non_trainable_weights}


def is_fresh_network(part: Any, width: int) -> bool:
    """Whether `part(X [N, width])` reads X only as the input of a dense layer that is untrained.

    Other units of X are then only other starting weights, and change nothing that a user wrote.
    That is so if to shift or mix X's columns has the same gradient as to do so to the weights.
    """
    if not (layers := layers_in(part)):
        return False
    rng = np.random.default_rng(0)
    X = tf.constant(rng.normal(size=(8, width)))
    try:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(X)
            values = part(X)
            total = tf.reduce_sum(values * rng.normal(size=values.shape))
    except tf.errors.InvalidArgumentError:  # as from an embedding, which takes only its classes
        return False
    if np.ptp(values) < 0.01 * np.abs(values).max():  # it expects far larger inputs
        return False
    by_input = tape.gradient(total, X, unconnected_gradients="zero").numpy()
    read = by_input.any(axis=0)
    wanted = np.column_stack([X.numpy()[:, read], np.ones(len(X))]).T @ by_input[:, read]
    for layer in layers:
        is_dense = isinstance(layer, tf_keras.layers.Dense) and layer.built and layer.use_bias
        if is_dense and layer.trainable and len(layer.kernel.numpy()) == read.sum() > 0:
            by_weights = np.vstack(
                tape.gradient(total, layer.weights, unconnected_gradients="zero")
            )
            misfit = np.abs(by_weights @ layer.kernel.numpy().T - wanted).max()
            if misfit < 1e-3 * np.abs(wanted).max() and not layer.bias.numpy().any():
                return True
    return False


def network_state(network: Layer) -> dict[str, Any]:
    """Describe a network by its config and weights. Functions in it are given as themselves."""
    layers = [network, *layers_in(network)]
    used = [*map(type, layers), *(getattr(one, "activation", None) for one in layers)]
    named: list[Any] = [item for item in used if hasattr(item, "__name__")]
    own = {item.__name__: item for item in named if not item.__module__.startswith("tf_keras.")}

    def plain(node: Any) -> Any:
        if isinstance(node, tf.TensorShape):
            return tuple(node.as_list())
        if isinstance(node, list | tuple):
            return (list if isinstance(node, list) else tuple)(map(plain, node))
        if not isinstance(node, Mapping):
            return node
        if node.get("class_name") in (*own, "function"):  # they are found by name, and not imported
            name = node["config"] if node["class_name"] == "function" else node["class_name"]
            node = {**node, "module": None, "registered_name": name}
        return {key: plain(value) for key, value in node.items() if key != "compile_config"}

    try:
        return {"config": plain(_config(network)), "own": own, "weights": network.get_weights()}
    except (NotImplementedError, TypeError) as error:
        raise InputError(
            f"Keras cannot describe the network {network.name!r}, so it cannot be saved: {error}"
        ) from error


def _config(layer: Layer) -> dict[str, Any]:
    """Return Keras's config, but with a Lambda's function itself in place of its byte code."""
    if type(layer) is tf_keras.Sequential:
        held = vars(tf_keras.Model)["layers"].fget(layer)  # its input too
        config = {"name": layer.name, "layers": [*map(_config, held)]}
    elif type(layer) is tf_keras.layers.Lambda:
        config = Layer.get_config(layer) | {"function": layer.function, "function_type": "raw"}
        config |= {"arguments": layer.arguments, "output_shape": None, "output_shape_type": "raw"}
    else:
        return tf_keras.saving.serialize_keras_object(layer)
    module = "keras" + ".layers" * (type(layer) is tf_keras.layers.Lambda)
    whole = {"module": module, "class_name": type(layer).__name__, "config": config}
    return whole | {"build_config": layer.get_build_config()}


def network_from(state: dict[str, Any]) -> Layer:
    """Build a network from its `network_state`. One from a file must have been checked."""
    network = tf_keras.saving.deserialize_keras_object(
        state["config"], state["own"], safe_mode=False
    )
    network.set_weights(state["weights"])
    return network
