from contextlib import asynccontextmanager

import numpy as np
import pytest

from laminoscan.io.volume_file import write_volume
from laminoscan.results.decisions import read_decisions, record_decision, record_signature
from laminoscan.results.report import read_report
from laminoscan.tui.app import LaminoscanApp
from laminoscan.tui.results.panels import IndicationTable
from laminoscan.tui.results.slices import SELECTED
from laminoscan.tui.results.viewer import ResultViewer
from tests.boards import as_board
from tests.indications import write_weld
from tests.results.conftest import inspected  # noqa: F401
from tests.stored import with_verdicts
from tests.tui.driving import in_event_loop, screen_text, until


@pytest.fixture
def result(tmp_path, inspected, monkeypatch):  # noqa: F811
    monkeypatch.setenv("LAMINOSCAN_STATE", str(tmp_path / "state"))
    report, volume = inspected(((5, 30, 12), (9, 8, 50), (5, 10, 5)), scan_name="Tür [b]7", reasons=["over 1 [mm]"])
    folder = tmp_path / "result"
    folder.mkdir()
    (folder / "report.json").write_text(report.to_json(), encoding="utf-8")
    write_volume(folder / "volume.h5", volume)
    return folder


@asynccontextmanager
async def viewing(folder):
    app, viewer = LaminoscanApp(folder.parent), ResultViewer(folder)
    async with app.run_test(size=(80, 24)) as pilot:
        await app.push_screen(viewer)

        async def sees(*texts):
            await until(pilot, lambda: all(text in screen_text(app) for text in texts), 20)

        yield pilot, viewer, sees


@in_event_loop
async def test_the_table_moves_the_slices_and_the_ruler_measures(result):
    record_decision(result, 2, False, name="Jörg", reason="dust")
    record_signature(result, "reject", name="Jörg [i]", reason="pore")
    async with viewing(result) as (pilot, viewer, sees):
        await sees("✗ REJECT  Tür [b]7", "over 1 [mm]", "by Jörg [i]", "dismissed", "z 6/16", "y 31/40", "x 13/60")
        pane = viewer.panes[0]
        column, row = np.floor(pane.cut.place(viewer.view.cursor_mm)).astype(int)
        assert pane.image[row, column].max() < 40  # one voxel, in a slice that is shrunk
        assert (pane.image == SELECTED).all(axis=2).any()
        await pilot.press("O", "up")
        await sees("z 10/16", "x 3.05  y −3.15  z 0.15 mm │ 0 /mm")
        await pilot.press("e", "r", "left", "left", "left", "up", "up", "up", "up")
        await sees("ruler 0.50 mm", "0.0600 /mm")
        await pilot.press("v", "comma")
        await sees("y 12/40")


@in_event_loop
async def test_the_mouse_picks_reads_and_pans(result):
    async with viewing(result) as (pilot, viewer, sees):
        await sees("z 6/16", "/mm")
        pane, view = viewer.panes[0], viewer.view
        assert view.zoom > 2
        await pilot.press("0")
        column, row = pane.cut.place(view.centres_mm[2])
        await pilot.click(pane, offset=(int(column) + 1, int(row / 2) + 1))
        await sees("x 6/60")
        assert view.selected.id == 3
        await pilot.hover(pane, offset=(22, 3))
        await sees("0.0600 /mm")
        await pilot.press("plus", "plus")
        before = pane.cut
        await pilot.mouse_down(pane, offset=(20, 4))
        await pilot.hover(pane, offset=(15, 4))
        await pilot.mouse_up(pane, offset=(15, 4))
        assert pane.cut.middle_mm[0] - before.middle_mm[0] == pytest.approx(5 * before.pixel_mm)


@in_event_loop
async def test_the_table_gives_each_indications_verdict(result):
    (result / "report.json").write_text(with_verdicts(read_report(result)).to_json(), encoding="utf-8")
    async with viewing(result) as (_, viewer, sees):
        await sees("z 6/16")
        cells = viewer.query_one(IndicationTable).get_column("Verdict")
        assert [cell.plain.split()[-1] for cell in cells] == ["REJECT", "ACCEPT", "ignored"]


@in_event_loop
async def test_a_decision_is_stored_and_shown(result):
    async with viewing(result) as (pilot, _, sees):
        await sees("z 6/16")
        await pilot.press("j", "c")
        await sees("Confirm indication 2")
        await pilot.press("A", "enter", "b", "enter")
        await sees("confirmed", "1 of 3 decided")
    assert read_decisions(result).indications[2].confirmed


@in_event_loop
async def test_a_broken_volume_and_broken_decisions_leave_the_verdict(result):
    (result / "volume.h5").write_bytes(b"half")
    (result / "decisions").mkdir()
    (result / "decisions" / "000001.json").write_bytes(b"{")
    async with viewing(result) as (pilot, _, sees):
        await sees("REJECT", "No slices to show", "signature cannot be read", "pore")
        await pilot.press("e", "plus", "r", "enter")
        await sees("REJECT", "No slices to show")


@in_event_loop
async def test_a_board_shows_its_figures_joints_and_ball_map(result):
    (result / "report.json").write_text(as_board(read_report(result)).to_json(), encoding="utf-8")
    async with viewing(result) as (pilot, viewer, sees):
        await sees("joint A2", "axes 0.30 × 0.20 × 0.10", "depth 0.42", "g Joints")
        await pilot.press("g")
        await sees("A  [●] ✗  ●", "B   =  =  ○", "31.5", "○ missing 1")
        await pilot.press("n", "n", "n")
        await sees("B   = [=] ○")
        await pilot.press("enter")
        await sees("joint B1-B2")
        assert viewer.view.selected.kind == "bridge"


@in_event_loop
async def test_the_arrows_choose_the_form_of_an_export(result):
    async with viewing(result) as (pilot, _, sees):
        await sees("x Export")
        await pilot.press("x")
        await sees("HTML", "PDF", "TIFF", "DICONDE")
        await pilot.press("down", "down", "enter")
        await until(pilot, (result.parent / "exports" / "result-volume.tif").exists, 20)


@in_event_loop
async def test_a_weld_shows_its_crack_by_outline_and_its_thickness_map(tmp_path, monkeypatch):
    monkeypatch.setenv("LAMINOSCAN_STATE", str(tmp_path / "state"))
    write_weld(tmp_path / "weld")
    async with viewing(tmp_path / "weld") as (pilot, viewer, sees):
        await sees("Size mm", "length 9.00 · height 1.00 · opening 0.030", "z 21/40")
        await pilot.press("enter", "e")
        pane = viewer.panes[0]
        await until(pilot, lambda: pane.pixels[0] > 70 and pane.loaded[0] == pane.cut, 20)
        rows, columns = np.nonzero((pane.image == SELECTED).all(axis=2))
        x, y, _ = np.transpose([pane.cut.point_mm(at, viewer.view.grid) for at in np.c_[columns, rows] + 0.5])
        assert abs((y - 4) * 0.5 - (x - 3) * 0.866).max() < 1  # beside the crack
        assert np.ptp(y) > 7.8  # and around both tips
        await pilot.press("t")
        await sees("Thinnest wall 2.00 ± 0.10 mm", "nominal 3.00")
        await pilot.press("enter")
        await sees("x −5.05  y 1.95")
