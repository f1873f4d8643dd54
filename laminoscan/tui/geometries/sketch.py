"""A line drawing of the scanner's motion in Braille dots, which are finer than half cells and work in any terminal."""

from itertools import pairwise

import numpy as np
from textual.content import Content
from textual.reactive import reactive
from textual.widget import Widget

from laminoscan.geometry import Geometry
from laminoscan.geometry.survey import thinned
from laminoscan.ground.arrays import Floats

# Seen from the front, a little from the right and above; z points up.
_TO_PAPER = np.array([[0.94, -0.12], [0.34, 0.32], [0.0, 0.94]])
_DOT_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) / 2
_BEAM, _PART, _SOURCE, _DETECTOR = "$text-muted", "$text-success", "$text-accent", "$text-primary"
_LEGEND = (("source", _SOURCE), ("part", _PART), ("detector", _DETECTOR))


class Sketch(Widget):
    geometry: reactive[Geometry | None] = reactive(None)

    def render(self) -> Content:
        width, height = self.content_size.width, self.content_size.height
        if self.geometry is None or width < 14 or height < 4:
            return Content()
        strokes = [(points @ _TO_PAPER * (1, -1), style) for points, style in _strokes(self.geometry)]
        everything = np.vstack([points for points, _ in strokes])
        low, span = everything.min(axis=0), np.maximum(np.ptp(everything, axis=0), 1e-30)
        room = np.array([2 * width, 4 * (height - 1)]) - 1
        scale = (room / span).min()
        bits, styles = np.zeros((height, width), int), np.full((height, width), "", object)
        for points, style in strokes:
            for start, end in pairwise((points - low) * scale + (room - span * scale) / 2):
                x, y = np.linspace(start, end, int(np.abs(end - start).max()) + 2).round().astype(int).T
                np.bitwise_or.at(bits, (y // 4, x // 2), _DOT_BITS[y % 4, x % 2])
                styles[y // 4, x // 2] = style
        cells = [
            [(chr(0x2800 + b) if b else " ", s) for b, s in zip(*row, strict=True)]
            for row in zip(bits, styles, strict=True)
        ]
        cells[-1] = [(f" {word}", style) for word, style in _LEGEND]
        return Content("\n").join(Content.assemble(*line) for line in cells)


def _strokes(geometry: Geometry) -> list[tuple[Floats, str]]:
    """Polylines in the part frame. The detector is drawn nearer than it is, or the source's path would be a dot."""
    views = thinned(geometry, 48)
    first = views[0]
    sources, centres = views.vectors[:, :3], views.vectors[:, 3:6]
    reach = float(np.median(np.linalg.norm(sources, axis=1)))
    pull = min(2 * reach / float(np.linalg.norm(centres - sources, axis=1).mean()), 1.0)
    centres = sources + pull * (centres - sources)
    panel = centres[0] + pull * _SQUARE @ np.array([first.columns * first.u, first.rows * first.v])
    plate = np.column_stack([_SQUARE * 0.7 * reach, np.zeros(len(_SQUARE))])
    beam = np.array([sources[0], centres[0]])
    return [(beam, _BEAM), (plate, _PART), (centres, _DETECTOR), (panel, _DETECTOR), (sources, _SOURCE)]
