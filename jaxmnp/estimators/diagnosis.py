"""What can go wrong with a fit, in words."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import listing
from jaxmnp.estimators.objective import Objective
from jaxmnp.estimators.optimum import Optimum
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.search import Search
from jaxmnp.models.specification import Specification
from jaxmnp.simulators.approximation import Approximation
from jaxmnp.simulators.clark import Clark

# A standard deviation below this share of the largest counts as none.
_NEGLIGIBLE = 0.03
# In standard errors: how near the top counts as there, and how much simulation noise does harm.
_AT_TOP, _HARMFUL = 0.05, 0.25
_ENOUGH_CLUSTERS = 20
_LARGEST_TERM = 300


def verdict(optimum: Optimum, search: Search, error: float) -> tuple[bool, tuple[str, ...]]:
    """Whether the fit converged, and what to warn of, given its log-likelihood's `error`."""
    automatic, messages = optimum.objective.simulator.draws is None, indeterminacy(optimum)
    at_top = optimum.distance <= _AT_TOP and optimum.curvature.concave
    if not at_top:
        messages.append(_non_convergence(optimum, search))
    messages += boundaries(optimum)
    if at_top and search.rivals:
        messages.append(_rivals(search.rivals))
    if is_approximate(optimum.objective):
        messages.append(_approximate())
    noisy = at_top and (
        optimum.simulation_shift > _HARMFUL or error > 10 * optimum.objective.negligible_error
    )
    if noisy:
        messages.append(_simulation_noise(optimum, automatic, error * optimum.objective.unit))
    sound = not (optimum.undetermined.any() or (noisy and automatic))
    return bool(at_top and sound), tuple(messages)


def indeterminacy(optimum: Optimum) -> list[str]:
    """Warnings of the parameters that the data do not determine."""
    problem = optimum.objective.problem
    specification, messages = problem.specification, []
    separated = [specification.names[k] for k in np.flatnonzero(problem.separated)]
    undetermined = [specification.names[k] for k in np.flatnonzero(optimum.undetermined)]
    if separated:
        messages.append(_separation(separated))
    if flat := [name for name in undetermined if name not in separated]:
        messages.append(_flatness(flat))
        one_signed = [specification.names[k] for b in specification.bound for k in b.one_signed]
        messages += [_wrong_sign(name) for name in one_signed if name in flat]
    return messages


def boundaries(optimum: Optimum) -> list[str]:
    """Warnings of an estimate on the boundary of the model."""
    problem = optimum.objective.problem
    specification, messages = problem.specification, []
    estimated = np.isnan(specification.split(problem.fixed)[1]).any()
    if estimated and (
        text := _singularity(specification, specification.covariance(optimum.params))
    ):
        messages.append(text)
    elif optimum.on_boundary:
        messages.append(_boundary(optimum))
    if zeros := zero_deviations(optimum):
        messages.append(_at_zero(zeros))
    return messages


def boundary_words(optimum: Optimum) -> dict[str, str]:
    """What a summary shows in place of a standard error, by parameter."""
    zeros = dict.fromkeys(zero_deviations(optimum), "at zero")
    return zeros | dict.fromkeys(at_limit(optimum), "at its limit")


def zero_deviations(optimum: Optimum) -> list[str]:
    """The names of the standard deviations that are estimated at zero."""
    moves = np.abs(optimum.jacobian[:, optimum.objective.held]).sum(axis=1) > 0
    return [optimum.objective.problem.specification.names[k] for k in np.flatnonzero(moves)]


def is_approximate(objective: Objective) -> bool:
    return isinstance(objective.simulator, Clark) and objective.engine.width > 1


def _approximate() -> str:
    return (
        "Clark's approximation is biased, and the simulation error does not include that bias. "
        "Use GHK() for estimates to rely on."
    )


def _rivals(names: Sequence[str]) -> str:
    return (
        f"The data do not settle the sign of the loading of {listing(names, 8)}, against the mean "
        "loading: its mirror image fits about as well, and the standard errors leave that out. "
        "Use more cases, merge rare alternatives, or hold such a loading with fixed=."
    )


def _at_zero(names: Sequence[str]) -> str:
    return (
        f"{listing(map(repr, names), 8)} {'is' if len(names) == 1 else 'are'} estimated at zero, "
        "on the boundary of the model, where there is no standard error. The other standard errors "
        "take that zero as known. The model fits as well without such a term."
    )


def rounding(problem: Problem, params: np.ndarray) -> tuple[str, ...]:
    """A warning, if terms of utility that cancel are too large for float32."""
    specification, design, layout = problem.specification, problem.design, problem.encoding.layout
    sizes = np.append(np.abs(specification.split(params)[0]), 0)
    terms = np.abs(design.case).mean(axis=0) * sizes[layout.case]
    others = np.abs(design.specific).mean(axis=0) * sizes[layout.specific]
    if max(terms.max(initial=0), others.max(initial=0)) < _LARGEST_TERM:
        return ()
    return (
        (
            "Some terms of utility are too large for float32, so rounding may have moved the "
            "estimates. Centre the variables, as in center(year), or use float64."
        ),
    )


def few_clusters(clusters: int, parameters: int) -> tuple[str, ...]:
    """A warning, if there are too few clusters for their sums to estimate a covariance."""
    if clusters >= _ENOUGH_CLUSTERS and clusters > parameters:
        return ()
    return (
        f"There are only {clusters} clusters for {parameters} parameters, so the clustered "
        "standard errors are unreliable and may be far too small. Cluster on more groups.",
    )


def _separation(names: Sequence[str]) -> str:
    return (
        f"The data are separated: {listing(map(repr, names), 8)} can grow without limit and only "
        "improve the fit, because some choices are predicted perfectly. No maximum exists, so "
        "these estimates mean nothing and their standard errors are infinite. Remove or merge the "
        "variable that decides those choices, or hold its coefficient with fixed=."
    )


def _flatness(names: Sequence[str]) -> str:
    return (
        f"The likelihood is flat along {listing(map(repr, names), 8)}: they are not identified by "
        "these data, and their standard errors are infinite. Use fewer random terms or a simpler "
        "covariance such as Independent(), add a variable that differs by alternative, or hold "
        "some with fixed=. If choice sets differ, take as the base an alternative that is offered "
        "with all others."
    )


def _wrong_sign(name: str) -> str:
    return (
        f"The distribution of {name!r} allows one sign only, and the data may want the other. Add "
        "or remove 'negative' in its name, as in 'negative lognormal'."
    )


def _singularity(specification: Specification, matrix: Float[np.ndarray, "D D"]) -> str | None:
    """Words for a Σ under which some contrast of the errors all but vanishes."""
    shares, weights = specification.contrasts(matrix)
    if shares[0] > _NEGLIGIBLE:
        return None
    sizes = np.linalg.norm(weights[shares <= _NEGLIGIBLE], axis=0)
    names = [specification.alternatives[j] for j in np.flatnonzero(sizes > 0.2 * sizes.max())]
    return (
        "The error covariance is singular or nearly so: a combination of the errors of "
        f"{listing(map(repr, names), 8)} has almost no variance. The estimate lies on the boundary "
        "of the model, where standard errors and tests are unreliable. The data may not support "
        "so free a covariance; try a simpler one such as Independent()."
    )


def at_limit(optimum: Optimum) -> list[str]:
    """The names of the random terms' parameters that are estimated at a bound."""
    specification = optimum.objective.problem.specification
    values, fixed = (
        specification.split(x)[2] for x in (optimum.params, optimum.objective.problem.fixed)
    )
    triples = zip(specification.parameters, values, np.isnan(fixed), strict=True)
    return [p.name for p, x, free in triples if free and abs(x) > 0.9995 * p.limit]


def _boundary(optimum: Optimum) -> str:
    if optimum.objective.problem.space.terms_on_boundary(optimum.own.theta):
        names = at_limit(optimum)
        what = (
            f"{listing(map(repr, names))} is estimated at the limit of its range"
            if names
            else "The random coefficients' matrix of correlations is singular"
        )
        return (
            f"{what}, on the boundary of the model, where there is no standard error. The other "
            "standard errors take that as known. The data may not support so free a random term."
        )
    return (
        "A variance of the errors is estimated at zero, on the boundary of the model. The "
        "standard errors take that zero as known. Another covariance structure may suit better."
    )


def _non_convergence(optimum: Optimum, search: Search) -> str:
    iterations = search.iterations
    where = (
        f"about {optimum.distance:.2g} standard errors from the maximum"
        if optimum.curvature.concave
        else "at a point that is not a maximum (standard errors use BHHH's matrix for the Hessian)"
    )
    name = "MACML" if isinstance(optimum.objective.simulator, Approximation) else "SML"
    remedy = (
        f"Raise {name}(max_iterations=), or continue with start=fit.params."
        if search.exhausted
        else f"Try several starts with {name}(starts=), another optimizer, or a simpler covariance."
    )
    return (
        f"The fit did not converge: after {iterations:,} iteration{'s' * (iterations != 1)} it "
        f"stopped {where}. Do not rely on these estimates. {remedy}"
    )


def _simulation_noise(optimum: Optimum, automatic: bool, error: float) -> str:
    draws, shift = optimum.draws, optimum.simulation_shift
    name = type(optimum.objective.simulator).__name__
    remedy = (
        f"Ask for more, as in SML({name}(draws={4 * draws})). If the weights are sampling weights, "
        "use standard_errors='sandwich'."
        if automatic
        else "Raise the draws, or leave them out so that the fit chooses."
    )
    return (
        f"The simulation error is not negligible with {draws:,} draws: fresh draws would move an "
        f"estimate by {shift:.2f} standard errors, and the log-likelihood is uncertain by "
        f"{error:.2g}. {remedy}"
    )
