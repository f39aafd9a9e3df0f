"""What finished tiles gave: in memory while it is small, and else in a file for each tile."""

import os
import shutil
import tempfile
import uuid
import weakref
import zipfile
from pathlib import Path

import numpy as np

from ..tabular.rows import Array

Arrays = dict[str, Array]
_MOST_IN_MEMORY = 2**27  # bytes


class TileStore:
    """A store of arrays, by the number of their tile. Those in a `folder` outlive the process."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self._held, self._room = folder, dict[int, Arrays](), _MOST_IN_MEMORY
        self.is_lasting = folder is not None

    def get(self, number: int) -> Arrays | None:
        """Return a tile's arrays, or None if it was never put or its file was cut short."""
        if number in self._held or self.folder is None:
            return self._held.get(number)
        try:
            with (self.folder / f"{number}.npz").open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, ValueError):
            return None

    def __getitem__(self, number: int) -> Arrays:
        if (arrays := self.get(number)) is None:
            raise OSError(f"A finished tile in {self.folder} is gone or damaged. Map it again.")
        return arrays

    def put(self, number: int, arrays: Arrays) -> None:
        self._room -= sum(array.nbytes for array in arrays.values())
        if self._room >= 0 and not self.is_lasting:
            self._held[number] = arrays
            return
        if self.folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="magg-"))
            weakref.finalize(self, shutil.rmtree, self.folder, True)
        self.folder.mkdir(parents=True, exist_ok=True)
        scratch = self.folder / f"{uuid.uuid4().hex}.part"
        try:
            with scratch.open("wb") as file:
                np.savez(file, **arrays)
            os.replace(scratch, self.folder / f"{number}.npz")
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error
        finally:
            scratch.unlink(missing_ok=True)

    def discard_unless_made_with(self, signature: Array) -> None:
        """Forget tiles that were made with other numbers than these, beyond their rounding."""
        earlier = (self.get(-1) or {}).get("signature", np.empty(0))
        tolerance = 1e-5 * np.ptp(signature, axis=0) + 1e-7 * np.abs(signature)
        if earlier.shape != signature.shape or not (abs(earlier - signature) <= tolerance).all():
            if self.is_lasting and self.folder and self.folder.exists():
                shutil.rmtree(self.folder)
            self.put(-1, {"signature": signature})
