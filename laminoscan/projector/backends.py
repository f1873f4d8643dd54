"""Which back end runs. ASTRA must pass a self-test against the CPU before it is trusted with a part."""

import logging
import platform
import time
from dataclasses import replace
from functools import cache
from typing import Literal, get_args

import numpy as np

from laminoscan import __version__
from laminoscan._core.arrays import Float32s
from laminoscan._core.places import preference, remember
from laminoscan._core.progress import ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan._core.threads import thread_count
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.cuda import AstraProjector
from laminoscan.projector.device import Gpu, NoGpuError, UnusableError, choice_of_gpus, claim_gpu, find_gpu
from laminoscan.projector.protocol import ForwardProjection, Limits, Projector, in_batches
from laminoscan.projector.rays import weigh_rays

# Of the root mean square. The two interpolate differently; a shift of half a voxel differs by far more.
MOST_DIFFERENCE = 0.04
_REMEMBERED, _TIMED = "astra-proof", "astra-time"
_TIMED_GRID, _TIMED_VIEWS = Grid((64, 512, 512), (0.1, 0.1, 0.1)), 20
# Nothing here is symmetric, so that a swapped or mirrored axis shows.
_GRID = Grid((18, 26, 30), (0.2, 0.22, 0.25), (0.4, -0.3, 0.2))
_SOURCES_MM = (3, -2, 30), (-18, 9, -24), (30, 6, 8), (-7, -30, 5)

Backend = Literal["auto", "cpu", "astra"]


def make_projector(geometry: Geometry, grid: Grid, backend: Backend = "auto") -> Projector:
    """Where `auto` finds a GPU that it cannot trust, the CPU projector's name says why."""
    if backend not in get_args(Backend):
        raise InputError(f"There is no back end {backend!r}. Choose from {', '.join(get_args(Backend))}.")
    name = "cpu"
    try:
        if backend != "cpu":
            return _astra_projector(geometry, grid, is_asked_for=backend == "astra")
    except UnusableError as reason:
        if backend == "astra":
            raise _refusal(reason) from None
        if not isinstance(reason, NoGpuError):
            name = f"cpu (ASTRA stood down: {reason})"
            _warn_once(f"ASTRA stood down, so the CPU does the work: {reason}.")
    projector = CpuProjector(geometry, grid)
    projector.name = name
    return projector


def _astra_projector(geometry: Geometry, grid: Grid, is_asked_for: bool) -> AstraProjector:
    """One that was asked for runs even where the CPU would be the better choice."""
    find_gpu()
    if not claim_gpu():
        if not is_asked_for:
            raise UnusableError("another run of laminoscan is using the GPU")
        _warn_once("Another run of laminoscan is using the GPU. Either may be stopped if its memory runs out.")
    projector = AstraProjector(geometry, grid, gpu := proven_gpu())
    if is_asked_for:
        return projector
    if (ratio := time_ratio(gpu)) >= 1:
        cure = "" if gpu.cupy else "; it needs CuPy, which the extra gpu installs"
        raise UnusableError(f"it takes {ratio:.1f} times as long as the CPU here{cure}")
    if gpu.cupy and not projector.spare_bytes():
        raise UnusableError("the volume does not fit in the GPU's free memory")
    return projector


def time_ratio(gpu: Gpu, *, again: bool = False) -> float:
    """ASTRA's time for some of SART's updates, over the CPU's. It is measured once, and remembered."""
    setup, known = [*_setup(gpu), platform.node(), thread_count()], preference(_TIMED)
    if not again and isinstance(known, list) and known[:-1] == setup and isinstance(known[-1], float):
        return known[-1]
    side_mm, angles = float(_TIMED_GRID.size_mm[0]), np.linspace(0, 2 * np.pi, _TIMED_VIEWS, endpoint=False)
    sources = 4 * side_mm * np.column_stack([np.cos(angles), np.sin(angles), np.ones_like(angles)])
    pixels = np.tile([side_mm / 16, 0, 0, 0, side_mm / 16, 0], (_TIMED_VIEWS, 1))
    geometry = Geometry(np.hstack([sources, -sources, pixels]), rows=40, columns=40)
    ratio = _seconds(AstraProjector(geometry, _TIMED_GRID, gpu)) / _seconds(CpuProjector(geometry, _TIMED_GRID))
    remember(_TIMED, [*setup, ratio])
    return ratio


def _seconds(projector: Projector) -> float:
    """Of a pass through the views, with the one visit to the host that a filter needs. The first pass warms up."""
    volume, order = aligned_zeros(projector.grid.shape), range(len(projector.views))
    rays = weigh_rays(
        [np.ones(view.shape, np.float32) for view in projector.views], projector, None, volume, ignore_progress
    )
    held = projector.hold(volume, Limits(0))
    steps, times = held.steps(rays, order, 0.6), []
    for _ in range(3):
        began = time.perf_counter()
        for batch in in_batches(order, steps.together):
            steps.take(batch, batch[-1] + 1 if batch[-1] < order[-1] else None)
        held.fetch()
        held.send()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def _setup(gpu: Gpu) -> list[object]:
    return [__version__, gpu.astra_version, gpu.cupy.__version__ if gpu.cupy else None, gpu.device, *choice_of_gpus()]


def check_backend(backend: Backend) -> None:
    """Raise `InputError` if this machine lacks the back end, whatever the scan."""
    try:
        if backend == "astra":
            proven_gpu()
    except UnusableError as reason:
        raise _refusal(reason) from None


def proven_gpu(*, again: bool = False) -> Gpu:
    """A GPU that passed the self-test, or `UnusableError`. Only a pass is remembered: a failure's cause may go."""
    setup = _setup(gpu := find_gpu())
    hosted = replace(gpu, cupy=None)
    for candidate in () if again else (gpu, hosted):
        if preference(_REMEMBERED) == [*setup, candidate.cupy is not None]:
            return candidate
    remember(_REMEMBERED, None)
    _self_test(hosted)
    try:
        if gpu.cupy:
            _self_test(gpu)
    except UnusableError:
        gpu = hosted
    remember(_REMEMBERED, [*setup, gpu.cupy is not None])
    return gpu


def difference(gpu: Gpu) -> float:
    """The largest relative difference from the CPU, over each operation and view."""
    geometry = _test_geometry()
    cpu, astra = _test_results(CpuProjector(geometry, _GRID)), _test_results(AstraProjector(geometry, _GRID, gpu))
    return float(np.max([np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in zip(cpu, astra, strict=True)]))


def _self_test(gpu: Gpu) -> None:
    try:
        found = difference(gpu)
    except Exception as error:
        cause = error.__cause__ or error  # without the advice for a run that fails
        raise UnusableError(f"its self-test failed with {type(cause).__name__}: {cause}") from error
    if not found <= MOST_DIFFERENCE:
        raise UnusableError(f"its self-test differs from the CPU by {found:.0%}, and {MOST_DIFFERENCE:.0%} is allowed")


def _test_geometry() -> Geometry:
    rows = []
    for source in np.array(_SOURCES_MM, float):
        u = np.cross(source, (1, 2, 3))
        v = np.cross(source, u)
        rows.append(np.concatenate([source, -source, u / np.linalg.norm(u) / 2, v / np.linalg.norm(v) / 2]))
    return Geometry(rows, rows=60, columns=64)


def _test_results(projector: Projector) -> list[Float32s]:
    z, y, x = np.indices(_GRID.shape, np.float32)
    phantom = sum(
        height * np.exp(-((z - k) ** 2 + (y - j) ** 2 + (x - i) ** 2) / 14)
        for height, k, j, i in ((1.0, 7, 9, 10), (0.6, 10, 16, 20))
    )
    volume = np.asarray(phantom, np.float32)
    results = []
    for index in range(len(projector.views)):
        image = projector.forward(volume, index)
        back_projection, updated = np.zeros_like(volume), np.zeros_like(volume)
        projector.back(back_projection, index, image)
        held = projector.hold(updated, Limits(0, 0.6, (x + 10) / 40))
        updated += volume / 8
        held.send()
        held.update(index, image.copy())
        held.fetch()
        results += [image, back_projection, updated, held.forward(index - 1)]
    images, together, stepped = ForwardProjection(projector)(volume), np.zeros_like(volume), np.zeros_like(volume)
    projector.back_all(together, images)
    rays = weigh_rays([image.copy() for image in images], projector, None, np.empty_like(volume), ignore_progress)
    held = projector.hold(stepped)
    steps = held.steps(rays, range(len(rays)), 0.005)  # so short that it hardly matters how many are taken at once
    for index in range(len(rays)):
        for batch in in_batches([index, index], steps.together):
            steps.take(batch, None)
    held.fetch()
    return [*results, *images, together, stepped]


def _refusal(reason: UnusableError) -> InputError:
    return InputError(f"The ASTRA back end cannot run on a GPU here: {reason}. Use --backend auto or cpu.")


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("laminoscan").warning(message)
