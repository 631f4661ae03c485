"""The nested logit of McFadden (1978), and the cross-nested logit of Wen and Koppelman (2001)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp import validation
from jaxmnp.data.labels import label, match
from jaxmnp.errors import ModelError, listing, suggestion
from jaxmnp.models.kernel import ClosedForm, Errors, Gumbel
from jaxmnp.models.nests import tree
from jaxmnp.models.nests.parameters import NestBlock
from jaxmnp.models.nests.probabilities import log_probabilities
from jaxmnp.models.saved import saved
from jaxmnp.models.terms.base import Context
from jaxmnp.simulators.base import Occasion

# Below this λ the errors in a nest have a correlation, 1 - λ², of over 0.999.
_SMALL_LAMBDA = 0.03
_NO_DISTRIBUTION = (
    "No distribution of errors gives such probabilities at all utilities, so the model may not "
    "agree with utility maximization, and its surplus may mislead."
)


@saved()
@dataclass(frozen=True)
class Nests:
    """Groups of alternatives whose errors are correlated, for `Logit(nests=)`.

    With a λ_m for each nest m, and the share α_jm of alternative j that belongs to it,

        P_i = Σ_m P(m) P(i | m),
        P(i | m) = (α_im exp V_i)^(1/λ_m) / S_m,    S_m = Σ_j (α_jm exp V_j)^(1/λ_m),
        P(m) = S_m^λ_m / Σ_n S_n^λ_n.

    A λ of 1 gives the plain logit, and a smaller one closer substitutes. An alternative in no nest
    stands alone. An alternative in several nests makes the model cross-nested. Unless its
    allocations are given, it has a parameter `alpha.<alternative>.<nest>` for each of its nests but
    the last.

    A nest n inside a nest m adds S_n^(λ_n / λ_m) to S_m. Every λ is on the same scale, so an inner
    nest has no effect where λ_n = λ_m, and utility maximization needs λ_n ≤ λ_m ≤ 1.

    Args:
        groups: Each nest's name mapped to its members. The members are a list of alternatives, or a
            mapping from alternatives to their known allocations and from the names of inner nests
            to their members. A list may hold such mappings too, as in
            `{"road": ["taxi", {"public": ["bus", "coach"]}]}`. Each nest of two or more members has
            a `lambda.<name>`.
        shared: All nests have one `lambda`. The nests must then have one level.

    Example:
        >>> nests = jm.Nests({"ground": ["train", "bus", "car"]})
        >>> nested = jm.fit(jm.Logit("gcost + wait", nests=nests), data)
        >>> print(nested.params["lambda.ground"].round(1))
        0.5

    References:
        McFadden (1978). Wen and Koppelman (2001) for overlapping nests.
    """

    groups: Mapping[str, tree.Members] | tree.Tree
    _: KW_ONLY
    shared: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", tree.read_tree(self.groups))
        validation.instance("shared", self.shared, bool, "True or False")
        if self.shared and any(nest.parent is not None for nest in tree.walk(self.groups)):
            raise ModelError(
                "Nests of several levels cannot share one lambda, since an inner nest with the "
                "lambda of the nest around it has no effect. Leave out shared=, or the inner nests."
            )

    def _with_member(self, alternative: str, nest: object) -> "Nests":
        """These nests, with a new alternative wholly in the named nest, which is at any level."""
        groups: Any = self.groups
        nests = list(tree.walk(groups))
        names = [each.name for each in nests]
        if (position := match(nest, names)) is None:
            raise ModelError(f"There is no nest named {label(nest)!r}. {suggestion(nest, names)}")
        for each in nests:
            if alternative in dict(each.alternatives):
                raise ModelError(
                    f"{alternative!r} is in the nest {each.name!r} already. Only a new alternative "
                    "can be added to a nest."
                )
        return replace(self, groups=tree.with_member(groups, alternative, names[position]))


@dataclass(frozen=True)
class NestedGumbel(ClosedForm):
    """Standard Gumbel errors that are correlated within nests."""

    nests: Nests
    alternatives: tuple[str, ...] = ()

    name = "nested logit"
    groups_alternatives = True
    has_all_probabilities = True

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        note = (
            "A lambda of 1 gives the plain logit, and a smaller one closer substitutes. Its z is "
            "against 0; wald_test() can test it against 1."
        )
        if self._block.inner_levels:
            note += " An inner nest has no effect if its lambda equals that of the nest around it."
        return (note,)

    def among(self, alternatives: tuple[str, ...]) -> "NestedGumbel":
        return replace(self, alternatives=alternatives)

    @cached_property
    def _block(self) -> NestBlock:
        context = Context(self.alternatives, 0, ())
        nests = list(tree.walk(self.nests.groups))
        names = [nest.name for nest in nests]
        named, known, respelled = [], [], []
        for m, nest in enumerate(nests):
            members = [(context.position(name, "Nests"), a) for name, a in nest.alternatives]
            named.append((nest.name, tuple(sorted({j for j, a in members if a != 0}))))
            known += [(j, m, allocation) for j, allocation in members if allocation]
            as_in_data = tuple((self.alternatives[j], allocation) for j, allocation in members)
            respelled.append(nest._replace(alternatives=as_in_data))
        # Only now is it known which spellings mean the same alternative.
        tree.check_allocations(respelled)
        parents = tuple(None if nest.parent is None else names.index(nest.parent) for nest in nests)
        return NestBlock(self.alternatives, tuple(named), self.nests.shared, parents, tuple(known))

    def block(self, context: Context) -> NestBlock:
        return self._block

    def _logs(
        self, params: Any, alternatives: Any, utility: Float[Any, "A R"], available: Any
    ) -> tuple[Float[Array, "A R"], Float[Array, " R"]]:
        """For the alternatives at these positions: log P, and the log of Σ_m S_m^λ_m."""
        return log_probabilities(self._block, params, alternatives, utility, available)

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
        """1 - λ² of the innermost nest that two alternatives share. Overlap has no formula."""
        block = self._block
        holds = block.membership @ block.is_within
        matrix = np.zeros((len(self.alternatives),) * 2)
        # An inner nest comes after the nest around it, and so overwrites that nest's value.
        for nests, value in zip(block.lambda_nests.values(), params, strict=False):
            matrix[holds[:, nests] @ holds[:, nests].T] = 1 - value**2
        np.fill_diagonal(matrix, 1)
        return np.full_like(matrix, np.nan) if block.overlaps else matrix

    def has_distribution(self, params: Float[np.ndarray, " L"]) -> bool:
        return not self._too_large(params)

    def _too_large(self, params: Float[np.ndarray, " L"]) -> dict[str, str | None]:
        """Each λ above 1 at the top level, or above the λ around it, with the name of that λ."""
        names = self._block.names
        return {
            names[k]: None if outer is None else names[outer]
            for k, outer in enumerate(self._block.outer_lambdas)
            if params[k] > (1 if outer is None else params[outer])
        }

    def why_not_identified(
        self, fixed: Float[np.ndarray, " L"], available: Bool[np.ndarray, "N J"], scale_is_set: bool
    ) -> str | None:
        block = self._block
        available = available[available.sum(axis=1) > 1].astype(np.float32)
        is_offered = available @ (block.membership @ block.is_within) > 0
        members = available @ block.membership + is_offered.astype(np.float32) @ block.has_parent
        has_choice = (members > 1).any(axis=0)
        has_free_lambda = np.zeros(len(has_choice), bool)
        for (name, nests), value in zip(block.lambda_nests.items(), fixed, strict=False):
            has_free_lambda[nests] = np.isnan(value)
            if np.isnan(value) and not has_choice[nests].any():
                return self._without_choice(name, nests[0])
        # Within a nest only β / λ counts.
        is_top = ~block.has_parent.any(axis=1)
        in_one_nest = is_offered[:, is_top].sum(axis=1) == 1
        if in_one_nest.all() and has_free_lambda[has_choice].all() and not scale_is_set:
            return (
                "no case has a choice between nests, so a nest's lambda only rescales the "
                "coefficients. Leave an alternative out of the nest, or hold a lambda with fixed=."
            )
        return None

    def _without_choice(self, name: str, nest: int) -> str:
        """The cause and the remedy, for a nest in which no case has a choice."""
        parents = self._block.parents
        members = "members" if nest in parents else "alternatives"
        remedy = f"Remove that nest, or use fixed={{{name!r}: 1}}."
        if parents[nest] is not None:
            remedy = "Remove that nest, and list its members in the nest around it."
        return (
            f"no case offers two {members} of the nest of {name!r}, which then has no effect. "
            + remedy
        )

    def cautions(self, params: Float[np.ndarray, " L"]) -> tuple[str, ...]:
        lambdas = dict(zip(self._block.lambda_nests, params, strict=False))
        too_large = self._too_large(params)
        messages = []
        if large := [repr(name) for name, outer in too_large.items() if outer is None]:
            messages.append(
                f"The value of {listing(large)} is above 1. {_NO_DISTRIBUTION} Try other nests, or "
                "fix it at 1."
            )
        messages += [
            f"The value of {name!r}, for an inner nest, is above that of {outer!r}. "
            f"{_NO_DISTRIBUTION} Try other nests, or list its members in the nest around it."
            for name, outer in too_large.items()
            if outer is not None
        ]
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
        return f"Gumbel, in the nests {'; '.join(map(tree.described, self.nests.groups))}"
