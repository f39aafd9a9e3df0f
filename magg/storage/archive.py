"""magg's file: a zip of one JSON document and NumPy arrays. Opening one runs no code from it.

The document is a tree of plain values and of objects, `{"type": name, "state": {...}}`. Only the
types in a `Codecs` table can be made.
"""

from __future__ import annotations

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.paths import FilePath
from ..io.writing import replacing
from .migrations import migrated

FORMAT, _DOCUMENT = 3, "magg.json"
_LONGEST_DOCUMENT = 2**29  # bytes: the ids of many millions of regions


class Codec(NamedTuple):
    state: Callable[[Any], dict[str, Any]]
    build: Callable[[dict[str, Any]], Any]


class Codecs:
    """The types that a file may hold, by name."""

    def __init__(self, base: Codecs | None = None) -> None:
        self.names: dict[Any, str] = dict(base.names) if base else {}
        self.table: dict[str, Codec] = dict(base.table) if base else {}

    def add(self, name: str, kind: Any, codec: Codec) -> None:
        self.names[kind], self.table[name] = name, codec

    def add_fields(self, kind: Any, *fields: str) -> None:
        """A class that is built from some of its attributes, as keywords."""
        codec = Codec(
            lambda item: {f: getattr(item, f) for f in fields}, lambda state: kind(**state)
        )
        self.add(kind.__name__, kind, codec)

    def knows(self, name: str) -> bool:
        return name in self.table

    def name_of(self, item: object) -> str:
        if type(item) not in self.names:
            raise InputError(f"A {type(item).__name__} cannot be saved. Keep it out of the model.")
        return self.names[type(item)]


def write_archive(item: object, path: FilePath | IO[bytes], codecs: Codecs) -> None:
    """Write an item to a file, which holds its old contents until the new ones are whole."""
    arrays: list[np.ndarray] = []
    seen: dict[int, tuple[Any, Any]] = {}

    def encode(item: object) -> Any:
        if type(item) in (type(None), bool, int, str) or (
            type(item) is float and np.isfinite(item)
        ):
            return item
        if id(item) not in seen:
            node = describe(item)
            if "type" not in node:
                return node
            seen[id(item)] = item, {"same": len(seen)}
            return node | {"number": len(seen) - 1}
        return seen[id(item)][1]

    def describe(item: object) -> dict[str, Any]:
        if isinstance(item, np.ndarray) and item.dtype == object:
            return {"objects": [encode(part) for part in item]}
        if isinstance(item, np.ndarray | np.generic | float):
            arrays.append(np.asarray(item))
            return {"array": len(arrays) - 1, "scalar": not isinstance(item, np.ndarray)}
        if isinstance(item, Mapping):
            return {"dict": [[encode(key), encode(value)] for key, value in item.items()]}
        if isinstance(item, list | tuple) and not hasattr(item, "_fields"):
            return {"list" if isinstance(item, list) else "tuple": [encode(part) for part in item]}
        name = codecs.name_of(item)
        return {
            "type": name,
            "state": {k: encode(v) for k, v in codecs.table[name].state(item).items()},
        }

    document = {"format": FORMAT, "magg": version("magg"), "content": encode(item)}
    with (
        replacing(path) if isinstance(path, str | PathLike) else nullcontext(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, json.dumps(document))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def check_archive(path: FilePath | IO[bytes]) -> dict[str, Any]:
    """The document of a file that this version can open."""
    if isinstance(path, str | PathLike) and not Path(path).is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo(_DOCUMENT).file_size > _LONGEST_DOCUMENT:
                raise ValueError("the document is too long")
            document = json.loads(archive.read(_DOCUMENT))
        newer = document["format"] > FORMAT
    except _DAMAGE as error:
        raise _damaged(path) from error
    if newer:
        raise InputError(
            f"{path} has format {document['format']}, from magg {document.get('magg')}, and this "
            f"magg reads up to format {FORMAT}. Upgrade magg."
        )
    return document


def read_archive(path: FilePath | IO[bytes], codecs: Codecs, part: str | None = None) -> Any:
    """Read all that a file holds; or the first `part` of its object's state, if it has that."""
    document, made = check_archive(path), dict[int, Any]()

    def decode(node: Any) -> Any:
        match node:
            case {"same": number}:
                return made[number]
            case {"objects": parts}:
                return np.array([decode(part) for part in parts], object)
            case {"array": number, "scalar": scalar}:
                array = _read_array(archive, f"{number}.npy")
                return array[()] if scalar else array
            case {"dict": pairs}:
                return {decode(key): decode(value) for key, value in pairs}
            case {"list": parts}:
                return [decode(part) for part in parts]
            case {"tuple": parts}:
                return tuple(decode(part) for part in parts)
            case {"type": name, "state": state, "number": number}:
                state = {key: decode(value) for key, value in state.items()}
                name, state = migrated(document["format"], name, state)
                if name is None:
                    return made.setdefault(number, state)
                if not codecs.knows(name):
                    raise InputError(
                        f"{path} needs {name.removeprefix('user.')}, which is not magg's or "
                        "GPflow's. Pass it from Python: magg.load(path, classes=[...])."
                    )
                made[number] = codecs.table[name].build(state)
                return made[number]
        return node

    try:
        with zipfile.ZipFile(path) as archive:
            content = document["content"]
            return decode(content.get("state", {}).get(part) if part else content)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(path) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array, once its header is checked: NumPy takes the memory that one asks for."""
    with archive.open(name) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(member)
        if math.prod(shape) * max(dtype.itemsize, 1) > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than its header says")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ArithmeticError,
    RuntimeError,  # of too deep a nesting, and of a zip that is encrypted
    SyntaxError,
    tokenize.TokenError,  # these two of an array's header
    TypeError,
    ValueError,
    AttributeError,
)


def _damaged(path: FilePath | IO[bytes]) -> InputError:
    return InputError(
        f"{path} is not a file that magg wrote, or is cut short. Copy or save it again."
    )
