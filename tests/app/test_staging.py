"""A folder never holds results of two runs, wherever the second is stopped."""

import os

import pytest

from magg.app.staging import files_in, finish_moves, staged

OLD = {"a.tif": "old", "a.tif.ovr": "old", "parts/b.tif": "old", "summary.json": "old"}
NEW = {"a.tif": "new", "parts/c.tif": "new", "summary.json": "new", "z.csv": "new"}
MOVES = 1 + len(OLD) + len(NEW)  # the first puts their list in place


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def shown(folder):
    found = {n: (folder / n).read_text() for n in files_in(folder) if not n.startswith(".")}
    assert found.pop("mine.txt") == "the user's"
    return found


def stopped(folder, monkeypatch, failing):
    """Replace the old results by the new ones, with the moves of these numbers failing."""
    write(folder, OLD | {"mine.txt": "the user's"})
    replace, calls = os.replace, iter(range(100))

    def move(*paths):
        if next(calls) in failing:
            raise PermissionError("in use")
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(os, "replace", move)
        with staged(folder, lambda _: ["a.tif", "parts/b.tif"]) as scratch:
            write(scratch, NEW)


@pytest.mark.parametrize("move", range(MOVES))
def test_a_move_that_fails_is_undone(tmp_path, monkeypatch, move):
    stopped(tmp_path, monkeypatch, [move])
    assert shown(tmp_path) == OLD
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("move", range(2, MOVES))
def test_a_kill_leaves_one_runs_files_and_the_next_run_finishes(tmp_path, monkeypatch, move):
    stopped(tmp_path, monkeypatch, range(move, 100))  # as after a kill, nothing more is moved
    left = shown(tmp_path)
    assert len(set(left.values())) <= 1
    assert "summary.json" not in left or left == OLD
    finish_moves(tmp_path)
    assert shown(tmp_path) == NEW
    assert not list(tmp_path.glob(".*"))


def test_a_failed_write_leaves_earlier_results(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="full"), staged(tmp_path, lambda _: ["a"]) as scratch:
        (scratch / "a").write_text("new")
        raise OSError("full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
