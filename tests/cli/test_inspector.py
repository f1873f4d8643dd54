import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from laminoscan.pipeline.run import inspect_scan
from laminoscan.recipe import load_recipe
from tests import boards

WHO = "--name", "Jörg", "--reason", "seen in the slice"
RULES = """
[[rule]]
kind = "crack"
measure = "length_mm"
max = 2

[[rule]]
kind = "pore"
measure = "count"
max = 1

[[zone]]
name = "tab"
centre_mm = [-3, 0, 0]
size_mm = [2, 9, 9]
ignore = true
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory, small_recipe, small_scan, sound_scan):
    folder = shutil.copytree(small_recipe.parent, tmp_path_factory.mktemp("inspector") / "own")
    (folder / "recipe.toml").write_text(small_recipe.read_text(encoding="utf-8") + RULES, encoding="utf-8")
    for scan in (small_scan, sound_scan):
        inspect_scan(load_recipe(folder / "recipe.toml"), scan, folder / "results")
    return folder / "results"


@pytest.fixture
def shown(call, results, tmp_path):
    """The results "sound" and "porous" lie in the current folder."""
    shutil.copytree(results, tmp_path, dirs_exist_ok=True)
    return lambda result: json.loads(call("show", result, "--json")[1])


@pytest.mark.parametrize(
    ("kind", "x_mm", "size_mm", "verdict"),
    [
        ("crack", 1, 3, "reject"),
        ("crack", 1, 2.1, "review"),  # within a voxel of the limit
        ("crack", 1, 1, "accept"),
        ("pore", 1, 1.5, "reject"),
        ("pore", -3, 1.1, "accept"),  # in the ignored zone
        ("inclusion", 1, 0.3, "review"),  # no rule judges it
    ],
)
def test_the_rules_judge_an_added_indication(call, shown, kind, x_mm, size_mm, verdict):
    assert call("add", "sound", kind, "--at-mm", x_mm, 0, 0, "--size-mm", size_mm, *WHO)[0] == 0
    now = shown("sound")
    assert (now["verdict"], now["defects"], now["amended"]["verdict"]) == ("accept", [], verdict)
    assert call("verify", "sound", "--result-only")[0] == 0


def test_a_batchs_summary_among_the_results_is_passed_over(call, shown):
    Path("summary-2.csv").touch()
    assert call("verify", "sound", "summary-2.csv", "--result-only")[0] == 0
    assert call("verify", "summary-2.csv")[0] == 2


def test_changes_and_dismissals_count_with_what_was_found(call, shown):
    assert shown("porous")["amended"] is None
    for words, verdict in (
        (("change", "porous", 1, "--size-mm", 0.5), "accept"),
        (("add", "porous", "pore", "--at-mm", 0, 2, 0, "--size-mm", 0.4), "reject"),  # one too many
        (("decide", "porous", "dismiss", 2), "accept"),
        (("change", "porous", 1, "--to", "crack", "--size-mm", 4), "reject"),
        (("decide", "porous", "dismiss", 1), "accept"),
    ):
        assert call(*words, *WHO)[0] == 0
        assert (shown("porous")["verdict"], shown("porous")["amended"]["verdict"]) == ("reject", verdict), words


def test_accepting_against_an_added_crack_must_be_meant_and_is_marked(call, shown):
    call("add", "sound", "crack", "--at-mm", 1, 0, 0, "--size-mm", 3, *WHO)
    status, _, error = call("sign", "sound", "accept", *WHO)
    assert (status, "does not meet the acceptance criteria" in error) == (2, True)
    assert "against the rules" in call("sign", "sound", "accept", "--against", *WHO)[1]


def test_the_folder_holds_one_signed_pdf_which_a_later_decision_supersedes(call, shown):
    def pdfs():
        return sorted(path.name for path in Path("porous").glob("*signed*.pdf"))

    call("sign", "porous", "reject", *WHO)
    assert pdfs() == ["signed-reject-1.pdf"]
    call("decide", "porous", "dismiss", 1, *WHO)
    assert pdfs() == ["superseded-signed-reject-1.pdf"]
    call("sign", "porous", "accept", "--against", *WHO)
    assert (pdfs()[0], call("verify", "porous", "--result-only")[0]) == ("signed-accept-3.pdf", 0)
    call("export", "porous", "--out", "page.html")
    page = Path("page.html").read_text(encoding="utf-8").partition("<body")[2]
    assert page.index("Signed accept") < page.index("meets the acceptance criteria") < page.index("Automatic verdict")
    assert "non-relevant" in page


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (("add", "sound", "bridge", "--at-mm", 0, 0, 0, "--size-mm", 1), "must be one of pore"),
        (("add", "sound", "pore", "--at-mm", 90, 0, 0, "--size-mm", 1), "outside its volume"),
        (("add", "sound", "pore", "--at-mm", 0, 0, 0, "--size-mm", "nan"), "size_mm"),
        (("change", "sound", 1, "--size-mm", 1), "has no indication 1"),
        (("change", "porous", 1), "Nothing would change"),
    ],
)
def test_bad_figures_store_nothing(call, shown, words, told):
    status, _, error = call(*words, *WHO)
    assert (status, told in error, shown(words[1])["decisions"]) == (2, True, [])


def test_plain_voxels_hold_the_volume_and_each_indications_number(call, shown):
    call("add", "porous", "pore", "--at-mm", -1, 2, 0, "--size-mm", 1.6, *WHO)
    assert [call("export", "porous", "--as", form)[0] for form in ("nrrd", "vgi")] == [0, 0]
    with h5py.File("porous/volume.h5") as file:
        volume = file["volume"][:]
    header, _, data = Path("porous-nrrd/volume.nrrd").read_bytes().partition(b"\n\n")
    assert data == Path("porous-vgi/volume.raw").read_bytes() == volume.tobytes()
    assert b"sizes: 40 35 15" in header
    assert "resolution = 0.2 0.2 0.2" in Path("porous-vgi/volume.vgi").read_text(encoding="ascii")
    labels = np.fromfile("porous-vgi/indications.raw", "<u2").reshape(volume.shape)
    assert volume[labels == 1].mean() < 0.04
    assert (labels == 2).sum() * 0.2**3 == pytest.approx(np.pi / 6 * 1.6**3, rel=0.1)


def test_a_run_goes_to_results_by_default(call, small_recipe, sound_scan):
    assert call("run", small_recipe, sound_scan)[0] == 0
    assert Path("results/sound/report.pdf").is_file()


def test_a_volume_that_lies_beside_the_board_is_not_called_ready(call, tmp_path):
    loaded = boards.write_recipe(tmp_path, board=boards.PLACED | {"centre_mm": [-40, -40]})
    assert "holds nothing to inspect" in call("check", loaded.path)[1]
