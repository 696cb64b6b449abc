"""Columns of a result as text and as HTML."""

import html
from collections.abc import Sequence

import numpy as np

from gdp_jax._src.base.shapes import Numbers

Columns = list[tuple[str, np.ndarray]]
_ROWS, _COLUMNS = 30, 12


def distinct(names: Sequence[str], reserved: Sequence[str]) -> list[str]:
    """The names, with `x.` put before any that would replace a reserved or an earlier one."""
    taken, chosen = set(reserved), []
    for name in names:
        if name in taken:
            while name in taken or name in names:
                name = f"x.{name}"
        taken.add(name)
        chosen.append(name)
    return chosen


def _cell(value: Numbers) -> str:
    return f"{value + 0.0:.9g}" if isinstance(value, float | np.floating) else str(value)


def _cells(columns: Columns) -> list[list[str]]:
    """The head of the table, with dots where rows or columns are left out."""
    count = len(columns[0][1])
    shown = min(count, _ROWS)
    table = [["", *map(str, range(shown))]]
    for name, values in columns:
        style = (
            "{:.1e}".format
            if name == "grad_norm"
            else "{:.6g}".format
            if values.dtype == np.float32
            else _cell
        )
        table.append([name, *map(style, values[:shown])])
    if len(table) > _COLUMNS:
        table[_COLUMNS - 2 : -1] = [["..."] * (shown + 1)]
    rows = [list(row) for row in zip(*table, strict=True)]
    return rows + [["..."] + [""] * (len(table) - 1)] * (count > shown)


def as_text(columns: Columns) -> str:
    """The head of the table as plain text."""
    return aligned(_cells(columns))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells, each set to the right of its column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def as_html(columns: Columns) -> str:
    """An HTML table in which every name and value is plain text."""
    head, *body = _cells(columns)

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join(line("td", row) for row in body)
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
    )


def as_csv_name(name: str) -> str:
    """A heading that spreadsheets will not run as a formula."""
    return (
        f"'{name}"
        if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in ("\t", "\r")
        else name
    )
