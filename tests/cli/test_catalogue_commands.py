from pathlib import Path


def test_recipes_are_listed_with_their_state(call):
    call("new", "aluminium-plate", "mine.toml")
    assert call("revisions", "approve", "mine.toml", "--name", "QA")[0] == 0
    Path("bad.toml").write_text("geometry = [", encoding="utf-8")
    for word, file in ("approved", "mine.toml"), ("broken", "bad.toml"):
        assert [line.split()[0] for line in call("recipes", "--find", word)[1].splitlines()] == ["Recipe", file]
    assert "mine-geometry.toml" in call("geometries")[1]


def test_a_geometry_is_described(call, small_recipe):
    status, out, _ = call("geometries", small_recipe)
    assert (status, "24 of 72 columns x 64 rows" in out, "Magnification  4," in out) == (0, True, True)


def test_only_what_is_unlocked_and_unused_is_deleted_and_it_is_kept(call):
    call("new", "aluminium-plate", "mine.toml")
    call("revisions", "approve", "mine.toml", "--by", "QA")
    assert [call("delete", name)[0] for name in ("mine.toml", ".", "aluminium-plate")] == [2] * 3
    call("revisions", "new", "mine.toml")
    assert "is used by mine.toml" in call("delete", "mine-geometry.toml")[2]
    status, out, _ = call("delete", "mine.toml")
    assert (status, Path("mine.toml").exists()) == (0, False)
    assert sorted(path.name for path in Path(out.strip()).iterdir()) == ["mine.toml", "mine.toml.revisions"]
