"""What keeps one fitted model from being a special case of another, apart from their formulas."""

from jaxmnp.models.nests.parameters import NestBlock
from jaxmnp.models.nests.special_case import Nest, differing_nests, nests_with_effect
from jaxmnp.postestimation.fitted import FittedModel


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
    return differing_nests(_nests(small), _nests(large))


def _nests(fit: FittedModel) -> list[Nest]:
    block = fit.specification.kernel_block
    if not isinstance(block, NestBlock):
        return []
    params, fixed = (fit.specification.split(x).kernel for x in (fit.params, fit.fixed))
    return nests_with_effect(block, params, fixed)
