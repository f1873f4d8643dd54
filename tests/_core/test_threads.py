import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from laminoscan._core.threads import ahead_of_need, in_threads, shares, split


@pytest.mark.parametrize(("count", "multiple"), [(0, 1), (1, 1), (7, 4), (100, 16), (101, 1)])
def test_shares_tile_the_range(count, multiple):
    found = shares(count, multiple)
    assert [n for start, stop in found for n in range(start, stop)] == list(range(count))
    assert all(start % multiple == 0 for start, _ in found)


def test_nested_and_simultaneous_calls_keep_their_order():
    def nested(_):
        return in_threads(lambda n: sum(split(lambda a, b: b - a, n)), range(50))

    with ThreadPoolExecutor(3) as callers:
        assert list(callers.map(nested, range(6))) == [list(range(50))] * 6


def test_the_first_failure_is_raised():
    with pytest.raises(ValueError, match="'x'"):
        in_threads(int, ["1", "x", "y", "2"])


def test_work_ahead_stops_at_a_failure_and_keeps_what_it_has(monkeypatch):
    monkeypatch.setattr("laminoscan._core.threads.thread_count", lambda: 2)
    failed = threading.Event()

    def work(number):
        if number == 2:
            failed.set()
            raise OSError
        return -number

    with ahead_of_need(work, range(5)) as results:
        assert failed.wait(60)
    assert results == {0: 0, 1: -1}
