import numpy as np
import pytest

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.simulation import Box, Ellipsoid, line_integrals


def straight_view(scale=1.0):
    return Geometry(np.array([[0, 0, -100, 0, 0, 100, 0.5, 0, 0, 0, 0.5, 0]]) * scale, rows=41, columns=51)[0]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_sphere_has_its_closed_form_chords(scale):
    view, centre = straight_view(scale), np.array([1, -2, 3]) * scale
    rays = view.rays() / np.linalg.norm(view.rays(), axis=-1, keepdims=True)
    miss = np.linalg.norm(np.cross(centre - view.source, rays), axis=-1)
    chords = 2 * np.sqrt(np.maximum((2 * scale) ** 2 - miss**2, 0))
    found = line_integrals([Ellipsoid(tuple(centre), (4 * scale,) * 3, 1 / scale)], view)
    np.testing.assert_allclose(found, chords / scale, atol=1e-5)


def test_a_slab_is_crossed_at_each_rays_slope(small_loaded):
    view = small_loaded.geometry[5]
    secant = np.linalg.norm(view.rays(), axis=-1) / view.rays()[..., 2]
    np.testing.assert_allclose(line_integrals([Box((0, 0, 0), (1e4, 1e4, 3), 0.1)], view), 0.3 * secant, rtol=1e-6)


def test_only_what_lies_between_source_and_detector_counts():
    assert line_integrals([Box((0, 0, 0), (900, 900, 900), 1)], straight_view())[20, 25] == pytest.approx(200)
    assert not line_integrals([Box((0, 0, -200), (9, 9, 9), 1), Box((500, 0, 0), (9, 9, 9), 1)], straight_view()).any()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("kind", "order"), [(Box, np.inf), (Ellipsoid, 2)])
def test_turned_solids_agree_with_points_counted_along_the_ray(kind, order, seed):
    from scipy.spatial.transform import Rotation

    random, view = np.random.default_rng(seed), straight_view()
    centre, size, angles = random.uniform(-1, 1, 3), random.uniform(3, 8, 3), random.uniform(-180, 180, 3)
    found = line_integrals([kind(tuple(centre), tuple(size), 1, tuple(angles))], view)
    for ray, chord in zip(view.rays()[22, ::4], found[22, ::4], strict=True):
        points = view.source + np.linspace(0.45, 0.55, 4001)[:, None] * ray
        own = Rotation.from_euler("xyz", angles, degrees=True).apply(points - centre, inverse=True) / (size / 2)
        inside = (np.linalg.norm(own, order, axis=1) < 1).mean()
        assert chord == pytest.approx(inside * 0.1 * np.linalg.norm(ray), abs=0.01)


def test_several_rays_a_pixel_keep_the_mass_of_a_small_solid():
    found = line_integrals([Ellipsoid((0.1, 0.07, 0), (0.3, 0.3, 0.3), 1)], straight_view(), rays_per_side=16)
    assert found.sum() * 0.25**2 == pytest.approx(np.pi / 6 * 0.3**3, rel=0.01)


@pytest.mark.parametrize("size", [(1, 1, 0), (1, 1), (1, 1, np.nan)])
def test_a_solid_without_a_size_is_refused(size):
    with pytest.raises(InputError, match="size"):
        Box((0, 0, 0), size, 1)
