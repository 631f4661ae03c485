"""The search for the alternative that `Heteroscedastic` leaves without a variance.

Ben-Akiva and Bolduc (§4.1) note that this alternative must have the least variance. They pick it
from a fit of the unidentified model, which depends on the draws. Here every fit is identified: if
the wrong alternative is left out, another's variance ends at zero, and is better left out instead.
"""

from collections.abc import Callable
from dataclasses import replace

from jaxmnp.estimators.method import is_higher
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.identification import NotIdentified
from jaxmnp.models.named_values import Params
from jaxmnp.models.terms.components import Heteroscedastic
from jaxmnp.results.result import Result

# A standard deviation this many standard errors from zero may be the least one.
_NEAR_ZERO = 0.25


def fit_identified(
    problem: Problem,
    estimate: Callable[[Problem], Result],
    start: Params | None,
    fixed: Params | None,
    search: bool,
) -> Result:
    """Fit an identified model, or one that a `search` for `zero` identifies. Refuse any other."""
    model = problem.model
    alternatives = problem.specification.alternatives
    without_zero = [t for t in model.random if isinstance(t, Heteroscedastic) and t.zero is None]
    try:
        problem.check_identified()
    except NotIdentified as error:
        fixed_values = {} if fixed is None else dict(fixed.items())
        candidates = [name for name in alternatives if f"sd.{name}" not in fixed_values]
        if not (without_zero and candidates):
            raise
        remedy = f"{error} Name the alternative of least variance with Heteroscedastic(zero=)"
        if problem.specification.has_classes:
            raise NotIdentified(f"{remedy}.") from None
        if not search:
            raise NotIdentified(f"{remedy}; SML() can search for it.") from None
    else:
        return estimate(problem)

    def fit_without(zero: str) -> Result:
        random = [replace(t, zero=zero) if t is without_zero[0] else t for t in model.random]
        given = None if start is None else {k: v for k, v in start.items() if k != f"sd.{zero}"}
        normalized = problem.prepared_again(replace(model, random=random), given, fixed)
        normalized.check_identified()
        return estimate(normalized)

    base = alternatives[problem.specification.base]
    zero = base if base in candidates else candidates[0]
    best = fit_without(zero)
    while True:
        candidates.remove(zero)
        is_near_zero = best.params <= _NEAR_ZERO * best.bse
        near = [name for name in candidates if is_near_zero[f"sd.{name}"]]
        if not near:
            return best
        zero = near[0]
        trial = fit_without(zero)
        if is_higher(trial, best):
            best = trial
