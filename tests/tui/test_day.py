"""An operator's day, by keyboard at 80 x 24, through a real reconstruction."""

from laminoscan.recipe import load_recipe
from laminoscan.results.report import read_report
from laminoscan.simulation import Box, Ellipsoid, write_scan
from laminoscan.tui.app import LaminoscanApp
from tests.tui.driving import in_event_loop, screen_text, until


@in_event_loop
async def test_from_an_empty_folder_to_a_signed_and_exported_report(tmp_path):
    app = LaminoscanApp(tmp_path)
    async with app.run_test() as pilot:

        async def see(text, *keys):
            await until(pilot, lambda: text in screen_text(app))
            await pilot.press(*keys)

        async def answer(*texts):
            for text in texts:
                app.focused.value = text
                await pilot.press("enter")

        await see("Aluminium plate", "n")
        await see("most like your part", "enter")
        await see("own copy of the geometry")
        await answer("Gehäuse [b]")
        await see("The title of reports", "escape")
        await see("Not approved", "a")
        await see("Your name")
        await answer("QA [night]")
        await see("approved by")

        geometry = load_recipe(tmp_path / "gehäuse-b.toml").geometry
        solids = Box((0, 0, 0), (99, 99, 3), 0.075), Ellipsoid((2, -1, 0.3), (1.5, 1.5, 1.5), -0.075)
        write_scan(tmp_path / "Teil [ö]", solids, geometry, rays_per_side=1)
        await pilot.press("r")
        await see("Teil [ö]", "enter")
        await see("REJECT", "5")
        await see("not signed", "enter")
        await see("pore 1 is", "c")
        await see("Reason")
        await answer("QA [night]", "seen in all slices")
        await see("confirmed", "s")
        await see("Accept", "enter")
        await see("Reason")
        await answer("QA [night]", "RT 2", "4711", "too large <b>")
        await see("by QA [night]", "x")
        await see("Export", "down", "enter")
        await until(pilot, lambda: list(tmp_path.glob("exports/[!.]*.html")))

    page = next(tmp_path.glob("exports/*.html")).read_text(encoding="utf-8")
    for words in ("Teil [ö]", "revision 1, approved by QA [night]", "seen in all slices", "too large &lt;b&gt;"):
        assert words in page
    assert read_report(tmp_path / "results" / "Teil [ö]").verdict == "reject"
