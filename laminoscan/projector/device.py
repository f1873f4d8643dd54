"""What this machine offers the GPU back end: a driver, ASTRA, CuPy, and a GPU that no other run is using."""

import ctypes
import hashlib
import importlib
import os
import platform
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from laminoscan._core.places import state_folder

_CHOOSING = "CUDA_VISIBLE_DEVICES", "ASTRA_GPU_INDEX"


class UnusableError(Exception):
    """Why ASTRA cannot do this work, as a clause."""


class NoGpuError(UnusableError):
    """The usual case, which `auto` does not mention."""


@dataclass(frozen=True)
class Gpu:
    """Only `find_gpu` makes one, since a 3D projection without a GPU kills the process."""

    device: str
    astra_version: str
    cupy: Any  # the module, or None if volumes stay on the host


def find_gpu() -> Gpu:
    """Raises `UnusableError`."""
    if not has_driver():
        raise NoGpuError("no NVIDIA driver is installed")
    try:
        import astra

        device = astra.get_gpu_info() if astra.use_cuda() else None
        importlib.import_module("astra.experimental")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "astra":
            raise NoGpuError("astra-toolbox is not installed") from None
        raise UnusableError(f"astra-toolbox does not load ({error})") from None
    if device is None:
        raise NoGpuError("ASTRA finds no CUDA GPU with free memory")
    return Gpu(device, astra.__version__, _cupy())


def has_driver() -> bool:
    """Far quicker than importing ASTRA, which loads the CUDA libraries."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _cupy() -> Any:
    # ASTRA then picks devices that CuPy knows nothing of, and it can share only host arrays among them.
    if "ASTRA_GPU_INDEX" in os.environ:
        return None
    try:
        return importlib.import_module("cupy")
    except Exception:  # absent, or built for another CUDA
        return None


def choice_of_gpus() -> list[str | None]:
    return [os.environ.get(name) for name in _CHOOSING]


def claim_gpu() -> bool:
    """Take it for as long as this process lives. False while another of this user's runs has it."""
    from filelock import Timeout

    name = hashlib.sha256(repr([platform.node(), *choice_of_gpus()]).encode()).hexdigest()[:16]
    try:
        state_folder().mkdir(parents=True, exist_ok=True)
        _lock(state_folder() / f"gpu-{name}.lock", os.getpid()).acquire(timeout=0)
    except OSError as error:  # where nothing can be locked, nothing can be known
        return not isinstance(error, Timeout)
    return True


@cache
def _lock(path: Path, _process_id: int) -> Any:
    from filelock import FileLock

    return FileLock(path, thread_local=False)
