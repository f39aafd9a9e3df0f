"""Quick copies of kernels, and the walk through their parts."""

import gc
from functools import partial

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from numpy.testing import assert_allclose
from tensorflow_probability import bijectors, distributions

from magg.backend.copies import frozen, read_once, value_of
from magg.backend.networks import modules_in
from magg.backend.tracing import releasable
from magg.covariances.terms import evaluated

X = np.linspace(0, 1, 6).reshape(3, 2)


def kernel():
    shared = gpk.Constant(2.0)
    shared.variance.prior = distributions.LogNormal(np.float64(0), 1)
    return shared * gpk.Periodic(gpk.RBF(active_dims=[0])) + shared * gpk.Linear() + gpk.White()


def test_parts_come_in_the_order_of_tensorflow_on_which_checkpoints_rest():
    whole = kernel()
    found, expected = (
        [id(one) for one in each if isinstance(one, gpk.Kernel)]
        for each in (modules_in(whole), whole.submodules)
    )
    assert found == expected


def test_a_copy_that_is_read_once_has_the_same_values_and_gradients():
    whole, results = kernel(), []
    for view in (lambda k: k), read_once:
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(view(whole)(X))
        results.append([total, *tape.gradient(total, whole.trainable_variables)])
    assert_allclose(*results)


@pytest.mark.parametrize(
    "transform",
    [None, bijectors.Exp(), bijectors.Softplus(), bijectors.Softplus(np.float64(2), np.float64(1))],
)
def test_a_parameter_is_read_as_gpflow_reads_it(transform):
    parameter, results = gpflow.Parameter([1.5, 40.0], transform=transform), []
    for read in tf.convert_to_tensor, value_of:
        with tf.GradientTape() as tape:
            value = read(parameter)
        results.append([value, tape.gradient(value, parameter.unconstrained_variable)])
    assert np.array_equal(*results)


@pytest.mark.parametrize("options", [{}, {"X2": X[:2]}, {"full_cov": False}])
def test_a_constant_that_only_multiplies_gives_gpflows_values_and_gradients(options):
    constant = gpk.Constant(2.0)
    for whole in constant * gpk.RBF() * gpk.Linear(), constant * gpk.Constant([3.0]), kernel():
        results = []
        for call in whole, partial(evaluated, whole):
            with tf.GradientTape() as tape:
                K = call(X, **options)
            slopes = tape.gradient(K, whole.trainable_variables, unconnected_gradients="zero")
            results.append([K, *slopes])
        for expected, found in zip(*results, strict=True):
            assert_allclose(found, expected)
            assert found.shape == expected.shape


def test_a_frozen_copy_keeps_its_values_and_a_users_own_kernel_is_not_copied_to_be_read():
    class Own(gpk.Linear):
        pass

    for whole in kernel(), Own() + gpk.White():
        still, before = frozen(whole), whole(X)
        for parameter in whole.parameters:
            parameter.assign(3 * parameter)
        assert_allclose(still(X), before)
    assert read_once(whole) is whole
    assert isinstance(whole.kernels[0].variance, gpflow.Parameter)


def test_a_frozen_copy_that_ends_with_a_trace_prints_no_error(monkeypatch):
    """Its tensors are in the cache of the bijectors, which is emptied after a trace."""
    errors = []
    monkeypatch.setattr("sys.unraisablehook", errors.append)
    still = frozen(gpflow.likelihoods.Gaussian())  # its transform is a chain
    keys = [*bijectors.Bijector._cache.storage]  # as a cycle of references keeps them
    with releasable():
        pass
    del still
    gc.collect()
    assert keys and not errors
