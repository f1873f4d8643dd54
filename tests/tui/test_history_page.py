from textual.widgets import DataTable

from laminoscan._core.places import remember
from laminoscan.results.decisions import read_decisions
from laminoscan.tui.app import LaminoscanApp
from laminoscan.tui.results import page as history_page
from tests.stored import CAUSE, INVALID, write_result
from tests.tui.driving import in_event_loop, screen_text, until


async def shown(pilot, text):
    await until(pilot, lambda: text in screen_text(pilot.app))


@in_event_loop
async def test_results_appear_are_filtered_and_keep_the_cursor(tmp_path, monkeypatch):
    monkeypatch.setattr(history_page, "_LOOK_AGAIN_S", 0.1)
    monkeypatch.setattr(history_page, "_ROWS_AT_ONCE", 20)
    app = LaminoscanApp(tmp_path)
    async with app.run_test(size=(80, 24)) as pilot:
        page = await app.open_page("results")
        await shown(pilot, "No results yet")
        write_result(tmp_path / "results" / "Tür [b]", verdict="review", created="2020-01-01T12:00:00Z")
        await shown(pilot, "? REVIEW")
        for number in range(60):
            write_result(tmp_path / "results" / f"plate {number}")
        (write_result(tmp_path / "results" / "torn") / "report.json").write_text("{", encoding="utf-8")
        await shown(pilot, "Results: 62")
        assert page.selected.part == "Tür [b]"
        await until(pilot, lambda: page.query_one(DataTable).scroll_y > 40)
        await pilot.press("up", "up")
        rows = screen_text(app).splitlines()[4:13]
        assert all("REJECT" in row for row in rows[:5])
        write_result(tmp_path / "results" / "newest", created="2090-01-01T12:00:00Z")
        await shown(pilot, "Results: 63")
        await until(
            pilot, lambda: [row[:70] for row in rows] == [row[:70] for row in screen_text(app).splitlines()[4:13]]
        )
        await pilot.press("v", "v", "v", "v", "v")
        await shown(pilot, "! BROKEN")
        await shown(pilot, "JSON")
        await pilot.press("escape", "slash", "ü", "enter")
        await shown(pilot, "Tür [b]")
        assert page.query_one(DataTable).row_count == 1


@in_event_loop
async def test_signing_against_the_verdict_asks_and_is_exported(tmp_path):
    result = write_result(tmp_path / "results" / "Tür [b]", with_volume=True)
    remember("name", "Ö")  # of whoever approved a recipe here
    app = LaminoscanApp(tmp_path)
    async with app.run_test(size=(80, 24)) as pilot:
        await app.open_page("results")
        await shown(pilot, "not signed")
        for keys in (["enter"], ["left", "enter"]):  # enter alone cancels
            await pilot.press("s")
            await shown(pilot, "4 undecided")
            await pilot.press("right", "enter")
            await shown(pilot, "Sign against it")
            await pilot.press(*keys)
        await shown(pilot, "Your name")
        await pilot.press("end", "A", "enter", "enter", "enter", "o", "k", "enter")
        await shown(pilot, "✓ ACCEPT against")
        assert (read_decisions(result).signature.reason, read_decisions(result).signature.name) == ("ok", "A")
        await pilot.press("x")
        await shown(pilot, "File or folder")
        assert "Tür [b]-report.pdf" in screen_text(pilot.app)
        await pilot.press("down", "enter")
        path = tmp_path / "exports" / "Tür [b]-report.html"
        await until(pilot, path.exists)
        assert "Against the automatic verdict" in path.read_text(encoding="utf-8")


@in_event_loop
async def test_a_result_that_is_not_evaluable_is_filtered_and_accepting_it_asks(tmp_path):
    write_result(tmp_path / "results" / "stuck", **INVALID)
    write_result(tmp_path / "results" / "close", verdict="review")
    app = LaminoscanApp(tmp_path)
    async with app.run_test(size=(80, 24)) as pilot:
        await app.open_page("results")
        await shown(pilot, "Results: 2")
        await pilot.press("v", "v", "v", "v")
        await shown(pilot, "Results: 1 of 2")
        await shown(pilot, CAUSE)
        assert screen_text(app).count("⊘ NOT EVALUABLE") == 2  # in its row, and below the list
        await pilot.press("enter")
        await shown(pilot, "not to be relied on")
        await pilot.press("s")
        await shown(pilot, "The automatic verdict is NOT EVALUABLE")
        await pilot.press("right", "enter")
        await shown(pilot, "Sign against it")
