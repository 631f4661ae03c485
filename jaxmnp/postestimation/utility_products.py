"""Whether a user's `Utility` can take alternatives that its fit did not have."""

import numpy as np

from jaxmnp.data import Design
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.models.specification import Specification, Vector
from jaxmnp.models.utility_checks import class_values, differ, goes_by_position
from jaxmnp.postestimation.cautions import warn


def check_new_alternatives(
    specification: Specification, params: Vector, design: Design, new: tuple[str, ...]
) -> None:
    """Refuse or warn if the function goes by position. The `design` is that of the fit."""
    function = specification.function
    assert function is not None
    assert design.columns is not None
    labels = listing(map(repr, new))
    refusal = DataError(
        f"The data have alternatives that the model does not: {labels}. {function._title} goes by "
        "the position or the number of the alternatives, so it cannot take more. If they are "
        "misspelt, rename them. For new products, fit a function that tells alternatives apart "
        "by a column, such as a dummy for the status quo."
    )
    # The fit's own cases, with the new alternatives last and closed.
    count = len(specification.alternatives)
    copies = design.columns[:, :1].repeat(len(new), axis=1)
    wider = design._replace(
        columns=np.concatenate([design.columns, copies], axis=1),
        available=np.pad(design.available, ((0, 0), (0, len(new)))),
    )
    try:
        among_more = class_values(specification, params, wider)[..., :count]
    except ModelError as error:
        raise refusal from error
    if not goes_by_position(specification, params, design):
        return
    if differ(class_values(specification, params, design), among_more):
        raise refusal
    warn(
        f"{function._title} goes by the position of the alternatives, and gets {labels} after "
        "those of the fit, whatever the order in these data. Check that it gives the values that "
        "you mean there, or tell alternatives apart by a column."
    )
