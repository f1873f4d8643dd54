import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from laminoscan.errors import InputError
from laminoscan.geometry import Detector, Geometry, Grid, Swing
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.protocol import ForwardProjection, Limits
from laminoscan.simulation import Box, Ellipsoid, line_integrals
from tests.rigs import RIGS, distances_mm

GRID = Grid((43, 50, 59), (0.12, 0.12, 0.12), (0.4, -0.3, 0.2))


def ball(grid, centre_mm, diameter_mm):
    return np.clip((diameter_mm / 2 - distances_mm(grid, centre_mm)) / grid.voxel_mm[0] + 0.5, 0, 1).astype("f4")


def random_case(seed):
    """Any direction, cone, detector tilt, voxel shape and scale."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-3, 3)
    shape, voxel = rng.integers(1, 40, 3), unit * rng.uniform(0.5, 2, 3)
    grid = Grid(tuple(shape.tolist()), tuple(voxel), tuple(unit * rng.normal(0, 30, 3)))
    radius, rows = np.linalg.norm(grid.size_mm) / 2, []
    for _ in range(2):
        beam, u, v = np.linalg.qr(rng.normal(size=(3, 3)))[0].T
        distance, pixel = radius * 10 ** rng.uniform(0.1, 3), radius * rng.uniform(0.03, 0.3)
        ends = grid.centre_mm - distance * beam, grid.centre_mm + distance * beam + radius * rng.normal(0, 0.3, 3)
        rows.append(np.hstack([*ends, pixel * (u + 0.2 * beam), pixel * v]))
    return CpuProjector(Geometry(rows, rows=31, columns=37), grid), rng


@pytest.mark.parametrize("rig", RIGS)
def test_a_ball_gives_its_chords(rig):
    projector, solid = CpuProjector(RIGS[rig], GRID), Ellipsoid((0.7, -0.1, 0.1), (4.4, 4.4, 4.4), 1)
    volume = ball(GRID, solid.centre_mm, 4.4)
    for index, view in enumerate(projector.views):
        exact = line_integrals([solid], _lengthened(view), rays_per_side=2)
        error = np.abs(projector.forward(volume, index) - exact)
        assert error[exact > 2.5].max(initial=0) < 0.5 * GRID.voxel_mm[0]
        assert error[exact == 0].mean() < 0.05 * GRID.voxel_mm[0]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_full_box_gives_its_chords(seed):
    projector, _ = random_case(seed)
    grid = projector.grid
    exact = line_integrals([Box(grid.centre_mm, tuple(grid.size_mm), 1)], _lengthened(projector.views[0]), 4)
    error = np.abs(projector.forward(np.ones(grid.shape, "f4"), 0) - exact)
    assert error.mean() < 0.25 * max(grid.voxel_mm)


def _lengthened(view):
    """The virtual detector cuts through the volume, where the simulator's rays would end."""
    return type(view)(view.source, 3 * view.centre - 2 * view.source, 3 * view.u, 3 * view.v, *view.shape)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_back_projection_is_the_adjoint(seed):
    projector, rng = random_case(seed)
    A = ForwardProjection(projector)
    x, y = rng.random(A.domain.shape, "f4"), [rng.random(view.shape, "f4") for view in A.range]
    left = sum(np.sum(ours * theirs, dtype="f8") for ours, theirs in zip(A(x), y, strict=True))
    assert left == pytest.approx(np.sum(x * A.T(y), dtype="f8"), rel=1e-5)


def test_the_adjoint_takes_a_projection_for_each_view_and_overwrites_its_output():
    A = ForwardProjection(CpuProjector(RIGS["clara"].subset([0, 9]), GRID))
    assert (A.T.domain, A.T.range, A.T.T) == (A.range, A.domain, A)
    y = A(ball(GRID, (0, 0, 0), 3))
    np.testing.assert_array_equal(A.T(iter(y), out=np.ones(GRID.shape, "f4")), A.T(y))
    with pytest.raises(ValueError, match="shorter"):
        A.T(y[:1])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_fused_sweep_equals_its_two_steps(seed):
    projector, rng = random_case(seed)
    apart, corrections = rng.random(projector.grid.shape, "f4"), rng.random(projector.views[0].shape, "f4")
    fused, limits = apart.copy(), Limits(0, 1.2, rng.random(apart.shape, "f4"))
    projector.update(apart, 0, corrections, limits)
    expected = projector.forward(apart, seed % 2)
    found = projector.update(fused, 0, corrections, limits, then_forward=seed % 2)
    np.testing.assert_array_equal(fused, apart)
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("rig", ["clara", "full-turn", "steep-clara"])
def test_an_update_is_the_weighted_and_bounded_mean(rig):
    projector = CpuProjector(RIGS[rig], Grid((21, 18, 27), (0.2, 0.2, 0.2)))
    weights = np.random.default_rng(0).random(projector.grid.shape, "f4")
    for index, view in enumerate(projector.views):
        volume = np.full_like(weights, 0.25)
        projector.update(volume, index, np.full(view.shape, 2, "f4"), Limits(0.5, 2, weights))
        np.testing.assert_allclose(volume, np.clip(0.25 + 2 * weights, 0.5, 2), atol=1e-4)


@pytest.mark.parametrize("voxel_mm", [0.07, 0.2, 0.7])
def test_resampling_keeps_line_integrals(voxel_mm):
    geometry, solids = RIGS["clara"], [Ellipsoid((0.5, 0, 0), (30, 24, 6), 1)]
    projector = CpuProjector(geometry, Grid((round(2 / voxel_mm), *[round(8 / voxel_mm)] * 2), (voxel_mm,) * 3))
    found = projector.resample(4, line_integrals(solids, geometry[4]))
    np.testing.assert_allclose(found, line_integrals(solids, _lengthened(projector.views[4]), 3), atol=0.02)


def test_resampling_averages_fine_pixels_and_marks_unmeasured_ones():
    geometry = RIGS["swing"]
    projector = CpuProjector(geometry, Grid((2, 40, 40), (0.8, 0.8, 0.8)))
    noise = np.random.default_rng(0).normal(size=geometry.detector_shape).astype("f4")
    noise[:, :44] = np.nan
    found = projector.resample(15, noise)
    assert np.isnan(found).mean() == pytest.approx(0.5, abs=0.05)
    assert np.nanstd(found) < 1.1 / 4


def test_the_central_slice_of_a_swing_agrees_with_astra():
    astra = pytest.importorskip("astra")
    # Several of ASTRA's thin rays to a voxel, whose mean is what a pixel sees.
    detector = Detector(columns=600, rows=45, pixel_mm=0.08)
    geometry = Swing(source_object_mm=50, source_detector_mm=200, views=36, step_deg=10, detector=detector).geometry()
    grid = Grid((61, 7, 75), (0.1, 0.1, 0.1))
    flat = Grid((61, 1, 75), grid.voxel_mm)
    blobs = (np.exp(-(distances_mm(flat, centre) ** 2)) for centre in ((1, 0, -0.6), (-1.2, 0, 0.5)))
    image = sum(blobs).astype("f4")
    fan = astra.create_proj_geom("fanflat_vec", 600, geometry.vectors[:, [0, 2, 3, 5, 6, 8]] * ([1, -1] * 3))
    oracle = astra.create_projector("line_fanflat", fan, astra.create_vol_geom(61, 75, -3.75, 3.75, -3.05, 3.05))
    sinogram = astra.create_sino(image[:, 0], oracle)[1]
    astra.clear()
    projector = CpuProjector(geometry, grid)
    for index, row in enumerate(sinogram):
        theirs = projector.resample(index, np.tile(row, (45, 1)))
        ours = projector.forward(image.repeat(7, axis=1), index)
        middle = (lambda a: a[len(a) // 2]) if projector.views[index].v[1] else (lambda a: a[:, a.shape[1] // 2])
        assert np.linalg.norm(middle(ours - theirs)) < 0.01 * np.linalg.norm(middle(theirs))


def test_a_view_that_misses_the_volume_measures_nothing():
    geometry = RIGS["parallel-translation"]
    projector = CpuProjector(geometry, Grid((4, 8, 8), (0.2, 0.2, 0.2), (10, 0, 0)))
    assert np.isnan(projector.resample(0, np.ones(geometry.detector_shape, "f4"))).all()
    assert not projector.forward(np.ones((4, 8, 8), "f4"), 0).any()


def test_a_source_inside_the_volume_is_refused():
    with pytest.raises(InputError, match="inside the volume"):
        CpuProjector(RIGS["swing"], Grid((30, 30, 30), (10, 10, 10)))


@pytest.mark.parametrize(
    "volume", [np.zeros((43, 50, 58), "f4"), np.zeros(GRID.shape), np.zeros(GRID.shape, "f4", "F")]
)
def test_a_wrong_array_never_reaches_a_kernel(volume):
    with pytest.raises(ValueError, match="C-contiguous float32"):
        CpuProjector(RIGS["swing"], GRID).forward(volume, 0)


def test_a_plain_cpu_with_one_thread_gives_the_same_volume(tmp_path):
    """`generic` is SSE2 on x86-64, so no AVX, FMA or masked loads."""
    script = "import sys, numpy, tests.projector.test_cpu as t; numpy.save(sys.argv[1], t.updated_twice())"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path), "LAMINOSCAN_THREADS": "1"}
    plain["NUMBA_OPT"] = "1"  # to compile sooner
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path / "v.npy"], env=os.environ | plain, cwd=root, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "v.npy"), updated_twice(), atol=1e-5)


def updated_twice():
    projector, volume = CpuProjector(RIGS["full-turn"], GRID), ball(GRID, (0, 0, 0), 4)
    for index in (3, 14):  # slices along z, and along x
        projector.update(volume, index, projector.forward(volume, index) / -9, Limits(-0.2, 0.9))
    return volume


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_even_layers_project_as_their_volume_does(seed):
    projector, rng = random_case(seed)
    values = rng.random(projector.grid.shape[0], "f4")
    volume = np.ascontiguousarray(np.broadcast_to(values[:, None, None], projector.grid.shape))
    for index in range(len(projector.views)):
        swept = projector.forward(volume, index)
        np.testing.assert_allclose(projector.forward_layers(values, index), swept, atol=1e-4 * swept.max() + 1e-9)
