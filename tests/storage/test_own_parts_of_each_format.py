"""Stored models with users' own kernels, and checkpoints of defaults that have since changed."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import magg
from tests.own.parts import Deep
from tests.storage.own_parts import MODELS, bags_for

STORED = Path(__file__).parents[1] / "stored"
SECOND, DEFAULTS = STORED / "format-2-own", ("instances", "labels", "map")


def check(model, name):
    found = model.predict_f(bags_for(name).means())
    assert_allclose(found, np.load(SECOND / f"{name}.npy"), rtol=1e-4)


@pytest.mark.parametrize("name", ["exact", "scaled", "skewed"])
def test_a_kernel_of_format_2_stays_in_standard_units(name):
    check(magg.load(SECOND / f"{name}-model.magg"), name)


def test_so_it_does_from_a_checkpoint_of_tensorflows():
    model = MODELS["exact"](bags_for("exact"))
    tf.train.Checkpoint(model=model).read(str(SECOND / "exact")).assert_consumed()
    check(model, "exact")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_goes_on_from_a_checkpoint_of_format_2(tmp_path, short_chains, name):
    shutil.copy(SECOND / f"{name}-checkpoint.magg", tmp_path / "checkpoint.magg")
    for _ in range(2):  # the second time from the checkpoint that the first wrote
        model = MODELS[name](bags := bags_for(name))
        earlier = pytest.warns(magg.InputWarning, match="earlier default model")
        with earlier if name in DEFAULTS else nullcontext():
            magg.fit(model, bags, steps=3, checkpoint=tmp_path, progress=False)
        check(model, name)


def test_format_3_holds_a_network_a_period_in_the_datas_units_and_samples():
    sampled = magg.load(STORED / "format-3" / "sampled-model.magg", classes=[Deep])
    found = sampled.predict_f(sampled.model.bags.means())
    assert_allclose(found, np.load(STORED / "format-3" / "sampled.npy"), rtol=1e-4)
    assert_allclose(sampled.model.kernel.kernels[0].period, 700)
