"""A line under the tabs, on every tab, for as long as there is a watcher to tell of."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING

from textual import work
from textual.reactive import var
from textual.widgets import Static

if TYPE_CHECKING:
    from laminoscan.workspace.watching import Lookout, Watched

_LOOK_AGAIN_S = 2.0


class WatchStrip(Static):
    watched: var[tuple["Watched", ...]] = var(())

    def __init__(self, folder: Path) -> None:
        super().__init__(markup=False)
        self._folder = folder
        self._lookout: Lookout | None = None

    def on_mount(self) -> None:
        self._keep_looking()

    async def on_click(self) -> None:
        await self.run_action("screen.watchers")

    @work
    async def _keep_looking(self) -> None:
        while True:
            self.watched = await asyncio.to_thread(self._look)
            await asyncio.sleep(_LOOK_AGAIN_S)

    def _look(self) -> tuple["Watched", ...]:
        from laminoscan.workspace.watching import Lookout

        self._lookout = self._lookout or Lookout(self._folder)
        return tuple(self._lookout.look())

    def watch_watched(self, watched: tuple["Watched", ...]) -> None:
        missed = sum(len(each.not_inspected) for each in watched)
        stopped = sum(not each.alive for each in watched)
        troubled = any(each.problems for each in watched)
        states = [each.state for each in watched if each.state]
        waiting = sum(len(state.waiting) for state in states)
        inspecting = [name for state in states for name in state.inspecting]
        doing = "STOPPED" if stopped else "running"
        who = f"{stopped or len(watched)} of {len(watched)} watchers" if len(watched) > 1 else "Watcher"
        # The gravest comes first, as a narrow window cuts off the end.
        parts = [
            missed and f"{missed} NOT INSPECTED",
            troubled and "PROBLEM",
            f"{who} {doing}",
            waiting and f"{waiting} waiting",
            inspecting and f"inspecting {len(inspecting)}",
        ]
        sign = "! " if missed or troubled or stopped else ""
        self.update(f"{sign}{' · '.join(str(part) for part in parts if part)} · F9 lists")
        self.set_class(bool(missed or troubled), "-alarm").set_class(bool(stopped), "-stopped")
        self.display = bool(watched)
