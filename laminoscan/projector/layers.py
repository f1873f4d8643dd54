"""The projection of a volume whose slices are each even, in closed form: it needs no pass through the voxels."""

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.jit import kernel
from laminoscan.projector.frames import Frame


def summed_layers(frame: Frame, shape: tuple[int, int, int], values: Float32s) -> Float32s:
    """What `sweep` would add up on the frame's detector, for a volume of this `shape` with `values` along z."""
    mapping = frame.mapping
    across, down, along = (values if axis == 0 else np.ones(shape[axis], np.float32) for axis in frame.axes)
    depths = (np.arange(len(across) * mapping.cuts) + 0.5) / mapping.cuts
    growths = ((mapping.depth - depths) / (depths - mapping.source_depth))[:, None]

    def means(profile: Float32s, source: float, first: float, count: int) -> Float32s:
        """(thin layers, pixels): the profile's mean over each pixel's footprint."""
        edges = (np.arange(count + 1) + first + source * growths) / (1 + growths)
        running = np.concatenate([[0], np.cumsum(profile, dtype=np.float64)])
        if profile is values:
            covered = np.interp(edges, np.arange(len(running)), running)
        else:
            covered = edges.clip(0, len(profile), out=edges)
        return np.asarray(np.diff(covered) * (1 + growths), np.float32)

    rows = means(down, mapping.source_row, mapping.top, mapping.rows)
    rows *= np.repeat(across / np.float32(mapping.cuts), mapping.cuts)[:, None]
    sums = np.empty(frame.view.shape, np.float32)
    _outer_sums(np.ascontiguousarray(rows.T), means(along, mapping.source_column, mapping.left, mapping.columns), sums)
    return sums


@kernel
def _outer_sums(rows: Float32s, columns: Float32s, sums: Float32s) -> None:
    """`rows @ columns`. Most rows of pixels meet the same layers as the one before, so only the changes are added."""
    line, before = np.zeros(columns.shape[1]), np.zeros(len(columns), np.float32)
    for row in range(len(rows)):
        for layer in range(len(columns)):
            change = np.float64(rows[row, layer]) - np.float64(before[layer])
            if change != 0:
                before[layer] = rows[row, layer]
                for column in range(len(line)):
                    line[column] += change * columns[layer, column]
        for column in range(len(line)):
            sums[row, column] = line[column]
