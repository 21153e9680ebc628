"""A report as a Word file, in styles that a writer can change."""

from __future__ import annotations

import io
from datetime import datetime, timezone
from typing import Any

import numpy as np
from docx import Document as new_file
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Mm, Pt, RGBColor

from sdlearn.options import Array
from sdlearn.report.columns import Grid, is_heading
from sdlearn.report.document import Document, Heading, Paragraph, Picture

_CELL, _NOTE = "Table Text", "Table Note"
_WIDTH, _TALLEST = 6.7, 7.6  # inches of an A4 page
_CHARACTER, _PADDING = 0.068, 0.16  # inches, in 9-point type
_KEPT_TOGETHER = 30  # rows
# For each style: its size in points, whether it is bold, and the space before and after.
_STYLES = {
    "Normal": (10.5, False, 0, 8),
    "Title": (18, True, 0, 12),
    "Heading 1": (13, True, 16, 6),
    "Caption": (9, False, 6, 4),
    _CELL: (9, False, 1.5, 1.5),
    _NOTE: (8, False, 3, 3),
}


def _element(tag: str, **attributes: Any) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(one) for key, one in attributes.items()})


def _blank_file(title: str) -> Any:
    file = new_file()
    page = file.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    for name in (_CELL, _NOTE):
        file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = file.styles["Normal"]
    for name, (size, bold, before, after) in _STYLES.items():
        font, layout = file.styles[name].font, file.styles[name].paragraph_format
        font.name, font.size, font.bold, font.color.rgb = (
            "Calibri",
            Pt(size),
            bold,
            RGBColor(0, 0, 0),
        )
        layout.space_before, layout.space_after, layout.line_spacing = Pt(before), Pt(after), 1.0
    about = file.core_properties
    about.title, about.author, about.comments = title[:255], "", ""
    about.created = about.modified = datetime.now(timezone.utc)
    return file


def _widths(grid: Grid) -> Array:
    """In inches. Words stay whole if they can, then cells, and last of all headings."""
    header = grid.header or [""] * len(grid.columns)
    body = [[cell.text for cell in row] for row in grid.rows if not is_heading(row)]
    every = [header, *([cell.text for cell in row] for row in grid.rows)]
    needs = (
        [[1 + max(map(len, text.split()), default=0) for text in row] for row in every],
        [[min(len(text), 26) for text in row] for row in body],
        [list(map(len, row)) for row in every],
    )
    widths = np.zeros(len(header))
    for lengths in filter(None, needs):
        more = np.maximum(_PADDING + _CHARACTER * np.max(lengths, axis=0) - widths, 0)
        widths += more * np.clip((_WIDTH - widths.sum()) / (more.sum() or 1), 0, 1)
    return widths + (_WIDTH - widths.sum()) / len(widths)


def _rule(cell: Any, *sides: str) -> None:
    borders = _element("tcBorders")
    borders.extend(_element(side, val="single", sz=6, color="000000") for side in sides)
    cell._tc.get_or_add_tcPr().append(borders)


def _add_table(file: Any, grid: Grid, has_note: bool) -> None:
    caption = file.add_paragraph(style="Caption")
    caption.add_run(grid.title).bold = caption.paragraph_format.keep_with_next = True
    header = [list(grid.header or ())] * any(grid.header or ())
    texts = [*header, *([cell.text for cell in row] for row in grid.rows)]
    table, widths = file.add_table(len(texts), len(grid.columns)), _widths(grid)
    table.autofit, style = False, file.styles[_CELL].style_id
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width)
    for k, (row, own) in enumerate(zip(table.rows, texts, strict=True)):
        is_header, is_last, cells = k < len(header), k == len(texts) - 1, row.cells
        row._tr.get_or_add_trPr().extend(map(_element, ["cantSplit", *["tblHeader"] * is_header]))
        for j, (cell, text) in enumerate(zip(cells, own, strict=True)):
            cell.width, paragraph = Inches(widths[j]), cell.paragraphs[0]
            paragraph._p.style = style  # by its name it would be looked up for every cell
            paragraph.add_run(text.lstrip(" ")).bold = is_header or None
            layout = paragraph.paragraph_format
            layout.left_indent = Pt(4 * (len(text) - len(text.lstrip(" "))))
            is_held = len(texts) <= _KEPT_TOGETHER or not any(own[1:])
            layout.keep_with_next = has_note if is_last else is_held
            if j and header and (grid.columns[j].side == "right" or _has_numbers(grid, j)):
                layout.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if sides := ["top"] * (not k) + ["bottom"] * (is_header or is_last):
                _rule(cell, *sides)


def _has_numbers(grid: Grid, j: int) -> bool:
    return any(cell.text.lstrip("-<")[:1].isdigit() for cell in grid.columns[j].cells)


def _add_picture(file: Any, picture: Picture) -> None:
    width = picture.width * min(1, _WIDTH / picture.width, _TALLEST / picture.height)
    paragraph = file.add_paragraph()
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    paragraph.paragraph_format.space_before = Pt(10)
    paragraph.add_run().add_picture(io.BytesIO(picture.png), Inches(width))
    caption = file.add_paragraph(style="Caption")
    caption.paragraph_format.keep_together = True
    caption.add_run(f"{picture.label} ").bold = True
    caption.add_run(picture.caption)


def as_docx(document: Document) -> bytes:
    file, buffer = _blank_file(document.title), io.BytesIO()
    if document.title:
        file.add_heading(document.title, 0)
    for block, following in zip(document.blocks, [*document.blocks[1:], None], strict=True):
        if isinstance(block, Heading):
            file.add_heading(block.text, 1)
        elif isinstance(block, Paragraph):
            file.add_paragraph(block.text, _NOTE if block.is_note else None)
        elif isinstance(block, Picture):
            _add_picture(file, block)
        else:
            _add_table(file, block.grid(), isinstance(following, Paragraph) and following.is_note)
    file.save(buffer)
    return buffer.getvalue()
