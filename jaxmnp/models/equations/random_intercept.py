"""Random coefficients that include the intercept, which an ordered model has only as a shift."""

from dataclasses import dataclass, fields, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data.labels import fold
from jaxmnp.errors import ModelError
from jaxmnp.models.terms.base import BoundTerm, Case, Context, RandomTerm
from jaxmnp.models.terms.coefficients import RandomCoefficients
from jaxmnp.models.terms.scaled import Scaled


class _ShiftLast(Scaled):
    """Normal coefficients, and then a shift of mean zero, whose row of the `selector` is zero."""

    selector: Float[Array | np.ndarray, "M K+1"]

    def incidence(self, case: Case) -> Float[Array, "J M"]:
        columns = case.columns(jnp.asarray(self.selector)).T
        return columns.at[1:, -1].set(1)

    def coefficient_rows(self) -> Float[Array | np.ndarray, "M K+1"]:
        return self.selector


@dataclass(frozen=True)
class _WithIntercept(RandomCoefficients):
    """The intercept is the last of the `distributions`."""

    def _bind(self, context: Context) -> BoundTerm:
        count = len(context.coefficients)
        bound = super()._bind(context._replace(coefficients=(*context.coefficients, "Intercept")))
        selector = np.eye(count + 1)[list(bound.varied)]
        selector[-1] = 0
        parameters = [p._replace(column=None) if p.column == count else p for p in bound.parameters]
        effect = _ShiftLast(bound.effect.scales, selector)  # type: ignore[attr-defined]
        return bound._replace(parameters=tuple(parameters), effect=effect, varied=bound.varied[:-1])


def with_intercept(term: RandomTerm) -> RandomTerm:
    """The term as an ordered model takes it. Only one that names the intercept changes."""
    if not isinstance(term, RandomCoefficients):
        return term
    named = dict(term.distributions)
    slopes = {name: kind for name, kind in named.items() if fold(name) != "intercept"}
    if len(slopes) == len(named):
        return term
    if set(named.values()) != {"normal"}:
        raise ModelError(
            "In Ordered, a term that names the Intercept must be all normal. Put the other "
            "coefficients in a term of their own."
        )
    options = {field.name: getattr(term, field.name) for field in fields(term)}
    return replace(_WithIntercept(**options), distributions=slopes | {"Intercept": "normal"})
