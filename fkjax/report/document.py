"""A document of numbered sections, and its forms as a page and as a Word file."""

import io
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from fkjax.report.pages import render
from fkjax.wording.naming import capitalised

# All that Word's XML cannot hold.
_CONTROLS = dict.fromkeys({*range(32), *range(0xD800, 0xE000), 0xFFFE, 0xFFFF} - {9, 10}, " ")


class Blank(str):
    """What only the sponsor can say."""

    def __new__(cls, wanted: str) -> "Blank":
        return super().__new__(cls, f"[Sponsor to fill in: {wanted}]")


# A paragraph, numbered steps, named facts, or a table.
Part: TypeAlias = str | list[str] | dict[str, str] | pd.DataFrame


class Document(NamedTuple):
    title: str
    opening: list[Part]
    sections: dict[str, list[Part]]


def as_html(document: Document) -> bytes:
    page = render("document.html", document=document, is_blank=lambda x: isinstance(x, Blank))
    return page.encode(errors="backslashreplace")


def as_word(document: Document) -> bytes:
    import docx
    from docx.shared import Cm, Pt

    word, title = docx.Document(), document.title.translate(_CONTROLS)
    word.core_properties.title, word.core_properties.author = title[:255], "fkjax"
    word.core_properties.comments = ""
    word.styles["Normal"].font.name, word.styles["Normal"].font.size = "Calibri", Pt(10.5)
    page = word.sections[0]
    page.left_margin = page.right_margin = Cm(2.2)
    word.add_heading(title, 0)
    for number, (name, parts) in enumerate([("", document.opening), *document.sections.items()]):
        if name:
            word.add_heading(f"{number}. {name}", 1)
        for part in parts:
            if isinstance(part, str):
                _write(word.add_paragraph(), part)
            elif isinstance(part, list):
                for step, text in enumerate(part, start=1):
                    style = _write(word.add_paragraph(), f"{step}.\t{text}").paragraph_format
                    style.left_indent, style.first_line_indent = Cm(0.75), Cm(-0.75)
            else:
                _add_table(word, part)
    word.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _add_table(word: Any, part: dict[str, str] | pd.DataFrame) -> None:
    """Columns are as wide as their words need. A table's heading repeats on each page."""
    from docx.oxml import OxmlElement
    from docx.shared import Cm, Pt

    rows: list[Any] = [*part.items()]
    if not (facts := isinstance(part, dict)):
        rows = [[*map(capitalised, part)], *part.itertuples(index=False)]  # type: ignore[union-attr]
    needs = [1, 3] if facts else [_width(*map(str, each)) for each in zip(*rows, strict=True)]
    table = word.add_table(0, len(needs), style="Table Grid")
    table.autofit = False
    for column, need in zip(table.columns, needs, strict=True):
        column.width = Cm(17.2 * need / sum(needs))
    for number, values in enumerate(rows):
        row = table.add_row()
        for rule in ["cantSplit", *["tblHeader"] * (not facts and not number)]:
            row._tr.get_or_add_trPr().append(OxmlElement(f"w:{rule}"))  # noqa: SLF001
        for place, (cell, value) in enumerate(zip(row.cells, values, strict=True)):
            paragraph = _write(cell.paragraphs[0], value)
            paragraph.paragraph_format.space_after = Pt(2)
            paragraph.paragraph_format.keep_with_next = number < min(len(rows) - 1, 2)
            paragraph.runs[0].bold = not (place if facts else number)
            paragraph.runs[0].font.size = Pt(9.5 if facts else 8.5)
    word.add_paragraph().paragraph_format.space_after = Pt(0)


def _width(title: str, *cells: str) -> float:
    """In letters: the longest word, the margins, and some of the longest cell."""
    longest = max(map(len, " ".join([title, *cells, "-"]).split()))
    return longest + 4 + min(max(map(len, cells), default=0) - longest, 40) / 2


def _write(paragraph: Any, text: Any) -> Any:
    from docx.enum.text import WD_COLOR_INDEX

    run = paragraph.add_run(str(text).translate(_CONTROLS))
    if isinstance(text, Blank):
        run.font.highlight_color = WD_COLOR_INDEX.YELLOW
    return paragraph
