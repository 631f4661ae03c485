"""People's effects b ~ N(0, D): how D follows from the parameters, and b from the utilities."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data import Design, Layout
from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation.regression import Augmented
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.specification import Specification
from jaxmnp.models.terms.base import BoundTerm
from jaxmnp.models.terms.components import Components
from jaxmnp.models.terms.scaled import Scaled
from jaxmnp.models.utility import utility
from jaxmnp.numerics import linalg
from jaxmnp.numerics.random import Stream


class Structure(eqx.Module):
    """Where the random terms' parameters sit in D.

    Attributes:
        scales: The position of each effect's standard deviation.
        pairs: Each correlation's position, row and column.
        blocks: Where each correlated term's effects begin and end.
    """

    scales: tuple[int, ...] = eqx.field(static=True)
    pairs: tuple[tuple[int, int, int], ...] = eqx.field(static=True)
    blocks: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, specification: Specification) -> "Structure":
        scales: list[int] = []
        pairs, blocks = [], []
        for bound, (first, _) in zip(specification.bound_terms, specification.spans, strict=True):
            assert isinstance(bound.effect, Scaled)
            top = len(scales)
            scales += [first + k for k in bound.effect.scales]
            for k, parameter in enumerate(bound.parameters, first):
                if parameter.pair:
                    pairs.append((k, top + parameter.pair[0], top + parameter.pair[1]))
            if any(parameter.pair for parameter in bound.parameters):
                blocks.append((top, len(scales)))
        return cls(tuple(scales), tuple(pairs), tuple(blocks))

    @property
    def size(self) -> int:
        return len(self.scales)

    def covariance(self, parameters: Float[Array, " Q"]) -> Float[Array, "M M"]:
        """D."""
        k, i, j = np.array(self.pairs, int).reshape(-1, 3).T
        upper = jnp.zeros((self.size, self.size), parameters.dtype).at[i, j].set(parameters[k])
        scales = parameters[np.array(self.scales, int)]
        return scales[:, None] * (upper + upper.T + jnp.eye(self.size)) * scales

    def parameters(self, covariance: Float[Array, "M M"]) -> Float[Array, " Q"]:
        """The parameters of D. For any other matrix, those of the D that is likeliest to have it
        as its sample covariance."""
        k, i, j = np.array(self.pairs, int).reshape(-1, 3).T
        members = np.arange(len(set(self.scales)) + len(k))[:, None] == np.array(self.scales)
        variances = jnp.diag(covariance)
        scales = jnp.sqrt(members / np.maximum(members.sum(1, keepdims=True), 1) @ variances)
        return scales.at[k].set(covariance[i, j] / jnp.sqrt(variances[i] * variances[j]))


class Conditional(NamedTuple):
    """What does not depend on the utilities in the law of each person's b given them.

    Attributes:
        weighted: PZ, for the errors' precision P.
        information: Σ Z'PZ over the person's occasions.
        root: The Cholesky factor of b's covariance, (information + D⁻¹)⁻¹.
    """

    weighted: Float[Array, "J M L"]
    information: Float[Array, "M M I"]
    root: Float[Array, "M M I"]

    @classmethod
    def of(
        cls, data: Augmented, precision: Float[Array, "J J"], covariance: Float[Array, "M M"]
    ) -> "Conditional":
        weighted = jnp.tensordot(precision, data.incidence, 1)
        products = linalg.inner(data.incidence[:, :, None], weighted[:, None])
        information = data.by_person(products)
        total = information + jnp.linalg.inv(covariance)[..., None]
        identity = jnp.eye(len(total), dtype=total.dtype)[..., None]
        inverse = jax.vmap(linalg.solve, (None, 0))(total, jnp.broadcast_to(identity, total.shape))
        links, scales = linalg.cholesky(inverse)
        return cls(weighted, information, scales[:, None] * (identity + links))

    def pull(self, data: Augmented, residual: Float[Array, "J L"]) -> Float[Array, "M I"]:
        """Σ Z'P (U - Xβ) over each person's occasions."""
        return data.by_person(linalg.inner(self.weighted, residual[:, None]))

    def draw(self, pull: Float[Array, "M I"], stream: Stream) -> Float[Array, "M I"]:
        whitened = (self.root * pull[:, None]).sum(0) + stream.normal(*pull.shape)
        return (self.root * whitened).sum(1)


def check_supported(specification: Specification, panel: bool, method: str) -> None:
    """Refuse a model that is not a linear mixed model in its latent utilities."""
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
        if panel and term.per_occasion:
            raise ModelError(
                f"{method} cannot mix terms that are constant for a person with one that is "
                "per_occasion. Use SML()."
            )


def incidence(
    specification: Specification, layout: Layout, design: Design
) -> Float[np.ndarray, "N J M"]:
    """Z: the columns of random coefficients, and the memberships of other effects."""
    parts = [np.zeros((*design.available.shape, 0))]
    for bound in specification.bound_terms:
        if bound.varied:
            units = np.eye(len(specification.coefficients) + 1)[list(bound.varied), None]
            parts.append(np.stack([utility(unit, layout, design) for unit in units], -1))
        else:
            members = _membership(bound)
            parts.append(np.broadcast_to(members, (len(design.chosen), *members.shape)))
    return np.concatenate(parts, axis=2)


def labels(specification: Specification) -> tuple[list[str], list[int]]:
    """Each effect's name, and the coefficient that it adds to, or K for none."""
    names = [name for bound in specification.bound_terms for name in bound.effects]
    count = len(specification.coefficients)
    return names, [
        k for b in specification.bound_terms for k in b.varied or [count] * len(b.effects)
    ]


def translations(
    specification: Specification, parameterization: Parameterization
) -> tuple[Float[np.ndarray, "M T"], Float[np.ndarray, "K T"]]:
    """Directions in which every b can move, and the moves of `linear` that have the same effect.

    β and b are slow to trade their common part when each is drawn given the other.
    """
    units, constants = np.eye(len(specification.coefficients) + 1), _constants(specification)
    parts = [
        units[list(bound.varied)] if bound.varied else _membership(bound).T @ constants
        for bound in specification.bound_terms
    ]
    possible, moves = _whitened(np.concatenate([units[:0], *parts]), parameterization)
    return np.eye(len(possible))[:, possible], moves[possible].T


def constant_moves(
    specification: Specification, parameterization: Parameterization
) -> Float[np.ndarray, "J K"] | None:
    """The moves of `linear` that add 1 to each alternative's utility, if all of them exist."""
    possible, moves = _whitened(_constants(specification), parameterization)
    return moves if possible.all() else None


def _constants(specification: Specification) -> Float[np.ndarray, "J K+1"]:
    """The same moves of the coefficients. The last stands for any that the formula lacks."""
    names = specification.coefficients
    wanted = (f"{label}:Intercept" for label in specification.other_labels)
    rows = np.eye(len(names) + 1)[[names.index(name) if name in names else -1 for name in wanted]]
    # Unequal weights keep missing constants from cancelling each other.
    rows[:, -1] *= 2.0 ** np.linspace(0, 1, len(rows), endpoint=False)
    return np.insert(rows, specification.base, -rows.sum(0), axis=0)


def _whitened(
    moves: Float[np.ndarray, "n K+1"], parameterization: Parameterization
) -> tuple[np.ndarray, np.ndarray]:
    """Which moves involve only free coefficients, and what they are for `linear`."""
    whitening = np.asarray(parameterization.coefficients.whitening)
    held = ~whitening.any(axis=0)
    possible = ~moves[:, :-1][:, held].any(axis=1) & (moves[:, -1] == 0)
    return possible, moves[:, :-1] @ whitening.T


def _membership(bound: BoundTerm) -> Float[np.ndarray, "J M"]:
    assert isinstance(bound.effect, Components)
    return np.asarray(bound.effect.membership)
