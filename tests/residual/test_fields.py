import numpy as np
from numpy.testing import assert_allclose

from magg.covariances.lattice import Lattice
from magg.residual.fields import Bumps, add_fields


def test_fields_summed_along_each_axis_are_the_sum_of_their_bumps(rng):
    lattice = Lattice((-3.0, 5.0), 0.5, (17, 23))
    each = [Bumps(lattice, length) for length in (0.8, 2.0, 30.0)]
    fields = [(bumps, rng.normal(size=(len(bumps.keys), 41)).astype(np.float32)) for bumps in each]
    nodes, amplitude = np.ones((lattice.size, 41), np.float32), rng.random(lattice.size)
    add_fields(nodes, fields, amplitude)
    expected = sum(bumps.values.toarray() @ heights for bumps, heights in fields)
    assert_allclose(nodes, 1 + amplitude[:, None] * expected, atol=1e-5)
