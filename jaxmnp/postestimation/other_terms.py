"""Finding the coefficients whose variable also enters utility elsewhere.

Such a coefficient is not the whole marginal utility, so a ratio to it can mislead.
"""

from functools import cache

import numpy as np
from jaxtyping import Bool

from jaxmnp.data.labels import fold
from jaxmnp.data.names import meanings
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.terms.custom import columns_of
from jaxmnp.models.utility import utility
from jaxmnp.postestimation.fitted import FittedModel

_REMEDY = "which this ratio leaves out. For the whole ratio of marginal utilities, give data=."


def refuse_transformed_cost(fit: FittedModel, cost: str) -> None:
    """Refuse a variable that has no coefficient of its own, as the price in log(price)."""
    known = fit.encoding.names
    if meanings(cost, known):
        return
    sources = zip(known, fit.encoding.sources, strict=True)
    terms = [name for name, source in sources if fold(str(cost)) in source.variables]
    if terms:
        raise ModelError(
            f"cost= {cost!r} is not a coefficient: it enters only {listing(map(repr, terms))}. "
            "Naming such a term gives a value in that term's units, which may not be money. For "
            "the ratio of marginal utilities, give data=."
        )


def cautions(fit: FittedModel, names: list[str], remedy: str = _REMEDY) -> list[str]:
    """A warning for each named coefficient whose variables enter another term or a `Utility`."""
    known = fit.encoding.names
    sources = fit.encoding.sources
    in_function = {fold(name) for part in fit.specification.parts for name in part.columns}
    design = cache(lambda: fit.encoding.encode(fit.data))

    @cache
    def cells(position: int) -> Bool[np.ndarray, "N J"]:
        """Where a coefficient's column is not zero."""
        selected = np.arange(len(known) + 1) == position
        return utility(selected[None], fit.encoding.layout, design()) != 0

    def overlaps(position: int, other: int) -> bool:
        source = sources[position]
        # Effects-coded dummies of one attribute share the cells of its last level.
        if other == position or (source.is_dummy and source.factors == sources[other].factors):
            return False
        reads_variables = source.variables <= sources[other].variables
        return reads_variables and bool((cells(position) & cells(other)).any())

    messages = []
    for name in dict.fromkeys(names):
        position = known.index(name)
        if not (variables := sources[position].variables):
            continue
        if also := [known[other] for other in range(len(known)) if overlaps(position, other)]:
            messages.append(f"{name!r} also enters {listing(map(repr, also))}, {remedy}")
        if variables <= in_function:
            messages.append(f"{name!r} also enters the Utility, {remedy}")
        for term in fit.specification.random:
            if variables <= set(map(fold, columns_of(term))):
                messages.append(f"{name!r} also enters the term {term._describe()}, {remedy}")
    return messages
