"""The nested logit of McFadden (1978), and the cross-nested logit of Wen and Koppelman (2001)."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxmnp import validation
from jaxmnp.errors import listing
from jaxmnp.models.kernel import ClosedForm, Errors, Gumbel
from jaxmnp.models.nests.parameters import NestBlock
from jaxmnp.models.saved import saved
from jaxmnp.models.terms.base import Context, Groups, read_groups
from jaxmnp.simulators.base import IMPOSSIBLE, Occasion

# An allocation of zero counts as this, so that its logarithm is finite in float32 too.
_LEAST_ALLOCATION = 1e-30
# Below this λ the errors in a nest have a correlation, 1 - λ², of over 0.999.
_SMALL_LAMBDA = 0.03


@saved()
@dataclass(frozen=True)
class Nests:
    """Groups of alternatives whose errors are correlated, for `Logit(nests=)`.

    With a λ_m for each nest m, and the share α_jm of alternative j that belongs to it,

        P_i = Σ_m P(m) P(i | m),
        P(i | m) = (α_im exp V_i)^(1/λ_m) / S_m,    S_m = Σ_j (α_jm exp V_j)^(1/λ_m),
        P(m) = S_m^λ_m / Σ_n S_n^λ_n.

    A λ of 1 gives the plain logit, and a smaller one closer substitutes. An alternative in no nest
    stands alone. An alternative in several nests makes the model cross-nested, and has a parameter
    `alpha.<alternative>.<nest>` for each of its nests but the last.

    Args:
        groups: Names mapped to alternatives. Each nest of two or more has a `lambda.<name>`.
        shared: All nests have one `lambda`.

    Example:
        >>> nests = jm.Nests({"ground": ["train", "bus", "car"]})
        >>> nested = jm.fit(jm.Logit("gcost + wait", nests=nests), data)
        >>> print(nested.params["lambda.ground"].round(1))
        0.5

    References:
        McFadden (1978). Wen and Koppelman (2001) for overlapping nests.
    """

    groups: Mapping[str, Iterable[object]] | Groups
    _: KW_ONLY
    shared: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", read_groups(self.groups, "Nests"))
        validation.instance("shared", self.shared, bool, "True or False")


@dataclass(frozen=True)
class NestedGumbel(ClosedForm):
    """Standard Gumbel errors that are correlated within nests."""

    nests: Nests
    alternatives: tuple[str, ...] = ()

    name = "nested logit"
    groups_alternatives = True
    has_all_probabilities = True
    notes = (
        "A lambda of 1 gives the plain logit, and a smaller one closer substitutes. Its z is "
        "against 0; wald_test() can test it against 1.",
    )

    def among(self, alternatives: tuple[str, ...]) -> "NestedGumbel":
        return replace(self, alternatives=alternatives)

    @cached_property
    def _block(self) -> NestBlock:
        groups: Any = self.nests.groups
        membership = Context(self.alternatives, 0, ()).membership(groups, "Nests")
        members = [tuple(np.flatnonzero(column).tolist()) for column in membership.T]
        named = tuple(zip((name for name, _ in groups), members, strict=True))
        return NestBlock(self.alternatives, named, self.nests.shared)

    def block(self, context: Context) -> NestBlock:
        return self._block

    def _logs(
        self, params: Any, alternatives: Any, utility: Float[Any, "A R"], available: Any
    ) -> tuple[Float[Array, "A R"], Float[Array, " R"]]:
        """For the alternatives at these positions: log P, and the log of Σ_m S_m^λ_m."""
        block = self._block
        lambdas = block.lambdas(params)[:, None]
        allocations = block.allocations(params)[alternatives, :, None]
        counted = jnp.asarray(block.membership)[alternatives, :, None] & available[:, None]
        log_allocations = jnp.log(jnp.maximum(allocations, _LEAST_ALLOCATION))
        terms = jnp.where(counted, (utility[:, None] + log_allocations) / lambdas, IMPOSSIBLE)
        log_sums = logsumexp(terms, axis=0)
        of_nests = jnp.where(counted.any(axis=0), lambdas * log_sums, IMPOSSIBLE)
        log_total = logsumexp(of_nests, axis=0)
        return logsumexp(terms - log_sums + of_nests, axis=1) - log_total, log_total

    def log_probability(self, occasion: Occasion) -> Float[Array, " R"]:
        # Utilities are measured from that of the chosen alternative, which comes first.
        utility = jnp.pad(occasion.differences, ((1, 0), (0, 0)))
        available = jnp.append(True, occasion.active)[:, None]
        return self._logs(occasion.kernel, occasion.alternatives, utility, available)[0][0]

    def probabilities(
        self, params: Float[Array, " L"], utility: Float[Array, "J R"], available: Bool[Array, " J"]
    ) -> Float[Array, "J R"]:
        logs, _ = self._logs(params, slice(None), utility, available[:, None])
        return jnp.where(available[:, None], jnp.exp(logs), 0)

    def expected_maximum(
        self, errors: Errors, utility: Float[Array, "J R"], normals: Float[Array, "D R"]
    ) -> Float[Array, " R"]:
        return self._logs(errors.parameters, slice(None), utility, utility > -jnp.inf)[1]

    draw_errors = Gumbel.draw_errors

    def before_errors(
        self, errors: Errors, utility: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
    ) -> Float[np.ndarray, "N J"]:
        """log P plus independent Gumbels is highest with probability P, even for a λ above 1."""
        logs: Any = self._logs(errors.parameters, slice(None), utility.T, available.T)[0]
        return logs.T

    def correlation(self, params: Float[np.ndarray, " L"]) -> Float[np.ndarray, "J J"]:
        """1 - λ² within a nest. Overlap has no formula, and a λ above 1 no distribution."""
        block = self._block
        matrix = np.zeros((len(self.alternatives),) * 2)
        for nests, value in zip(block.lambda_nests.values(), params, strict=False):
            members = block.membership[:, nests]
            matrix[members @ members.T] = 1 - value**2 if value <= 1 else np.nan
        np.fill_diagonal(matrix, 1)
        return np.full_like(matrix, np.nan) if block.overlaps else matrix

    def why_not_identified(
        self, fixed: Float[np.ndarray, " L"], available: Bool[np.ndarray, "N J"], scale_is_set: bool
    ) -> str | None:
        block = self._block
        available = available[available.sum(axis=1) > 1]
        offered = available.astype(int) @ block.membership
        has_free_lambda = np.zeros(offered.shape[1], bool)
        for (name, nests), value in zip(block.lambda_nests.items(), fixed, strict=False):
            has_free_lambda[nests] = np.isnan(value)
            if np.isnan(value) and (offered[:, nests] < 2).all():
                return (
                    f"no case offers two alternatives of the nest of {name!r}, which then has no "
                    f"effect. Remove that nest, or use fixed={{{name!r}: 1}}."
                )
        # Within a nest only β / λ counts.
        in_one_nest = (offered > 0).sum(axis=1) == 1
        if in_one_nest.all() and has_free_lambda[offered.any(axis=0)].all() and not scale_is_set:
            return (
                "no case has a choice between nests, so a nest's lambda only rescales the "
                "coefficients. Leave an alternative out of the nest, or hold a lambda with fixed=."
            )
        return None

    def cautions(self, params: Float[np.ndarray, " L"]) -> tuple[str, ...]:
        lambdas = dict(zip(self._block.lambda_nests, params, strict=False))
        messages = []
        if large := [repr(name) for name, value in lambdas.items() if value > 1]:
            messages.append(
                f"The value of {listing(large)} is above 1. No distribution of errors gives such "
                "probabilities at all utilities, so the model may not agree with utility "
                "maximization, and its surplus may mislead. Try other nests, or fix it at 1."
            )
        if small := [repr(name) for name, value in lambdas.items() if value < _SMALL_LAMBDA]:
            messages.append(
                f"The value of {listing(small)} is near 0, where the choice within a nest has no "
                "error and standard errors are unreliable. Try other nests, or add a variable "
                "that differs within the nest."
            )
        return tuple(messages)

    def title(self, mixed: bool) -> str:
        name = "cross-nested logit" if self._block.overlaps else self.name
        return f"Mixed {name}" if mixed else name.capitalize()

    def describe(self) -> str:
        groups: Any = self.nests.groups
        nests = "; ".join(f"{name} ({listing(members, 8)})" for name, members in groups)
        return f"Gumbel, in the nests {nests}"
