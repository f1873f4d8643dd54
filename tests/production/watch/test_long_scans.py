"""A long inspection begins while its files are still resting."""

import shutil
import time

import pytest

from laminoscan._core import memo
from laminoscan.errors import InputError
from laminoscan.pipeline.run import inspect_scan
from laminoscan.pipeline.timing import TimeEstimate
from laminoscan.production import watcher


@pytest.fixture
def entries(line, monkeypatch):
    given = []
    monkeypatch.setattr(memo, "_SETTLED_S", -1)
    monkeypatch.setattr(watcher, "estimate", lambda *_: TimeEstimate(30, 40, False))
    monkeypatch.setattr(
        "laminoscan.production.entry.inspect_entry", lambda entry, _: given.append(entry) or line.inspect(entry)
    )
    return given


def test_it_begins_early_with_what_was_read_and_owes_the_rest_of_the_wait(line, entries):
    scan = line.copy("a")
    last = max(scan.glob("[!fd]*"))
    last.unlink()
    line.wait(4)
    assert not entries
    shutil.copy(line.source / last.name, last)
    line.wait(4)
    (entry,) = entries
    assert entry.rest_s == 8
    assert len(entry.ahead.given_to(line.loaded.open_scan(scan))._known) >= len(line.loaded.geometry) - 2
    assert line.told == [("a", "accept")]


def test_it_still_waits_for_a_marker(line, entries):
    line.start(marker="done")
    scan = line.copy("a")
    line.wait(8)
    assert not entries
    (scan / "done").touch()
    line.wait(4)
    assert line.told == [("a", "accept")]


def test_an_early_failure_is_not_told(line, entries):
    line.errors["a"] = InputError("its files changed")
    line.copy("a")
    line.wait(4)
    line.errors.clear()
    assert (line.begun, line.told) == (["a"], [])
    line.wait(30)
    assert line.told == [("a", "accept")]


def test_an_early_fault_is_told_once_and_rests(line, entries):
    line.errors["a"] = KeyError()
    line.copy("a")
    line.wait(4)
    line.wait(4)
    line.wait(2000)
    assert (line.begun, line.told) == (["a"], [("a", "fault")])


def test_no_result_is_kept_if_a_file_changes_in_the_rest_of_the_wait(monkeypatch, small_loaded, scan_copy, tmp_path):
    def sleep(seconds):
        assert seconds > 500
        flat = max(scan_copy.glob("flat*"))
        flat.write_bytes(flat.read_bytes() + b"\0")

    monkeypatch.setattr(time, "sleep", sleep)
    with pytest.raises(InputError, match="changed while"):
        inspect_scan(small_loaded, scan_copy, tmp_path / "out", rest_s=1000)
    assert not any((tmp_path / "out").iterdir())
