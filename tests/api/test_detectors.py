"""Arrays reach every detector."""

import pytest
import tifffile

import laminoscan
from tests import boards


def inspected(loaded, scan, **tables):
    counts, flats, darks = (
        [tifffile.imread(each) for each in sorted(scan.glob(f"{kind}_*.tif"))] for kind in ("view", "flat", "dark")
    )
    recipe = loaded.recipe
    box = {"volume": {"size_mm": recipe.volume.size_mm, "voxel_mm": recipe.volume.voxel_mm}}
    box["part"] = {"thickness_mm": recipe.part.thickness_mm}
    return laminoscan.inspect(counts, loaded.geometry.vectors, flats=flats, darks=darks, **box | tables)


def test_a_design_names_the_faulty_joint(tmp_path):
    loaded = boards.write_recipe(tmp_path)
    scan, _ = boards.scan_of(loaded, "scan", {"kind": "missing-joint", "at": "U1.B2"})
    board = boards.PLACED | {"design": tmp_path / "design"}
    _, report = inspected(loaded, scan, board=board, detection={"mode": "solder-joints"})
    assert report.verdict == "reject"
    assert [each.joints for each in report.defects if each.kind == "missing-joint"] == [("U1.B2",)]
    assert {each.type for each in report.joints} == {"ball", "pad", "lead", "chip", "through-hole"}


def test_a_design_shows_a_cut_track(tmp_path):
    loaded = boards.write_recipe(tmp_path, "copper")
    scan, truth = boards.scan_of(loaded, "scan", {"kind": "cut", "diameter_mm": 0.35}, bare=True)
    board = boards.PLACED | {"design": tmp_path / "design"}
    _, report = inspected(loaded, scan, board=board, detection={"mode": "copper"})
    assert [(each.form, each.layer) for each in report.defects] == [("cut", truth["defects"][0]["name"])]


@pytest.mark.parametrize(
    ("board", "words"),
    [({"design": "nowhere", "centre_mm": (0, 0)}, "nowhere"), ({"design": "design"}, "centre_mm under board=")],
)
def test_a_faulty_board_table_is_named(tmp_path, monkeypatch, integrals, small_loaded, board, words):
    boards.write_recipe(tmp_path)
    monkeypatch.chdir(tmp_path)
    box = {"size_mm": (8, 7, 3), "voxel_mm": 0.2}
    with pytest.raises(laminoscan.InputError, match=words):
        laminoscan.inspect(
            integrals, small_loaded.geometry.vectors, volume=box, board=board, detection={"mode": "copper"}
        )
