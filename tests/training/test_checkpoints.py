import signal
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.training.natural import Stepper
from tests import zoo


def parameters(model):
    return np.hstack([np.ravel(p) for p in model.parameters])


@pytest.mark.slow
def test_ctrl_c_keeps_the_progress_and_other_work_is_refused(tmp_path, monkeypatch):
    (whole, bags), (cut, _) = (zoo.build(magg.MVBAgg, "dual", "Gaussian") for _ in range(2))
    options, step = {"steps": 60, "batch_size": 4, "progress": False}, Stepper.step
    expected = magg.fit(whole, bags, **options)

    def interrupted(stepper):
        if int(stepper.count) == 33:
            signal.raise_signal(signal.SIGINT)
        return step(stepper)

    monkeypatch.setattr(Stepper, "step", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        magg.fit(cut, bags, checkpoint=tmp_path, **options)
    signal.signal(signal.SIGINT, usual)
    assert cut.q_mu.numpy().any()
    assert_allclose(
        magg.fit(cut, bags, checkpoint=tmp_path, **options).objective, expected.objective
    )
    assert_allclose(parameters(cut), parameters(whole), atol=1e-10)

    other, _ = zoo.build(magg.MVBAgg, "primal", "Gaussian")
    for model, data, seed, message in [
        (cut, replace(bags, y=bags.y + 1), 0, "other data"),
        (other, bags, 0, "other models"),
        (cut, bags, 1, "other training settings"),
    ]:
        with pytest.raises(magg.InputError, match=message):
            magg.fit(model, data, checkpoint=tmp_path, seed=seed, **options)


@pytest.mark.slow
def test_lbfgs_resumes_exactly_and_writes_to_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    whole, cut = (zoo.build(magg.AggregatedGPR, "additive", "Gaussian")[0] for _ in range(2))
    expected = magg.fit(whole, steps=8, progress=False, tensorboard=tmp_path / "logs")
    logged = EventAccumulator(str(tmp_path / "logs")).Reload().Tensors("objective")
    assert [event.step for event in logged] == list(range(1, 9))
    for steps in (3, 8):
        found = magg.fit(cut, steps=steps, progress=False, checkpoint=tmp_path)
    assert_allclose(found.objective, expected.objective, rtol=1e-10)
    assert_allclose(parameters(cut), parameters(whole), rtol=1e-8)
