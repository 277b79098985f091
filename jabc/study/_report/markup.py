"""Setting a table of text for a terminal or for LaTeX.

Labels come from users and from other people's files, so they are escaped here, and can act neither
as a terminal's control codes nor as LaTeX commands.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from jabc._common.literal import printable

_ROWS_A_PAGE, _LETTERS_A_LINE = 32, 76
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "≈": r"$\approx$",
        "−": "$-$",
        # At the start of a row, these would be read as arguments of the \\ before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


class TextTable(NamedTuple):
    """A table whose entries are already formatted, ready to be set in any medium."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[Sequence[str]] = ()
    bold: Collection[tuple[int, int]] = ()  # the (row, column) of each entry in bold


def plain(table: TextTable) -> str:
    """Set a table in aligned columns for a terminal."""
    rows = [list(map(printable, row)) for row in (table.header, *table.rows, *table.footer)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]
    return "\n".join([printable(table.title), *lines])


def latex(table: TextTable, legend: str, label: str) -> str:
    """Set a table as LaTeX floats that each fit a page. They use booktabs and graphicx."""
    # A grid's labels are too long to stand side by side on one line.
    names = [name.split(":") if len(name) > 20 else [name] for name in table.header]
    header = list(map(_stacked, names))
    longest = [max(parts, key=len) for parts in names]
    width = sum(max(map(len, column)) + 2 for column in zip(longest, *table.rows, strict=True))

    rows = [list(map(_escape, row)) for row in table.rows]
    footer = [list(map(_escape, row)) for row in table.footer]
    for i, j in table.bold:
        rows[i][j] = f"\\textbf{{{rows[i][j]}}}"

    floats = []
    for start in range(0, len(table.rows), _ROWS_A_PAGE):
        stop = start + _ROWS_A_PAGE
        blocks = [[header], rows[start:stop], footer if stop >= len(rows) else []]
        body = "\\midrule\n".join(
            "".join(" & ".join(row) + " \\\\\n" for row in block) for block in blocks if block
        )
        tabular = (
            f"\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\n"
            f"\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"
        )
        if width > _LETTERS_A_LINE:
            tabular = f"\\resizebox{{\\linewidth}}{{!}}{{{tabular}}}"
        caption = _escape(f"{table.title}{', continued' if start else ''}. {legend}")
        floats.append(
            f"\\begin{{table}}[htbp]\n\\centering\\small\n\\caption{{{caption}}}\n"
            + ("" if start else f"\\label{{tab:{label}}}\n")
            + f"{tabular}\n\\end{{table}}\n"
        )
    return "\n".join(floats)


def _stacked(lines: Sequence[str]) -> str:
    """Set the parts of a heading one above another."""
    text = ":\\\\".join(map(_escape, lines))
    return f"\\shortstack[r]{{{text}}}" if len(lines) > 1 else text


def _escape(text: str) -> str:
    return printable(text).translate(_LATEX).replace("--", "-{}-")
