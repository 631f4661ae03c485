"""How far the coefficients of a latent class can move without changing that class's choices.

A class that never buys has no finite coefficients, and yet its choices are known. A result is
identified if it stays the same for all the coefficients that give those choices.
"""

import numpy as np
from jaxtyping import Float

from jaxmnp.models.utility import utility
from jaxmnp.numerics import logit
from jaxmnp.postestimation.fitted import FittedModel

# The shares of a step that are tried, longest first.
_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8)
# A class's choices are the same if its probabilities change by less than this, on average.
_SAME_PROBABILITY = 1e-4
# The rough number of cases that are compared.
_CASES = 4096
# A latent class whose choices are certain still responds a little to its coefficients. A response
# under this share of a result's standard error does not count.
_NEGLIGIBLE = 0.02


def steps_with_same_choices(
    fit: FittedModel, steps: Float[np.ndarray, "S P"]
) -> tuple[Float[np.ndarray, "steps P"], float]:
    """Each step in both directions, shortened until it leaves every class's choices the same.

    A step that changes the choices in both directions is kept as it is, as are all steps without
    classes. The second result is `Delta.negligible` for these steps.
    """
    specification = fit.specification
    if not (len(steps) and specification.has_classes):
        return steps, 0.0
    one = specification.one_class
    _, design = fit.encode(None)
    count = len(design.available)
    design = design.take(np.arange(0, count, max(1, count // _CASES)))

    def probabilities(params: np.ndarray) -> Float[np.ndarray, "C N J"]:
        """Each class's probabilities without random terms, which tell the certain choices."""
        by_class = []
        for blocks in specification.split_by_class(params):
            beta = one.in_utility(one.coefficient_block.typical(blocks.coefficients))
            padded = np.append(specification.kernel.logit_scale * beta, 0)
            utilities = utility(padded[None], fit.encoding.layout, design)
            by_class.append(
                logit.probabilities(utilities.T, design.available.T, design.chosen)[1].T
            )
        return np.array(by_class)

    at_estimate = probabilities(fit.params)

    def keeps_choices(step: np.ndarray) -> bool:
        change = np.abs(probabilities(fit.params + step) - at_estimate)
        return bool(change.mean(axis=1).max() < _SAME_PROBABILITY)

    kept = []
    for step in steps:
        shortened = []
        if specification.split(step).coefficients.any():
            for direction in (step, -step):
                trials = (length * direction for length in _LENGTHS)
                if (longest := next(filter(keeps_choices, trials), None)) is not None:
                    shortened.append(longest)
        kept += shortened or [step]
    return np.array(kept), _NEGLIGIBLE
