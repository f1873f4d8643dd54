import tomllib
from typing import Literal

import pytest
from pydantic import Field
from textual.events import Key
from textual.widgets import Input

from laminoscan._core.places import shipped_geometries
from laminoscan._core.settings import RelativePath, Settings
from laminoscan.acceptance.settings import Rule
from laminoscan.errors import InputError
from laminoscan.geometry import Trajectory
from laminoscan.tui.app import LaminoscanApp
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.tui.widgets.editor import Editor
from tests.tui.driving import in_event_loop, screen_text, until


class Extra(Settings):
    gain: float = Field(1.0, gt=0)


class Later(Settings):
    """Settings that no screen was written for."""

    depth_mm: float = Field(2.0, gt=0, description="How deep [really].")
    shift_px: tuple[float, float] = (0.0, 0.0)
    mirror: bool = False
    model: RelativePath | Literal["none"] = "none"
    labels: list[str] = Field(default_factory=list)
    extra: Extra | None = None
    rule: tuple[Rule, ...] = ()


class Folding(Settings):
    extra: Extra = Extra()
    other: Extra = Extra()


async def opened(pilot, text, model=Later):
    path = pilot.app.folder / "ü [b].toml"
    path.write_text(text, "utf-8")
    editor = Editor(path, model)
    await pilot.app.push_screen(editor)
    await until(pilot, lambda: editor.focused, 60)
    return editor


async def at(pilot, editor, key, *keys):
    editor.form.focus_key(key)
    await pilot.press(*keys)
    await pilot.pause()


async def answer(pilot, *keys):
    await until(pilot, lambda: isinstance(pilot.app.screen, Choose), 60)
    await pilot.press(*keys)


def stored(editor):
    return tomllib.loads(editor.path.read_text("utf-8"))


@in_event_loop
async def test_new_settings_can_be_edited_and_only_those_set_are_written(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, "# mine\nformat = 1\n")
        texts = "2 (default)", "How deep [really].", "ü [b].toml"
        await until(pilot, lambda: all(text in screen_text(pilot.app) for text in texts))
        assert not editor.form.dirty
        await pilot.press("0")
        await until(pilot, lambda: "above 0" in screen_text(pilot.app), 60)
        await pilot.press(",", "5", "down", "3", "down", "enter", "down", "enter", "down", "enter")
        await pilot.press("enter")
        await at(pilot, editor, "labels", "a", ",", "b")
        await at(pilot, editor, "extra", "enter")
        await until(pilot, lambda: editor.focused in editor.form.line("extra.gain").query(Input), 60)
        await pilot.press("2", "ctrl+s")
        await until(pilot, lambda: not editor.form.dirty, 60)
        expected = {"depth_mm": 0.5, "shift_px": [3, 0], "mirror": True, "model": "none", "labels": ["a", "b"]}
        assert stored(editor) == {"format": 1, **expected, "extra": {"gain": 2}}
        assert editor.path.read_text("utf-8").startswith("# mine\n")


@in_event_loop
async def test_an_invalid_file_opens_and_can_be_mended(tmp_path):
    text = 'format = 1\ndepht = 3\nmirror = "[x]"\nextra = 4\n[[rule]]\nmeasure = "count"\nmax = 1.5\n'
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, text)
        form = editor.form
        assert set(form.problems) == {"depht", "mirror", "extra", "rule.0"}
        assert "Did you mean Depth?" in form.line("depht").problem
        assert "no count" in form.line("rule.0").problem
        for key in ("depht", "extra", "rule.0"):
            await at(pilot, editor, key, "enter")
            await until(pilot, lambda key=key: key not in form.problems and editor.focused, 60)
        await at(pilot, editor, "mirror", "enter", "home", "enter")
        assert (form.table, form.value) == ({"format": 1}, Later())
        await at(pilot, editor, "rule", "enter")
        assert set(form.problems) == {"rule.0.measure"}


@in_event_loop
async def test_a_table_that_sets_nothing_is_folded_and_opens_without_a_change(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, "format = 1\n[other]\ngain = 3\n", Folding)
        assert screen_text(pilot.app).count("Gain") == 1
        await at(pilot, editor, "extra", "enter")
        await until(pilot, lambda: editor.focused in editor.form.line("extra.gain").query(Input), 60)
        assert not editor.form.dirty
        await pilot.press("2")
        await until(pilot, lambda: editor.form.value == Folding(extra={"gain": 2}, other={"gain": 3}), 60)


@in_event_loop
async def test_switching_the_kind_keeps_values(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, shipped_geometries()["clara-45"].read_text("utf-8"), Trajectory)
        await pilot.press("enter", "home", "enter")
        await until(pilot, lambda: "Tilt" not in screen_text(pilot.app), 60)
        assert (editor.form.value.kind, editor.form.value.step_deg) == ("swing", 6)
        editor.form.set_value("kind", "vectors")
        assert set(editor.form.problems) == {"file"}
        editor.form.set_value("kind", "clara")
        assert not editor.form.dirty


@in_event_loop
async def test_nothing_is_lost_unasked(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, "format = 1\n")
        await pilot.press("4", "x", "ctrl+s")
        await until(pilot, lambda: pilot.app._notifications, 60)
        assert stored(editor) == {"format": 1}
        editor.path.write_text("format = 1\ndepth_mm = 9\n", "utf-8")
        await pilot.press("end", "backspace", "escape")
        await answer(pilot, "enter")
        await until(pilot, lambda: "Changed outside" in screen_text(pilot.app), 60)
        await answer(pilot, "enter")
        assert (stored(editor)["depth_mm"], editor.form.value.depth_mm) == (9, 4)
        assert editor.unfinished()
        await pilot.press("ctrl+s")
        await answer(pilot, "left", "left", "enter")
        await until(pilot, lambda: editor.form.value.depth_mm == 9, 60)
        await pilot.press("escape")
        await until(pilot, lambda: pilot.app.screen is not editor, 60)


@in_event_loop
async def test_a_burst_of_keys_reaches_the_right_fields(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, "format = 1")
        for key in ("7", "down", "8", "tab", "9"):
            pilot.app.post_message(Key(key, key if key.isdigit() else None))
        await until(pilot, lambda: editor.form.table == {"format": 1, "depth_mm": 7, "shift_px": [8, 9]}, 30)


@in_event_loop
async def test_an_escape_that_comes_during_a_save_leaves_after_it(tmp_path):
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, "format = 1\n")
        await at(pilot, editor, "depth_mm", "7")
        editor.action_save()
        editor.action_back()
        await until(pilot, lambda: editor not in pilot.app.screen_stack, 20)
        assert stored(editor)["depth_mm"] == 7


def test_a_newer_format_is_not_edited(tmp_path):
    (tmp_path / "r.toml").write_text("format = 2", "utf-8")
    with pytest.raises(InputError, match="newer release"):
        Editor(tmp_path / "r.toml", Later)


@in_event_loop
async def test_a_rules_window_and_gap_can_be_typed(tmp_path):
    rules = [("pore", "volume_percent"), ("cluster", "count"), ("cluster", "count")]
    text = "".join(f'[[rule]]\nkind = "{kind}"\nmeasure = "{measure}"\nmax = 1\n' for kind, measure in rules)
    async with LaminoscanApp(tmp_path).run_test() as pilot:
        editor = await opened(pilot, f"format = 1\n{text}")
        await at(pilot, editor, "rule.0.window_mm", "4", "tab", "6")
        await at(pilot, editor, "rule.1.gap_mm", *"500 um")
        await at(pilot, editor, "rule.2.gap_mm", *"smaller-pore", "ctrl+s")
        await until(pilot, lambda: "gap_mm" in stored(editor)["rule"][2], 60)
    assert [rule.get("window_mm") or rule["gap_mm"] for rule in stored(editor)["rule"]] == [[4, 6], 0.5, "smaller-pore"]
