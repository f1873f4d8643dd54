"""Local clusters, with real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from laminoscan import plan
from laminoscan.batch import dispatch
from laminoscan.batch.cluster import cluster
from laminoscan.errors import Cancelled, InputError
from laminoscan.geometry import Clara, Detector
from laminoscan.ground.memory import available_bytes
from laminoscan.ground.threads import thread_count
from laminoscan.part import PartSettings
from laminoscan.pipeline import check, reconstruct_scan
from laminoscan.qualification.study import run_study
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.simulation import write_scan
from laminoscan.volume import Grid, read_volume
from tests.batch.errands import share, until, write_for_ever

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def pool():
    with cluster(2, None) as workers:
        yield workers


def listening(*processes):
    return {one.laddr.ip for each in processes for one in each.net_connections() if one.status == "LISTEN"}


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_only_loopback_is_listened_on_and_the_machine_is_shared_out(pool):
    assert listening(psutil.Process(), *psutil.Process().children()) == {"127.0.0.1"}
    threads, memory_bytes = pool.submit(share, None).result()
    assert (pool.count, threads) == (2, max(thread_count() // 2, 1))
    assert memory_bytes <= pool.memory_bytes == pytest.approx(available_bytes() / 2, rel=0.4)


def test_a_relative_path_means_what_it_does_here(pool, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("note").write_bytes(b"here")
    assert pool.submit(Path.read_bytes, Path("note")).result() == b"here"


def test_cancelled_work_has_cleared_up_when_cancel_returns(pool, tmp_path):
    future = pool.submit(write_for_ever, tmp_path)
    until(lambda: list(tmp_path.glob("*/*.pid")))
    assert future.cancel()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("part", [PartSettings(thickness_mm=3), PartSettings()], ids=["plate", "overview"])
def test_tiles_equal_those_of_one_process(pool, small_loaded, small_solids, tmp_path, part):
    detector = Detector(columns=240, rows=64, pixel_mm=0.9)
    rig = Clara(source_object_mm=120, source_detector_mm=480, tilt_deg=25, views=12, step_deg=30, detector=detector)
    recipe = small_loaded.recipe.model_copy(
        update={"part": part, "reconstruction": ReconstructionSettings(iterations=2)}
    )
    loaded = replace(small_loaded.with_trajectory(rig), recipe=recipe, grid=Grid((15, 40, 240), (0.2,) * 3))
    scan, whole = write_scan(tmp_path / "scan", small_solids, loaded.geometry), check(loaded).memory_bytes
    budget = whole - int(0.4 * (whole - plan._PROGRAM_BYTES - 240 * 64 * (8 + 12 * thread_count())))
    assert len(check(loaded, memory_bytes=budget).tiles) > 1

    def stop(progress):
        if progress.stage == "Reconstructing":
            raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct_scan(loaded, scan, tmp_path / "no.h5", stop, memory_bytes=budget, workers=pool)
    alone, spread = (
        read_volume(reconstruct_scan(loaded, scan, tmp_path / name, memory_bytes=budget, workers=workers)).values
        for name, workers in (("a.h5", None), ("b.h5", pool))
    )
    assert alone.any()
    assert np.abs(alone - spread).max() < 1e-5 * alone.max()  # the threads differ, and so the order of sums
    assert {path.name for path in tmp_path.iterdir()} == {"scan", "a.h5", "b.h5"}


def test_a_study_resumes_on_workers_and_equals_that_of_one_process(pool, small_loaded, tmp_path):
    def records(name):
        return {path.name: path.stat().st_mtime_ns for path in (tmp_path / name).glob("scans/*.json")}

    def stop(_):
        if len(records("b")) >= 2:
            raise Cancelled

    options = {"defects": 4, "attenuation_per_mm": 0.075, "store": False}
    alone = run_study(small_loaded, tmp_path / "a", **options)
    with pytest.raises(Cancelled):
        run_study(small_loaded, tmp_path / "b", workers=pool, on_progress=stop, **options)
    kept = records("b")
    spread = run_study(small_loaded, tmp_path / "b", workers=pool, **options)
    assert kept.items() < records("b").items()
    assert records("a").keys() == records("b").keys()
    assert [(pore.centre_mm, pore.diameter_mm, pore.found) for pore in spread.pores] == [
        (pore.centre_mm, pore.diameter_mm, pore.found) for pore in alone.pores
    ]
    assert spread.sizing_bias_mm == pytest.approx(alone.sizing_bias_mm, abs=1e-4)
    assert not list((tmp_path / "b").glob(".*"))


def test_work_that_kills_its_workers_fails_alone(pool, monkeypatch):
    monkeypatch.setattr(dispatch, "_MOST_DEATHS", 2)
    deadly, innocent = pool.submit(os._exit, 1), [pool.submit(time.sleep, 0.05) for _ in range(6)]
    with pytest.raises(InputError, match="2 workers in turn died"):
        deadly.result()
    assert [future.result() for future in innocent] == [None] * 6


# Refuses, before it happens, any use of an address beyond loopback.
GUARD = """
import os, sys
def guard(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and arguments[1][0] != "127.0.0.1":
        open(os.environ["BEYOND"], "w").close()
        raise RuntimeError(arguments[1])
sys.addaudithook(guard)
"""
CALLER = """
import pathlib, sys
from laminoscan.batch.cluster import cluster
from tests.batch.errands import write_for_ever
try:
    with cluster(1, None) as workers:
        workers.submit(write_for_ever, pathlib.Path(sys.argv[1])).result()
except KeyboardInterrupt:
    pass
"""


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_caller_leaves_no_process_or_file_and_never_looked_beyond_loopback(tmp_path, name):
    (tmp_path / "sitecustomize.py").write_text(GUARD, encoding="utf-8")
    paths = os.pathsep.join(map(str, (tmp_path, Path(__file__).parents[2])))
    environment = os.environ | {"PYTHONPATH": paths, "BEYOND": str(tmp_path / "beyond")}
    command = [sys.executable, "-c", CALLER, tmp_path / "out"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, start_new_session=True) as caller:
        try:
            until(lambda: list(tmp_path.glob("out/*/*.pid")) or caller.poll() is not None)
            workers = psutil.Process(caller.pid).children(recursive=True)
            os.killpg(caller.pid, getattr(signal, name))
            assert caller.communicate(timeout=30)[1] == b""
        finally:
            caller.kill()
    assert len(workers) == 1
    until(lambda: gone(workers[0]), 10)
    assert not list((tmp_path / "out").iterdir())
    assert not (tmp_path / "beyond").exists()


def test_by_default_dask_is_not_imported_and_no_port_is_opened(small_recipe, small_scan, tmp_path):
    program = (
        "import atexit, sys\n"
        "sys.addaudithook(lambda event, _: event == 'socket.bind' and print('BOUND'))\n"
        "atexit.register(lambda: print('DASK', {'dask', 'distributed'} & {*sys.modules}))\n"
        "from laminoscan.cli import main; main()"
    )
    command = [sys.executable, "-c", program, "run", small_recipe, small_scan, "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 3
    assert "BOUND" not in done.stdout
    assert "DASK set()" in done.stdout


def test_bad_options_name_their_cure(monkeypatch):
    for workers, scheduler, message in ((2, "tcp://127.0.0.1:1", "only one"), (10**6, None, "Give 1 to")):
        with pytest.raises(InputError, match=message), cluster(workers, scheduler):
            pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install "\.\[dask\]"'), cluster(2, None):
        pass
