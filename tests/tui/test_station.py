import asyncio
import shutil

from laminoscan.pipeline.run import inspect_scan
from laminoscan.results.decisions import read_decisions
from laminoscan.results.report import read_report
from laminoscan.tui.app import LaminoscanApp
from tests.tui.driving import in_event_loop, screen_text, until
from tests.tui.results.test_viewer import viewing


def typed(*answers):
    return [key for answer in answers for key in (*answer, "enter")]


@in_event_loop
async def test_an_unknown_folder_is_set_up_run_and_signed(tmp_path, small_scan):
    shutil.copytree(small_scan, tmp_path / "unknown")
    async with LaminoscanApp(tmp_path).run_test(size=(80, 24)) as pilot:

        async def press_at(text, *keys):
            await until(pilot, lambda: text in screen_text(pilot.app), 40)
            await pilot.press(*keys)

        await until(pilot, lambda: pilot.app.page("home"))
        page = await pilot.app.open_page("runs")
        await press_at("24 projectio", "v")
        await press_at("view_0000.tif", "escape")
        await press_at("24 projectio", "u")
        await press_at("How was unknown scanned?", "down", "enter")
        await press_at("From the source to the part", *typed("120", "480", "0,8", "45"))
        await press_at("The plate's thickness", *typed("3"))
        await press_at("What are its faces like", "enter")
        await until(pilot, lambda: type(pilot.app.screen).__name__ == "PreviewScreen")
        await pilot.press("escape")
        await press_at("Recipe (r)", "enter")
        await until(pilot, lambda: page.queue.jobs)
        assert await asyncio.to_thread(page.queue.wait, 300)
        await press_at("1 indication", "enter")
        await press_at("0 of 1 decided", "s")
        await press_at("Sign unknown", "enter")
        await press_at("Your name", *typed("Ana", "", "", "a pore"))
        await until(pilot, (tmp_path / "results/unknown/signed-reject-1.pdf").exists)


@in_event_loop
async def test_a_crack_is_added_along_the_ruler_changed_and_signed(tmp_path, small_loaded, sound_scan):
    result = inspect_scan(small_loaded, sound_scan, tmp_path).folder
    async with viewing(result) as (pilot, _, sees):
        await sees("ACCEPT", "z 8/15")
        await pilot.press("r", *["right"] * 10, "a")
        await sees("Add an indication")
        await pilot.press(*typed("crak", "", "Ana", "a line"))
        await sees("The kind must be one of")
        await pilot.press(*typed("crack", "", "", ""))
        await sees("As decided", "REVIEW", "added")
        await pilot.press("i")
        await sees("Change indication 1")
        await pilot.press(*typed("pore", "", "Bo", "round"))
        await sees("does not meet the acceptance criteria", "changed")
        await pilot.press("s")
        await sees("Sign sound")
        await pilot.press("enter")
        await sees("Your name")
        assert "Bo" not in screen_text(pilot.app).partition("Your name")[2].splitlines()[1]
        await pilot.press(*typed("Cy", "RT 2", "4711", "too large"))
        await until(pilot, (result / "signed-reject-3.pdf").exists)
    (added,) = read_decisions(result).applied_to(read_report(result)).report.defects
    assert (added.kind, round(added.diameter_mm, 6), added.verdict) == ("pore", 2, "reject")


@in_event_loop
async def test_slabs_shadows_measurements_and_a_comparison(tmp_path, small_loaded, small_scan, sound_scan):
    result, _ = (inspect_scan(small_loaded, scan, tmp_path).folder for scan in (small_scan, sound_scan))
    async with viewing(result) as (pilot, viewer, sees):
        await sees("REJECT", "z 9/15")
        await pilot.press("p", "p", "]", "f")
        await sees("least of 7, along the bottom face")
        await pilot.press("h")
        await sees("Shadow of pore 1", "Projection 1 of 24")
        await pilot.press("escape", "r", *["left"] * 6, "n", "n")
        await sees("the values along the ruler")
        await pilot.press("down", "enter")
        await sees("Keep this profile", "over 1.20 mm")
        await pilot.press(*typed("Ana", "wall"))
        await until(pilot, lambda: pilot.app.screen is viewer and read_decisions(result).kept)
        await pilot.press("z")
        await sees("which earlier result")
        await pilot.press("enter")
        await sees("1 of 1: pore, new", "After #1: 1.2")
        await pilot.press("n")
        await sees("Keep this comparison")
        await pilot.press(*typed("Ana", "since March"))
        await until(pilot, lambda: len(read_decisions(result).kept) == 2)
    assert read_decisions(result).kept[1].measurement.look.stratum == (7, "least", "bottom")


@in_event_loop
async def test_a_scan_is_viewed_swept_and_its_recipe_leads_to_its_geometry(tmp_path, small_recipe, small_scan):
    shutil.copytree(small_recipe.parent, tmp_path, dirs_exist_ok=True)
    shutil.copytree(small_scan, tmp_path / "porous")
    async with LaminoscanApp(tmp_path).run_test(size=(80, 24)) as pilot:

        async def press_at(text, *keys):
            await until(pilot, lambda: text in screen_text(pilot.app), 60)
            await pilot.press(*keys)

        await until(pilot, lambda: pilot.app.page("home"))
        await (await pilot.app.open_page("runs")).start(tmp_path / "recipe.toml")
        await press_at("24 projectio", "f")
        await press_at("no verdict")
        await press_at("z 8/15", "escape")
        await press_at("24 projectio", "y")
        await press_at("type an indicator's reading", "down", "down", "down", "enter")
        await press_at("Which scanner?", *typed("CL 1", "D9", ""))
        await press_at("0.13 mm (limit 0.156)", "escape")
        await press_at("24 projectio", "e")
        await press_at("Axis offset 0 px", "right")
        await press_at("Axis offset 2 px", "enter")
        await press_at("recipe-calibrated-1.toml", "ctrl+g")
        await press_at("Source to part")
        assert pilot.app.screen.form.table["detector"]["offset_px"] == [2, 0]
        await pilot.press("escape")
        await press_at("recipe-calibrated-1.toml")
        form = pilot.app.screen.form
        form.set_value("detection.min_diameter_mm", 0.3)
        await until(
            pilot,
            lambda: (
                form.line("detection.mode").address == ("detection", "mode") and form.line("detection.mode").is_mounted
            ),
        )
        assert form.line("detection.pads").address == ("detection",)
        form.focus_key("detection.mode")
        await pilot.press(*"solder-joints")
        await until(pilot, lambda: form.line("detection.pads").address == ("detection", "pads"), 20)
        assert form.problems == {
            "": 'Mode "solder-joints" needs Joint diameter under Detection, or a design under Board; add it.'
        }
