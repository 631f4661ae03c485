"""Whether a user's `Utility` can take alternatives that its fit did not have."""

import numpy as np

from jaxmnp.data import ChoiceData, Design, Encoding
from jaxmnp.errors import DataError, ModelError, listing, warn
from jaxmnp.models.parts.custom_utility import Utility
from jaxmnp.models.parts.function import FunctionPart, as_seen, class_vectors
from jaxmnp.models.parts.utility_checks import blaming, differ
from jaxmnp.models.specification import Specification, Vector


def check_new_alternatives(
    specification: Specification,
    params: Vector,
    encoding: Encoding,
    fitted: ChoiceData,
    new: tuple[str, ...],
) -> None:
    """Refuse or warn of `new` alternatives if the model has a function that goes by position."""
    part = specification.part(FunctionPart)
    if part is None:
        return
    function = part.function
    design = encoding.encode(fitted)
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
        among_more = part.class_values(specification, params, wider)[..., :count]
    except ModelError as error:
        raise refusal from error
    if not _goes_by_position(function, specification, params, design):
        return
    if differ(part.class_values(specification, params, design), among_more):
        raise refusal
    warn(
        f"{function._title} goes by the position of the alternatives, and gets {labels} after "
        "those of the fit, whatever the order in these data. Check that it gives the values that "
        "you mean there, or tell alternatives apart by a column."
    )


def _goes_by_position(
    function: Utility, specification: Specification, params: Vector, design: Design
) -> bool:
    """Whether the function gives an alternative another value when the order changes."""
    assert design.columns is not None
    available = as_seen(specification, design).available
    positions = np.arange(available.shape[1])
    # Any order can be reached by repeating these two changes.
    orders = (np.roll(positions, 1), np.concatenate([positions[1::-1], positions[2:]]))
    for vector in class_vectors(specification, params):
        with blaming(function):
            values = function._values(vector, design.columns, available)
            for order in orders:
                reordered = function._values(vector, design.columns[:, order], available[:, order])
                if differ(values[:, order], reordered):
                    return True
    return False
