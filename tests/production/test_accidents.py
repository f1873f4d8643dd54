"""Real processes of `laminoscan run` meet accidents. Nothing may be lost, doubled or half written."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from laminoscan._core.threads import thread_count
from laminoscan.pipeline.verify import verify_result

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

VERDICTS = {"a": "reject", "b": "accept", "c": "reject"}


@pytest.fixture
def line(tmp_path, small_recipe, small_scan, sound_scan):
    """The arguments for a batch of three, and its output folder."""
    scans = [shutil.copytree(sound_scan if name == "b" else small_scan, tmp_path / name) for name in VERDICTS]
    return ["run", str(small_recipe), *map(str, scans), "--out", str(tmp_path / "out"), "--json"], tmp_path / "out"


def start(*arguments, through=(sys.executable, "-m", "laminoscan")):
    return subprocess.Popen([*through, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process):
    out, errors = process.communicate(timeout=300)
    return ended(process.returncode, out, errors)


def ended(status, out, errors):
    """The exit status, each scan's line by its name, and standard error."""
    assert "Traceback" not in errors
    events = [json.loads(each) for each in out.splitlines()]
    return status, {each["name"]: each for each in events if each["event"] == "scan"}, errors


@pytest.fixture(scope="module")
def forked(tmp_path_factory, small_recipe, small_scan):
    """Runs commands side by side, each in a process of its own. `strike` is a signal, an audit event and an ending."""
    folder = tmp_path_factory.mktemp("forked")
    first = [sys.executable, Path(__file__).with_name("forking.py"), "run", small_recipe, small_scan, "--out", folder]
    environment = os.environ | {"LAMINOSCAN_STATE": str(folder / "state"), "PYTHONSAFEPATH": "1"}

    def run(*commands, strike=()):
        outputs = [tmp_path_factory.mktemp("fork") / "std" for _ in commands]
        orders = [
            (words, str(output), dict(os.environ), strike) for words, output in zip(commands, outputs, strict=True)
        ]
        print(json.dumps(orders), file=parent.stdin, flush=True)
        return [
            ended(status, *(output.with_suffix(ending).read_text(encoding="utf-8") for ending in (".out", ".err")))
            for status, output in zip(json.loads(parent.stdout.readline()), outputs, strict=True)
        ]

    with subprocess.Popen(first, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as parent:
        yield run


def results(out):
    """Each visible folder's verdict, once all its files have matched their checksums."""
    folders = [path for path in out.iterdir() if path.is_dir() and path.name[0] != "."]
    for folder in folders:
        assert {check.state for check in verify_result(folder).checks} == {"holds"}
    return {folder.name: json.loads((folder / "report.json").read_bytes())["verdict"] for folder in folders}


def hidden(out):
    return [path.name for path in out.rglob(".laminoscan-partial-*")]


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["name"]: row["status"] for row in csv.DictReader(file)}


def test_killed_at_any_stage_and_resumed_each_scan_has_one_whole_result(line, forked):
    arguments, out = line
    stages = [
        ("open", "report.json", ""),  # the volume is written
        ("open", "report.pdf", ""),
        ("os.rename", f"{os.sep}b", "a"),  # all is written, and nothing published
        ("os.rename", f"{os.sep}c", "ab"),
        ("open", f"c{os.sep}view_0007.tif", "ab"),
        ("os.link", "summary.csv", "abc"),
    ]
    for event, ending, done in stages:
        assert forked([*arguments, "--resume"], strike=(signal.SIGKILL, event, ending))[0][0] == -signal.SIGKILL
        assert results(out) == {name: VERDICTS[name] for name in done}
        assert len(hidden(out)) <= 2  # one scan was being written, and the next computed
    [(status, lines, _)] = forked([*arguments, "--resume"])
    assert status == 3
    assert all(each["resumed"] for each in lines.values())
    assert results(out) == summary(out) == VERDICTS
    assert hidden(out) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_batch_keeps_what_is_done_and_lists_what_is_not(line, forked, number):
    arguments, out = line
    assert forked(arguments, strike=(number, "open", f"b{os.sep}view_0007.tif"))[0][0] == 130
    assert results(out) == {"a": "reject"}
    assert summary(out) == {"a": "reject", "b": "stopped", "c": "stopped"}
    assert hidden(out) == []


def test_two_runs_into_one_folder_share_one_result_a_scan(line, forked):
    arguments, out = line
    (first, ours, _), (second, theirs, _) = forked([*arguments, "--resume"], [*arguments, "--resume"])
    assert first == second == 3
    assert results(out) == VERDICTS
    for name in VERDICTS:
        assert ours[name]["report_id"] == theirs[name]["report_id"]
        assert ours[name]["resumed"] != theirs[name]["resumed"]
    assert {path.name for path in out.glob("*.xml")} == {"summary.xml", "summary-2.xml"}
    assert hidden(out) == []


def on_own_disk(options, disk, kept, arguments):
    """Run with a small disk mounted where only that process sees it, and copy what it then holds to `kept`."""
    script = 'mount -t tmpfs -o "$1" none "$2" || exit; d=$2 k=$3; shift 3; "$@"; s=$?; cp -a "$d" "$k"; exit $s'
    through = ("unshare", "-rm", "sh", "-c", script, "sh", options, str(disk))
    disk.mkdir()
    if not shutil.which("unshare") or subprocess.run([*through, f"{kept}-trial", "true"], check=False).returncode:
        pytest.skip("this user cannot mount a disk of its own")
    return finish(start(*arguments, through=(*through, str(kept), sys.executable, "-m", "laminoscan")))


def test_a_disk_that_fills_up_keeps_whole_results_and_names_the_others(line, tmp_path, small_loaded, small_scan):
    from laminoscan.pipeline.run import inspect_scan

    arguments, out = line
    one_bytes = sum(
        file.stat().st_size for file in inspect_scan(small_loaded, small_scan, tmp_path / "one").folder.iterdir()
    )
    status, lines, errors = on_own_disk(f"size={int(1.6 * one_bytes)}", out, tmp_path / "kept", arguments)
    assert status == 2
    assert results(tmp_path / "kept") == {"a": "reject"}
    assert [each["status"] for each in lines.values()] == ["reject", "bad-input", "bad-input"]
    assert "no room" in errors
    assert hidden(tmp_path / "kept") == []


def test_a_read_only_folder_is_named_before_any_work(line, tmp_path):
    arguments, out = line
    status, lines, errors = on_own_disk("ro", out, tmp_path / "kept", arguments)
    assert (status, lines) == (2, {})
    assert errors == f"Error: {out}: cannot write there: Read-only file system. Choose a place that you may write to.\n"


def test_a_worker_killed_in_the_middle_of_a_scan_loses_nothing(line, tmp_path, monkeypatch, small_loaded, small_scan):
    from laminoscan.io.volume_file import read_volume
    from laminoscan.pipeline.run import inspect_scan

    # Each worker then has as many threads as this process, and so adds in the same order.
    monkeypatch.setenv("LAMINOSCAN_THREADS", str(2 * thread_count()))
    arguments, out = line
    process, deadline = start(*arguments, "--workers", "2"), time.monotonic() + 200
    while not (begun := list(out.glob(".laminoscan-partial-*/volume.h5"))):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.002)
    worker = psutil.Process(int(begun[0].parent.name.split("-")[3]))
    assert worker.ppid() == process.pid
    worker.kill()
    status, lines, _ = finish(process)
    assert status == 3
    assert results(out) == summary(out) == {name: each["status"] for name, each in lines.items()} == VERDICTS
    assert hidden(out) == []
    alone = inspect_scan(small_loaded, small_scan, tmp_path / "alone").folder
    assert (read_volume(out / "a" / "volume.h5").values == read_volume(alone / "volume.h5").values).all()
