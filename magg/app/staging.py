"""Moving a run's results into their folder, so that a failure leaves the earlier ones whole."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..io.writing import replacing

_PREFIX, _MOVES = ".magg-", "moves.json"
_SIDECARS = (".aux.xml", ".ovr", "-wal", "-shm")  # GDAL's and QGIS's, which describe the old file


@contextmanager
def staged(
    folder: Path, earlier: Callable[[list[str]], Sequence[str]], seal: str = "summary.json"
) -> Iterator[Path]:
    """A scratch folder whose files take the place of earlier ones once they are all whole.

    `earlier` is then given the new names. It returns those that are to go, or refuses.
    The earlier files all move out before any new one moves in, so the folder never holds some of
    each. The file `seal` leaves first and comes last: where it is, the results are whole. The moves
    are listed beforehand, so that a failure can undo them and the next run can finish them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
        moves = _planned(scratch, earlier(files_in(scratch / "new")), seal)
        try:
            _move(folder, moves)
        except BaseException:
            _move(folder, (move[::-1] for move in reversed(moves)))
            (scratch / _MOVES).unlink()
            raise
        (scratch / _MOVES).unlink()
        _remove_emptied(folder, moves)
    finally:
        if not (scratch / _MOVES).exists():  # or else it holds results, for `finish_moves`
            shutil.rmtree(scratch, ignore_errors=True)


def finish_moves(folder: Path) -> None:
    """Put in place the results of a run that was killed while it moved them.

    What one that was killed sooner had half written is deleted, since it may be very large.
    """
    for scratch in (new.parent for new in [*folder.glob(f"{_PREFIX}*/new")]):
        listing = scratch / _MOVES
        if listing.exists():
            _move(folder, json.loads(listing.read_text("utf-8")))
            listing.unlink()
        shutil.rmtree(scratch)


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def _planned(scratch: Path, earlier: Sequence[str], seal: str) -> list[tuple[str, str]]:
    """Each move's source and destination within the folder, once all are safely on the disk."""
    folder, new = scratch.parent, sorted(files_in(scratch / "new"), key=lambda name: name == seal)
    for name in new:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder. Move it, or write elsewhere.")
        with (scratch / "new" / name).open("rb+") as file:
            os.fsync(file.fileno())
    old = dict.fromkeys(name + end for name in (seal, *new, *earlier) for end in ("", *_SIDECARS))
    there = (name for name in old if (folder / name).is_file() or (folder / name).is_symlink())
    moves = [(name, f"{scratch.name}/old/{name}") for name in there]
    moves += [(f"{scratch.name}/new/{name}", name) for name in new]
    with replacing(scratch / _MOVES) as file:
        file.write(json.dumps(moves).encode())
    return moves


def _remove_emptied(folder: Path, moves: Iterable[Sequence[str]]) -> None:
    """Remove the folders that only earlier results were in."""
    left = (source for source, _ in moves if not source.startswith(_PREFIX))
    for parent in sorted({one for name in left for one in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _move(folder: Path, moves: Iterable[Sequence[str]]) -> None:
    """Make some moves of files, passing over those that have been made already."""
    for source, destination in ([folder / name for name in move] for move in moves):
        if os.path.lexists(source) and not os.path.lexists(destination):
            destination.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, destination)
