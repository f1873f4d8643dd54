"""Drive the app as an operator would, from a plain test function."""

import asyncio
import inspect
import time
from functools import wraps


def in_event_loop(test):
    """Run an `async def` test."""

    @wraps(test)
    def run(*args, **fixtures):
        asyncio.run(test(*args, **fixtures))

    run.__signature__ = inspect.signature(test)
    return run


async def until(pilot, condition, timeout_s=120):
    """The first run compiles the kernels, hence the patience."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        while not condition():
            assert pilot.app.return_code is None, "the app has ended"
            assert time.monotonic() < deadline, f"gave up waiting, with this on screen:\n{screen_text(pilot.app)}"
            await asyncio.sleep(0.05)
        await pilot.pause(0)  # only now, since it sends a message to every widget


def screen_text(app):
    return "\n".join(strip.text for strip in app.screen._compositor.render_strips())
