"""One pool of threads for every kernel.

Numba's own threading layer aborts the process when two threads enter it, as a UI's workers would. So kernels are
serial, release the GIL, and are spread from here.
"""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise, takewhile
from typing import TypeVar

import numpy as np

from laminoscan._core.address_space import threads_that_fit
from laminoscan._core.arrays import Float32s
from laminoscan.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_PIXELS_WORTH_A_THREAD = 250_000
_state = threading.local()


@cache
def thread_count() -> int:
    """`LAMINOSCAN_THREADS`, or the cores that this process may use; fewer if its address space is short."""
    wanted = os.environ.get("LAMINOSCAN_THREADS", "").strip()
    if not wanted:
        return threads_that_fit(
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        )
    if not wanted.isdecimal() or int(wanted) < 1:
        raise InputError(f"LAMINOSCAN_THREADS is {wanted!r}. Set it to a whole number above 0, or unset it.")
    return threads_that_fit(int(wanted))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool but none of its threads."""
    return ThreadPoolExecutor(max(thread_count() - 1, 1), "laminoscan")


def shares(count: int, multiple: int = 1) -> list[tuple[int, int]]:
    """Cut `range(count)` into at most one (start, stop) a thread, each starting on a `multiple`."""
    blocks = -(-count // multiple)
    parts = max(min(thread_count(), blocks), 1)
    return list(pairwise(min(blocks * part // parts * multiple, count) for part in range(parts + 1)))


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[work(item) for item in items]`, spread over the pool and the calling thread. Nested calls run in place."""
    if len(items) < 2 or thread_count() == 1 or getattr(_state, "busy", False):
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    failures: dict[int, BaseException] = {}
    waiting = iter(range(len(items)))

    def drain() -> None:
        _state.busy = True
        for index in waiting:
            try:
                results[index] = work(items[index])
            except BaseException as error:
                failures[index] = error
            if failures:
                break
        _state.busy = False

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(thread_count(), len(items)) - 1)]
    drain()
    wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(items))]


@contextmanager
def ahead_of_need(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Mapping[Item, Result]]:
    """Results as far as a spare thread has come within the block. It stops at a failure, for the caller to meet."""
    results: dict[Item, Result] = {}
    ended = threading.Event()

    def work_on() -> None:
        with suppress(Exception):
            for item in takewhile(lambda _: not ended.is_set(), items if thread_count() > 1 else ()):
                results[item] = work(item)

    thread = threading.Thread(target=work_on, name="laminoscan-ahead", daemon=True)
    with suppress(RuntimeError):  # no room for another thread
        thread.start()
    try:
        yield results
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()


def split(work: Callable[[int, int], Result], count: int, multiple: int = 1) -> list[Result]:
    """Call `work(start, stop)` on each thread's share of `range(count)`."""
    return in_threads(lambda share: work(*share), shares(count, multiple))


def pixel_split(work: Callable[[int, int], Result], shape: tuple[int, ...]) -> list[Result]:
    """`split` an image's rows for light work on each pixel, unless waking a thread would take longer."""
    return split(work, shape[0]) if shape[0] * shape[1] >= _PIXELS_WORTH_A_THREAD else [work(0, shape[0])]


def fill(volume: Float32s, values: Float32s | float) -> None:
    """`volume[...] = values`, in threads: mapping fresh pages costs more than the copy."""
    spread = np.broadcast_to(values, volume.shape)
    split(lambda start, stop: np.copyto(volume[start:stop], spread[start:stop]), len(volume))
