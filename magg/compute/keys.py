"""Names that change with all that some work depends on: its inputs, and the code that does it."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
from pyproj import CRS


def digest(*parts: Any) -> str:
    """A name that changes with any of some arrays, shapes, texts, numbers and containers of them.

    Of a dataclass the type and every field count, so one that is added later is not forgotten.
    """
    state = hashlib.sha256()

    def add(part: object) -> None:
        if isinstance(part, np.ndarray) and part.dtype != object:
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, list | tuple | np.ndarray | Mapping):
            state.update(f"[{len(part)}".encode())
            for inner in part.items() if isinstance(part, Mapping) else part:
                add(inner)
        elif is_dataclass(part):
            add(type(part).__name__)
            add({one.name: getattr(part, one.name) for one in fields(part) if one.init})
        elif isinstance(part, gpd.GeoSeries):
            add([part.to_wkb().to_numpy(), part.index.to_numpy(), part.crs])
        elif isinstance(part, CRS):
            add(part.srs)
        else:
            state.update(part if isinstance(part, bytes) else f"{part!r},".encode())

    add(parts)
    return state.hexdigest()[:24]


@cache
def source_digest() -> str:
    """A digest of magg's source, which changes between releases too."""
    root = Path(__file__).parents[1]
    files = {path.relative_to(root).as_posix(): path for path in root.rglob("*.py")}
    return digest([(name, files[name].read_text("utf-8")) for name in sorted(files)])


@cache
def software() -> str:
    """A digest of `source_digest` and the versions of all the libraries that magg needs."""
    needed = (line for line in metadata.requires("magg") or () if ";" not in line)
    names = sorted(re.split(r"[^\w.-]", line)[0] for line in needed)
    versions = [[one.version for one in metadata.distributions(name=name)] for name in names]
    return digest(source_digest(), versions)
