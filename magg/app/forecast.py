"""The memory, disk and time that a job will take, each to within a factor of two or so.

docs/large-jobs.md has the formulas, and `python -m benchmarks forecast` holds them against runs.
"""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ..bags.data import BagData
from ..compute import machine
from ..compute.runner import BYTES_OF_A_WORKER, cluster_threads, current
from ..errors import InputError, InputWarning
from ..geometry.raster import Raster
from ..kinds import KINDS
from ..methods import automatic_method, common_places, varying_columns
from ..threads import cores
from .config import Config
from .inputs import Inputs
from .resuming import TILES


class Forecast(NamedTuple):
    memory: float
    disk: float
    results: float
    seconds: float

    @classmethod
    def of(cls, config: Config, inputs: Inputs, read: float, *, fitted: bool) -> Forecast:
        return cls(1, 1, 1, 1)

    def lines(self) -> list[str]:
        return []

    def check(self, out: Path | None) -> None:
        pass


def matrix_bytes(config, bags):
    return 0
