"""Cracks, the wall, porosity and clusters in the reports and exports."""

import base64
import csv
import io

import numpy as np
import pydicom
import pytest
from PIL import Image
from skimage.measure import points_in_poly

import laminoscan
from laminoscan.results.content import describe
from laminoscan.results.diconde import export_diconde
from laminoscan.results.files import export_report
from laminoscan.results.pictures import stored_volume
from laminoscan.results.report import read_report
from tests.indications import GRID, write_weld


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results") / "weld"
    assert write_weld(folder) == read_report(folder)
    return folder


@pytest.fixture(scope="module")
def sections(result):
    report = read_report(result)
    with stored_volume(result, report) as volume:
        return {section.title: section.blocks for section in describe(report, volume).findings}


def polygons(drawing):
    return [item for item in drawing.items if getattr(item, "form", "") == "polygon"]


def is_outlined(drawing, point_mm):
    place = drawing.picture.frame.place(point_mm)
    return any(points_in_poly([place], each.corners)[0] for each in polygons(drawing))


def test_the_map_follows_a_cracks_and_a_shrinkages_own_outline(sections):
    (drawing,) = sections["Map of the part"][0].drawings
    assert len(polygons(drawing)) == 3
    assert all(is_outlined(drawing, point) for point in ((3, 4), (5.2, 7.8), (0.8, 0.2), (6.1, -5), (5, -4.1)))
    assert not any(is_outlined(drawing, point) for point in ((3.6, 4), (5.7, -4.3)))


def test_a_close_up_holds_all_of_a_long_crack(sections):
    figure = sections["Slices through each indication"][1]
    assert figure.title == "Crack 1: 9.00 ± 0.20 mm long"
    assert figure.caption.startswith("Height 1.00 mm, opening 0.030 mm, direction 60°, lean 0°.")
    corners = np.concatenate([each.corners for each in polygons(figure.drawings[0])])
    assert 0 < corners.min() < corners.max() < figure.drawings[0].picture.frame.width
    assert [each.title for each in figure.drawings[1:]] == ["upright, along the crack", "upright, across the crack"]


def test_the_thickness_map_is_red_in_the_pit_and_blue_on_the_cap(sections):
    (drawing,) = sections["Thickness map"][0].drawings
    image = np.array(Image.open(io.BytesIO(base64.b64decode(drawing.picture.png.partition(",")[2])))).astype(int)
    pit, cap, plain = (image[round(99.5 - 10 * y), round(99.5 + 10 * x)] for x, y in ((-5, 2), (0, 0), (-5, -2)))
    assert pit[0] > pit[2] + 100
    assert cap[2] > cap[0] + 100
    assert plain.min() > 230
    assert len(polygons(drawing)) == 1
    assert is_outlined(drawing, (-5, 2))


def test_an_export_says_what_was_measured(result, tmp_path):
    page = export_report(result, tmp_path / "a.html").read_text(encoding="utf-8")
    for text in ("Thickness map", "2.00 ± 0.10 mm at x = −5.05", "0.40 ± 0.02 % by volume", "in 4 × 4 mm", "C1"):
        assert text in page
    assert "shows if it leans up to" in page


def test_the_table_has_a_cracks_measures_and_each_pores_cluster(result):
    rows = list(csv.DictReader((result / "defects.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [float(rows[0][key]) for key in ("length_mm", "height_mm", "opening_mm", "direction_deg")] == [
        9,
        1,
        0.03,
        60,
    ]
    assert float(rows[1]["wall_left_mm"]) == 2
    assert [row["cluster"] for row in rows] == ["", "", "", "1", "1"]


def test_diconde_has_a_cracks_outline(result, tmp_path):
    images = map(pydicom.dcmread, export_diconde(result, tmp_path / "series").iterdir())
    found = [
        (image, each)
        for image in images
        for evaluator in image.get("EvaluatorSequence", [])
        for each in evaluator.IndicationSequence
    ]
    image, crack = next(pair for pair in found if pair[1].IndicationType == "CRACK")
    assert "9 +/- 0.2 mm long, height 1.00 mm" in crack.IndicationDescription
    assert "Thinnest wall: 2.00" in image.ImageComments
    points_mm = GRID.low_mm[:2] + 0.1 * np.reshape(crack.IndicationROISequence[0].GraphicData, (-1, 2))
    assert [*points_mm.min(0), *points_mm.max(0)] == pytest.approx([0.75, 0.1, 5.25, 7.9], abs=0.15)


def test_python_reads_the_thickness_map(result):
    """The pit leaves 2 mm, and its bottom lies between four columns."""
    assert laminoscan.read_volume(result).thickness_mm.min() == pytest.approx(2.00125)
    assert read_report(result).wall.least_mm == 2
