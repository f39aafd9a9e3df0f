"""What a GPU would make of a traced graph, read from TensorFlow's registry of kernels."""

from functools import cache, lru_cache

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import function_def_to_graph, op_def_registry
from tensorflow.python.framework.kernels import get_registered_kernels_for_op

from magg.backend import matmul

needs_registry = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="this TensorFlow lists no GPU kernels"
)
FEW = 16  # numbers: a shape, an axis or a seed
PRODUCTS = {"MatMul", "BatchMatMul", "BatchMatMulV2", "BatchMatMulV3", "Einsum", "Conv2D"}
# They only hand tensors on, or run another graph, which is walked too.
PASSING = {"Placeholder", "Const", "Identity", "IdentityN", "StopGradient", "IteratorGetNext"}
CALLS = {"PartitionedCall", "StatefulPartitionedCall", "While", "StatelessWhile"}


@lru_cache(1)
def operations(function):
    """Those that its results or its side effects need, and those of any functions inside it."""

    def needed(graph):
        found, pending = set(), [t.op for t in graph.outputs] + list(graph.control_outputs)
        while pending:
            if (op := pending.pop()) not in found:
                found.add(op)
                pending += [*(t.op for t in op.inputs), *op.control_inputs]
        return found

    found = needed(function.graph)
    with function.graph.as_default():
        for nested in function.graph.as_graph_def().library.function:
            found |= needed(function_def_to_graph.function_def_to_graph(nested))
    return found


@cache
def _registered(name):
    found = get_registered_kernels_for_op(name).kernel
    return [kernel for kernel in found if kernel.device_type in ("GPU", "DEFAULT")]


def gpu_kernel(op):
    attrs = op.node_def.attr

    def fits(kernel):
        pairs = ((attrs[c.name], c.allowed_values.list.type) for c in kernel.constraint)
        return all(set(given.list.type or [given.type]) <= set(own) for given, own in pairs)

    kernels = [k for k in _registered(op.type) if fits(k)]
    return next((k for kind in ("GPU", "DEFAULT") for k in kernels if k.device_type == kind), None)


def without_gpu_kernel(function):
    lacking = (op for op in operations(function) if not gpu_kernel(op))
    return {(op.type, *(t.dtype.name for t in op.outputs)) for op in lacking}


def _pinned(op, kernel, tensors, arguments):
    """Those of an op's inputs or outputs that its GPU kernel keeps in the host's memory."""
    names, attrs = [], op.node_def.attr
    for a in arguments:
        many = attrs[a.number_attr].i if a.number_attr else 1
        names += [a.name] * (len(attrs[a.type_list_attr].list.type) if a.type_list_attr else many)
    pairs = zip(names, tensors, strict=True)
    return [t for name, t in pairs if t.dtype != tf.resource and name in kernel.host_memory_arg]


def pinned_to_the_host(function):
    """The ops that work on more than a few numbers there, though their kernel is a GPU's."""

    def is_few(tensor):
        return tensor.shape.is_fully_defined() and np.prod(tensor.shape) <= FEW

    def is_a_shape(tensor):
        """A vector of unknown length is one if it is made from shapes and constants alone."""
        if is_few(tensor) or tensor.op.type in (
            "Shape",
            "ShapeN",
            "BroadcastGradientArgs",
            "Const",
        ):
            return True
        return (
            tensor.op.type != "Range"
            and bool(tensor.op.inputs)
            and all(map(is_a_shape, tensor.op.inputs))
        )

    found = set()
    for op in operations(function):
        if op.type not in PASSING | CALLS and (kernel := gpu_kernel(op)) and kernel.host_memory_arg:
            known = op_def_registry.get(op.type)
            held = _pinned(op, kernel, op.inputs, known.input_arg) + _pinned(
                op, kernel, op.outputs, known.output_arg
            )
            found |= {f"{op.type} {op.name}" for t in held if not is_a_shape(t)}
    return found


def rounded_by_tf32(function):
    """The single-precision products whose factors were not split."""
    own = (op for op in operations(function) if op.type in PRODUCTS)
    return {
        op.name for op in own if op.outputs[0].dtype == tf.float32 and matmul.SCOPE not in op.name
    }


def check_for_a_gpu(function):
    assert without_gpu_kernel(function) == set()
    assert pinned_to_the_host(function) == set()
    assert rounded_by_tf32(function) == set()
