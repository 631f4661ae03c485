"""A logit's data by person, and each person's log-likelihood in their own coefficients.

Person i has coefficients v_i = A_i β + b_i, each perhaps transformed, as by exp for a lognormal.
The M random ones come first. The other F have no b, and are the same for everyone.

A variable that is a random coefficient's times something about the person, such as price × income,
only shifts that coefficient's mean. It goes into A_i, and so adds nothing to the work on the cases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import null_space

from jaxmnp.engine import packing
from jaxmnp.estimators.augmentation.random_effects import incidence
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.terms.distributions import DISTRIBUTIONS
from jaxmnp.models.utility import utility
from jaxmnp.numerics import elementary
from jaxmnp.numerics.linalg import inner
from jaxmnp.simulators.base import IMPOSSIBLE

# Without random terms, cases are summed in groups of this many, which take the place of people.
_GROUP = 16
# A variable is a combination of others if it is one to this share of its size, which is rounding.
_EXACT = 1e-9


class Expansion(NamedTuple):
    """Log densities, with their gradients and their information matrices."""

    value: Float[Array, "*I"]
    gradient: Float[Array, "*I C"]
    information: Float[Array, "*I C C"]


class Panel(eqx.Module):
    """Each person's cases, in one or more rows of S. The rows come last, which XLA vectorizes.

    Attributes:
        variables: Those of the C = M + F coefficients.
        cases: The position of each case in the design, or -1 for padding.
        offset, loadings: A_i β is offset + loadings @ the whitened β.
        mean_shifts: The directions of the whitened β that move only random coefficients' means.
        rough_information: About each person's random coefficients, whatever their values.
        distributions: The name of each coefficient's transform.
    """

    variables: Float[Array | np.ndarray, "J S C rows"]
    available: Bool[Array | np.ndarray, "J S rows"]
    chosen: Int[Array | np.ndarray, "S rows"]
    cases: Int[Array | np.ndarray, "S rows"]
    person: Int[Array | np.ndarray, " rows"]
    offset: Float[Array | np.ndarray, "I C"]
    loadings: Float[Array | np.ndarray, "I C K"]
    mean_shifts: Float[Array | np.ndarray, "K T"]
    rough_information: Float[Array | np.ndarray, "I M M"]
    distributions: tuple[str, ...] = eqx.field(static=True)

    def with_choices(self, order: Int[Array, " N"], chosen: Int[Array, " N"]) -> "Panel":
        """The same cases with other choices, as a study needs."""
        return eqx.tree_at(lambda data: data.chosen, self, chosen[self.cases] * (self.cases >= 0))

    def underlying(
        self, beta: Float[Array, " K"], effects: Float[Array, "M I"]
    ) -> Float[Array, "I C"]:
        """v."""
        without_effect = self.offset.shape[1] - len(effects)
        return (
            self.offset + self.loadings @ beta + jnp.pad(effects.T, ((0, 0), (0, without_effect)))
        )

    def coefficients(
        self, underlying: Float[Array, "I C"]
    ) -> tuple[Float[Array, "I C"], Float[Array, "I C"]]:
        """The coefficients themselves, and their slopes in v."""

        def transformed(v: Array) -> Array:
            for k, name in enumerate(self.distributions):
                if name != "normal":
                    v = v.at[:, k].set(transform(name, v[:, k]))
            return v

        return jax.jvp(transformed, [underlying], [jnp.ones_like(underlying)])

    def utilities(self, coefficients: Float[Array, "I C"]) -> Float[Array, "J S rows"]:
        total = inner(jnp.moveaxis(self.variables, 2, 0), coefficients[self.person].T)
        return jnp.where(self.available, total, IMPOSSIBLE)

    def likelihoods(self, underlying: Float[Array, "I C"]) -> Expansion:
        """Each person's, as a function of their v. What a caller leaves unused is not computed."""
        coefficients, slopes = self.coefficients(underlying)
        utilities = self.utilities(coefficients)
        utilities -= utilities.max(axis=0)
        terms = elementary.exp(utilities)
        totals = terms.sum(axis=0)
        shares = jnp.where(self.available, terms / totals, 0)
        is_chosen = jnp.arange(len(shares))[:, None, None] == self.chosen
        logs = jnp.where(is_chosen, utilities, 0).sum(0) - elementary.log(totals)
        residuals = (is_chosen - shares)[:, :, None]
        gradient = _sum_over_alternatives(inner, residuals, self.variables)
        information = self._information(shares[:, :, None])
        return Expansion(
            value=self._by_person(logs.sum(0)),
            gradient=self._by_person(gradient) * slopes,
            information=information * slopes[:, :, None] * slopes[:, None],
        )

    def _information(self, shares: Float[Array, "J S 1 rows"]) -> Float[Array, "I C C"]:
        mean = _sum_over_alternatives(jnp.multiply, shares, self.variables)
        deviations = (self.variables - mean) * jnp.sqrt(shares)
        return self._by_person(jnp.einsum("jscr,jsdr->cdr", deviations, deviations))

    def _by_person(self, by_row: Array) -> Array:
        return jax.ops.segment_sum(jnp.moveaxis(by_row, -1, 0), self.person, len(self.offset))


def _sum_over_alternatives(term: Callable[..., Array], *arrays: Any) -> Array:
    """As a loop, which keeps its terms in the cache."""
    shape = jax.eval_shape(term, *(x[0] for x in arrays))
    start = jnp.zeros(shape.shape, shape.dtype)
    return lax.scan(lambda total, parts: (total + term(*parts), None), start, arrays)[0]


def transform(distribution: str, underlying: Array) -> Array:
    """The coefficient whose underlying normal has this value."""
    zero = jnp.zeros_like(underlying)
    return DISTRIBUTIONS[distribution].draw(underlying, zero, zero)


def panel_of(problem: Problem) -> Panel:
    """A problem's data, without the cases of no weight."""
    specification = problem.specification
    cases = problem.order[problem.design.weight[problem.order] > 0]
    person = np.arange(len(cases)) // _GROUP
    if specification.random:
        person = problem.decision_maker_numbers[cases]
    available = problem.design.available[cases]
    chosen = problem.design.chosen[cases]

    def differenced(x: np.ndarray) -> Float[np.ndarray, "n J _"]:
        """From the first available alternative, so that no level hides the differences."""
        x = x[cases]
        level = x[np.arange(len(x)), available.argmax(axis=1)]
        return np.where(available[..., None], x - level[:, None], 0)

    identity = np.eye(len(specification.coefficients) + 1)[:-1]
    columns = [utility(row[None], problem.encoding.layout, problem.design) for row in identity]
    random_part = differenced(incidence(problem))
    fixed_part = differenced(np.stack(columns, axis=-1)) if columns else random_part[..., :0]
    means, remaining = _means(problem, fixed_part, random_part, person)
    own = np.eye(len(identity))[remaining]
    means = np.concatenate([means, np.broadcast_to(own, (len(means), *own.shape))], axis=1)
    variables = np.concatenate([random_part, fixed_part[..., remaining]], axis=-1)

    rows = packing.people(np.arange(len(cases)), person, one_row=False).cases
    rows = rows.reshape(-1, rows.shape[-1])
    rows = rows[rows[:, 0] >= 0]
    is_case = rows >= 0
    # Padding offers only the first alternative, and chooses it.
    offered = np.where(is_case[..., None], available[rows], np.arange(available.shape[1]) == 0)
    whitened = problem.parameterization.coefficients
    basis = np.asarray(whitened.basis)
    return Panel(
        variables=variables[rows].transpose(2, 1, 3, 0).copy(),
        available=offered.T.copy(),
        chosen=(chosen[rows] * is_case).T.astype(np.int32),
        cases=np.where(is_case, cases[rows], -1).T.astype(np.int32),
        person=person[rows[:, 0]].astype(np.int32),
        offset=means @ np.asarray(whitened.offset),
        loadings=means @ basis,
        mean_shifts=_unmoving(basis[remaining]),
        rough_information=_rough_information(random_part, available, chosen, person),
        distributions=(*specification.effect_distributions, *["normal"] * len(own)),
    )


def _means(
    problem: Problem,
    fixed_part: Float[np.ndarray, "n J K"],
    random_part: Float[np.ndarray, "n J M"],
    person: Int[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, "I M K"], Bool[np.ndarray, " K"]]:
    """The rows of A_i for the random coefficients, and the coefficients that these leave out."""
    distributions = problem.specification.effect_distributions
    people = person.max() + 1
    means = np.zeros((people, random_part.shape[2], fixed_part.shape[2]))
    remaining = np.ones(fixed_part.shape[2], bool)

    # Regress each variable, person by person, on those whose coefficients are normal.
    normal = np.flatnonzero([name == "normal" for name in distributions])
    if len(normal):
        sizes = np.abs(random_part[..., normal]).max(axis=(0, 1))
        sizes[sizes == 0] = 1
        z = random_part[..., normal] / sizes
        products = np.zeros((people, len(normal), len(normal) + len(remaining)))
        np.add.at(products, person, z.swapaxes(1, 2) @ np.concatenate([z, fixed_part], axis=2))
        gram, cross = np.split(products, [len(normal)], axis=2)
        slopes = np.linalg.pinv(gram, _EXACT, hermitian=True) @ cross
        residuals = np.abs(fixed_part - z @ slopes[person]).max(axis=(0, 1))
        remaining = residuals > _EXACT * np.abs(fixed_part).max(axis=(0, 1))
        means[:, normal] = slopes / sizes[:, None] * ~remaining

    first = 0
    for term in problem.specification.bound_terms:
        for m, k in enumerate(term.varied, first):
            means[:, :, k] = np.arange(len(distributions)) == m
            remaining[k] = False
        first += term.effect.size
    return means, remaining


def _rough_information(
    variables: Float[np.ndarray, "n J M"],
    available: Bool[np.ndarray, "n J"],
    chosen: Int[np.ndarray, " n"],
    person: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "I M M"]:
    """With each person's own shares as the probabilities, after adding one case of equal shares."""
    counts = np.full((person.max() + 1, available.shape[1]), 1 / available.shape[1])
    np.add.at(counts, (person, chosen), 1)
    shares = (counts[person] * available)[..., None]
    shares /= shares.sum(axis=1, keepdims=True)
    deviations = variables - (shares * variables).sum(axis=1, keepdims=True)
    information = np.zeros((len(counts), variables.shape[2], variables.shape[2]))
    np.add.at(information, person, (shares * deviations).swapaxes(1, 2) @ deviations)
    return information


def _unmoving(rows: Float[np.ndarray, "F K"]) -> Float[np.ndarray, "K T"]:
    """The directions along which none of these linear functions moves."""
    lengths = np.linalg.norm(rows, axis=1)
    moving = rows[lengths > 0] / lengths[lengths > 0, None]
    return null_space(moving) if len(moving) else np.eye(rows.shape[1])
