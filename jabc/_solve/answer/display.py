"""A result as text, as HTML and as a data frame."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jabc._common.lazy import pd
from jabc._common.literal import printable
from jabc._common.types import PyTree
from jabc._jax.partition import is_key
from jabc._space.layout import path_name

_MOST_PARAMETERS, _MOST_ANSWERS, _MOST_COLUMNS = 30, 10, 15


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    more: int  # the rows that are left out


def columns(x: PyTree, lead: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Each number or option in x, by its name, with the `lead` axes of trials joined into one."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(x, lambda leaf: leaf is None and x is not None):
        if is_key(leaf):
            continue
        numeric = isinstance(leaf, Array | np.ndarray | np.generic | int | float)
        array = np.asarray(leaf) if numeric else np.fromiter([leaf], object).reshape(())
        array = np.broadcast_to(array, lead) if array.ndim < len(lead) else array
        for index in np.ndindex(array.shape[len(lead) :]):
            named[path_name(path) + "".join(f"[{i}]" for i in index)] = array[..., *index].ravel()
    return named


def frame(
    x: PyTree, stderr: PyTree, fields: dict[str, np.ndarray], axes: Sequence[str | None]
) -> "pd.DataFrame":
    """A row for each entry of the `fields`, with the parameters first and their error bars last."""
    lead = fields["fun"].shape
    table = {_apart(name, fields): column for name, column in columns(x, lead).items()}
    table |= {name: np.ravel(column) for name, column in fields.items()}
    table |= {f"stderr.{name}": column for name, column in columns(stderr, lead).items()}
    if len(lead) < 2:
        return pd.DataFrame(table).rename_axis(axes[-1] if lead else None)
    return pd.DataFrame(table, pd.MultiIndex.from_product([*map(range, lead)], names=[*axes]))


def _apart(name: str, taken: dict) -> str:
    """As in a journal, a parameter whose name another column may have gets "x." before it."""
    return f"x.{name}" if name in taken or name.startswith(("x.", "stderr.")) else name


def parameters(x: PyTree, stderr: PyTree, at_bound: PyTree, identified: PyTree) -> Table:
    """One answer, with a row for each number, and for a fit its error bar and any caveat."""
    values, errors, bound, known = (columns(a, ()) for a in (x, stderr, at_bound, identified))

    def row(name: str) -> list[str]:
        cells = [name, _shown(values[name][0])]
        if name not in errors or errors[name].dtype == object:  # It may be a model's function.
            return [*cells, "", ""] if errors else cells
        notes = {"at a bound": bound[name][0], "not identified": not known[name][0]}
        return [*cells, f"± {errors[name][0]:.3g}", ", ".join(filter(notes.get, notes))]

    rows = list(map(row, list(values)[:_MOST_PARAMETERS]))
    header = ["parameter", "value", "error", ""] if errors else ["parameter", "value"]
    return Table(header, rows, len(values) - len(rows))


def answers(label: str, x: PyTree, fields: dict[str, np.ndarray], count: int) -> Table:
    """The first `count` of many answers along one axis, each in a row."""
    every = [*fields.items(), *columns(x, fields["fun"].shape).items()]
    shown, cut = every[:_MOST_COLUMNS], ["..."] if len(every) > _MOST_COLUMNS else []
    rows = [
        [str(i), *(_shown(column[i]) for _, column in shown), *cut]
        for i in range(min(count, _MOST_ANSWERS))
    ]
    return Table([label, *(name for name, _ in shown), *cut], rows, count - len(rows))


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, np.inexact) else str(value)


def as_text(table: Table) -> str:
    """A fit's table of parameters, in aligned columns."""
    a, b, c, _ = (max(map(len, column)) for column in zip(*table.rows, strict=True))
    lines = [f"{n:<{a}}  {v:>{b}} {e:<{c}}  {note}".rstrip() for n, v, e, note in table.rows]
    return "\n".join(lines + [f"and {table.more:,} more"] * (table.more > 0))


def as_html(tables: Sequence[Table]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        escaped = (html.escape(printable(cell)) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in escaped) + "</tr>"

    def whole(table: Table) -> str:
        rows = [*table.rows, *[[f"and {table.more:,} more"]] * (table.more > 0)]
        body = "".join(row("td", cells) for cells in rows)
        return f"<table><thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table>"

    # These classes keep a notebook from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(whole, tables))}</div>'
