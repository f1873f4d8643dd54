"""A batch writes each scan's reports while the next scan computes."""

import threading
from contextlib import nullcontext

import pytest

from laminoscan.errors import OutputError
from laminoscan.production import batch as batches
from laminoscan.production.batch import Batch
from laminoscan.production.entry import Entry
from laminoscan.results import files
from laminoscan.results.report import Heading


@pytest.fixture
def batch(small_loaded, small_scan, sound_scan, tmp_path):
    scans = {"a": small_scan, "b": sound_scan}
    return Batch([Entry(name, scan, small_loaded, Heading(), tmp_path) for name, scan in scans.items()], tmp_path)


def run(batch, monkeypatch, on_second, before_writing):
    """The first scan's reports cannot be written until the second has begun."""
    begun, write, told = threading.Event(), files.write_reports, []

    def write_later(*given):
        assert begun.wait(60)
        before_writing()
        write(*given)

    def show(_):
        begun.set()
        on_second()

    monkeypatch.setattr(files, "write_reports", write_later)
    batch.run(None, lambda name: nullcontext(show if name == "b" else lambda _: None), told.append)
    return [(each.name, each.status) for each in told]


def test_outcomes_come_in_order(batch, monkeypatch):
    assert run(batch, monkeypatch, lambda: None, lambda: None) == [("a", "reject"), ("b", "accept")]


def test_a_stop_keeps_the_result_that_was_being_written(batch, monkeypatch, tmp_path):
    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(batch, monkeypatch, stop, lambda: None)
    assert [each.status for each in batch.outcomes] == ["reject", "stopped"]
    assert len(list(tmp_path.glob("*/report.json"))) == 1


def test_a_stop_between_two_scans_leaves_nothing_of_the_second(batch, monkeypatch, tmp_path):
    judged, judge, write = threading.Event(), batches.judge_entry, files.write_reports

    def judge_and_tell(entry, *given):
        finish = judge(entry, *given)
        if entry.name == "b":
            judged.set()
        return finish

    def stop(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "judge_entry", judge_and_tell)
    monkeypatch.setattr(files, "write_reports", lambda *given: judged.wait(60) and write(*given))
    with pytest.raises(KeyboardInterrupt) as stopped:
        batch.run(None, lambda _: nullcontext(lambda _: None), stop)
    assert stopped.traceback  # which keeps the frames, so that no collection does the tidying
    assert [each.status for each in batch.outcomes] == ["reject", "stopped"]
    assert len(list(tmp_path.glob("*/volume.h5"))) == 1


def test_a_failure_to_write_is_that_scans_alone(batch, monkeypatch, tmp_path):
    errors = [OutputError("The disk is full.")]

    def fail_once():
        if errors:
            raise errors.pop()

    assert run(batch, monkeypatch, lambda: None, fail_once) == [("a", "bad-input"), ("b", "accept")]
    assert len(list(tmp_path.glob("*/volume.h5"))) == 1
