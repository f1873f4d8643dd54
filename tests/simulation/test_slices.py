import numpy as np
import pytest

from laminoscan.errors import InputError
from laminoscan.geometry.board import Canvas
from laminoscan.simulation import Ellipsoid, line_integrals
from laminoscan.simulation.slices import SlicedBody, Spread
from laminoscan.simulation.solids import paths_mm
from tests.boards import scan_of, write_recipe


def test_slices_of_a_ball_on_a_tilted_board_have_its_exact_chords(tmp_path):
    view, canvas = write_recipe(tmp_path).geometry[4], Canvas(0.4 - 0.6j, 0.01, (121, 121))
    z = np.linspace(-0.495, 0.495, 100)[:, None, None]
    inside = np.hypot(np.abs(canvas.points() - 1), z) < 0.5
    body = SlicedBody.of("ball", 0, inside, canvas, (-0.5, 0.5), np.array([0.1, 0.01, 0, 0, 0, 0]))
    exact = line_integrals([Ellipsoid((1, 0, 0.11), (1, 1, 1), 1)], view)
    assert np.abs(paths_mm([body], 1, view)[0] - exact)[exact > 0.3].max() < 0.03
    assert body.volume_mm3 == pytest.approx(np.pi / 6, rel=0.01)
    assert Spread.of([body]).share * np.prod(body.solid.size_mm) == pytest.approx(body.volume_mm3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fault": [{"kind": "open-joint", "at": "J1"}]}, "no free joint"),
        ({"fault": [{"kind": "cut", "at": "L9"}]}, "Name one of L4"),
        ({"centre_mm": (500, 0)}, "no view shows the board"),
    ],
)
def test_what_cannot_be_made_is_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        scan_of(write_recipe(tmp_path), "scan", **keys)
