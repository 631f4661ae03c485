"""Opening a saved fit."""

import os

from jaxmnp.results import storage
from jaxmnp.results.posterior import Posterior
from jaxmnp.results.result import Result


def load(path: str | os.PathLike) -> Result:
    """The result that `save` wrote. Nothing in the file is run.

    Raises:
        DataError: If the file is missing or damaged, or comes from a newer jaxmnp.
    """
    fit = storage.read(path)
    # The file has every field, so there is nothing left for the constructors to compute.
    result = object.__new__(Posterior if fit.is_posterior else Result)
    result._fitted = fit
    return result
