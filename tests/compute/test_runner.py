"""Tiles on this machine: their order, what is kept of them, and their progress."""

import errno
import re
import threading

import numpy as np
import pytest

import magg
from magg.compute import TileStore, digest, each_tile, kept_tiles, progress, store


def squares(tiles, kept=None, done=None):
    def task(tile):
        (done if done is not None else []).append(tile)
        return {"square": np.array([tile**2])}

    return [int(found["square"][0]) for found in each_tile("Squaring", task, tiles, kept)]


def test_only_a_few_tiles_are_under_way_and_they_come_in_order():
    begun, second = [], threading.Event()

    def task(tile):
        begun.append(tile)
        second.set() if tile == 1 else second.wait(30)
        return {"tile": np.array(tile)}

    with magg.Compute(workers=2, memory="8 GB"):
        for number, found in enumerate(each_tile("", task, range(50))):
            assert (found["tile"], len(begun) <= number + 5) == (number, True)


def test_finished_tiles_are_not_done_again_unless_their_file_is_damaged(tmp_path):
    with magg.Compute(folder=tmp_path):
        squares(range(4), kept_tiles("squares", 9, lambda: "key"))
        (path := next(tmp_path.glob("squares-*/2.npz"))).write_bytes(path.read_bytes()[:100])
        found = squares(range(9), kept_tiles("squares", 9, lambda: "key"), done := [])
    assert (found, sorted(done)) == ([n**2 for n in range(9)], [2, 4, 5, 6, 7, 8])


def test_a_store_spills_to_files_that_go_with_it(monkeypatch):
    monkeypatch.setattr(store, "_MOST_IN_MEMORY", 20)
    squares(range(5), kept := TileStore())
    assert [kept[n]["square"][0] for n in range(5)] == [0, 1, 4, 9, 16]
    assert len([*(folder := kept.folder).iterdir()]) == 3
    del kept
    assert not folder.exists()


def test_a_full_disk_names_the_folder_and_leaves_no_half_tile(tmp_path, monkeypatch):
    def full(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match=f"No space.*{tmp_path.name}"):
        squares(range(3), TileStore(tmp_path))
    assert not [*tmp_path.iterdir()]


def test_a_digest_tells_apart_what_looks_alike():
    zeros = np.zeros(4)
    parts = [zeros, zeros.reshape(2, 2), zeros.astype(int), [*zeros], "1", 1, ([1], 2), ([1, 2],)]
    assert len({*map(digest, parts)}) == len(parts)
    assert digest(zeros[::2]) == digest(np.zeros(2))


@pytest.mark.parametrize("shown", [True, False])
def test_a_log_has_plain_lines_with_the_time_left(monkeypatch, capsys, shown):
    monkeypatch.setattr(progress, "_SECONDS_TO_A_LINE", 1e-9)
    with magg.Compute(progress=shown):
        squares(range(3))
    line = r"^Squaring: 67%, 2/3 tiles, \d\d:\d\d so far, about \d\d:\d\d left$"
    assert bool(re.search(line, capsys.readouterr().err, re.MULTILINE)) == shown


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 1.5}, {"memory": "lots"}, {"memory": 4}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(magg.InputError, match=f"{next(iter(options))} is"):
        magg.Compute(**options)
