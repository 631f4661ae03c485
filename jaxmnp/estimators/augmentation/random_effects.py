"""People's effects b ~ N(0, D): their draw, and how Z and D follow from the model's random terms.

Given a person's utilities, b is the coefficient of a Bayesian regression of W - Xβ on Z. With the
errors' precision P, and sums over the person's cases,

    b ~ N(V Σ Z'P (W - Xβ), V),    V = (Σ Z'PZ + D⁻¹)⁻¹.

This is f(b_i | y_i, w_i) in §7 of Natarajan, McCulloch and Kiefer (2000).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation.regression import RegressionData
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.equations.equation import Level
from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.base import BoundTerm
from jaxmnp.models.terms.components import Components
from jaxmnp.models.terms.scaled import Scaled
from jaxmnp.models.utility import utility
from jaxmnp.numerics import linalg, small_matrices
from jaxmnp.numerics.random import Stream


class EffectRegression(NamedTuple):
    """PZ, and each person's sum of Z'PZ: the parts of their regression that do not depend on W."""

    weighted_incidence: Float[Array, "J M L"]
    information: Float[Array, "M M I"]

    @classmethod
    def of(cls, data: RegressionData, precision: Float[Array, "J J"]) -> "EffectRegression":
        weighted = jnp.tensordot(precision, data.incidence, 1)
        products = linalg.inner(data.incidence[:, :, None], weighted[:, None])
        return cls(weighted, data.by_person(products))

    def score(self, data: RegressionData, residual: Float[Array, "J L"]) -> Float[Array, "M I"]:
        """The sum of Z'P (W - Xβ) over each person's cases, given the `residual` W - Xβ."""
        return data.by_person(linalg.inner(self.weighted_incidence, residual[:, None]))


class EffectConditional(NamedTuple):
    """The distribution of each person's b given their utilities. `cholesky` is the factor of V."""

    regression: EffectRegression
    cholesky: Float[Array, "M M I"]

    @classmethod
    def of(
        cls,
        data: RegressionData,
        precision: Float[Array, "J J"],
        effect_covariance: Float[Array, "M M"],
    ) -> "EffectConditional":
        regression = EffectRegression.of(data, precision)
        total = regression.information + small_matrices.inverse(effect_covariance)[..., None]
        identity = jnp.eye(len(total), dtype=total.dtype)[..., None]
        inverse = jax.vmap(linalg.solve, (None, 0))(total, jnp.broadcast_to(identity, total.shape))
        strictly_lower, diagonal = linalg.cholesky(inverse)
        return cls(regression, diagonal[:, None] * (identity + strictly_lower))

    def draw(self, score: Float[Array, "M I"], stream: Stream) -> Float[Array, "M I"]:
        """Everyone's b, given `EffectRegression.score` of their utilities."""
        whitened = (self.cholesky * score[:, None]).sum(0) + stream.normal(*score.shape)
        return (self.cholesky * whitened).sum(1)


class EffectStructure(eqx.Module):
    """How D is made from the random terms' parameters.

    Attributes:
        deviations: For each effect, the position of its standard deviation among the parameters.
        correlations: For each correlation, its position among the parameters, and its row and
            column in D.
        blocks: For each correlated term, the half-open range of its effects.
    """

    deviations: tuple[int, ...] = eqx.field(static=True)
    correlations: tuple[tuple[int, int, int], ...] = eqx.field(static=True)
    blocks: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, specification: Specification) -> "EffectStructure":
        deviations: list[int] = []
        correlations = []
        blocks = []
        terms = zip(specification.bound_terms, specification.spans, strict=True)
        for term, (first_parameter, _) in terms:
            assert isinstance(term.effect, Scaled)
            first_effect = len(deviations)
            deviations += [first_parameter + k for k in term.effect.scales]
            for position, parameter in enumerate(term.parameters, first_parameter):
                if parameter.pair:
                    row, column = parameter.pair
                    correlations.append((position, first_effect + row, first_effect + column))
            if any(parameter.pair for parameter in term.parameters):
                blocks.append((first_effect, len(deviations)))
        return cls(tuple(deviations), tuple(correlations), tuple(blocks))

    @property
    def size(self) -> int:
        """M, the number of effects that a person has."""
        return len(self.deviations)

    def covariance(self, parameters: Float[Array, " Q"]) -> Float[Array, "M M"]:
        """D, from the random terms' standard deviations and correlations."""
        positions, rows, columns = np.array(self.correlations, int).reshape(-1, 3).T
        upper = jnp.zeros((self.size, self.size), parameters.dtype)
        upper = upper.at[rows, columns].set(parameters[positions])
        sd = parameters[np.array(self.deviations, int)]
        return sd[:, None] * (upper + upper.T + jnp.eye(self.size)) * sd

    def parameters(self, covariance: Float[Array, "M M"]) -> Float[Array, " Q"]:
        """The parameters of D, or their maximum likelihood estimates from a sample covariance."""
        positions, rows, columns = np.array(self.correlations, int).reshape(-1, 3).T
        count = len(set(self.deviations)) + len(positions)
        members = np.arange(count)[:, None] == np.array(self.deviations)
        variances = jnp.diag(covariance)
        sd = jnp.sqrt(members / np.maximum(members.sum(1, keepdims=True), 1) @ variances)
        correlations = covariance[rows, columns] / jnp.sqrt(variances[rows] * variances[columns])
        return sd.at[positions].set(correlations)


def check_supported(problem: Problem, method: str) -> None:
    """Refuse a model that is not a linear mixed model in its latent utilities."""
    specification = problem.specification
    if not specification.kernel.is_normal:
        raise ModelError(
            f"{method} draws normal utilities, so it does not suit a Logit. Use SML(), or a Probit."
        )
    for term, bound in zip(specification.random, specification.bound_terms, strict=True):
        if not (bound.normal and isinstance(bound.effect, Scaled)):
            raise ModelError(
                f"{method} does not suit this term: {term._describe()}. It takes normal "
                "RandomCoefficients, RandomEffects, ErrorComponents and Heteroscedastic. Use SML()."
            )
    check_one_level(problem, method)


def check_one_level(problem: Problem, method: str) -> None:
    """Refuse effects of people beside effects of their occasions."""
    if problem.panel is not None and any(term.per_occasion for term in problem.model.random):
        raise ModelError(
            f"{method} cannot mix terms that are constant for a person with one that is "
            "per_occasion. Use SML()."
        )


def incidence(problem: Problem) -> Float[np.ndarray, "N J M"]:
    """Z: the columns that have random coefficients, and the memberships of other effects."""
    design = problem.design
    identity = np.eye(len(problem.specification.coefficients) + 1)
    parts = [np.zeros((*design.available.shape, 0))]
    for term in problem.specification.bound_terms:
        if term.varied:
            # A coefficient's column is the utility when it is 1 and all others are 0.
            layout = problem.encoding.layout
            columns = [utility(identity[k, None], layout, design) for k in term.varied]
            parts.append(np.stack(columns, -1))
        else:
            members = _membership(term)
            parts.append(np.broadcast_to(members, (len(design.chosen), *members.shape)))
    return np.concatenate(parts, axis=2)


class LocationShifts(NamedTuple):
    """T pairs of shifts, of everyone's b and of β, that change the utilities in the same way.

    When b and β are each updated given the other, what they have in common passes slowly between
    them. The accelerated methods move that common part in one step.
    """

    effects: Float[Array | np.ndarray, "M T"]
    beta: Float[Array | np.ndarray, "K T"]


def location_shifts(problem: Problem) -> LocationShifts:
    """A shift for each effect whose mean is a free coefficient, or a combination of them."""
    specification = problem.specification
    identity = np.eye(len(specification.coefficients) + 1)
    constants = _constant_shifts(specification)
    parts = [identity[:0]]
    for term in specification.bound_terms:
        if term.varied:
            parts.append(identity[list(term.varied)])
        else:
            parts.append(_membership(term).T @ constants)
    possible, beta = _whitened(np.concatenate(parts), problem)
    return LocationShifts(effects=np.eye(len(possible))[:, possible], beta=beta[possible].T)


def constant_shifts(problem: Problem) -> Float[np.ndarray, "J K"] | None:
    """The shifts of β that add 1 to each alternative's utility, if all of them exist."""
    possible, beta = _whitened(_constant_shifts(problem.specification), problem)
    return beta if possible.all() else None


def _constant_shifts(specification: Specification) -> Float[np.ndarray, "J K+1"]:
    """The coefficients' shifts that add 1 to each utility. Column K + 1 is any missing constant."""
    names = specification.coefficients
    constants = [f"{label}:Intercept" for label in specification.other_labels]
    if isinstance(specification.outcome, Level):
        constants = ["Intercept"] * len(constants)
    positions = [names.index(name) if name in names else -1 for name in constants]
    shifts = np.eye(len(names) + 1)[positions]
    # Unequal weights keep missing constants from cancelling each other.
    shifts[:, -1] *= 2.0 ** np.linspace(0, 1, len(shifts), endpoint=False)
    return np.insert(shifts, specification.base, -shifts.sum(0), axis=0)


def _whitened(
    shifts: Float[np.ndarray, "n K+1"], problem: Problem
) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, "n K"]]:
    """Which shifts of the coefficients involve only free ones, and the same shifts of `beta`."""
    whitening = np.asarray(problem.parameterization.coefficients.whitening)
    is_fixed = ~whitening.any(axis=0)
    of_coefficients = shifts[:, :-1]
    needs_missing_constant = shifts[:, -1] != 0
    possible = ~of_coefficients[:, is_fixed].any(axis=1) & ~needs_missing_constant
    return possible, of_coefficients @ whitening.T


def _membership(term: BoundTerm) -> Float[np.ndarray, "J M"]:
    assert isinstance(term.effect, Components)
    return np.asarray(term.effect.membership)
