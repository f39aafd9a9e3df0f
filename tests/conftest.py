import os
from pathlib import Path

import numpy as np
import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    if not Path(os.environ.get("MAGG_DATA", "unset")).is_dir():
        pytest.skip("MAGG_DATA does not name the folder of real data (see docs/benchmarks.md)")
    return Path(os.environ["MAGG_DATA"])
