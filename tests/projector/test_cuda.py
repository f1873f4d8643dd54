import math
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from laminoscan._core.progress import ignore_progress
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.part import PartSettings
from laminoscan.pipeline.run import inspect_scan
from laminoscan.projector import backends
from laminoscan.projector import device as gpu
from laminoscan.projector.backends import make_projector
from laminoscan.projector.protocol import ForwardProjection, Limits
from laminoscan.projector.rays import weigh_rays
from laminoscan.reconstruction import sart
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.simulation import Box, Ellipsoid
from tests import gpu_model
from tests.rigs import RIGS, views_of
from tests.steps import reconstruct

GRID = Grid((10, 20, 22), (0.3, 0.3, 0.3))
CLARA = Geometry(RIGS["clara"].vectors[::3], rows=80, columns=88)
SOLIDS = Box((0, 0, 0), (90, 90, 2.4), 0.075), Ellipsoid((0.6, -0.4, 0.1), (1.4, 1.4, 1.4), -0.075)
SECONDS = backends._seconds
PRIORS = {"iterations": 2, "roi_correction": True, "weights": "part", "filter": {"kind": "median"}}


@pytest.fixture
def astra(monkeypatch):
    """The real ASTRA, but for its calls to CUDA."""
    astra = pytest.importorskip("astra")
    experimental = pytest.importorskip("astra.experimental")
    monkeypatch.setattr(experimental, "accumulate_FP", gpu_model.accumulate_forward)
    monkeypatch.setattr(experimental, "accumulate_BP", gpu_model.accumulate_back)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra, "get_gpu_info", lambda: "GPU #0: a model")
    monkeypatch.setattr(gpu, "has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delenv("ASTRA_GPU_INDEX", raising=False)
    taking(monkeypatch, astra=0.5, cpu=1.0)
    return astra


def taking(monkeypatch, **seconds):
    timed = []
    monkeypatch.setattr(backends, "_seconds", lambda each: timed.append(each.name) or seconds[each.name])
    return timed


def reconstructed(backend, settings=PRIORS, geometry=CLARA, **part):
    settings, part = ReconstructionSettings(**settings), PartSettings(thickness_mm=2.4, **part)
    return reconstruct(views_of(SOLIDS, geometry), geometry, GRID, settings, part, backend=backend)


def assert_like_the_cpu(geometry):
    ours, theirs = (reconstructed(backend, geometry=geometry) for backend in ("cpu", "astra"))
    assert (ours.backend, theirs.backend) == ("cpu", "astra")
    assert np.linalg.norm(theirs.volume.values - ours.volume.values) < 0.03 * np.linalg.norm(ours.volume.values)
    assert theirs.volume.values[5, 8, 12] == pytest.approx(ours.volume.values[5, 8, 12], abs=0.006)


@pytest.mark.parametrize("rig", ["clara", "swing", "steep-clara"])
def test_the_loop_drives_astra_with_priors_and_a_filter(astra, rig):
    assert_like_the_cpu(Geometry(RIGS[rig].vectors[::3], rows=80, columns=88))


def test_astras_back_projection_is_nearly_the_adjoint(astra):
    A, rng = ForwardProjection(make_projector(CLARA, GRID, "astra")), np.random.default_rng(0)
    x, y = rng.random(A.domain.shape, "f4"), [rng.random(view.shape, "f4") for view in A.range]
    assert sum(map(np.vdot, A(x), y)) == pytest.approx(np.vdot(x, A.T(y)), rel=0.01)


@pytest.mark.parametrize("rig", RIGS)
def test_a_real_gpu_agrees_with_the_cpu(rig):
    try:
        found = gpu.find_gpu()
    except gpu.NoGpuError as reason:
        pytest.skip(f"needs a GPU: {reason}")
    assert backends.difference(found) < backends.MOST_DIFFERENCE
    assert_like_the_cpu(RIGS[rig])


@pytest.mark.parametrize("single_material", [False, True])
def test_the_device_gives_the_hosts_volume(astra, monkeypatch, single_material):
    hosted = reconstructed("astra", single_material=single_material)
    monkeypatch.setitem(sys.modules, "cupy", cupy := gpu_model.cupy_stand_in())
    assert np.array_equal(reconstructed("astra", single_material=single_material).volume.values, hosted.volume.values)
    assert cupy.copies["down", GRID.shape]


@pytest.mark.parametrize(("free_bytes", "copies"), [(10**9, 1), (1000, 0)])
def test_the_volume_stays_on_a_device_that_has_room(astra, monkeypatch, free_bytes, copies):
    monkeypatch.setitem(sys.modules, "cupy", cupy := gpu_model.cupy_stand_in(free_bytes))
    monkeypatch.setattr(sart, "_SECONDS_BETWEEN_PICTURES", math.inf)
    reconstructed("astra", {"iterations": 2, "weights": "none", "filter": {"kind": "none"}})
    assert cupy.copies["down", GRID.shape] == copies


def test_calls_take_several_views_and_no_ray_is_moved_twice(astra, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cupy := gpu_model.cupy_stand_in())
    monkeypatch.setattr(sart, "_SECONDS_BETWEEN_PICTURES", math.inf)
    projector, calls = make_projector(CLARA, GRID, "astra"), Counter()
    for name in ("accumulate_FP", "accumulate_BP"):
        right = getattr(astra.experimental, name)
        monkeypatch.setattr(astra.experimental, name, lambda *ids, n=name, f=right: calls.update([n]) or f(*ids))
    volume, images = np.zeros(GRID.shape, np.float32), [np.ones(view.shape, np.float32) for view in projector.views]
    rays = weigh_rays(images, projector, None, volume.copy(), ignore_progress)
    assert calls == {"accumulate_FP": math.ceil(len(CLARA) / 16)}
    calls.clear(), cupy.copies.clear()
    sart.sart(volume, projector, rays, Limits(0), sart.Schedule(3), ignore_progress)
    assert calls == dict.fromkeys(("accumulate_FP", "accumulate_BP"), 3 * math.ceil(len(CLARA) / 2))
    moved = Counter()
    for (direction, shape), count in cupy.copies.items():
        moved[direction] += 4 * math.prod(shape) * count
    assert moved["down"] == volume.nbytes
    assert moved["up"] == pytest.approx(volume.nbytes + 2 * sum(image.nbytes for image in images), rel=0.02)


def test_auto_times_both_once_and_takes_the_faster(astra, monkeypatch):
    timed = taking(monkeypatch, astra=1.5, cpu=1.0)
    for _ in range(2):
        assert "1.5 times as long as the CPU here; it needs CuPy" in make_projector(CLARA, GRID).name
    assert timed == ["astra", "cpu"]
    assert make_projector(CLARA, GRID, "astra").name == "astra"
    monkeypatch.setitem(sys.modules, "cupy", gpu_model.cupy_stand_in())
    taking(monkeypatch, astra=0.2, cpu=1.0)
    assert make_projector(CLARA, GRID).name == "astra"


def test_the_trial_of_speed_runs_on_both(astra, monkeypatch):
    monkeypatch.setattr(backends, "_seconds", SECONDS)
    monkeypatch.setattr(backends, "_TIMED_GRID", Grid((4, 16, 16), (0.1, 0.1, 0.1)))
    assert 0 < backends.time_ratio(backends.proven_gpu()) < math.inf


def test_a_volume_too_large_for_the_gpu_is_left_to_the_cpu(astra, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", gpu_model.cupy_stand_in(10**7))
    assert make_projector(CLARA, GRID).name == "astra"
    assert "does not fit" in make_projector(CLARA, Grid((40, 120, 120), (0.05, 0.05, 0.05))).name


def test_astra_is_not_called_once_another_program_has_filled_the_gpu(astra, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cupy := gpu_model.cupy_stand_in())
    held = make_projector(CLARA, GRID).hold(np.zeros(GRID.shape, np.float32))
    cupy.cuda.runtime.memGetInfo = lambda: (1000, 10**9)
    monkeypatch.setattr(astra.experimental, "accumulate_FP", lambda *ids: pytest.fail("this aborts the process"))
    with pytest.raises(InputError, match=r"memory left.*--backend cpu"):
        held.forward(0)


@pytest.mark.parametrize(("other_device", "is_free"), [("0", False), ("1", True)])
def test_a_second_process_leaves_the_gpu_alone(astra, monkeypatch, caplog, other_device, is_free):
    code = "from laminoscan.projector.device import claim_gpu; print(claim_gpu(), flush=True); input()"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", other_device)
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1, encoding="utf-8") as other:
        assert other.stdout.readline() == "True\n"
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
        assert ("another run" not in make_projector(CLARA, GRID).name) == is_free
        assert make_projector(CLARA, GRID, "astra").name == "astra"
        assert ("Either may be stopped" not in caplog.text) == is_free
        other.communicate("\n")
    assert make_projector(CLARA, GRID).name == "astra"


def test_a_pass_is_remembered_for_its_device_and_version(astra, monkeypatch):
    backends.proven_gpu()
    monkeypatch.setattr(astra.experimental, "accumulate_FP", None)
    assert make_projector(CLARA, GRID).name == "astra"
    monkeypatch.setattr(astra, "__version__", "9")
    assert "self-test failed with TypeError" in make_projector(CLARA, GRID).name


@pytest.mark.parametrize("corrupt", [np.flipud, lambda a: a * 0.9, lambda a: a * np.nan, lambda a: np.roll(a, 1, 2)])
@pytest.mark.parametrize(("call", "output"), [("accumulate_FP", 2), ("accumulate_BP", 1)])
def test_a_wrong_gpu_stands_down(astra, monkeypatch, corrupt, call, output):
    right = getattr(astra.experimental, call)

    def wrong(*ids):
        right(*ids)
        result = astra.data3d.get_shared(ids[output])
        result[...] = corrupt(result)

    monkeypatch.setattr(astra.experimental, call, wrong)
    assert make_projector(CLARA, GRID).name.startswith("cpu (ASTRA stood down: its self-test differs")


def test_a_broken_cupy_is_left_out(astra, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cupy := gpu_model.cupy_stand_in())
    cupy.clip = None
    assert backends.proven_gpu().cupy is None


def test_nothing_is_projected_without_a_gpu(astra, monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    monkeypatch.setattr(astra.experimental, "accumulate_FP", lambda *ids: pytest.fail("this kills the process"))
    assert make_projector(CLARA, GRID).name == "cpu"
    with pytest.raises(InputError, match="no CUDA GPU"):
        make_projector(CLARA, GRID, "astra")


def test_astra_need_not_be_installed(monkeypatch):
    monkeypatch.setattr(gpu, "has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "astra", None)
    assert reconstructed("auto").backend == "cpu"


@pytest.mark.parametrize("source", ["import lost_library", "raise OSError('libcufft')", "'Another package called so.'"])
def test_a_broken_astra_stands_down(monkeypatch, tmp_path, source):
    (tmp_path / "astra.py").write_text(source, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(gpu, "has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "astra", None)  # so that the real one, or none, is put back
    del sys.modules["astra"]
    assert "astra-toolbox does not load" in make_projector(CLARA, GRID).name


def test_corrections_need_no_special_layout(astra):
    projector = make_projector(CLARA, GRID, "astra")
    plain = np.random.default_rng(0).random(projector.views[0].shape, np.float32)
    frozen = plain.copy()
    frozen.flags.writeable = False
    volumes = [np.zeros(GRID.shape, np.float32) for _ in range(3)]
    for volume, corrections in zip(volumes, (plain, frozen, np.asfortranarray(plain)), strict=True):
        projector.hold(volume).update(0, corrections)
        assert volume.any()
        assert np.array_equal(volume, volumes[0])


def test_a_gpu_that_fails_in_a_run_stops_it_with_a_cure(astra, monkeypatch):
    def fail(*ids):
        raise astra.log.AstraError("Failed to perform BP")

    backends.proven_gpu()
    monkeypatch.setattr(astra.experimental, "accumulate_BP", fail)
    with pytest.raises(InputError, match=r"Failed to perform BP.*--backend cpu"):
        reconstructed("auto")


@pytest.mark.skipif(gpu.has_driver(), reason="needs a machine without an NVIDIA driver")
def test_astra_is_not_imported_without_a_driver():
    code = "import sys, laminoscan.projector.device as g\ntry: g.find_gpu()\nexcept g.NoGpuError: print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8").split()
    assert "ctypes" in loaded
    assert "astra" not in loaded


def test_the_report_says_why_astra_stood_down(astra, monkeypatch, small_loaded, small_scan, tmp_path):
    monkeypatch.setattr(astra.experimental, "accumulate_BP", lambda *ids: None)
    report = inspect_scan(small_loaded, small_scan, tmp_path).report
    assert report.backend.startswith("cpu (ASTRA stood down: its self-test differs")
    assert report.verdict == "reject"


def test_a_beam_too_wide_is_left_to_the_cpu(astra, caplog):
    geometry = Geometry([[-4, 0, 2.5, 4, 0, -2.5, 9, 0, 0, 0, 9, 0]], rows=30, columns=30)
    assert "too wide" in make_projector(geometry, Grid((4, 20, 60), (0.3, 0.3, 0.3))).name
    assert "too wide" in caplog.text
