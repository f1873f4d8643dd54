from textual.events import Key

from laminoscan.tui.app import LaminoscanApp
from laminoscan.tui.widgets.dialogs import Ask
from tests.tui.driving import in_event_loop, screen_text, until


@in_event_loop
async def test_a_burst_of_keys_reaches_the_right_fields(tmp_path):
    app, answers = LaminoscanApp(tmp_path), []
    async with app.run_test() as pilot:
        app.push_screen(Ask("Sign", {"Name": "", "Reason": ""}, "Sign"), answers.append)
        await until(pilot, lambda: "Reason" in screen_text(app))
        for character in "qa\rok\r":
            app.post_message(Key("enter" if character == "\r" else character, character))
        await until(pilot, lambda: answers, timeout_s=10)
    assert answers == [{"Name": "qa", "Reason": "ok"}]
