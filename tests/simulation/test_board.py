import numpy as np
import pytest

from laminoscan.recipe import load_recipe
from laminoscan.simulation import board
from laminoscan.simulation.assembly import assemble
from laminoscan.simulation.settings import find_part, read_part


def test_the_demo_board_lies_in_its_recipe():
    grid, sound = load_recipe("bga-board").grid, board.solids(faults=False)
    centres = np.array([solid.centre_mm for solid in sound if solid.attenuation_per_mm == board.SOLDER_PER_MM])
    assert len(centres) == 35
    assert (np.abs(centres[:, :2]) + board.PITCH_MM < grid.high_mm[:2]).all()
    assert board.solids(seed=1) == board.solids(seed=1) != board.solids(seed=2)


@pytest.mark.parametrize(("faults", "voids"), [(False, 0), (True, 5)])
def test_as_a_part_it_keeps_every_solid_and_has_its_voids_in_solder(faults, voids):
    bodies, materials = assemble(board.as_part(read_part(find_part("bga-board")), faults), np.random.default_rng(0))
    assert sorted(body.solid.centre_mm for body in bodies) == sorted(solid.centre_mm for solid in board.solids(faults))
    assert [materials[body.host.material].name for body in bodies if body.defect] == ["solder"] * voids
