"""What `Gibbs` refuses of an ordered outcome, the data by person, and the chains' starts.

The sampler's whitened β is linear in the cut points. It differs from the optimizer's θ only in the
gaps between cut points, each of which is here a multiple of the plain ordered logit's gap.
"""

from dataclasses import fields

import numpy as np
from jaxtyping import Array, Float

from jaxmnp.errors import ModelError, listing
from jaxmnp.estimators.gibbs.logit.arrangement import panel_of
from jaxmnp.estimators.gibbs.ordered.panel import OrderedPanel
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.equations.cuts import CutTransform
from jaxmnp.models.priors.base import Prior
from jaxmnp.models.priors.covariance import UnidentifiedPrior
from jaxmnp.models.transforms import FLOOR


def check_supported(problem: Problem, prior: Prior) -> None:
    """Refuse the priors that say something of parameters which an ordered model lacks."""
    if isinstance(prior, UnidentifiedPrior):
        raise ModelError(
            "UnidentifiedPrior lets the error's variance move, but Gibbs holds it for an ordered "
            "outcome. Use NormalizedPrior(), which takes the same options for the coefficients."
        )
    if options := prior._covariance_options() + prior._population_options():
        raise ModelError(
            f"The prior sets {listing(options)}, which Ordered does not take. Give only "
            "coefficient_mean=, coefficient_variance= and deviation_scale=."
        )
    if problem.hosts.count > 1:
        raise ModelError("Gibbs fits an ordered outcome on one host only. Use one host, or SML().")


def ordered_panel_of(problem: Problem) -> OrderedPanel:
    """A problem's data, without the cases of no weight."""
    panel = panel_of(problem, _incidence(problem))
    parts = {field.name: getattr(panel, field.name) for field in fields(panel)}
    parts["variables"] = panel.variables[:, 1:2].copy()
    return OrderedPanel(**parts, is_normal=problem.specification.kernel.is_normal)


def _incidence(problem: Problem) -> Float[np.ndarray, "N J M"]:
    """Each random term's variables. An effect that has no coefficient is a random intercept."""
    design = problem.design
    above_lowest = np.ones(design.available.shape)
    above_lowest[:, 0] = 0
    columns = []
    for term in problem.specification.bound_terms:
        columns += [problem.encoding.layout.column(k, design) for k in term.varied]
        columns += [above_lowest] * (term.effect.size - len(term.varied))
    return np.stack(columns, axis=-1) if columns else np.zeros((*above_lowest.shape, 0))


def with_rising_cuts(problem: Problem, theta: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """θ, moved toward the problem's start until no free cut point has passed a fixed one."""
    parameterization = problem.parameterization
    start = parameterization.split(problem.start).coefficients
    theta = theta.copy()
    moved = parameterization.split(theta).coefficients
    for _ in range(np.finfo(float).nmant):
        coefficients, _ = parameterization.coefficients.linearized(moved)
        if np.isfinite(coefficients).all():
            break
        moved[:] = (moved + start) / 2
    return theta


def whitened(transform: CutTransform, theta: Float[Array, " F"]) -> Float[Array, " F"]:
    """The sampler's β, from the coefficients' part of θ."""
    return theta + transform.is_gap * (FLOOR**2 + theta**2 - theta)
