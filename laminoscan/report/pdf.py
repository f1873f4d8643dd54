"""The report on A4 pages."""

import io
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from reportlab import rl_config
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase.pdfmetrics import stringWidth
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
from laminoscan.report import blocks
from laminoscan.report.drawings import INK, LINE, SHADE, SOFT, TONES, Label
from laminoscan.report.lettering import BOLD, PLAIN, load_fonts, markup, runs
from laminoscan.report.pdf_drawing import DrawingRow, colour, draw_label, png_file

_MARGIN, _WIDTH = 45.0, A4[0] - 90.0
_CELL_SIZE, _PAD, _GUTTER = 7.0, 3.0, 4.0
_ONE_AT_A_TIME = threading.Lock()  # ReportLab's fonts and settings belong to the whole process


def _style(size: float, font: str = PLAIN, ink: str = INK, **more: Any) -> ParagraphStyle:
    return ParagraphStyle("", fontName=font, fontSize=size, leading=1.3 * size, textColor=colour(ink), **more)


_BODY, _KEY, _SMALL = _style(8), _style(8, ink=SOFT), _style(7, ink=SOFT)
_CELL, _STRONG = _style(_CELL_SIZE), _style(8.5, BOLD)
_BULLET = _style(8, leftIndent=10, bulletFontName=PLAIN, bulletFontSize=8, spaceBefore=1)


def render_pdf(content: blocks.Content) -> bytes:
    with _ONE_AT_A_TIME:
        load_fonts()
        rl_config.useA85 = 0  # encoding the pictures as text would take longer than all the rest
        file = io.BytesIO()
        frame = Frame(_MARGIN, 52, _WIDTH, A4[1] - 92, 0, 0, 0, 0)
        document = BaseDocTemplate(
            file,
            pagesize=A4,
            pageTemplates=[PageTemplate(frames=[frame], onPage=lambda canvas, _: _foot(canvas, content))],
            title=content.summary,
            author=content.laboratory,
            subject=content.kind,
            creator=f"laminoscan {__version__}",
            initialFontName=PLAIN,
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
            draw_label(self, Label(_MARGIN + _WIDTH, -32, f"Page {page} of {count}", "end", 7))
            self.endForm()
        super().save()


def _foot(canvas: Canvas, content: blocks.Content) -> None:
    laboratory = " ".join(content.laboratory.split())
    laboratory = laboratory if len(laboratory) <= 40 else laboratory[:39] + "…"
    draw_label(canvas, Label(_MARGIN, -32, " · ".join(filter(None, [f"Report {content.id}", laboratory])), "start", 7))
    canvas.doForm(f"number{canvas.getPageNumber()}")


def _text(text: str, style: ParagraphStyle = _BODY) -> Paragraph:
    return Paragraph(markup(text), style)


def _bullets(lines: Sequence[str]) -> list[Flowable]:
    return [Paragraph(markup(line), _BULLET, bulletText="•") for line in lines]


def _grid(rows: Sequence[list[Any]], widths: Sequence[float], *style: Any, pad: float = 1, **more: Any) -> LongTable:
    whole = (0, 0), (-1, -1)
    common: list[Any] = [
        ("FONT", *whole, PLAIN, _CELL_SIZE, 1.3 * _CELL_SIZE),
        ("TEXTCOLOR", *whole, colour(INK)),
        ("VALIGN", *whole, "TOP"),
        *((f"{side}PADDING", *whole, pad) for side in ("TOP", "BOTTOM")),
        *((f"{side}PADDING", *whole, pad if pad > 1 else 0) for side in ("LEFT", "RIGHT")),
    ]
    return LongTable(rows, widths, style=[*common, *style], splitInRow=1, **more)


def _story(content: blocks.Content) -> Iterator[Flowable]:
    if content.logo or content.laboratory or content.address:
        logo = Image(png_file(content.logo), 150, 40, "proportional", hAlign="RIGHT") if content.logo else ""
        words = [_text(content.laboratory, _style(11, BOLD)), _text(content.address, _KEY)]
        yield _grid([[words, logo]], [_WIDTH - 160, 160], ("ALIGN", (1, 0), (1, 0), "RIGHT"))
        yield HRFlowable("100%", 0.8, color=INK, spaceBefore=4, spaceAfter=8)
    yield _text(content.kind.upper(), _style(8, BOLD, SOFT))
    yield _text(content.title, _style(17, BOLD))
    yield _text(content.subtitle, _style(10, ink=SOFT, spaceAfter=6))
    yield _in_two_columns(content.particulars, 68, _KEY, _BODY)
    for banner in content.banners:
        yield _banner(banner)
    figure = _style(13, BOLD)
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
    left = [_text(banner.eyebrow.upper(), _SMALL), _text(banner.title.upper(), _style(14, BOLD, tone))]
    right = [*(_text(text, _STRONG) for text in (banner.warning, banner.lead) if text), *_bullets(banner.lines)]
    style = ("BOX", (0, 0), (-1, -1), 1.4, tone), ("BACKGROUND", (0, 0), (-1, -1), tint)
    return _grid([[left, right]], [142, _WIDTH - 142], *style, pad=7, spaceBefore=8)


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


def _cell(text: str, width: float, style: ParagraphStyle) -> str | Paragraph:
    """A plain string is far quicker to lay out than a paragraph, and serves for one line in our own font."""
    plain = text == " ".join(text.split()) and runs(text) == [("", text)]
    return text if plain and stringWidth(text, style.fontName, style.fontSize) <= width else _text(text, style)


def _section(section: blocks.Section) -> Iterator[Flowable]:
    """A title stays with its first figure, or with some lines of whatever else follows."""
    waiting: list[Flowable] = [
        _text(section.title, _style(10.5, BOLD, spaceBefore=11)),
        HRFlowable("100%", 0.6, color=colour(LINE), spaceBefore=1, spaceAfter=3),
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
                    yield from (CondPageBreak(32), _text(name, _style(7, BOLD, spaceBefore=3)))
                yield _in_two_columns(pairs, 125, _SMALL, _CELL)
        case blocks.Table(columns):
            yield _table(columns)
        case blocks.Figure(drawings, caption, title):
            if title:
                yield _text(title, _style(8.5, BOLD, spaceBefore=8))
            yield DrawingRow(drawings, _WIDTH)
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

    def width(text: str, font: str = PLAIN) -> float:
        return sum(stringWidth(run, other or font, _CELL_SIZE) for other, run in runs(text)) + 2 * _PAD + 1

    needs = [{cell: width(cell) for cell in set(column.cells)} for column in columns]
    widths = [
        max(*need.values(), *(width(word, BOLD) for word in column.title.split()))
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
        title = _text(column.title, _style(_CELL_SIZE, BOLD, SOFT, alignment=0 if column.words else 2))
        plain = {cell for cell in need if not column.words or (need[cell] <= wide and runs(cell) == [("", cell)])}
        filled.append([title, *(cell or "–" if cell in plain else _text(cell, _CELL) for cell in column.cells)])
    return _grid(
        [list(row) for row in zip(*filled, strict=True)],
        [wide + spare for wide in widths],
        *(("LEFTPADDING", (index, 0), (index, -1), _PAD + indent) for index in indented),
        ("LINEBELOW", (0, 0), (-1, 0), 0.8, INK),
        ("VALIGN", (0, 0), (-1, 0), "BOTTOM"),
        ("ROWBACKGROUNDS", (0, 1), (-1, -1), [None, colour(SHADE)]),
        *((f"{side}PADDING", (0, 0), (-1, -1), 1.5) for side in ("TOP", "BOTTOM")),
        *(("ALIGN", (index, 0), (index, -1), "RIGHT") for index, column in enumerate(columns) if not column.words),
        pad=_PAD,
        repeatRows=1,
        spaceBefore=4,
    )
