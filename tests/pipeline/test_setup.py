import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from laminoscan.errors import InputError
from laminoscan.geometry.trajectories import Swing
from laminoscan.io.listing import count_scan
from laminoscan.io.settings import ScanSettings
from laminoscan.pipeline.run import inspect_scan
from laminoscan.pipeline.setup import Known, UntoldError, set_up
from laminoscan.recipe import load_recipe
from laminoscan.simulation import Box, Ellipsoid, line_integrals, write_scan
from laminoscan.workspace.first_recipe import write_first_recipe

RIG = {"source_object_mm": 120.0, "source_detector_mm": 480.0, "pixel_mm": 0.8}
BEADS = [Ellipsoid(at, (1.0,) * 3, 0.9) for at in ((1.5, 2, 1), (-1, -2.2, -1.2))]
# A box of thin walls with a few ribs, off the axis.
WALLS = [Box((0.5, 0, 0), (7, 9, 6), 0.08), Box((0.5, 0, 0), (6, 9, 5), -0.08)]
WALLS += [Box((x, 0, 0), (0.4, 9, 5), 0.08) for x in (-1.9, 0.1, 2.7)] + [Box((0.5, 0.4, 0), (6, 0.5, 5), 0.08)]


def swing(offset_px=0.0, **keys):
    detector = {"columns": 96, "rows": 64, "pixel_mm": 0.8, "offset_px": (offset_px, 0)}
    motion = {"source_object_mm": 120, "source_detector_mm": 480, "views": 45, "step_deg": 8} | keys
    return Swing(detector=detector, **motion).geometry()


@pytest.fixture(scope="module")
def sideways(tmp_path_factory):
    """Stored transposed, with the axis 17 pixels off the middle."""
    scan = write_scan(tmp_path_factory.mktemp("unknown") / "scan", WALLS + BEADS, swing(17), flats=2, darks=1)
    for file in scan.glob("*.tif"):
        tifffile.imwrite(file, tifffile.imread(file).T)
    return scan


def test_an_unknown_folder_leads_to_its_beads(sideways, tmp_path):
    found = set_up(sideways, Known("swing", **RIG))
    loaded = load_recipe(write_first_recipe(found, tmp_path / "first.toml")[0])
    assert (len(loaded.geometry), loaded.geometry.detector_shape, loaded.recipe.scan.transpose) == (45, (64, 96), True)
    assert loaded.trajectory.detector.offset_px[0] == pytest.approx(17, abs=0.5)
    assert (loaded.grid.size_mm >= (7, 9, 6)).all()
    assert (loaded.grid.size_mm < (10, 12, 9)).all()
    listed = [
        each.centre_mm for each in inspect_scan(loaded, sideways, tmp_path).report.defects if each.kind == "inclusion"
    ]
    assert all(min(np.linalg.norm(np.subtract(listed, bead.centre_mm), axis=1)) < 0.3 for bead in BEADS)
    with pytest.raises(InputError, match="never overwritten"):
        write_first_recipe(found, tmp_path / "first.toml")


def test_it_asks_only_for_what_the_files_cannot_tell(small_scan, tmp_path):
    def asked(scan, **given):
        with pytest.raises(UntoldError) as caught:
            set_up(scan, Known(**given))
        return caught.value.keys

    assert asked(small_scan) == ("kind", *RIG)
    assert asked(small_scan, kind="clara", **RIG) == ("tilt_deg",)
    assert asked(small_scan, kind="clara", tilt_deg=45, **RIG) == ("thickness_mm",)
    arc = write_scan(tmp_path / "arc", [Box((0, 0, 0), (90, 90, 3), 0.075)], swing(start_deg=-44, step_deg=2), flats=2)
    assert asked(arc, kind="swing", **RIG) == ("arc_deg",)


def test_a_plate_with_a_closing_view_gets_a_recipe_that_finds_its_pore(scan_copy, small_solids, tmp_path):
    shutil.copy(scan_copy / "view_0000.tif", scan_copy / "view_0024.tif")
    found = set_up(scan_copy, Known("clara", tilt_deg=45, thickness_mm=3, **RIG))
    loaded = load_recipe(write_first_recipe(found, tmp_path / "plate.toml")[0])
    assert (loaded.trajectory.views, loaded.trajectory.step_deg, loaded.recipe.scan.transpose) == (24, 15, False)
    report = inspect_scan(loaded, scan_copy, tmp_path / "out").report
    (pore,) = report.defects
    assert (report.evaluable, report.uninspected_percent < 1, "# x, y and z." in loaded.path.read_text("utf-8")) == (
        True,
    ) * 3
    assert (*pore.centre_mm, pore.diameter_mm) == pytest.approx((*small_solids[1].centre_mm, 1.2), abs=0.1)


@pytest.mark.parametrize("offset_px", [-21.3, 2.6])
def test_the_axis_of_a_half_turn_in_a_parallel_beam_is_found_by_its_mirror(tmp_path, offset_px):
    geometry = swing(offset_px, beam="parallel", views=60, step_deg=3)
    solids = [Ellipsoid((3, 0, 2), (24, 30, 18), 0.03), Ellipsoid((-2, 4, 5), (6, 6, 6), 0.08)]
    with h5py.File(scan := tmp_path / "half.h5", "w") as file:
        file["exchange/data"] = 1e4 * np.exp(-np.array([line_integrals(solids, view) for view in geometry]))
        file["exchange/data_white"], file["exchange/theta"] = np.full((2, 64, 96), 1e4), 3.0 * np.arange(60)
    found = set_up(scan, Known(pixel_mm=0.8))
    estimate = found.calibration.estimates[0]
    assert estimate.after == pytest.approx(offset_px, abs=estimate.uncertainty)
    assert estimate.uncertainty < 0.6
    (path,) = write_first_recipe(found, tmp_path / "half.toml")
    assert load_recipe(path).for_scan(scan).trajectory.detector.offset_px[0] == estimate.after


@pytest.mark.parametrize(
    ("scan", "known", "words"),
    [
        ("nowhere", Known(), "no such scan"),
        (".", Known(), "no images|no projections"),
        (".", Known(kind="helix"), "helix is no motion"),
        (".", Known(pixel_mm=-1.0), "--pixel-mm: -1 cannot be"),
    ],
)
def test_bad_input_is_named(tmp_path, scan, known, words):
    with pytest.raises(InputError, match=words):
        set_up(tmp_path / Path(scan), known)


@pytest.mark.parametrize(("size_mm", "centre_mm"), [((7, 6, 1.5), (0.4, -0.3, 0.3)), ((6, 7.5, 2.4), (0, 0.2, 0))])
def test_a_plates_edges_tell_its_thickness(tmp_path, small_loaded, size_mm, centre_mm):
    pores = [Ellipsoid(np.add(centre_mm, (x, y, 0)), (0.4,) * 3, -0.2) for x, y in ((1, 1), (-1.5, 0.4))]
    scan = write_scan(tmp_path / "s", [Box(centre_mm, size_mm, 0.2), *pores], small_loaded.geometry, rays_per_side=2)
    part = set_up(scan, Known("clara", 120, 480, 0.8, 45)).recipe["part"]
    assert (*part["size_mm"], part["thickness_mm"]) == pytest.approx(size_mm, rel=0.03, abs=0.04)
    assert (*part["centre_mm"], part["middle_mm"]) == pytest.approx(centre_mm, abs=0.1)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_raw_images_tell_their_own_size(tmp_path, small_scan, dtype):
    for image in small_scan.glob("*.tif"):
        tifffile.imread(image).astype(dtype).tofile(tmp_path / f"{image.stem}.raw")
    assert count_scan(tmp_path, ScanSettings()) == (24, (64, 72))


def test_measured_faces_get_a_volume_with_room_for_a_cap(small_scan, tmp_path):
    told = {"kind": "clara", "tilt_deg": 45, "faces": "measured", **RIG}
    with pytest.raises(UntoldError, match="nominal wall"):
        set_up(small_scan, Known(**told))
    found = set_up(small_scan, Known(**told, thickness_mm=3))
    loaded = load_recipe(write_first_recipe(found, tmp_path / "weld.toml")[0])
    assert loaded.recipe.part.faces == "measured"
    assert loaded.grid.size_mm[2] > 6
    with pytest.raises(InputError, match="--faces: rough is unknown"):
        set_up(small_scan, Known(**told | {"faces": "rough"}))
