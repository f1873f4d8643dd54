import pytest

from laminoscan.errors import InputError
from laminoscan.qualification.table import read_sites


@pytest.fixture
def read(tmp_path):
    def written(text, encoding="utf-8", hits=True, **options):
        (tmp_path / "trial.csv").write_text(text, encoding=encoding)
        return read_sites(tmp_path / "trial.csv", "Größe", "hit", hits=hits, **options)

    return written


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Größe,hit\n0.5,0\n1.125,1",
        "sep=;\nTrial 4, plates;;\n;;\nID;Größe;Hit\n1;0,5;no\n;;\n\n2;1,125;Yes\n",
        'größe ,hit,note\n"0,5",FALSE,"two\nlines"\n"1,125",TRUE\n',
        "hit\tGröße\n0,0\t5E-01\nhit\tGröße\n1,0\t1125e-3\n",
    ],
)
def test_a_spreadsheets_forms_read_alike(read, text, encoding):
    sites = read(text, encoding)
    assert (list(sites.sizes), list(sites.results), sites.warnings) == ([0.5, 1.125], [0, 1], ())


def test_rows_left_out_are_named(read):
    sites = read("ID,Größe,hit,finish\n1,NA,1\n2,0,0\n3,2,1,average\n4,,0\nTotal (4),2,1\n")
    assert list(sites.sizes) == [2]
    assert sites.warnings == (
        "left out lines 2, 5: no size.",
        "left out line 3: size 0, so no flaw.",
        "left out line 6: a total or mean.",
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Größe;hit\n900;0\n1.200;1", "line 3.*thousands"),
        ('Größe,hit\n0.5,0\n"1,200",1', "line 3.*thousands"),
        ("Größe,hit\n2,1,0", "line 2 has 3 cells"),
        ("Größe,hit\n2,", "neither a hit nor a miss"),
        ("Größe,hit\n2,2", "neither a hit nor a miss"),
        ("Größe,hit\n2 um,1", "not a number"),
        ("Größe,hit\n-2,1", "negative"),
        ("Größe,hit,hit\n2,1,0", "two columns"),
        ('Größe,hit,note\n2,1,"open\n3,0,\n', "quotation mark"),
        ("Trial\nlength;hit\n2;1", '"length", "hit"'),
        ("", "none"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, words):
    with pytest.raises(InputError, match=f"trial.csv: .*{words}"):
        read(text)


def test_the_decimal_mark_can_be_stated(read):
    sites = read("Größe;hit\n1,200;-3,5", hits=False, decimal="comma")
    assert (list(sites.sizes), list(sites.results)) == ([1.2], [-3.5])
