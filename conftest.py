"""For the examples in docstrings. The other tests' fixtures are in tests/conftest.py."""

import sys

import pytest


@pytest.fixture(autouse=True)
def example(request, doctest_namespace):
    """An example runs without GPflow's slow shape checks, and leaves no figure or model behind."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import gpflow
    import numpy as np
    import pandas as pd
    import tensorflow as tf
    from check_shapes import disable_check_shapes

    from magg.protocols.methods import REGISTERED

    doctest_namespace.update(np=np, pd=pd, tf=tf, gpflow=gpflow)  # as docs/api/reading.md says
    before = dict(REGISTERED)
    with disable_check_shapes():
        yield
    REGISTERED.clear()
    REGISTERED.update(before)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
