"""Escapes, so that a user's label is shown as it is and never read as markup."""

import re
import unicodedata

# Line breaks, terminals' escapes, and the marks that reverse the direction of what follows.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+")
# The marks of Markdown. The @ and the last two patterns keep a bare address from becoming a link.
_MARKDOWN = re.compile(r"[\\`*_\[\]|$~#^{}@]|:(?=//)|(?<=www)\.", re.IGNORECASE)
_NUMBER = re.compile(r"(-?)([0-9][0-9.,]*(?:e[+-][0-9]+)?)(\**)")
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    # A row's end, \\, would take a bare [ or * after it as its own argument.
    **{mark: "{" + mark + "}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "⁻": "$^-$",
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
    # pdfLaTeX has no Greek in text.
    **{
        letter: f"$\\{name.title() if letter.isupper() else name.lower()}$"
        for letter in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
        for name in unicodedata.name(letter).split()[-1:]
    },
}


def one_line(text: str) -> str:
    return _CONTROL.sub(" ", text)


def markdown(text: str) -> str:
    text = _MARKDOWN.sub(r"\\\g<0>", one_line(text).strip())
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex(text: str) -> str:
    escaped = one_line(text).strip().translate(str.maketrans(_LATEX))  # type: ignore[arg-type]
    return re.sub("-(?=-)", "-{}", escaped)


def latex_cell(text: str) -> str:
    """A cell escaped as by `latex`, except that a number gets a true minus and raised stars."""
    if not (match := _NUMBER.fullmatch(text.strip())):
        return latex(text)
    minus, digits, stars = match.groups()
    sign = "$-$" if minus else ""
    superscript = f"$^{{{stars}}}$" if stars else ""
    return sign + digits + superscript
