"""Work for real workers, which import it from here."""

import os
import time

from laminoscan.ground.atomic import new_folder
from laminoscan.ground.memory import memory_budget
from laminoscan.ground.threads import thread_count


def share(_):
    return thread_count(), memory_budget()


def span(seconds):
    start = time.time()
    time.sleep(seconds)
    return start, time.time()


def write_for_ever(folder):
    with new_folder(folder, "result") as new:
        (new.temporary / f"{os.getpid()}.pid").touch()
        while True:
            time.sleep(0.01)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found
