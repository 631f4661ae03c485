"""Finding an opt-out that was recorded only where it was chosen.

A case without the opt-out is read as a forced choice. That is right if the survey forced it, and
biases the fit if an export left out the rows that were not chosen. The sign of such an export is a
part of the data where the opt-out is sometimes absent, and is chosen whenever it is present.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.special import bdtrc

from jaxmnp.data.choice_data import ChoiceData, variables_of
from jaxmnp.data.column import warn_of_data
from jaxmnp.data.variables import Variables

Cases = Bool[np.ndarray, " N"]

# A part of the data is suspect if the opt-out wins this share of the cases that offer it,
_NEARLY_ALWAYS = 0.95
# and if that many wins have less than this probability, at its share in the rest of the data.
_CHANCE = 1e-4


def check_opt_out_rows(data: ChoiceData) -> None:
    """Warn if the opt-out seems to be absent from cases because it was not chosen in them."""
    if data.outside is None or data.chosen is None:
        return
    position = data.alternatives.index(data.outside)
    absent = ~data.available[:, position]
    if not absent.any():
        return
    variables = variables_of(data)
    # Where nothing else is on offer, taking the opt-out shows nothing.
    offered = ~absent & (variables.counts > 1)
    taken = offered & (data.chosen == position)
    for part, where in _parts_with_absences(variables, absent):
        offers = int((offered & part).sum())
        wins = int((taken & part).sum())
        if not offers or wins < _NEARLY_ALWAYS * offers:
            continue
        share_elsewhere = ((taken & ~part).sum() + 1) / ((offered & ~part).sum() + 2)
        if bdtrc(wins - 1, offers, share_elsewhere) < _CHANCE:
            warn_of_data(
                f"The opt-out {data.outside!r} is missing from {variables.name_cases(absent)}, "
                f"which are read as forced choices. But {where}, the opt-out is chosen in "
                f"{wins:,} of the {offers:,} cases that have it. If it was recorded only where it "
                "was chosen, a fit will overstate its share. Give the opt-out a row, and make it "
                "available, in every case that offered it."
            )
            return


def _parts_with_absences(variables: Variables, absent: Cases) -> Iterator[tuple[Cases, str]]:
    """Sets of cases that could be one export, each with a phrase that says which they are."""
    yield np.ones_like(absent), "over all the data"
    panel = variables.roles.get("panel")
    other_roles = set(variables.roles.values()) - {panel}
    rows = variables.rows.max(axis=1)
    for name in sorted(variables.table.columns, key=lambda name: name != panel):
        if name in other_roles:
            continue
        try:
            codes, _ = pd.factorize(variables.table.columns[name].take(rows))
        except TypeError:  # lists and the like
            continue
        yield np.isin(codes, codes[absent]), f"where {name!r} is the same as in those cases"
    # Joined exports follow each other, in the rows or in the ids.
    places = [np.arange(len(absent))]
    with contextlib.suppress(TypeError):
        places.append(np.argsort(variables.cases.argsort()))
    for place in places:
        between = (place >= place[absent].min()) & (place <= place[absent].max())
        yield between, "from the first of those cases to the last"
