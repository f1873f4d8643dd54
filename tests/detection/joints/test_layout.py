import numpy as np
import pytest

from laminoscan.detection.joints.layout import listed_grid, own_grid
from laminoscan.errors import InputError
from laminoscan.geometry.board import ball_name
from laminoscan.io.design.pad_list import Pads, read_pads


def test_rows_skip_the_letters_that_jedec_skips():
    assert [ball_name(row, 1) for row in (0, 7, 8, 19, 20, 40)] == ["A2", "H2", "J2", "Y2", "AA2", "BA2"]


@pytest.mark.parametrize("seed", range(24))
def test_any_grid_is_found_with_its_gaps(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(3, 24, 2)
    across, down = random.uniform(0.3, 1.3) * random.permutation([1, random.choice([1, 1.1, 1.27, 2])])
    places = np.array([complex(c * across, -r * down) for r, c in np.ndindex(rows, columns)])
    names = [ball_name(r, c) for r, c in np.ndindex(rows, columns)]
    gone = [0, random.integers(2, len(places))]
    balls = places * np.exp(1j * random.uniform(-0.7, 0.7)) + complex(*random.normal(0, 3, 2))
    balls = np.delete(balls + random.normal(0, 0.02 * min(across, down), (len(balls), 2)) @ [1, 1j], gone)
    in_mm = Pads(tuple(names), np.column_stack([places.real, places.imag]) + 50, True)
    for layout in (own_grid(balls), *([listed_grid(balls, in_mm)] if seed % 4 == 0 else [])):
        assert list(layout.names) == names
        assert np.flatnonzero(layout.holds < 0).tolist() == gone


def test_a_single_row():
    layout = own_grid(np.array([0, 1, 3, 4]) * np.exp(0.2j))
    assert (layout.names, layout.holds.tolist()) == (("A1", "A2", "A3", "A4", "A5"), [0, 1, -1, 2, 3])


def test_a_listed_package_may_lie_a_quarter_turned():
    pads = Pads(tuple("abcdef"), np.array([(0, 0), (1, 0), (2, 0), (3, 0), (0, -1), (1, -1)], float), True)
    assert listed_grid(pads.places @ [1, 1j] * np.exp(1.6j) + 7, pads).holds.tolist() == list(range(6))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,x_mm,y_mm\nA1,0,1.27\nA2,2.54,0\n", "utf-8"),
        ("sep=;\r\nPads für U1;;\r\nY (mm);Pad;X (mm)\r\n1,27;a1;0\r\n;;\r\n0;A2;2,54\r\n", "cp1252"),
        ('Name\tX [mil]\tY [mil]\n"A1"\t0\t50\nA2\t100\t0', "utf-16"),
    ],
)
def test_pad_lists_as_spreadsheets_save_them(tmp_path, text, encoding):
    (path := tmp_path / "pads.csv").write_bytes(text.encode(encoding))
    pads = read_pads(path)
    assert pads.names == ("A1", "A2")
    assert pads.places == pytest.approx(np.array([[0, 1.27], [2.54, 0]]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no header"),
        ("name\nA1", "fewer than two"),
        ("name\nA1\nA1", "line 3.*twice"),
        ("name\nA1\nI1", "line 3.*no name like"),
        ("name,x\nA1,0", "or neither"),
        ("name,x_cm,y_cm\nA1,0,0\nA2,1,0", "unit"),
        ("name,x,y\nA1,0,0\nA2,nan,0", "no position"),
        ("name,x,y\nA1,0,5,0,5", "has 5 cells"),
        ("name,x,y\nA1,1,0\nA2,2,0\nTotal,3,0", "totals"),
        ("name,x,y\nA1,0,0\nA2,0,0", "lies on"),
    ],
)
def test_a_bad_pad_list_is_refused_by_name(tmp_path, text, words):
    (path := tmp_path / "pads.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"pads\.csv.*{words}"):
        read_pads(path)
