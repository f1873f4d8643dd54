"""Whether Numba is compiling, which it does for each kernel's first use after an installation."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Compiler:
    """Numba compiles under one lock, so one depth serves all threads."""

    def __init__(self) -> None:
        self.count = 0
        self._depth = 0
        self._listening = False
        self._lock, self._own = threading.Lock(), threading.local()

    @property
    def busy(self) -> bool:
        return self._depth > 0

    @contextmanager
    def watched(self, before_each: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Loads Numba. `before_each` may raise, to stop this thread's work before it compiles another kernel."""
        self._listen()
        self._own.before_each = before_each
        try:
            yield
        finally:
            self._own.before_each = None

    def _listen(self) -> None:
        from numba.core import event

        class Listener(event.Listener):  # type: ignore[misc]
            def on_start(self, _: Any) -> None:
                compiler._started()

            def on_end(self, _: Any) -> None:
                compiler._depth = max(compiler._depth - 1, 0)

        with self._lock:
            if not self._listening:
                event.register("numba:compile", Listener())
                self._listening = True

    def _started(self) -> None:
        self._depth += 1
        self.count += 1
        # Deeper down, Numba would take the exception for a typing error.
        if self._depth == 1 and (before_each := getattr(self._own, "before_each", None)):
            before_each()


compiler = _Compiler()
