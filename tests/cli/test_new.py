from pathlib import Path


def test_a_listed_recipe_is_copied_once_and_passes_its_check(call):
    name = call("new")[1].split()[0]
    status, out, _ = call("new", name, "mine.toml")
    assert (status, out.splitlines()[0]) == (0, "mine.toml")
    assert call("new", name, "mine.toml")[0] == 2
    assert "ready to run" in call("check", "mine.toml")[1]


def test_an_own_recipe_or_a_geometry_is_copied_too(call):
    call("new", "aluminium-plate", "mine.toml")
    assert call("new", "mine.toml", "other.toml")[:2] == (0, "other.toml\nother-geometry.toml\n")
    assert call("new", "clara-45", "rig.toml")[:2] == (0, "rig.toml\n")
    assert 'kind = "clara"' in Path("rig.toml").read_text(encoding="utf-8")
    before = Path("mine.toml").read_bytes()
    assert [call("new", *words)[0] for words in (["mine.toml"], ["rig.toml"], ["rig.toml", "mine.toml"])] == [2] * 3
    assert Path("mine.toml").read_bytes() == before
