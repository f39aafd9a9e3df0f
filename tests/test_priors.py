import ast
import re
from pathlib import Path

import gpflow
import numpy as np
import pytest
from scipy import stats

from magg import priors

SOURCE = Path(priors.__file__)


def test_a_parameter_starts_at_the_mode_of_its_prior():
    parameter = gpflow.Parameter([1.0, 1.0], transform=gpflow.utilities.positive())
    priors.LogNormal(mode=0.6, spread=0.8).shared_by(4).times(2).set_on(parameter)
    x = np.geomspace(0.01, 10, 2001)
    density = parameter.prior.log_prob(x).numpy()
    assert parameter.numpy() == pytest.approx([0.3, 0.3])
    assert x[density.argmax()] == pytest.approx(0.3, rel=0.01)
    assert density == pytest.approx(stats.lognorm(0.8, scale=0.3 * np.exp(0.64)).logpdf(x))


def test_every_entry_has_its_reason_and_is_used():
    lines = (text := SOURCE.read_text()).splitlines()
    others = "".join(path.read_text() for path in SOURCE.parent.rglob("*.py") if path != SOURCE)
    entries = [node for node in ast.parse(text).body if isinstance(node, ast.Assign)]
    assert len(entries) > 40
    for entry in entries:
        assert lines[entry.lineno - 2].startswith("# "), entry.targets[0].id
        name = entry.targets[0].id
        assert re.search(rf"priors(\.| import .*\b){name}\b", others) or f"={name}," in text
