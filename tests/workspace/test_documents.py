import random
import tomllib
from pathlib import Path

import pytest

from laminoscan.errors import InputError
from laminoscan.workspace.documents import ChangedOutside, Document
from laminoscan.workspace.rewriting import rewritten

TEXT = """# Prüfung
format = 1
name = "a # b"

[volume]
voxel_mm = 0.1       # fine

# about pores
[[rule]]
kind = "pore"
max = 1

# about inclusions
[[rule]]
kind = "inclusion"
max = 0   # none
"""
ODD = '''a.b = 1 # dotted
inline = { x = 1, y = [1, 2] } # inline
"quoted = key" = """two
[lines] # within"""
list = [ # opening
  1, # one
  2,
] # closing
[deep.er] # heading
z = 'C:\\'
[[row]]
n = 1
[row.inner]
m = 1 # inner
[other]
[[row]]
n = 2 # last'''


def test_only_the_changed_lines_change():
    table = tomllib.loads(TEXT)
    table["volume"] |= {"voxel_mm": 0.125, "size_mm": [1, 2, 3]}
    table["part"] = {"thickness_mm": 2}
    table["rule"].append({"max": 3})
    volume = "0.125     # fine\nsize_mm = [1, 2, 3]\n\n[part]\nthickness_mm = 2\n"
    assert rewritten(TEXT, table) == TEXT.replace("0.1       # fine\n", volume) + "\n[[rule]]\nmax = 3\n"


def test_comments_stay_with_their_rows():
    table = tomllib.loads(TEXT)
    table["rule"] = [{"kind": "inclusion", "max": 2}]
    text = rewritten(TEXT, table)
    assert text.endswith('# about inclusions\n[[rule]]\nkind = "inclusion"\nmax = 2   # none\n')
    assert '# about pores\n# [[rule]]\n# kind = "pore"' in text


def holders(node):
    if isinstance(node, dict) or (isinstance(node, list) and node and all(isinstance(row, dict) for row in node)):
        yield node
        for inner in node.values() if isinstance(node, dict) else node:
            yield from holders(inner)


@pytest.mark.parametrize("text", [TEXT, ODD, ""])
def test_any_edit_is_read_back_and_loses_no_comment(text):
    chance = random.Random(1)
    comments = [line.rpartition("# ")[2] for line in text.splitlines() if "# " in line and not line.endswith('"')]
    for _ in range(150):
        table = tomllib.loads(text)
        for _ in range(3):
            holder = chance.choice(list(holders(table)))
            value = chance.choice([True, 2, 1e-7, 'ä "\\\n\x1b', [], [1.5, 2], {}, {"k": 1}, [{"k": 1}, {}]])
            if holder and chance.random() < 0.4:
                del holder[chance.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))]
            elif isinstance(holder, dict):
                holder[chance.choice([*holder, "new", "a b"])] = value
            else:
                holder.insert(chance.randint(0, len(holder)), {"n": 9})
        result = rewritten(text, table)
        assert tomllib.loads(result) == table
        assert all(f"# {comment}" in result for comment in comments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_encoding_and_line_ends_stay(tmp_path, encoding, line_end):
    path = tmp_path / "r.toml"
    path.write_text(TEXT, encoding, newline=line_end)
    document = Document(path)
    document.save(document.table() | {"name": "Größe"})
    assert path.read_bytes() == TEXT.replace("a # b", "Größe").replace("\n", line_end).encode(encoding)
    for name in ("焊缝", "Ã¤", "äöüß"):
        document.save(document.table() | {"name": name})
        assert Document(path).table()["name"] == name


@pytest.mark.parametrize("meddle", [Path.unlink, lambda path: path.write_text("other = 1", "utf-8")])
def test_a_change_made_outside_is_not_overwritten_unasked(tmp_path, meddle):
    path = tmp_path / "r.toml"
    path.write_text(TEXT, "utf-8")
    document = Document(path)
    meddle(path)
    with pytest.raises(ChangedOutside):
        document.save({"format": 2})
    document.save({"format": 2}, force=True)
    assert Document(path).table() == {"format": 2}
    assert not document.changed_outside()
    assert list(tmp_path.iterdir()) == [path]


def test_broken_toml_names_its_line(tmp_path):
    (tmp_path / "r.toml").write_text("a = 1\nb = 0,5", "utf-8")
    with pytest.raises(InputError, match="line 2"):
        Document(tmp_path / "r.toml")
