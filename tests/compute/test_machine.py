import threading

import pytest

from magg.compute.machine import in_threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_results_come_in_order_although_a_later_one_is_ready_first():
    second = threading.Event()

    def doubled(item):
        assert second.wait(60) if item == 0 else not second.set()
        return 2 * item

    assert list(in_threads(doubled, range(7))) == [0, 2, 4, 6, 8, 10, 12]


def test_only_a_few_items_are_taken_ahead():
    items = iter(range(100))
    assert next(in_threads(str, items)) == "0"
    assert next(items) == 3


def test_an_error_is_raised_as_it_was_and_in_its_turn():
    seen = []
    with pytest.raises(ZeroDivisionError):
        for value in in_threads(lambda x: 6 // x, [3, 2, 0, 1]):
            seen.append(value)
    assert seen == [2, 3]
