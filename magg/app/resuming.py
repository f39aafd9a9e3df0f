"""What a large run keeps in its folder, so that the same command goes on after a kill."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..bags.data import PER_BAG
from ..compute import digest
from ..errors import Caution
from ..io.writing import replacing
from ..protocols import History
from .config import Config
from .inputs import Inputs

TILES = ".magg-tiles"
UNFINISHED = "unfinished.magg"  # the fitted model, until the results are whole
_RECORD = f"{TILES}/fit.json"
_OF_A_MODEL = "sums", "map", "zones"  # the stages whose tiles are of no use with another


def fit_key(config: Config, inputs: Inputs) -> str:
    """It changes with all that a fit depends on."""
    bags, fitted = inputs.bags, inputs.fitted
    layers = [layer for layer in (*fitted.layers.values(), fitted.overlay) if layer]
    return digest(
        config.model_dump(mode="json", include={"model", "training"}),
        [(one.columns, one.values, one.weights, one.pixels, one.offsets) for one in layers],
        [getattr(bags, name) for name in (*PER_BAG, "response", "kinds", "categorical", "plane")],
        [ground.checksum for ground in bags.landscapes],
        bags.knowledge,
    )


def record_fit(out: Path, key: str, history: History, notes: list[str]) -> None:
    """Once the model is in its file. Any tiles of an earlier one are deleted."""
    for stale in (folder for stage in _OF_A_MODEL for folder in [*out.glob(f"{TILES}/{stage}-*")]):
        shutil.rmtree(stale)
    told = vars(history) | {"objective": np.asarray(history.objective, float).tolist()}
    told["converged"] = bool(history.converged)
    (out / TILES).mkdir(exist_ok=True)
    with replacing(out / _RECORD) as file:
        kept = [vars(note) if isinstance(note, Caution) else note for note in notes]
        file.write(json.dumps({"key": _of_file(out, key), "history": told, "notes": kept}).encode())


def recorded_fit(out: Path, key: str) -> tuple[History, list[str]] | None:
    """How the unfinished model's fit went, and its warnings; if it is of these very inputs."""
    try:
        record: dict[str, Any] = json.loads((out / _RECORD).read_bytes())
        if record["key"] != _of_file(out, key):
            return None
    except (OSError, ValueError):
        return None
    told = record["history"] | {"objective": np.array(record["history"]["objective"])}
    notes = [Caution(**note) if isinstance(note, dict) else note for note in record["notes"]]
    return History(**told), notes


def forget_tiles(out: Path) -> None:
    shutil.rmtree(out / TILES, ignore_errors=True)


def _of_file(out: Path, key: str) -> str:
    return digest(key, (out / UNFINISHED).read_bytes())
