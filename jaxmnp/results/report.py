"""Facts, tables and notes, laid out as text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

_WIDTH = 88


class Table(NamedTuple):
    """The first column holds labels, and the others numbers."""

    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


class Summary(str):
    """A table as a string, which Jupyter shows as HTML."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        warnings: Sequence[str],
        tables: Sequence[Table],
        notes: Sequence[str],
    ) -> "Summary":
        summary = cls(_text(title, facts, warnings, tables, notes))
        summary._html = _html(title, facts, warnings, tables, notes)
        return summary

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _text(
    title: str,
    facts: Sequence[tuple[str, str]],
    warnings: Sequence[str],
    tables: Sequence[Table],
    notes: Sequence[str],
) -> str:
    indent = max(len(name) for name, _ in facts) + 2
    head = [_wrapped(value, f"{name:<{indent}}", indent) for name, value in facts]
    parts = ["\n".join([title, "=" * _WIDTH, *head])]
    parts += [_wrapped(warning, "WARNING: ", 2) for warning in warnings]
    for table in tables:
        # Tables with the same header line up with each other.
        alike = [row for other in tables if other.header == table.header for row in other.rows]
        widths = [max(map(len, column)) for column in zip(table.header, *alike, strict=True)]
        lines = [
            row[0].ljust(widths[0])
            + "".join(cell.rjust(w + 3) for cell, w in zip(row[1:], widths[1:], strict=True))
            for row in (table.header, *table.rows)
        ]
        parts.append("\n".join([table.title, "-" * _WIDTH, *map(str.rstrip, lines)]))
    parts.append("\n".join(_wrapped(note, "", 2) for note in notes))
    return "\n\n".join(parts)


def _wrapped(text: str, lead: str, indent: int) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, lead, " " * indent, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(text) or lead.rstrip()


def _html(
    title: str,
    facts: Sequence[tuple[str, str]],
    warnings: Sequence[str],
    tables: Sequence[Table],
    notes: Sequence[str],
) -> str:
    def cell(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align:{side};padding:2px 10px">{escape(text)}</{tag}>'

    def row(cells: Sequence[str], tag: str, side: str) -> str:
        rest = "".join(cell(tag, text, side) for text in cells[1:])
        return f"<tr>{cell('th', cells[0], 'left')}{rest}</tr>"

    parts = [f"<h3>{escape(title)}</h3>"]
    parts.append(f"<table>{''.join(row(fact, 'td', 'left') for fact in facts)}</table>")
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    for table in tables:
        body = "".join(row(cells, "td", "right") for cells in table.rows)
        head = row(table.header, "th", "right")
        parts.append(f"<h4>{escape(table.title)}</h4>")
        parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    parts.append(f"<p>{'<br>'.join(map(escape, notes))}</p>")
    # These classes keep Jupyter from reading a label such as "cost ($)" as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"
