import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from laminoscan._core import atomic
from laminoscan._core.atomic import hidden_name, new_file, new_folder, sweep
from laminoscan.errors import Cancelled, InputError, OutputError

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and limits")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def write_file(folder, write=lambda path: path.write_bytes(b"new")):
    with new_file(folder / "volume.h5") as temporary:
        write(temporary)
    return folder / "volume.h5"


def write_folder(folder, write=lambda path: path.write_bytes(b"new")):
    with new_folder(folder, "part") as result:
        write(result.temporary / "volume.h5")
    return result.final / "volume.h5"


either = pytest.mark.parametrize("publish", [write_file, write_folder])


@pytest.fixture(params=["hard links", "no hard links"])
def any_file_system(request, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


@either
def test_nothing_shows_until_it_is_whole(publish, tmp_path, any_file_system):
    out = tmp_path / "not" / "there"

    def write(path):
        path.write_bytes(b"new")
        assert path.suffix == ".h5"
        assert [name[0] for name in names(out)] == ["."]

    assert publish(out, write).read_bytes() == b"new"
    assert names(out) in (["volume.h5"], ["part"])


@either
@pytest.mark.parametrize("error", [Cancelled(), KeyboardInterrupt(), FileNotFoundError(errno.ENOENT, "gone", "a.tif")])
def test_other_failures_pass_through_and_leave_nothing(publish, error, tmp_path):
    def write(path):
        path.write_bytes(b"half")
        raise error

    with pytest.raises(type(error)):
        publish(tmp_path, write)
    assert names(tmp_path) == []


def test_an_existing_file_is_refused_on_entry(tmp_path):
    write_file(tmp_path)
    with pytest.raises(InputError, match=r"volume\.h5: already exists"):
        write_file(tmp_path, lambda path: pytest.fail("the work began"))


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, any_file_system):
    def write(path):
        path.write_bytes(b"ours")
        (tmp_path / "volume.h5").write_bytes(b"theirs")

    with pytest.raises(InputError, match="meanwhile"):
        write_file(tmp_path, write)
    assert (tmp_path / "volume.h5").read_bytes() == b"theirs"
    assert names(tmp_path) == ["volume.h5"]


def test_an_empty_folder_or_a_file_takes_a_name_too(tmp_path):
    (tmp_path / "part").mkdir()
    (tmp_path / "part-2").write_bytes(b"old")
    assert write_folder(tmp_path).parent == tmp_path / "part-3"


def test_racing_runs_each_keep_their_result(tmp_path):
    start = Barrier(8)

    def run(number):
        return write_folder(tmp_path, lambda path: (path.write_bytes(bytes([number])), start.wait(10)))

    with ThreadPoolExecutor(8) as pool:
        assert [path.read_bytes()[0] for path in pool.map(run, range(8))] == list(range(8))
    assert names(tmp_path) == ["part", *(f"part-{number}" for number in range(2, 9))]


def test_a_name_taken_just_before_the_rename_is_left_alone(tmp_path, monkeypatch):
    rename = type(tmp_path).rename

    def beaten(source, target):
        if target.name == "part":
            target.mkdir()
            (target / "volume.h5").write_bytes(b"theirs")
        return rename(source, target)

    monkeypatch.setattr(type(tmp_path), "rename", beaten)
    assert write_folder(tmp_path).parent.name == "part-2"
    assert (tmp_path / "part" / "volume.h5").read_bytes() == b"theirs"


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "x" * 300])
def test_an_impossible_name_is_refused_on_entry(name, tmp_path):
    with pytest.raises(InputError), new_folder(tmp_path, name):
        pytest.fail("the work began")


@either
def test_a_file_in_the_way_is_refused_on_entry(publish, tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="a file stands where a folder is needed"):
        publish(tmp_path / "out", lambda path: pytest.fail("the work began"))


@either
@posix_only
def test_a_read_only_folder_is_refused_on_entry(publish, tmp_path):
    tmp_path.chmod(0o555)
    if os.access(tmp_path, os.W_OK):
        pytest.skip("this user may write anywhere")
    with pytest.raises(InputError, match="cannot write there"):
        publish(tmp_path, lambda path: pytest.fail("the work began"))


@either
def test_a_full_disk_is_bad_input(publish, tmp_path):
    def write(path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match="no room"):
        publish(tmp_path, write)
    assert names(tmp_path) == []


@posix_only
def test_hdf5_running_out_of_room_is_bad_input(tmp_path):
    program = """
import resource, sys, numpy as np
from pathlib import Path
from laminoscan.errors import InputError, OutputError
from laminoscan._core.atomic import new_file
from laminoscan.geometry import Grid, Volume
from laminoscan.io.volume_file import write_volume
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    with new_file(Path(sys.argv[1], "v.h5")) as path:
        write_volume(path, Volume(np.ones((40, 160, 160), np.float32), Grid((40, 160, 160), (1, 1, 1))))
except InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert "no room" in done.stdout
    assert (done.returncode, done.stderr) == (0, "")
    assert names(tmp_path) == []


@posix_only
def test_permissions_are_the_ordinary_ones(tmp_path):
    (tmp_path / "plain").mkdir()
    (tmp_path / "plain.txt").touch()
    assert write_folder(tmp_path).parent.stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert write_file(tmp_path).stat().st_mode == (tmp_path / "plain.txt").stat().st_mode


def test_text_is_replaced_once_a_reader_lets_go(tmp_path, monkeypatch):
    atomic.replace_text(path := tmp_path / "state" / "a.json", "old")
    real, refusals = type(path).replace, [PermissionError(errno.EACCES, "held")] * 4

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        return real(source, target)

    monkeypatch.setattr(type(path), "replace", replace)
    monkeypatch.setattr(atomic, "_RETRY_PAUSES_S", (0, 0))
    with pytest.raises(InputError, match="cannot write there"):
        atomic.replace_text(path, "lost")
    assert path.read_bytes() == b"old"
    atomic.replace_text(path, "Tür\n")
    assert [each.read_bytes() for each in path.parent.iterdir()] == ["Tür\n".encode()]


def test_only_what_is_abandoned_is_cleared_away(tmp_path):
    ask = [sys.executable, "-c", "from laminoscan._core.atomic import hidden_name; print(hidden_name())"]
    dead = subprocess.check_output(ask, text=True).strip()
    alive = hidden_name().replace(f"-{os.getpid()}-", f"-{os.getppid()}-")
    remote, idle, busy = (f".laminoscan-partial-00000000-1-{number}" for number in range(3))
    for name in (dead, alive, remote, idle, busy, ours := hidden_name(), "result"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "volume.h5").touch()
    (tmp_path / f"{dead}.h5").touch()
    long_ago = time.time() - 25 * 3600
    for name in (idle, f"{idle}/volume.h5", busy, "result", "result/volume.h5"):
        os.utime(tmp_path / name, (long_ago, long_ago))
    sweep(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {alive, remote, busy, ours, "result"}


def test_a_name_too_long_is_refused_before_the_work(tmp_path):
    with pytest.raises(OutputError, match="would be too long"), new_folder(tmp_path, "n" * 300):
        pytest.fail("the work began")
    assert not any(tmp_path.iterdir())
