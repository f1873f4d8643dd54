import pickle
import tomllib

import numpy as np
import pytest

import laminoscan
from laminoscan import Geometry, InputError, load_geometry


def test_a_name_a_file_keys_and_vectors_give_equal_geometries(small_recipe):
    path = small_recipe.with_name("geometry.toml")
    geometry = load_geometry(path)
    assert geometry.shape == (24, 64, 72)
    assert geometry == load_geometry(tomllib.loads(path.read_text(encoding="utf-8")))
    assert geometry == pickle.loads(pickle.dumps(Geometry(geometry.vectors, rows=np.int64(64), columns=72)))
    assert load_geometry("clara-45") == laminoscan.load_recipe("aluminium-plate").geometry != geometry


def test_astra_takes_our_geometries_and_we_take_its_own(integrals, small_recipe):
    astra = pytest.importorskip("astra")
    ours = load_geometry(small_recipe.with_name("geometry.toml"))
    assert Geometry.from_astra(ours.to_astra()) == ours
    box = {"size_mm": (8, 7, 3), "voxel_mm": 0.5, "centre_mm": (1, 0, 0)}
    volume = laminoscan.reconstruct(integrals, ours.to_astra(), volume=box, reconstruction={"method": "tomosynthesis"})
    assert astra.geom_size(ours.to_astra()) == integrals.transpose(1, 0, 2).shape
    assert astra.geom_size(volume.to_astra()) == volume.values.shape
    assert volume.to_astra()["option"]["WindowMinX"] == -3

    cone = astra.create_proj_geom("cone", 0.4, 0.5, 20, 30, np.radians([0, 90]), 100, 300)
    theirs = Geometry.from_astra(cone)
    assert theirs.shape == (2, 20, 30)
    assert theirs.vectors[0] == pytest.approx([0, -100, 0, 0, 300, 0, 0.4, 0, 0, 0, 0, 0.5])
    with pytest.raises(InputError, match="parallel3d"):
        Geometry.from_astra(astra.create_proj_geom("parallel3d", 1, 1, 20, 30, np.zeros(2)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: load_geometry("clara-54"), '^clara-54: no such geometry file. Did you mean "clara-45"'),
        (lambda: load_geometry({"kind": "clara"}), "tilt_deg is missing"),
        (lambda: Geometry(np.ones((12, 24)), rows=4, columns=4), "12 numbers"),
        (lambda: Geometry([[0, 0, -9, 0, 0, 9, 1, 0, 0, 0, 1, 0]], rows=4.5, columns=4), "rows"),
        (lambda: Geometry.from_astra({"type": "cone_vec"}), "lacks 'Vectors'"),
    ],
)
def test_a_mistaken_geometry_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
