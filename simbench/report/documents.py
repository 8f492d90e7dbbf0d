"""Tables as Markdown, LaTeX and Word files."""

import io
import re
import unicodedata
from collections.abc import Callable, Sequence

from simbench.report.page import Table

_MINUS = re.compile(r"^-(?=[\d.])")
_ROWS_A_PAGE = 36
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "≈": r"$\approx$", "∞": r"$\infty$"},
    **{"\N{MINUS SIGN}": "$-$", "→": r"$\to$", "\n": " "},
}
_SYMBOLS = "ßæÆœŒøØłŁ°±×²³µ·–—‘’“”…\xa0"  # noqa: RUF001
_NO_COMMAND = "Alpha Beta Epsilon Zeta Eta Iota Kappa Mu Nu Omicron Rho Tau Chi omicron".split()  # noqa: SIM905
# By itself the file is a whole document. Inside one, it is only the tables.
_LATEX_START = r"""% Compile this file by itself, or \input it into a paper.
\makeatletter
\ifx\@nodocument\relax
  \def\simbenchend{}
\else
  \documentclass{article}
  \usepackage{graphicx}
  \IfFileExists{geometry.sty}{\usepackage[margin=2cm]{geometry}}{}
  \IfFileExists{booktabs.sty}{\usepackage{booktabs}}{}
  \begin{document}
  \def\simbenchend{\end{document}}
\fi
\makeatother
\providecommand{\toprule}{\hline}
\providecommand{\midrule}{\hline}
\providecommand{\bottomrule}{\hline}
\providecommand{\simbenchfit}[1]{\sbox0{#1}\ifdim\wd0>\linewidth
  \ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi\else\usebox0\fi}
"""


def markdown_grid(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(_markdown_text, cells))} |"

    sides = ["---" if k < table.text_columns else "---:" for k in range(len(table.headers))]
    return "\n".join([line(table.headers), f"| {' | '.join(sides)} |", *map(line, table.rows)])


def _markdown(tables: Sequence[Table]) -> bytes:
    parts = (
        f"**Table {number}.** "
        f"{_markdown_text(table.heading)}\n\n{markdown_grid(table)}\n\n{_markdown_text(table.caption)}\n"
        for number, table in enumerate(tables, 1)
    )
    return "\n".join(parts).encode()


def _markdown_text(text: str) -> str:
    """An underscore within a word has no meaning there."""
    return re.sub(r"([\\|*`<\[$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def _latex(tables: Sequence[Table]) -> bytes:
    """A long table goes on over several floats, so that it needs no package."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(_MINUS.sub("$-$", _latex_text(cell)) for cell in cells) + r" \\"

    lines = [_LATEX_START]
    for table in tables:
        sides = "l" * table.text_columns + "r" * (len(table.headers) - table.text_columns)
        for start in range(0, len(table.rows), _ROWS_A_PAGE):
            caption = "Continued." if start else f"{table.heading} {table.caption}"
            lines += [r"\clearpage\addtocounter{table}{-1}"] if start else []
            lines += [
                r"\begin{table}[htp]",
                r"\centering\small",
                rf"\caption{{{_latex_text(caption)}}}",
            ]
            lines += [r"\medskip", rf"\simbenchfit{{\begin{{tabular}}{{{sides}}}", r"\toprule"]
            lines += [
                line(table.headers),
                r"\midrule",
                *map(line, table.rows[start : start + _ROWS_A_PAGE]),
            ]
            lines += [r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""]
    return "\n".join([*lines, r"\simbenchend", ""]).encode()


def _latex_text(text: str) -> str:
    return "".join(map(_latex_character, text))


def _latex_character(character: str) -> str:
    """pdfLaTeX knows the accented Latin letters. One that it could not set shows as its code."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek:
        name = greek[2].replace("LAMDA", "LAMBDA")
        name = name.lower() if greek[1] == "SMALL" else name.title()
        return name if name in _NO_COMMAND else f"$\\{name}$"
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character if character.isprintable() else " ")
    parts = unicodedata.normalize("NFD", character)
    letter = parts[0]
    if "\N{COMBINING OGONEK}" in parts:
        return letter
    is_known = character in _SYMBOLS or (letter.isascii() and ord(character) < 0x180)
    return character if is_known else f"{{[}}U+{ord(character):04X}{{]}}"


def _word(tables: Sequence[Table]) -> bytes:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement, parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Cm, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, Cm(29.7), Cm(21)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Cm(2)
    document.styles["Normal"].font.size = Pt(9)
    document.styles["Normal"].paragraph_format.space_after = Pt(2)
    for number, table in enumerate(tables, 1):
        heading = document.add_paragraph()
        heading.paragraph_format.keep_with_next = True
        heading.add_run(f"Table {number}. ").bold = True
        heading.add_run(_printable(f"{table.heading} {table.caption}"))
        grid = document.add_table(0, len(table.headers))
        grid.autofit = False
        longest = [
            max([*map(len, header.split()), *(len(row[k]) for row in table.rows)]) + 3
            for k, header in enumerate(table.headers)
        ]
        for column, length in zip(grid.columns, longest, strict=True):
            column.width = Cm(25.7 * length / max(sum(longest), 110))
        for cells in (table.headers, *table.rows):
            for k, (cell, text) in enumerate(zip(grid.add_row().cells, cells, strict=True)):
                paragraph = cell.paragraphs[0]
                paragraph.add_run(_MINUS.sub("\N{MINUS SIGN}", _printable(text))).bold = (
                    cells is table.headers
                )
                if k >= table.text_columns:
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        grid.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # on every page
        for row, sides in ((grid.rows[0], ("top", "bottom")), (grid.rows[-1], ("bottom",))):
            rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            for cell in row.cells:
                borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                cell._tc.get_or_add_tcPr().append(borders)
        document.add_paragraph()
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


WRITERS: dict[str, Callable[[Sequence[Table]], bytes]] = {
    "tex": _latex,
    "docx": _word,
    "md": _markdown,
}
