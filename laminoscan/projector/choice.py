"""Which back end runs."""

import logging
from functools import cache
from typing import Literal, get_args

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.cuda import AstraProjector
from laminoscan.projector.gpu import NoGpuError, UnusableError
from laminoscan.projector.proof import proven_gpu
from laminoscan.projector.protocol import Projector
from laminoscan.volume import Grid

Backend = Literal["auto", "cpu", "astra"]


def make_projector(geometry: Geometry, grid: Grid, backend: Backend = "auto") -> Projector:
    """Where `auto` finds a GPU that it cannot trust, the CPU projector's name says why."""
    if backend not in get_args(Backend):
        raise InputError(f"There is no back end {backend!r}. Choose from {', '.join(get_args(Backend))}.")
    name = "cpu"
    try:
        if backend != "cpu":
            return AstraProjector(geometry, grid, proven_gpu())
    except UnusableError as reason:
        if backend == "astra":
            raise _refusal(reason) from None
        if not isinstance(reason, NoGpuError):
            name = f"cpu (ASTRA stood down: {reason})"
            _warn_once(f"ASTRA stood down, so the CPU does the work: {reason}.")
    projector = CpuProjector(geometry, grid)
    projector.name = name
    return projector


def check_backend(backend: Backend) -> None:
    """Raise `InputError` if this machine lacks the back end, whatever the scan."""
    try:
        if backend == "astra":
            proven_gpu()
    except UnusableError as reason:
        raise _refusal(reason) from None


def _refusal(reason: UnusableError) -> InputError:
    return InputError(f"The ASTRA back end cannot run on a GPU here: {reason}. Use --backend auto or cpu.")


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("laminoscan").warning(message)
