"""A row of drawings on a PDF's page."""

import base64
import io
from collections.abc import Sequence
from functools import cache

from reportlab.lib.colors import Color, toColor
from reportlab.lib.utils import ImageReader
from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable

from laminoscan.report.drawings import OUTSIDE, Drawing, Label, Shape
from laminoscan.report.lettering import BOLD, PLAIN, runs

_GAP = 18.0
_SLACK = _GAP / 2  # for a label that is a little wider than its drawing
_MAP_SCALE, _ROW_SCALE = 0.58, 0.52  # points to a unit; four defects' slices fill a page


@cache
def colour(name: str) -> Color:
    """ReportLab would parse the name at every use, which is slow."""
    return toColor(name)


def png_file(data_url: str) -> io.BytesIO:
    return io.BytesIO(base64.b64decode(data_url.partition(",")[2]))


class DrawingRow(Flowable):
    def __init__(self, drawings: Sequence[Drawing], width: float) -> None:
        super().__init__()
        self._drawings = drawings
        units = sum(drawing.box[2] + _GAP for drawing in drawings) - _GAP
        self._scale = min(width / units, _ROW_SCALE if len(drawings) > 1 else _MAP_SCALE)
        self.width, self.height = units * self._scale, max(drawing.box[3] for drawing in drawings) * self._scale
        self.hAlign = "LEFT" if len(drawings) > 1 else "CENTER"

    def draw(self) -> None:
        canvas = self.canv
        canvas.translate(0, self.height)
        canvas.scale(self._scale, self._scale)
        for drawing in self._drawings:
            canvas.saveState()
            outline = canvas.beginPath()
            outline.rect(-_SLACK, _SLACK, drawing.box[2] + 2 * _SLACK, -drawing.box[3] - 2 * _SLACK)
            canvas.clipPath(outline, stroke=0)  # a large defect's marker would cross the page
            canvas.translate(-drawing.box[0], drawing.box[1])
            _picture(canvas, drawing)
            for item in drawing.items:
                if isinstance(item, Label):
                    draw_label(canvas, item)
                else:
                    _shape(canvas, item)
            canvas.restoreState()
            canvas.translate(drawing.box[2] + _GAP, 0)


def _picture(canvas: Canvas, drawing: Drawing) -> None:
    if picture := drawing.picture:
        canvas.saveState()
        outline = canvas.beginPath()
        outline.rect(0, 0, picture.frame.width, -picture.frame.height)
        canvas.setFillColor(colour(OUTSIDE))
        canvas.clipPath(outline, stroke=0, fill=1)
        x, y, width, height = picture.box
        canvas.drawImage(ImageReader(png_file(picture.png)), x, -y - height, width, height)
        canvas.restoreState()


def _shape(canvas: Canvas, shape: Shape) -> None:
    if shape.stroke:
        canvas.setStrokeColor(colour(shape.stroke))
        canvas.setLineWidth(shape.thickness)
        canvas.setDash([5, 3] if shape.dashed else [])
    if shape.fill:
        canvas.setFillColor(colour(shape.fill))
    corners = shape.x, -shape.y, shape.x + shape.width, -shape.y - shape.height
    stroke, fill = int(bool(shape.stroke)), int(bool(shape.fill))
    if shape.form == "line":
        canvas.line(*corners)
    elif shape.form == "oval":
        canvas.ellipse(*corners, stroke, fill)
    else:
        canvas.rect(shape.x, -shape.y, shape.width, -shape.height, stroke, fill)


def draw_label(canvas: Canvas, label: Label) -> None:
    parts = [(font or (BOLD if label.bold else PLAIN), run) for font, run in runs(label.text)]
    width = sum(stringWidth(run, font, label.size) for font, run in parts)
    back = width * {"start": 0, "middle": 0.5, "end": 1}[label.anchor]
    text = canvas.beginText()
    if label.turned:
        text.setTextTransform(0, 1, -1, 0, label.x, -label.y - back)
    else:
        text.setTextOrigin(label.x - back, -label.y)
    text.setFillColor(colour(label.colour))
    for font, run in parts:
        text.setFont(font, label.size)
        text.textOut(run)
    canvas.drawText(text)
