"""Short numerical work beside the queue."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from laminoscan.workspace.compiling import compiler

Value = TypeVar("Value")


async def in_background(work: Callable[..., Value], *arguments: Any) -> Value:
    """In a thread, with `compiler.busy` kept true to the facts."""

    def watched() -> Value:
        with compiler.watched():
            return work(*arguments)

    return await asyncio.to_thread(watched)
