"""`--change` and `--close`: a scenario in a few characters."""

import operator
import re
from argparse import Namespace

import numpy as np

from jaxmnp.cli.flags import UsageError
from jaxmnp.data import ChoiceData
from jaxmnp.data.changes import Change
from jaxmnp.data.choice_data import variables_of

_CHANGE = re.compile(
    r"(.+?)\s*(?:([-+*/])=?|=)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)"
)
_LEVEL = re.compile(r"(.*?[^-+*/\s])\s*=\s*(.+)")
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def applied(args: Namespace, data: ChoiceData) -> ChoiceData:
    for text in args.change or []:
        data = _changed(data, text)
    return data.without(args.close) if args.close else data


def _parsed(text: str) -> tuple[str, Change]:
    """The variable, perhaps after an alternative, and what becomes of it."""
    found = _CHANGE.fullmatch(text.strip())
    if not found and (level := _LEVEL.fullmatch(text.strip())):
        return level[1], level[2]
    if not found or (found[4] and found[2] not in ("+", "-")):
        raise UsageError(
            "--change takes a variable, one of * / + - =, and a number or a level, such as "
            f"'cost*1.1', 'car:cost+10%', 'bus:wait=5' or 'left:brand=c', not {text!r}."
        )
    name, sign, number = found[1], found[2], float(found[3])
    if found[4]:
        sign, number = "*", _OPERATIONS[sign](1, number / 100)
    return name, number if sign is None else lambda old: _OPERATIONS[sign](old, number)


def _changed(data: ChoiceData, text: str) -> ChoiceData:
    name, change = _parsed(text)
    alternative = None
    if ":" in name and name not in variables_of(data).names:
        # Labels and variables may both hold colons, so the known labels decide where to cut.
        known = [label for label in data.alternatives if name.startswith(f"{label}:")]
        alternative = max(known, key=len, default=name.partition(":")[0])
        name = name[len(alternative) + 1 :].strip()
    with np.errstate(all="ignore"):  # the library refuses what is not finite
        return data.with_values({name: change}, alternatives=alternative)
