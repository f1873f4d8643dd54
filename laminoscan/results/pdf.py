"""The report as a PDF of A4 pages: its blocks laid out by ReportLab, its drawings as vectors, and its fonts."""

import base64
import io
import threading
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.resources import as_file, files
from itertools import groupby
from typing import Any
from xml.sax.saxutils import escape

from reportlab import rl_config
from reportlab.lib.colors import Color, toColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.utils import ImageReader
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.pdfmetrics import stringWidth
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import (
    BaseDocTemplate,
    CondPageBreak,
    Flowable,
    Frame,
    HRFlowable,
    Image,
    KeepTogether,
    LongTable,
    PageTemplate,
    Paragraph,
    Spacer,
)

from laminoscan import __version__
from laminoscan.results import blocks
from laminoscan.results.drawings import INK, LINE, OUTSIDE, SHADE, SOFT, TONES, Drawing, DrawnOutline, Label

_PLAIN, _BOLD = "DejaVuSans", "DejaVuSans-Bold"
# PDF readers bring these themselves. Each holds the characters of its encoding.
_EAST_ASIAN = {"shift_jis": "HeiseiMin-W3", "gbk": "STSong-Light", "euc_kr": "HYSMyeongJo-Medium"}

_GAP = 18.0
_OVERHANG = _GAP / 2  # for a label that is a little wider than its drawing
_MAP_SCALE, _ROW_SCALE = 0.58, 0.52  # points to a unit; four indications' slices fill a page

_MARGIN, _WIDTH = 45.0, A4[0] - 90.0
_CELL_SIZE, _PAD, _GUTTER = 7.0, 3.0, 4.0
_ONE_AT_A_TIME = threading.Lock()  # ReportLab's fonts and settings belong to the whole process


@cache
def _colour(name: str) -> Color:
    """ReportLab would parse the name at every use, which is slow."""
    return toColor(name)


def _style(size: float, font: str = _PLAIN, ink: str = INK, **more: Any) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=1.3 * size, textColor=_colour(ink), **more)


_BODY, _KEY, _SMALL = _style(8), _style(8, ink=SOFT), _style(7, ink=SOFT)
_CELL, _STRONG = _style(_CELL_SIZE), _style(8.5, _BOLD)
_BULLET = _style(8, leftIndent=10, bulletFontName=_PLAIN, bulletFontSize=8, spaceBefore=1)


def render_pdf(content: blocks.Content) -> bytes:
    with _ONE_AT_A_TIME:
        _load_fonts()
        rl_config.useA85 = 0  # encoding the pictures as text would take longer than all the rest
        file = io.BytesIO()
        frame = Frame(_MARGIN, 52, _WIDTH, A4[1] - 92, 0, 0, 0, 0)
        document = BaseDocTemplate(
            file,
            pagesize=A4,
            pageTemplates=[PageTemplate(frames=[frame], onPage=lambda canvas, _: _draw_footer(canvas, content))],
            title=content.summary,
            author=content.laboratory,
            subject=content.kind,
            creator=f"laminoscan {__version__}",
            initialFontName=_PLAIN,
            lang="en",
        )
        document.build(list(_story(content)), canvasmaker=_CountingCanvas)
        return file.getvalue()


class _CountingCanvas(Canvas):
    """Each page refers to its number, which is drawn once the count is known."""

    def save(self) -> None:
        count = self.getPageNumber() - 1
        for page in range(1, count + 1):
            self.beginForm(f"number{page}")
            _draw_label(self, Label(_MARGIN + _WIDTH, -32, f"Page {page} of {count}", "end", 7))
            self.endForm()
        super().save()


def _draw_footer(canvas: Canvas, content: blocks.Content) -> None:
    laboratory = " ".join(content.laboratory.split())
    laboratory = laboratory if len(laboratory) <= 40 else laboratory[:39] + "…"
    _draw_label(canvas, Label(_MARGIN, -32, " · ".join(filter(None, [f"Report {content.id}", laboratory])), "start", 7))
    canvas.doForm(f"number{canvas.getPageNumber()}")


def _story(content: blocks.Content) -> Iterator[Flowable]:
    if content.logo or content.laboratory or content.address:
        logo = Image(_png_file(content.logo), 150, 40, "proportional", hAlign="RIGHT") if content.logo else ""
        words = [_text(content.laboratory, _style(11, _BOLD)), _text(content.address, _KEY)]
        yield _grid([[words, logo]], [_WIDTH - 160, 160], ("ALIGN", (1, 0), (1, 0), "RIGHT"))
        yield HRFlowable("100%", 0.8, color=INK, spaceBefore=4, spaceAfter=8)
    yield _text(content.kind.upper(), _style(8, _BOLD, SOFT))
    yield _text(content.title, _style(17, _BOLD))
    yield _text(content.subtitle, _style(10, ink=SOFT, spaceAfter=6))
    yield _in_two_columns(content.particulars, 68, _KEY, _BODY)
    for banner in content.banners:
        yield _banner(banner)
    figure = _style(13, _BOLD)
    cells = [
        [_text(name, _SMALL), _text(value, figure), _text(more, _SMALL)] for name, value, more in content.headlines
    ]
    yield _grid(
        [cells], [_WIDTH / len(cells)] * len(cells), ("GRID", (0, 0), (-1, -1), 0.6, LINE), pad=5, spaceBefore=8
    )
    for section in (*content.findings, *content.records):
        yield from _section(section)
    yield Spacer(0, 10)
    yield _text(content.closing, _SMALL)


def _banner(banner: blocks.Banner) -> Flowable:
    tone, tint = TONES[banner.tone]
    left = [_text(banner.eyebrow.upper(), _SMALL), _text(banner.title.upper(), _style(14, _BOLD, tone))]
    right = [*(_text(text, _STRONG) for text in (banner.warning, banner.lead) if text), *_bullets(banner.lines)]
    style = ("BOX", (0, 0), (-1, -1), 1.4, tone), ("BACKGROUND", (0, 0), (-1, -1), tint)
    return _grid([[left, right]], [142, _WIDTH - 142], *style, pad=7, spaceBefore=8)


def _section(section: blocks.Section) -> Iterator[Flowable]:
    """A title stays with its first figure, or with some lines of whatever else follows."""
    waiting: list[Flowable] = [
        _text(section.title, _style(10.5, _BOLD, spaceBefore=11)),
        HRFlowable("100%", 0.6, color=_colour(LINE), spaceBefore=1, spaceAfter=3),
    ]
    for block in section.blocks:
        if isinstance(block, blocks.Note):
            waiting += _block(block)
            continue
        if isinstance(block, blocks.Figure | blocks.SigningLines):
            yield KeepTogether([*waiting, *_block(block)])
        else:
            yield from (CondPageBreak(100 if waiting else 30), *waiting, *_block(block))
        waiting = []
    yield from waiting


def _block(block: blocks.Block) -> Iterator[Flowable]:
    match block:
        case blocks.Note(text):
            yield _text(text, _SMALL)
        case blocks.Bullets(lines):
            yield from _bullets(lines)
        case blocks.Facts(pairs):
            yield _grid([[_text(key, _KEY), _text(text)] for key, text in pairs], [95, _WIDTH - 95])
        case blocks.SettingsList(tables):
            for name, pairs in tables:
                if name:
                    yield from (CondPageBreak(32), _text(name, _style(7, _BOLD, spaceBefore=3)))
                yield _in_two_columns(pairs, 125, _SMALL, _CELL)
        case blocks.Table(columns):
            yield _table(columns)
        case blocks.Figure(drawings, caption, title):
            if title:
                yield _text(title, _style(8.5, _BOLD, spaceBefore=8))
            yield _DrawingRow(drawings, _WIDTH)
            yield _text(caption, _SMALL)
        case blocks.SigningLines(roles):
            rows = []
            for role, name in roles:
                rows.append([_text(role, _KEY), _text(name), _text("Date", _KEY), "", _text("Signature", _KEY), ""])
            style: list[Any] = [("LINEBELOW", (column, 0), (column, -1), 0.5, SOFT) for column in (1, 3, 5)]
            style += [("TOPPADDING", (0, 0), (-1, -1), 13), ("VALIGN", (0, 0), (-1, -1), "BOTTOM")]
            style += [("LEFTPADDING", (column, 0), (column, -1), 10) for column in (2, 4)]
            yield _grid(rows, [66, 130, 36, 70, 56, _WIDTH - 358], *style, pad=2)


def _table(columns: Sequence[blocks.Column]) -> Flowable:
    """Numbers keep their width. Where room is short, the widest columns of words wrap."""

    def width(text: str, font: str = _PLAIN) -> float:
        return sum(stringWidth(run, other or font, _CELL_SIZE) for other, run in runs(text)) + 2 * _PAD + 1

    needs = [{cell: width(cell) for cell in set(column.cells)} for column in columns]
    widths = [
        max(*need.values(), *(width(word, _BOLD) for word in column.title.split()))
        for column, need in zip(columns, needs, strict=True)
    ]
    cap = _WIDTH
    while sum(widths) > _WIDTH and cap > 20:
        cap *= 0.95
        widths = [min(wide, cap) if column.words else wide for column, wide in zip(columns, widths, strict=True)]
    spare = (_WIDTH - sum(widths)) / len(widths)
    indent = min(max(spare, 0), 10)  # keeps words off the numbers to their left
    indented = [index for index in range(1, len(columns)) if columns[index].words and not columns[index - 1].words]
    filled = []
    for column, need, wide in zip(columns, needs, widths, strict=True):
        title = _text(column.title, _style(_CELL_SIZE, _BOLD, SOFT, alignment=0 if column.words else 2))
        plain = {cell for cell in need if not column.words or (need[cell] <= wide and runs(cell) == [("", cell)])}
        filled.append([title, *(cell or "–" if cell in plain else _text(cell, _CELL) for cell in column.cells)])
    return _grid(
        [list(row) for row in zip(*filled, strict=True)],
        [wide + spare for wide in widths],
        *(("LEFTPADDING", (index, 0), (index, -1), _PAD + indent) for index in indented),
        ("LINEBELOW", (0, 0), (-1, 0), 0.8, INK),
        ("VALIGN", (0, 0), (-1, 0), "BOTTOM"),
        ("ROWBACKGROUNDS", (0, 1), (-1, -1), [None, _colour(SHADE)]),
        *((f"{side}PADDING", (0, 0), (-1, -1), 1.5) for side in ("TOP", "BOTTOM")),
        *(("ALIGN", (index, 0), (index, -1), "RIGHT") for index, column in enumerate(columns) if not column.words),
        pad=_PAD,
        repeatRows=1,
        spaceBefore=4,
    )


def _in_two_columns(pairs: blocks.Pairs, key_width: float, key: ParagraphStyle, value: ParagraphStyle) -> Flowable:
    widths, styles = [key_width, _WIDTH / 2 - key_width] * 2, [key, value] * 2
    texts = [text for pair in pairs for text in pair]
    texts += [""] * (-len(texts) % 4)
    rows = [
        [_cell(text, width - _GUTTER, style) for text, width, style in zip(row, widths, styles, strict=True)]
        for row in (texts[start : start + 4] for start in range(0, len(texts), 4))
    ]
    looks: list[Any] = [("RIGHTPADDING", (0, 0), (-1, -1), _GUTTER)]
    for column, style in enumerate(styles):
        cells = (column, 0), (column, -1)
        looks += ("FONT", *cells, style.fontName, style.fontSize, style.leading), ("TEXTCOLOR", *cells, style.textColor)
    return _grid(rows, widths, *looks, pad=0.5)


def _grid(rows: Sequence[list[Any]], widths: Sequence[float], *style: Any, pad: float = 1, **more: Any) -> LongTable:
    whole = (0, 0), (-1, -1)
    common: list[Any] = [
        ("FONT", *whole, _PLAIN, _CELL_SIZE, 1.3 * _CELL_SIZE),
        ("TEXTCOLOR", *whole, _colour(INK)),
        ("VALIGN", *whole, "TOP"),
        *((f"{side}PADDING", *whole, pad) for side in ("TOP", "BOTTOM")),
        *((f"{side}PADDING", *whole, pad if pad > 1 else 0) for side in ("LEFT", "RIGHT")),
    ]
    return LongTable(rows, widths, style=[*common, *style], splitInRow=1, **more)


def _cell(text: str, width: float, style: ParagraphStyle) -> str | Paragraph:
    """A plain string is far quicker to lay out than a paragraph, and serves for one line in our own font."""
    plain = text == " ".join(text.split()) and runs(text) == [("", text)]
    return text if plain and stringWidth(text, style.fontName, style.fontSize) <= width else _text(text, style)


def _bullets(lines: Sequence[str]) -> list[Flowable]:
    return [Paragraph(_markup(line), _BULLET, bulletText="•") for line in lines]


def _text(text: str, style: ParagraphStyle = _BODY) -> Paragraph:
    return Paragraph(_markup(text), style)


class _DrawingRow(Flowable):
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
            outline.rect(-_OVERHANG, _OVERHANG, drawing.box[2] + 2 * _OVERHANG, -drawing.box[3] - 2 * _OVERHANG)
            canvas.clipPath(outline, stroke=0)  # a large indication's marker would cross the page
            canvas.translate(-drawing.box[0], drawing.box[1])
            _draw_picture(canvas, drawing)
            for item in drawing.items:
                if isinstance(item, Label):
                    _draw_label(canvas, item)
                else:
                    _draw_outline(canvas, item)
            canvas.restoreState()
            canvas.translate(drawing.box[2] + _GAP, 0)


def _draw_picture(canvas: Canvas, drawing: Drawing) -> None:
    if picture := drawing.picture:
        canvas.saveState()
        outline = canvas.beginPath()
        outline.rect(0, 0, picture.frame.width, -picture.frame.height)
        canvas.setFillColor(_colour(OUTSIDE))
        canvas.clipPath(outline, stroke=0, fill=1)
        x, y, width, height = picture.box
        canvas.drawImage(ImageReader(_png_file(picture.png)), x, -y - height, width, height)
        canvas.restoreState()


def _draw_outline(canvas: Canvas, shape: DrawnOutline) -> None:
    if shape.stroke:
        canvas.setStrokeColor(_colour(shape.stroke))
        canvas.setLineWidth(shape.thickness)
        canvas.setDash([5, 3] if shape.dashed else [])
    if shape.fill:
        canvas.setFillColor(_colour(shape.fill))
    corners = shape.x, -shape.y, shape.x + shape.width, -shape.y - shape.height
    stroke, fill = int(bool(shape.stroke)), int(bool(shape.fill))
    if shape.form == "line":
        canvas.line(*corners)
    elif shape.form == "polygon":
        path = canvas.beginPath()
        for index, (x, y) in enumerate(shape.corners):
            (path.lineTo if index else path.moveTo)(x, -y)
        path.close()
        canvas.setLineJoin(1)
        canvas.drawPath(path, stroke, fill)
    elif shape.form == "oval":
        canvas.ellipse(*corners, stroke, fill)
    else:
        canvas.rect(shape.x, -shape.y, shape.width, -shape.height, stroke, fill)


def _draw_label(canvas: Canvas, label: Label) -> None:
    parts = [(font or (_BOLD if label.bold else _PLAIN), run) for font, run in runs(label.text)]
    width = sum(stringWidth(run, font, label.size) for font, run in parts)
    back = width * {"start": 0, "middle": 0.5, "end": 1}[label.anchor]
    text = canvas.beginText()
    if label.turned:
        text.setTextTransform(0, 1, -1, 0, label.x, -label.y - back)
    else:
        text.setTextOrigin(label.x - back, -label.y)
    text.setFillColor(_colour(label.colour))
    for font, run in parts:
        text.setFont(font, label.size)
        text.textOut(run)
    canvas.drawText(text)


def _png_file(data_url: str) -> io.BytesIO:
    return io.BytesIO(base64.b64decode(data_url.partition(",")[2]))


def runs(text: str) -> list[tuple[str, str]]:
    """(font, text) in order, with no font's name for our own. What cannot be drawn truly is spelt as its code point."""
    if text.isascii() and text.isprintable():
        return [("", text)]
    letters = map(_letter, unicodedata.normalize("NFC", text))
    return [(font, "".join(letter for _, letter in run)) for font, run in groupby(letters, lambda pair: pair[0])]


def _markup(text: str) -> str:
    """For a paragraph, in which the text must stay text."""
    lines = (
        "".join(f'<font name="{font}">{escape(run)}</font>' if font else escape(run) for font, run in runs(line))
        for line in text.splitlines()
    )
    return "<br/>".join(lines)


@cache
def _letter(letter: str) -> tuple[str, str]:
    if letter.isspace():
        return "", " "
    # Scripts that run from right to left would come out backwards.
    if letter.isprintable() and unicodedata.bidirectional(letter) not in ("R", "AL"):
        if ord(letter) in _load_fonts() and ord(letter) <= 0xFFFF:
            return "", letter
        for encoding, font in _EAST_ASIAN.items():
            if letter.encode(encoding, "ignore"):
                return _east_asian(font), letter
    return "", f"[U+{ord(letter):04X}]"


@cache
def _load_fonts() -> frozenset[int]:
    """Gives the code points that both weights hold."""
    held = []
    for name in (_PLAIN, _BOLD):
        with as_file(files("laminoscan.results") / "fonts" / f"{name}.ttf") as path:
            font = TTFont(name, str(path))
        pdfmetrics.registerFont(font)
        held.append(frozenset(font.face.charToGlyph))
    return held[0] & held[1]


@cache
def _east_asian(font: str) -> str:
    pdfmetrics.registerFont(UnicodeCIDFont(font))
    return font
