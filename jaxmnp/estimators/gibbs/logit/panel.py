"""A logit's data by person, and each person's log-likelihood in their own coefficients.

Person i has coefficients v_i = A_i β + b_i, each perhaps transformed, as by exp for a lognormal.
The M random coefficients come first. The other F have no b, and are the same for everyone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.numerics import elementary, logit
from jaxmnp.simulators.base import IMPOSSIBLE


class Panel(eqx.Module):
    """Each person's cases, in one or more rows of S. Rows and people come last, for XLA's sake.

    Attributes:
        constants: For each of the C = M + F coefficients, its variable if that is the same in every
            case, as an alternative's dummy is, and otherwise 0.
        variables: The variables that differ between cases, of the coefficients listed in `varying`.
        weight: What a case's log probability is multiplied by. Padding repeats a case, with 0.
        cases: The position of each case in the design.
        offset, loadings: A_i β is the offset, plus the loadings times the whitened β.
        mean_shifts: The directions of the whitened β that move only random coefficients' means.
        distributions: The name of each coefficient's transform.
    """

    constants: Float[Array | np.ndarray, "J C"]
    variables: Float[Array | np.ndarray, "V J S rows"]
    available: Bool[Array | np.ndarray, "J S rows"]
    chosen: Int[Array | np.ndarray, "S rows"]
    weight: Float[Array | np.ndarray, "S rows"]
    cases: Int[Array | np.ndarray, "S rows"]
    person: Int[Array | np.ndarray, " rows"]
    offset: Float[Array | np.ndarray, "C I"]
    loadings: Float[Array | np.ndarray, "K C I"]
    mean_shifts: Float[Array | np.ndarray, "K T"]
    varying: tuple[int, ...] = eqx.field(static=True)
    distributions: tuple[str, ...] = eqx.field(static=True)

    @property
    def people(self) -> int:
        return self.offset.shape[1]

    def with_choices(self, order: Int[Array, " N"], chosen: Int[Array, " N"]) -> "Panel":
        """The same cases with other choices, for a study. `order` matters only to a probit."""
        return eqx.tree_at(lambda data: data.chosen, self, chosen[self.cases])

    def means(self, beta: Float[Array, " K"]) -> Float[Array, "C I"]:
        """A_i β."""
        return self.offset + (self.loadings * beta[:, None, None]).sum(0)

    def underlying(
        self, means: Float[Array, "C I"], effects: Float[Array, "M I"]
    ) -> Float[Array, "C I"]:
        """v = A_i β + b, each person's coefficients before they are transformed."""
        return means + jnp.pad(effects, ((0, len(means) - len(effects)), (0, 0)))

    def coefficients(
        self, underlying: Float[Array, "C I"]
    ) -> tuple[Float[Array, "C I"], Float[Array, "C I"]]:
        """Each person's transformed coefficients, and their derivatives in v."""

        def transformed(v: Array) -> Array:
            for name in sorted(set(self.distributions) - {"normal"}):
                is_of_kind = np.array(self.distributions)[:, None] == name
                v = jnp.where(is_of_kind, transform(name, v), v)
            return v

        return jax.jvp(transformed, [underlying], [jnp.ones_like(underlying)])

    def utilities(self, coefficients: Float[Array, "C I"]) -> Float[Array, "J S rows"]:
        total = self._by_row((self.constants[..., None] * coefficients).sum(1))[:, None]
        of_varying = self._by_row(coefficients[np.array(self.varying, int)])
        for variable, coefficient in zip(self.variables, of_varying, strict=True):
            total += variable * coefficient
        return jnp.where(self.available, total, IMPOSSIBLE)

    def likelihoods(
        self, underlying: Float[Array, "C I"]
    ) -> tuple[Float[Array, " I"], Float[Array, "C I"]]:
        """Each person's log-likelihood, and its gradient in their v."""
        coefficients, slopes = self.coefficients(underlying)
        values, gradient = self.likelihoods_in_coefficients(coefficients)
        return values, gradient * slopes

    def likelihoods_in_coefficients(
        self, coefficients: Float[Array, "C I"]
    ) -> tuple[Float[Array, " I"], Float[Array, "C I"]]:
        """Each person's log-likelihood, and its gradient in their transformed coefficients."""
        logs, residuals = self.log_probabilities(self.utilities(coefficients))
        residuals *= self.weight
        gradient = self.constants.T @ self._by_person(residuals.sum(1))
        of_varying = self._by_person((self.variables * residuals).sum((1, 2)))
        gradient = gradient.at[np.array(self.varying, int)].set(of_varying)
        return self._by_person((logs * self.weight).sum(0)), gradient

    def log_probabilities(
        self, utilities: Float[Array, "J S rows"]
    ) -> tuple[Float[Array, "S rows"], Float[Array, "J S rows"]]:
        """The log probability of each case's outcome, and its gradient in the utilities."""
        largest, terms, totals = logit.denominator(utilities, exp=elementary.exp)
        is_chosen = jnp.arange(len(terms))[:, None, None] == self.chosen
        logs = jnp.where(is_chosen, utilities - largest, 0).sum(0) - elementary.log(totals)
        return logs, is_chosen - terms * (1 / totals)

    def rules_out(self, beta: Float[Array, " K"]) -> Bool[Array, ""]:
        """Whether the model forbids this whitened β. A logit allows any."""
        return jnp.array(False)

    def information(self, underlying: Float[Array, "C I"]) -> Float[Array, "C C I"]:
        """Each person's information about their v. It only shapes proposals, so may be rough."""
        coefficients, slopes = self.coefficients(underlying)
        shares = logit.denominator(self.utilities(coefficients)).shares
        shape = (len(underlying), *shares.shape)
        variables = jnp.broadcast_to(self.constants.T[..., None, None], shape)
        variables = variables.at[np.array(self.varying, int)].set(self.variables)
        mean = (variables * shares).sum(1, keepdims=True)
        deviations = (variables - mean) * jnp.sqrt(shares * self.weight)
        deviations = jnp.moveaxis(deviations, -1, 0).reshape(len(self.person), len(slopes), -1)
        by_row = jnp.moveaxis(deviations @ deviations.mT, 0, -1)
        return self._by_person(by_row) * slopes[:, None] * slopes

    def _by_row(self, by_person: Float[Array, "C I"]) -> Float[Array, "C rows"]:
        if len(self.person) == self.people:
            return by_person
        return by_person[:, self.person]

    def _by_person(self, by_row: Float[Array, "*C rows"]) -> Float[Array, "*C I"]:
        if len(self.person) == self.people:
            return by_row
        totals = jax.ops.segment_sum(jnp.moveaxis(by_row, -1, 0), self.person, self.people)
        return jnp.moveaxis(totals, 0, -1)


def transform(distribution: str, underlying: Array) -> Array:
    """The coefficient whose underlying normal has this value."""
    zero = jnp.zeros_like(underlying)
    return DISTRIBUTIONS[distribution].draw(underlying, zero, zero)
