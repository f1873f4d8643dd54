import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from laminoscan import __version__
from laminoscan.cli import main
from laminoscan.cli.app import app
from laminoscan.cli.status import Status, gravest


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """Run a command in an empty folder; give its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LAMINOSCAN_DEBUG", raising=False)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["laminoscan", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_help_loads_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "laminoscan", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, encoding="utf-8", check=True)
    assert "reconstruct" in done.stdout
    assert not {"numpy", "numba", "pydantic", "h5py"} & set(re.findall(r"\| +(\w+)", done.stderr))


def test_version(call):
    assert call("--version") == (0, f"laminoscan {__version__}\n", "")


def test_every_command_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    assert [each for each in app.registered_commands if f"## {each.callback.__name__}\n" not in manual] == []


def test_a_list_names_serials_and_recipes_and_is_resumed(call, small_recipe, small_scan, sound_scan):
    rows = [f"{small_scan},A1,{small_recipe}", f"lost,A2,{small_recipe}", f"{sound_scan},A3,{small_recipe}"]
    Path("list.csv").write_text("\n".join(["scan,serial,recipe", *rows]), encoding="utf-8")
    status, out, _ = call("run", "list.csv", "--out", "results")
    assert (status, out.splitlines()[-1]) == (2, "3 scans: 1 accepted, 1 rejected, 0 to review, 1 not inspected")
    assert json.loads(Path("results/sound/report.json").read_bytes())["heading"]["serial"] == "A3"
    status, out, _ = call("run", "list.csv", "--out", "results", "--resume", "--json")
    *scans, end = map(json.loads, out.splitlines())
    assert [(each["serial"], each["status"], each["resumed"]) for each in scans] == [
        ("A1", "reject", True),
        ("A2", "bad-input", False),
        ("A3", "accept", True),
    ]
    assert (status, end["event"], Path(end["files"][0]).name) == (2, "summary", "summary-2.csv")
    assert call("run", small_recipe, "--out", "results")[0] == 2
    assert call("summary", "results")[1].endswith("3 scans: 1 accepted, 1 rejected, 0 to review, 1 not inspected\n")
    shutil.copytree(sound_scan, "lost")
    assert call("run", "list.csv", "--out", "results", "--resume")[0] == 3
    assert call("summary", "results")[1].endswith("3 scans: 2 accepted, 1 rejected, 0 to review, 0 not inspected\n")


def test_a_listed_recipe_is_copied_once_and_passes_its_check(call):
    name = call("new")[1].split()[0]
    status, out, _ = call("new", name, "mine.toml")
    assert (status, out.splitlines()[0]) == (0, "mine.toml")
    assert call("new", name, "mine.toml")[0] == 2
    assert "ready to run" in call("check", "mine.toml")[1]


def test_check_prints_only_json(call, small_recipe, small_scan):
    status, out, _ = call("check", small_recipe, small_scan, "--json")
    found = json.loads(out)
    assert (status, found["geometry"]["step_deg"], found["geometry"]["detector"]["columns"]) == (0, 15, 72)
    assert found["plan"]["magnification"] == pytest.approx(4)


def test_reconstruct_writes_a_volume_and_never_overwrites(call, small_recipe, small_scan):
    from laminoscan.volume import read_volume

    status, out, _ = call("reconstruct", small_recipe, small_scan, "--out", "volume.h5")
    assert (status, read_volume(Path(out.strip())).grid.shape) == (0, (15, 35, 40))
    assert call("reconstruct", small_recipe, small_scan, "--out", "volume.h5")[0] == 2


def test_a_bad_scan_stops_no_other_and_decides_the_status(call, small_recipe, small_scan, sound_scan):
    status, out, err = call("run", small_recipe, sound_scan, "lost", small_scan, "--out", "results")
    verdicts = re.findall(r"^(\w+): ([A-Z ]*[A-Z])", out, re.MULTILINE)
    assert (status, verdicts) == (2, [("sound", "ACCEPT"), ("lost", "NOT INSPECTED"), ("porous", "REJECT")])
    assert "lost: no such scan folder" in err
    assert sorted(path.name for path in Path("results").glob("[!.]*/")) == ["porous", "sound"]


def test_a_rejected_part_exits_3(call, small_recipe, small_scan):
    status, out, _ = call("run", small_recipe, small_scan, "--out", "results")
    assert status == 3
    assert Path(out.rpartition("Report: ")[2].strip()).is_file()


@pytest.mark.parametrize(("codes", "first"), [((0, 4), 4), ((4, 3, 0), 3), ((3, 2), 2), ((2, 1, 3), 1), ((0,), 0)])
def test_the_gravest_status_wins(codes, first):
    assert gravest([Status(code) for code in codes]) == first


def test_names_stay_text(call):
    status, _, err = call("check", "[red]x[-]\x1b[2J.toml")
    assert status == 2
    assert "[red]x[-]\\x1b[2J.toml" in err


def test_our_own_fault_shows_a_traceback_only_on_request(call, monkeypatch):
    monkeypatch.setattr("laminoscan.recipe.load_recipe", failing(KeyError("lost")))
    status, _, err = call("check", "any")
    assert (status, "KeyError" in err, "Traceback" in err) == (1, True, False)
    monkeypatch.setenv("LAMINOSCAN_DEBUG", "1")
    assert "Traceback" in call("check", "any")[2]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_demo_leaves_nothing(call, monkeypatch, stop):
    monkeypatch.setattr("laminoscan.cli.progress.say", lambda line: signal.raise_signal(stop))
    # A shell starts background jobs with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    status, _, err = call("demo")
    signal.signal(signal.SIGINT, previous)
    assert (status, "Stopped" in err, list(Path().iterdir())) == (130, True, [])


def test_the_demo_keeps_out_of_a_used_folder(call):
    Path("mine.txt").touch()
    assert call("demo", "--out", ".")[0] == 2
    assert [path.name for path in Path().iterdir()] == ["mine.txt"]


def test_the_demo_finds_what_it_planted(call):
    Path("laminoscan-demo").mkdir()
    status, out, _ = call("demo")
    folder = Path("laminoscan-demo-2", "results", "plate").absolute()
    report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    truth = json.loads(Path("laminoscan-demo-2", "plate", "truth.json").read_text(encoding="utf-8"))["defects"]
    assert (status, report["verdict"], len(report["defects"]), len(truth)) == (0, "reject", 4, 4)
    assert str(folder / "report.html") in out
    for planted in truth:
        (found,) = (
            each for each in report["defects"] if each["centre_mm"] == pytest.approx(planted["centre_mm"], abs=0.3)
        )
        assert found["kind"] == planted["kind"]


def test_each_scan_gets_its_own_serial_number(call, small_recipe, small_scan, sound_scan):
    words = "run", small_recipe, small_scan, sound_scan, "--out", "out", "--operator", "Jörg", "--serial", "SN-1"
    for more, cause in ((), "once for each scan"), (("--serial", "9" * 5000), "Shorten it"):
        status, _, err = call(*words, *more)
        assert (status, cause in err, Path("out").exists()) == (2, True, False)
    assert call(*words, "--serial", "SN-2", "--order", "17", "--customer", "Works")[0] == 3
    for scan, serial in (small_scan, "SN-1"), (sound_scan, "SN-2"):
        heading = json.loads(Path("out", scan.name, "report.json").read_text(encoding="utf-8"))["heading"]
        assert [heading[key] for key in ("serial", "operator", "order", "customer")] == [serial, "Jörg", "17", "Works"]
