"""Accidents in the scanner, as the look at every projection finds them."""

from functools import cache

import numpy as np
import pytest
import tifffile

from laminoscan._core.memo import Memo
from laminoscan.geometry import Grid
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.slab import Slab
from laminoscan.io.settings import CorrectionSettings, ScanSettings
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.preprocessing.scan import open_scan
from laminoscan.preprocessing.still import _spot_of_the_flats
from laminoscan.simulation import Box, Ellipsoid, line_integrals
from laminoscan.simulation.solids import Cylinder
from tests.rigs import LAMINOGRAPHY, RIGS

GRID = Grid((15, 50, 50), (0.2,) * 3)
PLATE = Box((0, 0, 0), (400, 400, 3), 0.075)
PORE = Ellipsoid((2.5, -2, 0.9), (1.2,) * 3, -0.075)
PART = PartSettings(thickness_mm=3)
every_rig = pytest.mark.parametrize("rig", LAMINOGRAPHY)


@cache
def _of_one(rig, solid):
    return np.array([line_integrals([solid], view) for view in RIGS[rig]])


def exact(rig, *solids):
    return sum(_of_one(rig, solid) for solid in solids)


@pytest.fixture
def opened(tmp_path):
    def open_(rig, integrals, part=PART, flat=1.0, copies=(), room_bytes=0, seed=0, **settings):
        random, geometry = np.random.default_rng(seed), RIGS[rig].sharing(Memo(room_bytes))
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        flats = random.poisson(20_000 * flat, (4, *geometry.detector_shape))
        projections = random.poisson(20_000 * np.exp(-integrals))
        for first, copy in copies:
            projections[copy] = projections[first]
        for name, images in (("flat", flats), ("view", projections)):
            for index, image in enumerate(images):
                tifffile.imwrite(folder / f"{name}_{index:03d}.tif", image.astype(np.uint16))
        scan = open_scan(folder, ScanSettings(), len(geometry), geometry.detector_shape)
        return Corrected(scan, CorrectionSettings(**settings), geometry, GRID, part)

    return open_


def codes(scan):
    return [flag.code for flag in scan.flags]


def stack(scan):
    return np.array([scan[index] for index in range(len(scan))])


@every_rig
@pytest.mark.parametrize(
    "solids",
    [
        (PLATE,),
        (PLATE, PORE),
        (PLATE, Ellipsoid((0, 0, 0), (2, 2, 2), -0.075)),  # stands still in most motions
        (PLATE, Ellipsoid((0, 0, 0), (4, 4, 2), 1.0)),
        (PLATE, Box((0, 0, 0), (400, 1, 1), 0.5)),
        (PLATE, Box((0, 0, 0), (1, 400, 1), 0.5)),
        (Cylinder((0, 0, 0), (7, 7, 3), 0.075),),
        (Box((1, 0, 0), (9, 7, 3), 0.075), PORE),
    ],
)
def test_nothing_is_left_out_of_a_clean_scan_or_said_against_it(opened, rig, solids):
    integrals = exact(rig, *solids)
    drift = np.linspace(0, 0.02, len(integrals)) + np.random.default_rng(1).normal(0, 0.003, len(integrals))
    scan = opened(rig, integrals + drift[:, None, None], PART if solids[0] is PLATE else PartSettings())
    assert (scan.flags, scan.geometry) == ((), RIGS[rig])
    assert not [note for note in scan.notes if "Left out" in note or "open beam" in note]


@every_rig
def test_a_stage_that_never_moved_is_named(opened, rig):
    integrals = exact(rig, PLATE, PORE)
    still = np.repeat(integrals[[len(integrals) // 2]], len(integrals), axis=0)
    assert codes(opened(rig, still)) in (["nothing-moves"], ["levels-stand-still"])


@pytest.mark.parametrize("rig", ["swing", "counter-translation", "planar-rotation"])
def test_even_a_featureless_plate_shows_that_if_its_rays_should_change(opened, rig):
    integrals = exact(rig, PLATE)
    assert codes(opened(rig, np.repeat(integrals[[3]], len(integrals), axis=0))) == ["levels-stand-still"]


@pytest.mark.parametrize("rig", ["swing", "counter-translation"])
def test_a_stall_is_named_with_its_projections(opened, rig):
    integrals = exact(rig, PLATE)
    integrals[1:12] = integrals[0]
    (stalled,) = opened(rig, integrals).flags
    assert (stalled.code, stalled.values["first"]) == ("stalled", "view_000.tif")
    assert "view_008.tif" <= stalled.values["last"] <= "view_012.tif"


def test_a_hardened_beam_hides_no_drift(opened):
    integrals = 5 * exact("parallel-translation", PLATE)
    hardened = -np.log((np.exp(-0.4 * integrals) + np.exp(-1.6 * integrals)) / 2)
    scan = opened("parallel-translation", hardened + np.linspace(0, 0.01, len(hardened))[:, None, None])
    assert np.ptp(stack(scan).mean(axis=(1, 2))) < 0.002


def test_copies_are_named(opened):
    integrals = exact("clara", PLATE)
    assert codes(opened("clara", integrals, copies=[(0, index) for index in range(30)])) == ["all-identical"]
    (doubled,) = opened("clara", integrals, copies=[(7, 8)]).flags
    assert doubled.values == {"first": "view_007.tif", "copy": "view_008.tif", "count": 1}


@every_rig
@pytest.mark.parametrize("flat", [0.85, 1.3, 2])
def test_flats_of_another_beam_are_corrected_on_a_plate(opened, rig, flat):
    integrals = exact(rig, PLATE, PORE)
    scan = opened(rig, integrals, flat=flat)
    assert not scan.flags
    assert (stack(scan) - integrals).mean() == pytest.approx(0, abs=0.03 * float(integrals.mean()))
    assert any("brighter" if flat > 1 else "dimmer" in note for note in scan.notes if "open beam" in note)


@every_rig
def test_also_if_the_plate_is_wedged(opened, rig):
    crossings = [view.source[0] - view.source[2] * (rays := view.rays())[..., 0] / rays[..., 2] for view in RIGS[rig]]
    integrals = exact(rig, PLATE) * (1 + 0.003 * np.array(crossings))
    scan = opened(rig, integrals, flat=0.85)
    assert scan.plate_slope.value == pytest.approx(0.075, rel=0.04)
    assert stack(scan).mean() == pytest.approx(float(integrals.mean()), rel=0.04)


@pytest.mark.parametrize("rig", ["swing", "clara", "full-turn"])
@pytest.mark.parametrize("flat", [0.85, 1.1, 2])
def test_and_on_the_air_beside_any_part(opened, rig, flat):
    integrals = exact(rig, Box((0, 0, 0), (6, 5, 3), 0.2))
    scan = opened(rig, integrals, PartSettings(), flat)
    assert (stack(scan) - integrals).mean() == pytest.approx(0, abs=0.002)


def test_the_thinnest_material_is_not_taken_for_air(opened):
    integrals = exact("clara", PLATE, Box((0, 0, 2), (6, 5, 1), 0.5))
    assert (stack(opened("clara", integrals, PartSettings())) - integrals).mean() == pytest.approx(0, abs=0.002)


def test_a_hardened_beam_keeps_its_level(opened):
    integrals = 5 * exact("swing", PLATE)
    hardened = -np.log((np.exp(-0.6 * integrals) + np.exp(-1.4 * integrals)) / 2)
    scan = opened("swing", hardened)
    assert not scan.flags
    assert (stack(scan) - hardened).mean() == pytest.approx(0, abs=0.02)
    assert scan.plate_slope.value == pytest.approx(5 * 0.075 * (1 - 0.4 * np.tanh(0.4 * 1.35)), rel=0.05)


def test_projections_brighter_than_flats_that_cannot_be_corrected_are_flagged(opened):
    board = exact("clara", Box((0, 0, 0), (400, 400, 1), 0.05), Box((0, 0, 1), (9, 8, 1), 0.4))
    assert codes(opened("clara", board, flat=0.8)) == ["brighter-than-flats"]


@every_rig
@pytest.mark.parametrize("columns", [slice(None), slice(20, 60)])
@pytest.mark.parametrize("room_bytes", [0, 50_000_000])
def test_shaded_projections_are_left_out_and_named(opened, rig, columns, room_bytes):
    integrals = exact(rig, PLATE, PORE)
    integrals[12:16, :, columns] += 0.4
    scan = opened(rig, integrals, room_bytes=room_bytes)
    kept = [index for index in range(len(integrals)) if not 12 <= index < 16]
    assert (scan.flags, scan.geometry) == ((), RIGS[rig].subset(kept))
    assert any("Left out view_012.tif, view_013.tif, view_014.tif, view_015.tif" in note for note in scan.notes)
    assert np.abs((stack(scan) - integrals[kept]).mean(axis=(1, 2))).max() < 0.005


def test_too_many_to_spare_or_a_recipe_that_keeps_them_raise_a_flag(opened):
    integrals = exact("clara", PLATE)
    integrals[:4] += 0.4
    assert codes(opened("clara", integrals, shading=False)) == ["shaded-projections"]
    integrals[4:14] += 0.4
    assert "shaded-projections" in codes(opened("clara", integrals, PartSettings()))


@every_rig
def test_a_collimators_shadow_is_left_out(opened, rig):
    integrals = exact(rig, PLATE, PORE)
    blades = np.interp(np.arange(88), (8, 11, 78, 81), (3, 0, 0, 3)).astype(np.float32)
    scan = opened(rig, integrals + blades)
    images = stack(scan)
    assert not scan.flags
    assert np.isnan(images[..., blades > 0]).all()
    assert (images - integrals)[..., 16:72].mean() == pytest.approx(0, abs=0.002)


@every_rig
def test_inverted_images_are_named(opened, rig):
    assert codes(opened(rig, -np.log(1.3 - np.exp(-exact(rig, PLATE))))) == ["inverted"]


@pytest.mark.parametrize("rig", ["clara", "planar-rotation"])
@pytest.mark.parametrize(("tilt_deg", "flagged"), [((6, -8), True), ((1, 1), False)])
def test_a_tilted_plate_is_named_with_its_tilt(opened, rig, tilt_deg, flagged):
    integrals = 0.075 * np.array([Slab(3, tilt_deg=tilt_deg).chords_mm(view) for view in RIGS[rig]])
    scan = opened(rig, integrals)
    assert codes(scan) == ["tilted-plate"] * flagged
    if flagged:
        found = tuple(scan.flags[0].values[key] for key in ("x_deg", "y_deg"))
        assert found == pytest.approx(tilt_deg, abs=1)
        assert not opened(rig, integrals, PartSettings(thickness_mm=3, tilt_deg=found)).flags


def test_a_holder_and_a_speck_in_the_beam_are_suspected(opened):
    held = opened("clara", exact("clara", PLATE, Box((9, 0, 3), (4, 30, 3), 0.3)))
    assert [flag.code for flag in held.suspects] == ["foreign-body"]
    specked = exact("clara", PLATE, PORE)
    specked[:, 20:26, 24:30] += 0.1
    assert [flag.code for flag in opened("clara", specked).suspects] == ["still-shadow"]


@pytest.mark.parametrize("rig", [rig for rig in LAMINOGRAPHY if rig != "parallel-translation"])  # which has no axis
def test_a_speck_in_the_flats_is_told_from_a_pore_on_the_axis(opened, rig):
    rows, columns = np.indices(RIGS[rig].detector_shape)
    speck = np.hypot(rows - rows.mean(), columns - columns.mean()) < 4
    assert codes(opened(rig, exact(rig, PLATE), flat=np.where(speck, 0.9, 1))) == ["shadow-in-flats"]
    # The same spot in a panel's own gain is in the projections too.
    assert not codes(opened(rig, exact(rig, PLATE) - np.log(0.9) * speck, flat=np.where(speck, 0.9, 1)))
    assert not codes(opened(rig, exact(rig, PLATE, Ellipsoid((0, 0, 0), (1.2,) * 3, -0.075))))


def test_a_panels_uneven_gain_is_no_speck_under_a_faint_bright_spot():
    geometry = RIGS["swing"]
    rows, columns = np.indices(geometry.detector_shape)
    spot = np.hypot(rows - rows.mean(), columns - columns.mean()) < 2.5
    for seed in range(40):
        beam = np.random.default_rng(seed).normal(1, 0.02, spot.shape).astype("f4")
        assert not _spot_of_the_flats(-0.004 * spot, beam, 1, geometry, range(8), GRID)
