import json

from typer.testing import CliRunner

from laminoscan.cli.revisions import revisions
from laminoscan.recipe import copy_shipped_recipe


def test_from_approval_through_a_change_and_back(tmp_path):
    recipe = copy_shipped_recipe("aluminium-plate", tmp_path)[0]

    def run(command, *more):
        return CliRunner().invoke(revisions, [command, str(recipe), *more])

    assert run("approve", "--by", "QA").stdout == "revision 1, approved by QA\n"
    recipe.write_text(recipe.read_text(encoding="utf-8").replace("max = 1.0", "max = 2.0"), encoding="utf-8")
    assert "revision 1, changed since" in run("list").stdout
    assert "+ max = 2.0" in run("compare").stdout
    assert "locked" in str(run("save").exception)
    assert run("new", "--note", "wider limit").stdout == "revision 2\n"
    assert "has no revision 7" in str(run("restore", "7").exception)
    assert run("restore", "1").stdout == "revision 3\n"
    assert "No difference" in run("compare", "1", "3").stdout
    listed = json.loads(run("list", "--json").stdout)
    assert [one["note"] for one in listed["revisions"]] == ["restored from revision 1", "wider limit", ""]
    assert not listed["current"]["locked"]
