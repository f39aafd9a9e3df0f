"""What a large run keeps in its folder, so that the same command goes on after a kill."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..compute import digest
from ..compute.keys import software
from ..errors import Caution
from ..io.writing import replacing
from ..protocols import History
from .config import Config
from .folder import UNFINISHED
from .inputs import Inputs

TILES = ".magg-tiles"
_RECORD = f"{TILES}/fit.json"
_OF_A_MODEL = "sums", "map", "zones"  # the stages whose tiles are of no use with another


def fit_key(config: Config, inputs: Inputs) -> str:
    """Return the key of a fit.

    It changes with the code, the bags, and any setting but those that only act after the fit.
    """
    settings = config.model_dump(mode="json", exclude={"output", "validation", "compute"})
    bags = [part.detached() for part in dict.fromkeys([inputs.bags, inputs.fitted])]
    landscapes = [
        (landscape.checksum, landscape.regions) for landscape in inputs.bags.geography.landscapes
    ]
    return digest(software(), settings, bags, landscapes)


def record_fit(out: Path, key: str, history: History, notes: list[str]) -> None:
    """Record how a fit went, once its model is saved. Any tiles of an earlier one are deleted."""
    for stale in (folder for stage in _OF_A_MODEL for folder in [*out.glob(f"{TILES}/{stage}-*")]):
        shutil.rmtree(stale)
    fields = vars(history) | {"objective": np.asarray(history.objective, float).tolist()}
    fields["converged"] = bool(history.converged)
    (out / TILES).mkdir(exist_ok=True)
    with replacing(out / _RECORD) as file:
        kept = [vars(note) if isinstance(note, Caution) else note for note in notes]
        file.write(
            json.dumps(
                {"key": _key_with_model(out, key), "history": fields, "notes": kept}
            ).encode()
        )


def recorded_fit(out: Path, key: str) -> tuple[History, list[str]] | None:
    """How the unfinished model's fit went, and its warnings; if it is of these very inputs."""
    try:
        record: dict[str, Any] = json.loads((out / _RECORD).read_bytes())
        if record["key"] != _key_with_model(out, key):
            return None
    except (OSError, ValueError):
        return None
    fields = record["history"] | {"objective": np.array(record["history"]["objective"])}
    notes = [Caution(**note) if isinstance(note, dict) else note for note in record["notes"]]
    return History(**fields), notes


def forget_tiles(out: Path) -> None:
    shutil.rmtree(out / TILES, ignore_errors=True)


def _key_with_model(out: Path, key: str) -> str:
    return digest(key, (out / UNFINISHED).read_bytes())
