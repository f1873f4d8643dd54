import csv
import io
import re

import pytest

from laminoscan.findings import Indication, Joint
from laminoscan.results.files import indications_csv, joints_csv, write_reports
from tests.boards import as_board
from tests.stored import with_verdicts


def rows(text):
    return list(csv.DictReader(io.StringIO(text, newline=""), strict=True))


def test_a_board_has_both_tables_with_every_field(inspected, tmp_path):
    report, volume = inspected()
    write_reports(tmp_path, as_board(report), volume)
    defects, joints = (rows((tmp_path / name).read_text("utf-8-sig")) for name in ("defects.csv", "joints.csv"))
    assert (tmp_path / "joints.csv").read_bytes().startswith(b"\xef\xbb\xbfname,")
    assert [joints[1][key] for key in ("name", "y_mm", "void_percent", "verdict")] == ["A2", "-1", "31.5", "reject"]
    keys = "axis_2_mm", "axis_2_y", "depth_mm", "ignored", "joint"
    assert [defects[0][key] for key in keys] == ["0.2", "1", "0.42", "FALSE", "A2"]
    assert [defects[2][key] for key in keys] == ["", "", "", "FALSE", "B3"]
    spread = {"centre_mm", "extent_mm", "centre_uncertainty_mm", "axes_mm", "orientation"}
    assert Indication.model_fields.keys() - defects[0].keys() == spread | {"joints", "detector", "mask"}
    assert Joint.model_fields.keys() - joints[0].keys() == {
        "centre_mm",
        "land_mm",
        "direction_deg",
    }  # the design has these


def test_the_table_and_the_report_give_each_indications_verdict(inspected, tmp_path):
    report, volume = inspected(((5, 30, 12), (9, 8, 50), (5, 10, 5)))
    write_reports(tmp_path, with_verdicts(report), volume)
    table = csv.DictReader((tmp_path / "defects.csv").read_text("utf-8-sig").splitlines())
    assert [row["verdict"] for row in table] == ["reject", "accept", ""]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall(r">([^<>]*)</t[hd]></tr>", page)[-4:] == ["Disposition", "REJECT", "accept", "–"]


@pytest.mark.parametrize("name", ["=1+1", " +5V", "-A1", "@x", "a;=1", 'a;"=1', "a,=1", "a\t=1", "a\n=1", "\r=1"])
def test_no_name_becomes_a_formula_whatever_the_separator(inspected, name):
    board = as_board(inspected()[0])
    defect, joint = (
        board.defects[0].model_copy(update={"zone": name}),
        board.joints[0].model_copy(update={"name": name}),
    )
    board = board.model_copy(update={"defects": (defect,), "joints": (joint,)})
    for text in indications_csv(board), joints_csv(board):
        assert len(text.splitlines()) == 2
        for separator in ",;\t":
            for cell in (
                cell.lstrip(' "') for row in csv.reader(text.splitlines(), delimiter=separator) for cell in row
            ):
                if cell.startswith(tuple("=+-@")):
                    assert float(cell) < 0
