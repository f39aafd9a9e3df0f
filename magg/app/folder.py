"""The results' folder: one run at a time, which replaces only what an earlier run wrote."""

import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from ..errors import InputError, listed
from ..io.paths import located
from ..io.vrts import files_behind
from ..kinds import KINDS
from ..storage.archive import check_archive
from .config import Config
from .qgis import is_users_style
from .staging import files_in, finish_moves

MODEL, SUMMARY = "model.magg", "summary.json"
UNFINISHED = "unfinished.magg"  # the fitted model, until the results are whole
_LIMITS = "sd", "lower", "upper"
_SURFACE = [f"surface_{name}" for name in _LIMITS]
_OF_PARTS = ["share", *(f"share_{name}" for name in _LIMITS)]
OF_A_WHOLE = [f"total_{name}" for name in ("mean", *_LIMITS)]
RASTERS = ("mean", *_LIMITS, "rate", *_SURFACE, "whole", *_OF_PARTS, *OF_A_WHOLE)
_FILES = (
    *(f"{name}.tif" for name in RASTERS),
    *(f"{name}.qml" for name in (*RASTERS, "zones")),
    *(
        f"{name}.csv"
        for name in ("regions", "pixels", "classes", "points", "validation", "accuracy")
    ),
    *("maps.nc", "zones.gpkg", MODEL, SUMMARY, "report.html"),
)
_COEFFICIENTS = "coefficients"
_OF_A_COEFFICIENT = rf"{_COEFFICIENTS}/[\w.-]+_(mean|sd)\.(tif|qml)"
_STORE = "maps.zarr"  # a folder, which is replaced as a whole
_OF_THE_STORE = r"maps\.zarr(/(?!\.\.)[\w.-]+)+"
_LOCK = ".magg-lock"


class Folder(NamedTuple):
    path: Path
    overwrite: bool = False  # whether files that magg did not write may be replaced

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other runs. The system frees the lock of one that is killed."""
        made = [one for one in (self.path, *self.path.absolute().parents) if not one.exists()]
        lock = filelock.FileLock(self.path / _LOCK, blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout as error:
            raise InputError(
                f"Another run is using {self.path}. Wait for it to end, or give another --out."
            ) from error
        except (FileExistsError, NotADirectoryError) as error:
            file = next(one for one in (self.path, *self.path.parents) if os.path.lexists(one))
            raise InputError(f"{file} is a file. Give a folder for --out.") from error
        except OSError as error:
            raise InputError(
                f"Nothing can be written in {self.path} ({error.strerror}). Give another --out."
            ) from error
        try:
            finish_moves(self.path)
            yield
        finally:
            with suppress(OSError):  # while it is held, so that it is never another run's
                (self.path / _LOCK).unlink()
            lock.release()
            with suppress(OSError):
                for one in made:
                    one.rmdir()

    def check_results(self, config: Config, *, validate: bool, model: Path | None) -> None:
        """Refuse a job whose results would replace a file of the user's.

        `model` is the saved one that the job uses, if it fits none.
        """
        if config.output.map_file == _STORE and (self.path / _STORE).is_file():
            raise InputError(f"{self.path / _STORE} is a file. Move it, or give another --out.")
        for name in _FILES:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder. Move it, or give another --out.")
        names = _results_of(config) + ["validation.csv"] * validate
        if any(config.model.varying.values()):
            clash = self.path / _COEFFICIENTS
            if clash.is_file():
                raise InputError(f"{clash} is a file. Move it, or give another --out.")
            held = (f"{_COEFFICIENTS}/{path.name}" for path in clash.glob("*.tif"))
            names += [name for name in held if re.fullmatch(_OF_A_COEFFICIENT, name)]
        self.make_way_for(names, model)
        if model is None and os.path.lexists(self.path / UNFINISHED):
            try:
                check_archive(self.path / UNFINISHED)
            except InputError:
                self.refuse([UNFINISHED])

    def make_way_for(self, names: Iterable[str], model: Path | None) -> list[str]:
        """The last run's results, which make way for these. Any other file in their way is refused.

        A `model` that already lies in its place is copied over itself, so nothing of it is lost.
        """
        earlier = self._earlier()
        names = [name for name in names if not name.endswith(".qml")]  # the user's are not written
        if any(
            name.split("/")[0] == _STORE for name in names
        ):  # a stray chunk would be read as ours
            if (self.path / _STORE).is_symlink():
                raise InputError(f"{self.path / _STORE} is a link. Move it, or give another --out.")
            stored = [f"{_STORE}/{name}" for name in files_in(self.path / _STORE)]
            self.refuse(sorted({*stored} - {*earlier}))
            earlier, names = [*earlier, *stored], [name for name in names if name != _STORE]
        taken = {name for name in names if os.path.lexists(self.path / name)} - {*earlier}
        if model and MODEL in taken and model.resolve() == (self.path / MODEL).resolve():
            taken.remove(MODEL)
        self.refuse(sorted(taken))
        return earlier

    def refuse(self, names: list[str]) -> None:
        """Refuse to replace some files of the user's, unless they are to be overwritten."""
        if names and not self.overwrite:
            raise InputError(
                f"In {self.path}, magg did not write these files, or they have changed since: "
                f"{listed(names)}. The results would replace them. Move them, give another --out, "
                "or add --overwrite."
            )

    def _earlier(self) -> list[str]:
        """The files that are as the last run left them, by its summary."""
        try:
            summary = json.loads((self.path / SUMMARY).read_text("utf-8"))
            names, checksums = [*summary["files"]], {**summary.get("checksums", {})}
            written = [
                name
                for name in names
                if name in _FILES or re.fullmatch(f"{_OF_A_COEFFICIENT}|{_OF_THE_STORE}", name)
            ]
        except (OSError, ValueError, KeyError, TypeError):
            return []

        def is_unchanged(name: str) -> bool:
            path = self.path / name
            if not path.is_file() or is_users_style(path):
                return False
            return name not in checksums or checksums[name] == _checksum(path)

        return [SUMMARY, *filter(is_unchanged, written)] if written else []

    def check_inputs(self, config: Config) -> None:
        """Refuse a job that reads a file with the name and the place of a result."""
        named = [Path(str(path).replace("{time}", "[0-9]*")) for path in config.paths]
        inputs = {file for path in named for file in _files_of(path)}
        patterns = [path.resolve() for path in named if located(path).is_pattern]
        names = {*_FILES, UNFINISHED, _COEFFICIENTS} - {"maps.nc"} | {config.output.map_file}
        for name in sorted(names):
            result = (self.path / name).resolve()
            if result in inputs or (
                result.is_dir() and any(result in path.parents for path in inputs)
            ):
                raise InputError(
                    f"The result {self.path / name} would replace an input. Give another --out."
                )
            for path in patterns:
                if fnmatchcase(str(result), str(path).replace("**/", "*")) and (
                    "**" in str(path) or len(result.parts) == len(path.parts)
                ):
                    raise InputError(
                        f"The result {self.path / name} would be taken for a tile of {path}. Give "
                        "another --out."
                    )


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    """Write summary.json, which comes last since it lists the other files.

    By their checksums the next run knows them.
    """
    names = files_in(folder)
    listing = {"files": names, "checksums": {name: _checksum(folder / name) for name in names}}
    text = json.dumps(summary | listing, indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def _results_of(config: Config) -> list[str]:
    """The files that a run will write, but for coefficients, and for styles, which give way."""
    names = ["regions.csv", MODEL, SUMMARY, "report.html"]
    composed = any(KINDS[kind].composed for seen in config.observations for kind in seen.kind)
    if config.form == "tables":
        return [*names, "pixels.csv", *["classes.csv"] * composed]
    if config.form == "points":
        return names + ["points.csv"] * bool(config.output.points)
    rates = any(s.weights and KINDS[kind].extensive for s in config.observations for kind in s.kind)
    if config.output.format != "geotiff":
        names.append(config.output.map_file)
    elif config.has_map:
        rasters = ["mean", *_LIMITS, *["whole"] * config.output.whole_numbers]
        rasters += _OF_PARTS + OF_A_WHOLE if composed else _SURFACE + ["rate"] * rates
        names += [f"{name}.tif" for name in rasters]
    names += ["accuracy.csv"] * bool(config.validation.truth)
    return names + ["zones.gpkg"] * bool(config.output.zones or config.first_zones)


def _files_of(path: Path) -> list[Path]:
    """List the files that a path reads: itself or a pattern's tiles, and what those point to."""
    files = [path]
    with suppress(InputError):  # its reader says what is wrong
        files = [*map(Path, located(path).matches())]
    return [one for file in files for one in files_behind(file)]


def _checksum(path: Path) -> str:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            crc = zlib.crc32(block, crc)
    return f"{path.stat().st_size}:{crc:08x}"
