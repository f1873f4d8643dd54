import h5py
import numpy as np
import pytest

from laminoscan.errors import InputError
from laminoscan.geometry import Grid, Volume
from laminoscan.io.slices import PLANES, Cut, Slices, Stratum, cut_through
from laminoscan.io.volume_file import write_volume


def stored(path, values, grid, noise=0.001):
    write_volume(path, Volume(values.astype(np.float32), grid))
    return Slices.of_file(path, 0.06, noise)


@pytest.mark.parametrize("plane", PLANES)
def test_an_enlarged_pixel_shows_the_voxel_under_it(tmp_path, plane):
    grid = Grid((5, 7, 9), (0.1, 0.2, 0.3), (1, -2, 3))
    values = np.random.default_rng(1).random(grid.shape, np.float32)
    slices = stored(tmp_path / "v.h5", values, grid)
    cut = cut_through(grid, plane, (1.1, -2.2, 3.3), (1.113, -2.207, 3.311), 2.3, (17, 13))
    picture = slices.picture(cut)
    for row, column in np.ndindex(picture.shape):
        point = cut.point_mm((column + 0.5, row + 0.5), grid)
        assert cut.place(point) == pytest.approx((column + 0.5, row + 0.5))
        if np.all((grid.low_mm < point) & (point < grid.high_mm)):
            assert picture[row, column] == values[tuple(np.rint(grid.index(point)).astype(int))]
    assert slices.value(grid.position_mm((1, 2, 3))) == values[1, 2, 3]


@pytest.mark.parametrize("odd", [0.0, 0.2])
def test_one_voxel_survives_shrinking_and_noise_is_averaged(tmp_path, odd):
    grid, random = Grid((12, 301, 403), (0.1,) * 3), np.random.default_rng(2)
    values = random.normal(0.06, 0.001, grid.shape)
    spots = [(0, 0, 0), (1, 300, 402), *((z, random.integers(301), random.integers(403)) for z in range(2, 12))]
    values[tuple(np.transpose(spots))] = odd
    slices = stored(tmp_path / "v.h5", values, grid)
    for point in grid.position_mm(spots):
        cut = cut_through(grid, PLANES[0], point, point, 1, tuple(random.integers(10, 50, 2).tolist()))
        picture = slices.picture(cut)
        column, row = np.floor(cut.place(point)).astype(int)
        assert picture[row, column] == np.float32(odd)
        assert np.nanmedian(abs(picture - 0.06)) < 0.0002


def test_a_volume_larger_than_memory_opens_and_a_replaced_one_is_noticed(tmp_path):
    path = tmp_path / "v.h5"
    with h5py.File(path, "w") as file:
        file.attrs["format"] = 1
        data = file.create_dataset("volume", (4096, 8192, 8192), np.float32, chunks=(16, 64, 64), fillvalue=0.06)
        data.attrs.update(voxel_mm=(1, 1, 1), centre_mm=(0, 0, 0))
        data[100, 200, 300] = 0
    slices = Slices.of_file(path, 0.06, 0.001)
    point = slices.grid.position_mm((100, 200, 300))
    assert all(slices.picture(cut_through(slices.grid, p, point, point, 64, (40, 40))).min() == 0 for p in PLANES)
    path.unlink()
    stored(path, np.zeros((2, 2, 2)), Grid((2, 2, 2), (1, 1, 1)))
    with pytest.raises(InputError, match="replaced"):
        slices.value(point)


@pytest.mark.parametrize(("blend", "join"), [("mean", np.mean), ("least", np.min), ("greatest", np.max)])
@pytest.mark.parametrize("plane", PLANES)
def test_a_slab_blends_its_slices_and_ends_with_the_volume(plane, blend, join):
    values = np.random.default_rng(0).random((9, 9, 9), np.float32)
    slices = Slices(values.__getitem__, Grid(values.shape, (1, 1, 1)))
    for index, layers in (4, range(2, 7)), (1, range(4)):
        cut = Cut(plane, index, (0, 0), 1, (9, 9), Stratum(5, blend))
        expected = join(values.take(layers, 2 - plane.normal), 2 - plane.normal)
        assert slices.picture(cut)[::-1] == pytest.approx(expected)


@pytest.mark.parametrize("face", ["bottom", "top"])
def test_a_slice_keeps_its_depth_from_a_curved_face(face):
    grid = Grid((30, 20, 40), (0.5, 0.5, 0.25), (1, 2, 3))
    x, y, z = grid.axes_mm()
    bottom_mm = 1 + np.sin(x / 3) + 0.05 * y[:, None]
    faces_mm = np.float32([bottom_mm, 4 + 0.3 * bottom_mm])
    above_mm = np.float32(z[:, None, None] - faces_mm[int(face == "top")])
    slices = Slices(above_mm.__getitem__, grid, faces_mm=faces_mm)
    cut = Cut(PLANES[0], 2, (1, 2), 0.5, (40, 20), Stratum(3, "greatest", face))
    assert slices.picture(cut) == pytest.approx(0.75, abs=1e-5)
    assert np.isnan(slices.picture(Cut(PLANES[0], 40, (1, 2), 0.5, (40, 20), Stratum(face=face)))).all()
