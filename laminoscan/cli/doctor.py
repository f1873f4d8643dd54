"""`laminoscan doctor`."""

from laminoscan import __version__
from laminoscan.cli.text import show_facts

_VECTOR_SETS = {"sse4.2": "SSE4.2", "avx": "AVX", "avx2": "AVX2", "fma": "FMA", "avx512f": "AVX-512", "neon": "NEON"}


def doctor() -> None:
    """Describe this machine, test its GPU and measure its speed.

    The speed is remembered for the time estimates of check and the terminal UI.
    """
    import os
    import platform

    import psutil

    from laminoscan.ground.memory import bytes_text, memory_budget
    from laminoscan.ground.threads import thread_count

    _fact("laminoscan", f"{__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    _fact("Cores", f"{os.cpu_count()}; threads in use: {thread_count()}")
    _fact("Vectors", _vector_instructions())
    _fact("Memory", f"{bytes_text(psutil.virtual_memory().total)}; a run may use {bytes_text(memory_budget(None))}")
    _show_gpu()

    from laminoscan.reconstruction.machine import measure_rate

    rate, backend = measure_rate()
    _fact("Back end", backend)
    _fact("Rate", f"{rate / 1e9:.2g} G voxel updates a second, with ray lengths and the filter")


def _fact(label: str, text: str) -> None:
    show_facts((label, text))


def _vector_instructions() -> str:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return "unknown"
    found = [name for key, name in _VECTOR_SETS.items() if features.get(key)]
    return f"{', '.join(found) or 'none known'} ({binding.get_host_cpu_name()})"


def _show_gpu() -> None:
    from importlib import metadata

    from laminoscan.projector.gpu import UnusableError, find_gpu
    from laminoscan.projector.proof import proven_gpu

    try:
        _fact("ASTRA", metadata.version("astra-toolbox"))
    except metadata.PackageNotFoundError:
        _fact("ASTRA", "not installed")
    try:
        found = find_gpu()
    except UnusableError as reason:
        _fact("GPU", f"none usable: {reason}")
        _fact("Self-test", "not run")
        return
    _fact("GPU", found.device)
    try:
        proven = proven_gpu(again=True)
    except UnusableError as reason:
        _fact("Self-test", f"FAILED, so ASTRA is not used: {reason}")
        return
    _fact("Self-test", "passed: ASTRA agrees with the CPU")
    unused = "failed the self-test" if found.cupy else "not in use"
    _fact("CuPy", proven.cupy.__version__ if proven.cupy else f"{unused}, so the volume is copied for every view")
