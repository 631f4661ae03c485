"""What keeps one fitted model from being a special case of another, apart from their formulas."""

import numpy as np

from jaxmnp.errors import listing
from jaxmnp.models.nests.parameters import NestBlock
from jaxmnp.postestimation.fitted import FittedModel

# A nest's alternatives.
Nest = frozenset[str]


def why_no_special_case(small: FittedModel, large: FittedModel) -> str:
    """Why the smaller fit is no special case, as a clause; empty if no reason is found."""
    first, second = small.specification, large.specification
    if first.kernel.is_normal != second.kernel.is_normal:
        return "A logit and a probit are not nested"
    in_use = first.split(~small.fixed | (small.params != 0))
    for part in first.parts:
        if reason := part.why_no_special_case(in_use, second):
            return reason
    # A probit's Σ can hold random terms.
    if in_use.terms.any() and not (second.random or second.kernel.is_normal):
        return "The smaller model has random terms and the larger has none. They are not nested"
    return _differing_nests(small, large)


def _differing_nests(small: FittedModel, large: FittedModel) -> str:
    of_small, of_large = _lambdas(small), _lambdas(large)
    cross_nested = _cross_nested(large)
    matched: dict[str, set[str]] = {}
    for nest, name in of_small.items():
        # An alternative leaves one of several nests when its allocation there is 0.
        holding = [other for other in of_large if nest <= other and other - nest <= cross_nested]
        if not holding:
            members = listing(map(repr, sorted(nest)))
            return f"The larger model has no nest of {members}, as the smaller has"
        matched.setdefault(of_large[min(holding, key=len)], set()).add(name)
    if any(len(names) > 1 for names in matched.values()):
        return "The larger model's nests share a lambda, and the smaller one's do not"
    return ""


def _lambdas(fit: FittedModel) -> dict[Nest, str]:
    """The name of each nest's λ, unless the λ is fixed at 1 and so makes no nest."""
    block = fit.specification.kernel_block
    if not isinstance(block, NestBlock):
        return {}
    has_effect = fit.specification.split(~fit.fixed | ~np.isclose(fit.params, 1)).kernel
    return {
        frozenset(block.alternatives[j] for j in block.nests[m][1]): name
        for k, (name, nests) in enumerate(block.lambda_nests.items())
        for m in nests
        if has_effect[k]
    }


def _cross_nested(fit: FittedModel) -> set[str]:
    """The alternatives that are in several nests."""
    block = fit.specification.kernel_block
    if not isinstance(block, NestBlock):
        return set()
    return {block.alternatives[j] for j in np.flatnonzero(block.membership.sum(axis=1) > 1)}
