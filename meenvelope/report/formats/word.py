"""A summary as a Word document, through python-docx."""

from datetime import datetime, timezone
from typing import Any

from meenvelope.report.formats.content import Content, TablePart, aligned, blocks, merged, runs
from meenvelope.report.formats.latex import text_width

try:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt
except ImportError as error:
    raise ImportError(
        'Word files need python-docx: run "pip install python-docx", or install the "word" extra.'
    ) from error

_POINTS = 9  # of the font
_PORTRAIT, _LANDSCAPE = 6.5 * 72 / _POINTS, 9 * 72 / _POINTS  # ems between the margins
_SPARE = 1.3  # columns grow by this where there is room, in case a wider font takes the place of ours
_GAP, _LEAST_LABEL = 1.6, 9  # ems; the first is Word's own padding


def _element(tag: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})


def _write(cell: Any, text: str, alignment: Any, rules: dict[str, int], is_bold: bool = False) -> Any:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = alignment
    paragraph.add_run(text).bold = is_bold
    if rules:
        borders = _element("tcBorders")
        borders.extend(_element(side, val="single", sz=str(size)) for side, size in rules.items())
        cell._tc.get_or_add_tcPr().append(borders)
    return paragraph.paragraph_format


def _table(document: Any, block: TablePart, line: float) -> None:
    left, centre, right = WD_ALIGN_PARAGRAPH.LEFT, WD_ALIGN_PARAGRAPH.CENTER, WD_ALIGN_PARAGRAPH.RIGHT
    widths = [width + _GAP for width in block.widths[1:]]
    table = document.add_table(0, len(block.widths))
    widths.insert(0, max(min(block.widths[0] + 1 + _GAP, line - sum(widths)), _LEAST_LABEL))
    table.autofit, room = False, min(max(line / sum(widths), 1), _SPARE)
    for column, width in zip(table.columns, widths):
        column.width = Pt(width * room * _POINTS)
    header = [*[block.spanners] * any(block.spanners), *block.header]
    rows = [*header, *aligned(block.body)]
    for i, texts in enumerate(rows):
        row = table.add_row()
        cells, rules = row.cells, {"top": 12} if i == 0 else {}
        rules |= {"bottom": 12} if i == len(rows) - 1 else {"bottom": 6} if i == len(header) - 1 else {}
        row._tr.get_or_add_trPr().extend(map(_element, ["cantSplit", *["tblHeader"] * (i < len(header))]))
        if texts is block.spanners:
            start = 0
            for name, count in runs(texts):
                spanner = cells[start].merge(cells[start + count - 1])
                _write(spanner, name, centre, rules | ({"bottom": 4} if name else {}))
                start += count
        elif len(texts) < len(cells):
            _write(cells[0].merge(cells[-1]), texts[0], left, rules, is_bold=True).keep_with_next = True
        else:
            _write(cells[0], texts[0], left, rules).left_indent = Pt(_POINTS * (block.has_groups and i >= len(header)))
            for cell, text in zip(cells[1:], texts[1:]):
                _write(cell, text, right, rules)
    document.add_paragraph(block.footer)


def as_docx(content: Content) -> Any:
    document, sections = docx.Document(), merged(content.sections)
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", Pt(_POINTS)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(2), 1
    page.left_margin = page.right_margin = Inches(1)
    properties = document.core_properties
    properties.author, properties.comments, properties.title = "", "", content.title[:255]
    properties.created = properties.modified = datetime.now(timezone.utc)  # or else the template's
    for line in (_PORTRAIT, _LANDSCAPE):
        tables = [block for one in sections for block in blocks([one], text_width, line - _LEAST_LABEL, _GAP)]
        if len(tables) == len(sections):
            break
    if line == _LANDSCAPE:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    caption = document.add_paragraph()
    caption.add_run(content.title).bold, caption.paragraph_format.keep_with_next = True, True
    for block in tables:
        _table(document, block, line)
    for note in content.foot:
        document.add_paragraph(note)
    return document
