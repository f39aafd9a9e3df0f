"""The mark of a default kernel, by which a checkpoint of an earlier default model is known."""

from __future__ import annotations

import json
from typing import NamedTuple


class Origin(NamedTuple):
    """How `default_model` came by a kernel."""

    release: str  # of magg, whose default it is
    options: str  # those that shape it, as text
    with_likelihood: bool  # whether the likelihood is magg's default too


def origin_of(model: object) -> Origin | None:
    """Return the origin of a model's kernel, or None if its user chose that."""
    origin = getattr(getattr(model, "kernel", None), "default_origin", None)
    return Origin(**json.loads(origin)) if origin else None


def mark_origin(kernel: object, origin: Origin) -> None:
    """Note a kernel's origin on it, as text, which TensorFlow does not track."""
    vars(kernel)["default_origin"] = json.dumps(origin._asdict())
