import gpflow
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import magg


def test_it_is_near_the_exact_model_and_equals_it_with_every_neighbour(rng):
    table = pd.DataFrame(rng.uniform(0, 10, (290, 2)), columns=["x", "y"])
    table["v"] = np.sin(2 * table.x) * np.cos(table.y) + rng.normal(0, 0.2, 290)
    bags, kernel = magg.read_points(table, response="v"), gpflow.kernels.Matern12(lengthscales=0.7)
    exact, whole = magg.AggregatedGPR(bags[:250], kernel), magg.LocalGPR(bags[:250], kernel)
    block = (family(bags[:150], kernel) for family in (magg.LocalGPR, magg.AggregatedGPR))
    assert_allclose(*(model.log_marginal_likelihood() for model in block))
    for model, tolerance in (
        (whole, 1e-7),
        (magg.LocalGPR(bags[:250], kernel, neighbours=120), 0.05),
    ):
        assert_allclose(
            model.predict_bags(bags[250:]), exact.predict_bags(bags[250:]), atol=tolerance
        )
        assert_allclose(
            model.leave_one_out()["mean"], exact.leave_one_out()["mean"], atol=tolerance
        )
