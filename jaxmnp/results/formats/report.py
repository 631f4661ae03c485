"""Facts, tables and notes, laid out as text, HTML, Markdown, LaTeX and CSV."""

import textwrap
import unicodedata
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple, Self

from jaxmnp.results.formats.markup import latex, latex_cell, markdown, one_line
from jaxmnp.results.formats.spreadsheet import csv_rows

# The width of the text form, in characters, which fits a terminal and a notebook.
_WIDTH = 88
# What stands between the columns of a text table.
_SEPARATOR = "   "


class Table(NamedTuple):
    """A table whose first column holds labels, and the rest numbers. `footer` goes below a rule."""

    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    footer: Sequence[tuple[str, ...]] = ()


class Report(NamedTuple):
    """The content of a summary, in no particular format. `facts` are labelled lines."""

    title: str
    facts: Sequence[tuple[str, str]]
    warnings: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str]


class Summary(str):
    """A table as a string, which Jupyter shows as HTML."""

    _report: Report

    @classmethod
    def of(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        warnings: Sequence[str],
        tables: Sequence[Table],
        notes: Sequence[str],
    ) -> Self:
        report = Report(title, facts, warnings, tables, notes)
        summary = cls(_text(report))
        summary._report = report
        return summary

    def as_text(self) -> str:
        """The table as it is printed."""
        return str(self)

    def as_html(self) -> str:
        """The table as Jupyter shows it."""
        return _html(self._report)

    def as_markdown(self) -> str:
        """The table as Markdown, with the pipe tables that GitHub and Pandoc read."""
        return _markdown(self._report)

    def as_latex(self) -> str:
        """The table as a LaTeX fragment for the body of a document, which needs no package."""
        return _latex(self._report)

    def as_csv(self) -> str:
        """The table as CSV, with the cells as they are printed, in rows of equal length."""
        return _csv(self._report)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _text(report: Report) -> str:
    indent = max((len(name) for name, _ in report.facts), default=0) + 2
    head = [_wrapped(value, f"{name:<{indent}}", indent) for name, value in report.facts]
    parts = ["\n".join([report.title, "=" * _WIDTH, *head])] if report.title else []
    parts += [_wrapped(warning, "WARNING: ", 2) for warning in report.warnings]
    for table in report.tables:
        # Tables with the same header line up with each other.
        alike = [
            row
            for other in report.tables
            if other.header == table.header
            for row in (*other.rows, *other.footer)
        ]
        widths = [max(map(_width, column)) for column in zip(table.header, *alike, strict=True)]
        header, *rows = (_line(row, widths) for row in (table.header, *table.rows))
        if table.footer:
            rule = "-" * (sum(widths) + len(_SEPARATOR) * (len(widths) - 1))
            lines = [header, rule, *rows, rule, *(_line(row, widths) for row in table.footer)]
        else:
            lines = ["-" * _WIDTH, header, *rows]
        if table.title:
            lines.insert(0, one_line(table.title))
        parts.append("\n".join(lines))
    parts.append("\n".join(_wrapped(note, "", 2) for note in report.notes))
    return "\n\n".join(parts)


def _width(text: str) -> int:
    """The columns that the text takes in a terminal: none for an accent, two for a wide glyph."""
    visible = [c for c in one_line(text) if not unicodedata.combining(c)]
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _line(row: Sequence[str], widths: Sequence[int]) -> str:
    """The label aligned to the left, and the numbers to the right."""
    cells: list[str] = []
    for cell, width in zip(row, widths, strict=True):
        padding = " " * (width - _width(cell))
        cells.append(padding + one_line(cell) if cells else one_line(cell) + padding)
    return _SEPARATOR.join(cells).rstrip()


def _wrapped(text: str, lead: str, indent: int) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, lead, " " * indent, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(one_line(text)) or lead.rstrip()


def _html(report: Report) -> str:
    def safe(text: str) -> str:
        return escape(one_line(text).strip())

    def row(cells: Sequence[str], tag: str, side: str, ruled: bool = False) -> str:
        style = "padding:2px 10px"
        if ruled:
            style += ";border-top:1px solid"
        rest = "".join(
            f'<{tag} style="text-align:{side};{style}">{safe(text)}</{tag}>' for text in cells[1:]
        )
        return f'<tr><th style="text-align:left;{style}">{safe(cells[0])}</th>{rest}</tr>'

    parts = [f"<h3>{safe(report.title)}</h3>"] if report.title else []
    if report.facts:
        parts.append(f"<table>{''.join(row(f, 'td', 'left') for f in report.facts)}</table>")
    parts += [f"<p><strong>Warning:</strong> {safe(warning)}</p>" for warning in report.warnings]
    for table in report.tables:
        body = "".join(row(cells, "td", "right") for cells in table.rows)
        body += "".join(row(cells, "td", "right", k == 0) for k, cells in enumerate(table.footer))
        head = row(table.header, "th", "right")
        if table.title:
            parts.append(f"<h4>{safe(table.title)}</h4>")
        parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    parts.append(f"<p>{'<br>'.join(map(safe, report.notes))}</p>")
    # These classes keep Jupyter from reading a label such as "cost ($)" as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _markdown(report: Report) -> str:
    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(markdown, cells))} |"

    parts = [f"### {markdown(report.title)}"] if report.title else []
    parts.append("\n".join(f"- **{markdown(k)}:** {markdown(v)}" for k, v in report.facts))
    parts += [f"**Warning:** {markdown(warning)}" for warning in report.warnings]
    for table in report.tables:
        if table.title:
            parts.append(f"#### {markdown(table.title)}")
        sides = "| :-- |" + " --: |" * (len(table.header) - 1)
        parts.append("\n".join([row(table.header), sides, *map(row, [*table.rows, *table.footer])]))
    parts += map(markdown, report.notes)
    return "\n\n".join(filter(None, parts)) + "\n"


def _latex(report: Report) -> str:
    def tabular(columns: str, *groups: Sequence[Sequence[str]]) -> str:
        lines = [rf"\noindent\begin{{tabular}}{{{columns}}}", r"\hline"]
        for rows in filter(None, groups):
            lines += [" & ".join([latex(r[0]), *map(latex_cell, r[1:])]) + r" \\" for r in rows]
            lines.append(r"\hline")
        return "\n".join([*lines, r"\end{tabular}"])

    def heading(title: str) -> str:
        return rf"\noindent\textbf{{{latex(title)}}}\par\nopagebreak" + "\n" if title else ""

    parts = []
    if report.facts:
        parts.append(heading(report.title) + tabular(r"lp{0.6\linewidth}", report.facts))
    parts += [rf"\noindent\textbf{{Warning:}} {latex(warning)}" for warning in report.warnings]
    for title, header, rows, footer in report.tables:
        parts.append(heading(title) + tabular("l" + "r" * len(header[1:]), [header], rows, footer))
    notes = "".join(rf"\noindent {latex(note)}\par" + "\n" for note in report.notes)
    return "\n\n\\medskip\n".join([*parts, "{\\footnotesize\n" + notes + "}\n"])


def _csv(report: Report) -> str:
    rows: list[Sequence[str]] = [(report.title,), *report.facts]
    rows += [("Warning", warning) for warning in report.warnings]
    for title, header, body, footer in report.tables:
        rows += [(), (title, *header[1:]), *body, *footer]
    rows += [(), *(("Note", note) for note in report.notes)]
    width = max(map(len, rows))
    return csv_rows([*row, *[""] * (width - len(row))] for row in rows)
