import gpflow
import numpy as np
import pytest
import tensorflow as tf

import magg
from magg import protocols
from magg.protocols import Model, Objective, supports
from tests import zoo
from tests.making import box, regions

ZONES = regions([box(0, 0, 5, 5)])
NEEDS = {
    "be fitted. It lacks train": [magg.fit],
    "predict bags. It lacks predict_bags, predict_log_density": [
        magg.cautions,
        lambda model, bags: magg.cross_validate(bags, lambda _: model, progress=False),
    ],
    "be mapped. It lacks posterior_surface": [
        magg.disaggregate,
        magg.predict_pixels,
        magg.coefficient_maps,
        lambda model, bags: magg.sample_maps(model, bags, 2),
        lambda model, bags: magg.estimate_zones(model, bags, ZONES),
        lambda model, bags: magg.sample_zones(model, bags, ZONES, 2),
        lambda model, bags: magg.effect(model, bags, "v"),
        lambda model, bags: magg.validate_split(bags, lambda _: model),
    ],
    "be explained term by term. It lacks kernel": [
        magg.sobol_indices,
        magg.component_maps,
        magg.coefficients,
        magg.relevance,
        magg.linear_coefficients,
        magg.target_correlations,
    ],
}


class Idle(Model):
    pass


class Level(Model, gpflow.Module):
    """One number, which L-BFGS takes to the mean."""

    def __init__(self):
        super().__init__()
        self.level = gpflow.Parameter(0.0)

    def prepare_training(self, bags, *, scale, seed):
        self.y = bags.y

    def training_objective(self, bags):
        return Objective(
            "squares", lambda: -tf.reduce_sum((self.y - self.level) ** 2), self.trainable_variables
        )

    def checkpoint_settings(self):
        return []


@pytest.fixture(scope="module")
def bags():
    return zoo.bags_for("Poisson")


@pytest.mark.parametrize("fault", NEEDS)
def test_what_a_model_cannot_do_gets_one_error(bags, fault):
    for function in NEEDS[fault]:
        with pytest.raises(magg.InputError, match=f"^This Idle cannot {fault}.*extending.md"):
            function(Idle(), bags)
        with pytest.raises(magg.InputError, match=r"^This BagData cannot .* Give one of magg's"):
            function(bags, bags)


def test_what_each_of_maggs_models_can_do(bags):
    means, kernel = zoo.bags_for("Gaussian"), gpflow.kernels.RBF()
    points = magg.centroids(means)
    mapped = {"Mappable", "JointlyMappable"}
    every = {"Predictor", "Storable"}
    exact = {*every, "Optimisable", "GaussianProcess", "LeaveOneOut"}
    expected = {
        magg.default_model(bags): exact - {"LeaveOneOut"} | {"Variational", *mapped},
        magg.AggregatedGPR(means, kernel): exact | mapped,
        magg.LocalGPR(points, kernel): exact,
        magg.DistributionGPR(means, kernel): exact,
        magg.MaxAndSmooth(bags, ranges=[3]): every
        | {"SelfFitting", "Sampler", "Mappable", "Diagnosed"},
    }
    for model, abilities in expected.items():
        assert {
            p.__name__ for p in protocols.abilities._ABILITIES if supports(model, p)
        } == abilities


def test_a_model_gives_its_own_reason(bags):
    model = magg.MaxAndSmooth(bags, ranges=[3])
    with pytest.raises(magg.InputError, match=r"no kernel to take apart\. See model\.chains"):
        magg.relevance(model, bags)
    with pytest.raises(magg.InputError, match="sampled at once"):
        magg.fit(model, callbacks=[print])
    with pytest.raises(magg.InputError, match=r"no q\(u\) to step"):
        magg.fit(model, optimizer="natural")


def test_an_objective_is_enough_for_lbfgs_with_callbacks_and_a_checkpoint(bags, tmp_path):
    model, told = Level(), []
    options = {
        "checkpoint": tmp_path,
        "callbacks": [lambda step, objective: told.append(objective)],
    }
    history = magg.fit(model, bags, progress=False, **options)
    assert model.level.numpy() == pytest.approx(bags.y.mean())
    assert (history.method, told) == ("squares, L-BFGS", list(history.objective))
    with pytest.raises(magg.InputError, match="of other data"):
        magg.fit(Level(), bags[:5], progress=False, checkpoint=tmp_path)


def test_a_subclass_is_saved_only_if_it_says_what_to_store(bags, tmp_path):
    class Silent(magg.MVBAgg):
        pass

    class Careful(magg.MVBAgg):
        def get_state(self):
            return super().get_state() | {"extra": self.extra}

        @classmethod
        def from_state(cls, state):
            extra = state.pop("extra")
            model = super().from_state(state)
            model.extra = extra
            return model

    parts, path = (gpflow.kernels.RBF(), gpflow.likelihoods.Poisson()), tmp_path / "model"
    with pytest.raises(magg.InputError, match=r"Idle cannot be saved\. It lacks from_state"):
        magg.save(Idle(), path)
    with pytest.raises(magg.InputError, match="Silent cannot be saved"):
        magg.save(Silent(*parts), path)
    assert not path.exists()
    (model := Careful(*parts)).extra = np.arange(3)
    magg.save(model, path)
    assert magg.load(path, classes=[Careful]).extra.tolist() == [0, 1, 2]
