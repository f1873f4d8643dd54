"""One pass over a block of the volume: back-project some views, then project the next while the voxels are in cache."""

from typing import NamedTuple

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.simd import (
    CACHE_LINE_FLOATS,
    LANES,
    Pointer,
    at,
    prefetch,
    splat,
    start_of,
    store,
    transpose_square,
)
from laminoscan.projector.frames import Mapping
from laminoscan.projector.warp import GROUP, CellUpdate, Plane, Warp, add_warped, overlapping

# Slices along x are copied into a tile, two cache lines' worth at a time.
TILE_SLICES = 2 * CACHE_LINE_FLOATS


class Block(NamedTuple):
    """One thread's share of the volume, in a frame's order of axes."""

    slice_stride: int
    row_stride: int
    column_stride: int
    first_slice: int
    end_slice: int
    top: int
    bottom: int
    columns: int
    band: int  # rows taken through all slices together, so that their footprint stays in cache
    tile_stride: int


class Update(NamedTuple):
    mean: bool  # SART's mean over a voxel's rays, in place of the adjoint's sum
    low: float
    high: float
    weighted: bool


@kernel
def sweep(
    volume: Float32s,
    weights: Float32s,
    block: Block,
    update: Update,
    backs: Floats,
    corrections: Float32s,
    project: bool,
    ahead: Mapping,
    sums: Float32s,
    scratch: Float32s,
    margin: int,
    tiles: Float32s,
) -> tuple[int, int]:
    """Returns the rows of `sums`, which counts in slices, that were added to.

    Each row of `backs` is a `Mapping`. Their images follow one another in `corrections`.
    """
    scratch[:] = 0
    stride = scratch.shape[1]
    blends = at(start_of(scratch), margin)
    projection = Plane(start_of(sums), ahead.columns, 0, ahead.rows, ahead.columns)
    first_row, end_row = ahead.rows, 0
    tiled, tile_size = block.column_stride != 1, block.band * block.tile_stride
    voxel_tile, weight_tile = start_of(tiles), at(start_of(tiles), TILE_SLICES * tile_size)
    for top in range(block.top, block.bottom, block.band):
        bottom = min(top + block.band, block.bottom)
        for first in range(block.first_slice, block.end_slice, TILE_SLICES):
            count = min(TILE_SLICES, block.end_slice - first)
            voxels, shares = (
                at(start_of(volume), first * block.slice_stride),
                at(start_of(weights), first * block.slice_stride),
            )
            data, data_shares, slice_stride, row_stride = voxels, shares, block.slice_stride, block.row_stride
            if tiled:
                _exchange(voxels, voxel_tile, block, count, top, bottom, True)
                if update.weighted:
                    _exchange(shares, weight_tile, block, count, top, bottom, True)
                slice_stride, row_stride = tile_size, block.tile_stride
                data, data_shares = at(voxel_tile, -top * row_stride), at(weight_tile, -top * row_stride)
            for member in range(count):
                plane = Plane(at(data, member * slice_stride), row_stride, top, bottom, block.columns)
                upcoming = at(plane.data, slice_stride + top * row_stride)
                pixels = start_of(corrections)
                for view in range(len(backs)):
                    back = _mapping(backs, view)
                    image = Plane(pixels, back.columns, 0, back.rows, back.columns)
                    for row in range(GROUP if len(backs) > 1 else 0):  # a wider image has used this one's margin
                        for column in range(back.columns, back.columns + margin, LANES):
                            store(blends, row * stride + column, splat(0.0))
                    for cut in range(back.cuts):
                        warp = _onto_detector(back, first + member, cut)
                        gain = (1 / warp.scale**2 if update.mean else 1.0) / back.cuts
                        slice_shares = at(data_shares, member * slice_stride)
                        change = CellUpdate(gain, True, update.low, update.high, update.weighted, slice_shares)
                        add_warped(image, plane, warp, change, blends, stride, upcoming)
                    pixels = at(pixels, back.rows * back.columns)
                for cut in range(ahead.cuts if project else 0):
                    onto = _onto_detector(ahead, first + member, cut)
                    warp = Warp(-onto.row / onto.scale, -onto.column / onto.scale, 1 / onto.scale)
                    change = CellUpdate(onto.scale**2 / ahead.cuts, False, 0.0, 0.0, False, shares)
                    add_warped(
                        plane,
                        projection,
                        warp,
                        change,
                        at(blends, GROUP * stride),
                        stride,
                        at(upcoming, (bottom - top) * row_stride // 2),
                    )
                    low, high = overlapping(top, bottom, warp.row, warp.scale, 0, ahead.rows)
                    first_row, end_row = min(first_row, low), max(end_row, high)
            if tiled and len(backs):
                _exchange(voxels, voxel_tile, block, count, top, bottom, False)
    return first_row, end_row


@inlined
def _mapping(table: Floats, row: int) -> Mapping:
    rows, columns, cuts = int(table[row, 6]), int(table[row, 7]), int(table[row, 8])
    return Mapping(
        table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4], table[row, 5], rows, columns, cuts
    )


@inlined
def _onto_detector(mapping: Mapping, slice_index: int, cut: int) -> Warp:
    depth = slice_index + (cut + 0.5) / mapping.cuts
    # The scale less 1, which keeps its digits however far away the source is.
    growth = (mapping.depth - depth) / (depth - mapping.source_depth)
    return Warp(-mapping.source_row * growth - mapping.top, -mapping.source_column * growth - mapping.left, 1 + growth)


@inlined
def _exchange(voxels: Pointer, tile: Pointer, block: Block, count: int, top: int, bottom: int, fetch: bool) -> None:
    """Copy `count` slices along x into the tile, or back."""
    tile_size, step = block.band * block.tile_stride, block.column_stride
    for row in range(top, bottom):
        for column in range(0, block.columns, LANES):
            # No CPU foresees so long a stride.
            for line in range(LANES):
                for first in range(0, TILE_SLICES, CACHE_LINE_FLOATS):
                    prefetch(voxels, row * block.row_stride + (column + 2 * LANES + line) * step + first)
            for first in range(0, count, LANES):
                home = at(voxels, row * block.row_stride + column * step + first)
                copy = at(tile, first * tile_size + (row - top) * block.tile_stride + column)
                source, source_stride = (home, step) if fetch else (copy, tile_size)
                target, target_stride = (copy, tile_size) if fetch else (home, step)
                across, along = min(count - first, LANES), min(block.columns - column, LANES)
                if across == along == LANES:
                    transpose_square(source, source_stride, target, target_stride)
                    continue
                for line in range(along if fetch else across):
                    for place in range(across if fetch else along):
                        target[place * target_stride + line] = source[line * source_stride + place]
