import asyncio

from textual.widgets import Label

from laminoscan.tui.app import LaminoscanApp
from laminoscan.tui.pages import Task
from tests.tui.driving import in_event_loop, until


class Busy(Task):
    def compose(self):
        yield Label()

    def on_mount(self):
        self.worker = self.run_worker(self.look())

    async def look(self):
        while self.query_one(Label):
            await asyncio.sleep(0)


@in_event_loop
async def test_a_worker_is_stopped_before_its_widgets_go(tmp_path):
    screen = Busy()
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        await pilot.app.push_screen(screen)
        await asyncio.sleep(0.05)
        await pilot.app.pop_screen()
        await until(pilot, lambda: screen.worker.is_finished)
    assert screen.worker.state.name == "CANCELLED"
