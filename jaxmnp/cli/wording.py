"""The library's messages name Python arguments. Here they are made to name flags."""

import re
from collections.abc import Collection

_ARGUMENTS = (
    "alternatives?|available|base|case|choice|cluster|draws|fixed|max_iterations|panel|seed"
    "|standard_errors|starts?|varying|weight|sep|decimal|encoding|header|sheet|drop_incomplete"
    "|alpha|cost|statistic|count|outside|interval"
)
_PHRASES = {
    r"start=fit\.params": "--start",
    r"SML\(GHK\(draws=(\d+)\)\)": r"--draws \1",
    r"SML\((\w+=)\)": r"\1",
    r"\bIndependent\(\)": "--covariance independent",
    r"\bDiagonal\(\)": "--covariance diagonal",
    r"\bFixed\(\)": "--covariance-matrix",
    r"use read_wide\(\)": "leave it out and give --alternatives",
    r"\bstandard_errors=['\"](\w+)['\"]": r"--standard-errors \1",
    r"\bfixed=\{(['\"])(.+?)\1: 0\}": r"--fixed \1\2=0\1",
    r"\bvarying\[(['\"].+?['\"])\]": r"--varying \1",
    r"^(fixed|start) (?=names|gives)": r"--\1 ",
    r"(?<!\S)(encoding|decimal|outside|interval)=('[\w.,-]+')": r"--\1 \2",
    r"(?<!\S)header=(\d+)": r"--header \1",
    r"(?<!\S)statistic=['\"](\w+)['\"]": r"--statistic \1",
    r"\bcase=\['person', 'task'\]": "--case person,task",
    r"^distributions=(?=')": "The distribution ",
    r",\s+and\s+extend\(\)\s+goes\s+on\s+from\s+them": "",
    r"\bwith scenario\(\)": "with `jaxmnp scenario`",
    r", or a pandas data frame\.": ".",
}
# It must stand as a word, so that `weight==1` in a formula or a quoted 'case=' is left alone.
_ARGUMENT = re.compile(rf"(?<!\S)({_ARGUMENTS})=(?=[.,]?(\s|$))")


def with_flags(text: str, keep: Collection[str] = ()) -> str:
    """The arguments to `keep` came from a model file, which names them as Python does."""
    for phrase, flag in _PHRASES.items():
        text = re.sub(phrase, flag, text)
    return _ARGUMENT.sub(
        lambda found: found[0] if found[1] in keep else "--" + found[1].replace("_", "-"), text
    )
