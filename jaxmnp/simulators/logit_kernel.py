"""The logit kernel simulator of Ben-Akiva and Bolduc (1996).

Given the random terms η, the choice probability is the logit's, which is `log_logit` here. The
simulator of their equation 12 is the mean of that probability, which `engine/mixed.py` takes.
`log_sequence` is a quicker way to the same value for all of a person's choices.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmnp.numerics import elementary, linalg, logit
from jaxmnp.simulators.base import IMPOSSIBLE, Simulator


class LogitKernel(Simulator):
    """The logit probability, averaged over draws of the random terms.

    With U_j = V_j(η) + ν_j and independent standard Gumbel ν, alternative i has probability

        P_i = E[ exp(V_i(η)) / Σ_j exp(V_j(η)) ].

    Only η is simulated. The result is unbiased, positive, and smooth in the parameters.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, the draws of any terms that vary by occasion, for each draw of the
            person's terms: at most 16. By default 16, or 8 if nobody has over 8 cases.

    Example:
        >>> tastes = jm.RandomCoefficients({"wait": "negative lognormal"})
        >>> model = jm.Logit("gcost + wait", random=[tastes])
        >>> jm.fit(model, data, jm.SML(jm.LogitKernel(draws=512))).simulation_draws
        512

    References:
        Ben-Akiva and Bolduc (1996), equation 12.
    """

    _kernels: ClassVar[tuple[str, ...]] = ("Gumbel", "closed form")
    _integrates_normal_terms: ClassVar[bool] = False


def log_logit(differences: Float[Array, "D R"], active: Bool[Array, " D"]) -> Float[Array, " R"]:
    """-log(1 + Σ exp(differences)), for the unchosen utilities less the chosen one."""
    return -_log_denominator(jnp.where(active[:, None], differences, IMPOSSIBLE))


def with_shares(
    differences: Float[Array, "D R"], active: Bool[Array, " D"]
) -> tuple[Float[Array, " R"], Float[Array, "D R"]]:
    """`log_logit`, and the unchosen alternatives' probabilities."""
    log_denominator, shares = _with_shares(jnp.where(active[:, None], differences, IMPOSSIBLE))
    return -log_denominator, shares


def _with_shares(differences: Float[Array, "D R"]) -> tuple[Array, Float[Array, "D R"]]:
    """The log of the denominator, and its derivatives: the unchosen alternatives' probabilities."""
    denominator = logit.denominator(differences, and_zero=True, over_draws=True)
    return denominator.log, denominator.shares


@jax.custom_jvp
def _log_denominator(differences: Float[Array, "D R"]) -> Float[Array, " R"]:
    return _with_shares(differences)[0]


@_log_denominator.defjvp
def _log_denominator_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, shares = _with_shares(*primals)
    return value, (shares * tangents[0]).sum(0)


@jax.custom_vjp
def log_sequence(
    mean: Float[Array, "S D"], loadings: Float[Array, "S D M"], effects: Float[Array, "M R"]
) -> Float[Array, " R"]:
    """Σ_t log P(choice t | effects), for utility differences mean + loadings @ effects.

    The gradient is written out as two matrix products, which takes half of autodiff's time.
    """
    return _sequence(mean, loadings, effects)[0]


class _ForGradient(NamedTuple):
    """The differences are `design @ effects`: the mean is the loading of a last effect of 1."""

    design: Float[Array, "D*S M+1"]
    effects: Float[Array, "M+1 R"]
    terms: Float[Array, "D S R"]
    total: Float[Array, "S R"]


def _sequence(mean: Array, loadings: Array, effects: Array) -> tuple[Array, _ForGradient]:
    occasions, unchosen = mean.shape
    draws = effects.shape[1]
    design = jnp.concatenate([loadings, mean[..., None]], axis=2).swapaxes(0, 1)
    design = design.reshape(unchosen * occasions, -1)
    effects = jnp.concatenate([effects, jnp.ones((1, draws), effects.dtype)])
    differences = (design @ effects).reshape(unchosen, occasions, draws)
    largest, terms, total = logit.denominator(
        differences, and_zero=True, over_draws=True, exp=elementary.exp
    )
    logs = -largest.sum(0) - elementary.sum_of_logs(total, math.log(unchosen + 1))
    return logs, _ForGradient(design, effects, terms, total)


def _sequence_gradient(kept: _ForGradient, weight: Float[Array, " R"]) -> tuple[Array, ...]:
    of_differences = (kept.terms * (-weight / kept.total)).reshape(len(kept.design), -1)
    of_design = linalg.over_draws(of_differences, kept.effects)
    of_design = of_design.reshape(*kept.terms.shape[:2], -1).swapaxes(0, 1)
    of_effects = kept.design[:, :-1].T @ of_differences
    return of_design[..., -1], of_design[..., :-1], of_effects


log_sequence.defvjp(_sequence, _sequence_gradient)
