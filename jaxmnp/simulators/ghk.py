"""The GHK simulator of probit choice probabilities."""

from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmnp import validation
from jaxmnp.numerics import linalg, truncation
from jaxmnp.numerics.autodiff import on_primals
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators.base import (
    ConditionalProbability,
    Contrasts,
    Draws,
    Occasion,
    Simulator,
    differenced,
)
from jaxmnp.simulators.ghk_sweep import Event, sweep
from jaxmnp.simulators.orthant import (
    CERTAIN,
    Orthant,
    covariance_gradient,
    finite_part,
    minimax_tilt,
    rarest_first,
    scaled_width,
    tilted,
)


class Choices(NamedTuple):
    """B cases with normal utilities, and what was observed in each case.

    Each active contrast, the lower alternative's utility less the higher's, lies between
    upper − width and upper. An inactive contrast's `upper` and `width` are ignored.

    Attributes:
        upper: Finite bounds, in the order of the contrasts. None means zero, as for a choice.
        width: Positive, and possibly infinite. None means that no contrast has a lower bound.
    """

    mean: Float[Array, "B J"]
    covariance: Float[Array, "B J J"]
    contrasts: Contrasts
    upper: Float[Array, "B D"] | None = None
    width: Float[Array, "B D"] | None = None

    def orthant(self) -> Orthant:
        """The event that was observed, in terms of the contrasts' errors."""
        cases, count = self.mean.shape
        higher = self.contrasts.higher.shape[1]
        alternatives = self.contrasts.alternatives.T
        # XLA gathers by one index several times as fast as by three.
        rows = jnp.arange(cases) * count + alternatives
        mean = _take(self.mean, rows)
        of_utilities = _take(self.covariance, rows[:, None] * count + alternatives)
        covariance = differenced(of_utilities, len(alternatives) - higher)
        upper = mean[:higher] - mean[higher:]
        if self.upper is not None:
            upper += self.upper.T.astype(upper.dtype)
        width = None if self.width is None else self.width.T.astype(upper.dtype)
        orthant = Orthant(upper, covariance, width)
        return orthant.restricted(self.contrasts.active.T)

    def signs(self) -> Float[Array, "D J B"]:
        """The matrix that takes utilities to their active contrasts."""
        positions = jnp.arange(self.mean.shape[1])[:, None]
        is_lower = positions == self.contrasts.lower.T[:, None]
        is_higher = positions == self.contrasts.higher.T[:, None]
        signs = is_lower.astype(self.mean.dtype) - is_higher
        return jnp.where(self.contrasts.active.T[:, None], signs, 0)


def _take(array: Array, flat_index: Array) -> Array:
    return array.ravel().at[flat_index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class GHK(Simulator):
    """The Geweke-Hajivassiliou-Keane simulator of probit choice probabilities.

    Write the unchosen utilities less the chosen one as m + Le, with L a Cholesky factor and e
    standard normal. All are negative with probability

        P_i = E[ Π_k Φ(b_k) ],    b_k = −(m_k + Σ_{l<k} L_kl e_l) / L_kk,

    where each e_l is drawn in turn from a standard normal truncated to lie below b_l. The result is
    unbiased, positive, and smooth in the parameters. GHK is the default for a probit.

    Normal terms join the covariance. Terms that are not normal, or that a person keeps over a
    panel, are drawn first. For each draw of those terms, an occasion then gets 2 to 16 GHK draws,
    ordered but not tilted.

    Args:
        draws: Draws per case, or per person in a panel. By default `fit` chooses the number. Sobol
            points do best at a power of two.
        points: "sobol" or "halton", both scrambled, "antithetic" or "random". The points are
            randomized apart for each case or person.
        ordering: Take each case's variables rarest first, which reduces the noise.
        tilting: Centre each case's draws by minimax tilting, which reduces the noise further.
        centring: In a panel, centre each person's draws on the posterior of their random terms.
        inner_draws: In a panel, the draws of any terms that vary by occasion and are not normal,
            for each draw of the person's terms: at most 16. By default 16, or 8 if nobody has over
            8 cases.

    Example:
        >>> model = jm.Probit("gcost + wait", covariance=jm.Independent())
        >>> probit = jm.fit(model, data, jm.SML(jm.GHK(draws=128)))
        >>> probit.simulation_draws
        128

    References:
        Börsch-Supan and Hajivassiliou (1993); Keane (1994). The ordering follows Genz and Bretz
        (2009), and the tilting Botev (2017).
    """

    ordering: bool = eqx.field(static=True)
    tilting: bool = eqx.field(static=True)

    _direct: ClassVar[bool] = True

    def __init__(
        self,
        *,
        draws: int | None = None,
        points: str = "sobol",
        ordering: bool = True,
        tilting: bool = True,
        centring: bool = True,
        inner_draws: int | None = None,
    ) -> None:
        super().__init__(draws=draws, points=points, centring=centring, inner_draws=inner_draws)
        self.ordering = validation.switch("ordering", ordering)
        self.tilting = validation.switch("tilting", tilting)

    def _conditional_probability(self, independent: bool) -> ConditionalProbability:
        return _FORMULA

    @property
    def _orders_contrasts(self) -> bool:
        return self.ordering

    @property
    def _adapts(self) -> bool:
        return self.ordering or self.tilting

    def _adapt(self, choices: Choices) -> tuple[Contrasts, Float[Array, "B D"]]:
        """The order of the contrasts, and the tilt, that suit these utilities."""
        orthant = choices.orthant()
        contrasts = choices.contrasts
        if self.ordering:
            order = rarest_first(orthant)
            orthant = orthant.permuted(order)
            contrasts = contrasts.ordered(order.T)
        return contrasts, self._tilt(orthant.standardized()[0]).T

    def _log_probability(
        self,
        choices: Choices,
        tilt: Float[Array, "B D"],
        points: QMCDraws,
        draw_id: Int[Array, " B"],
    ) -> Float[Array, " B"]:
        """Each case's log probability, under an order and a tilt that `_adapt` has found."""
        return _log_probability(choices, tilt.T.astype(choices.mean.dtype), points, draw_id)

    def _tilt(self, event: Event) -> Float[Array, "D B"]:
        return minimax_tilt(event) if self.tilting else jnp.zeros_like(event.upper)


def simulated(event: Event, tilt: Array, points: QMCDraws, draw_id: Array) -> Float[Array, " B"]:
    """The log probability of each standardized event, from draws under this tilt."""
    event, constant = tilted(event, tilt)
    return sweep(event, points, draw_id) + constant


@jax.custom_jvp
def _log_probability(
    choices: Choices, tilt: Float[Array, "D B"], points: QMCDraws, draw_id: Int[Array, " B"]
) -> Float[Array, " B"]:
    return simulated(choices.orthant().standardized()[0], tilt, points, draw_id)


@_log_probability.defjvp
def _log_probability_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Autodiff of the contrasts and of their Cholesky factor would cost as much as 50 draws."""
    value, of_mean, of_covariance, of_bounds = on_primals(_with_gradient, *primals)
    choices, change = primals[0], tangents[0]
    through_covariance = (of_covariance * change.covariance).sum((1, 2))
    total = (of_mean * change.mean).sum(1) + through_covariance
    for name, gradient in of_bounds.items():
        matters = choices.contrasts.active & jnp.isfinite(getattr(choices, name))
        bound_change = jnp.where(matters, getattr(change, name), 0).astype(total.dtype)
        total += (gradient * bound_change).sum(1)
    return value, total


def _with_gradient(
    choices: Choices, tilt: Float[Array, "D B"], points: QMCDraws, draw_id: Int[Array, " B"]
) -> tuple[Float[Array, " B"], Float[Array, "B J"], Float[Array, "B J J"], dict[str, Array]]:
    """The value, and its gradients for the mean, the covariance and the bounds that are given."""
    event, scales = choices.orthant().standardized()
    value, pullback = jax.vjp(partial(simulated, tilt=tilt, points=points, draw_id=draw_id), event)
    (gradient,) = pullback(jnp.ones_like(value))

    signs = choices.signs() / scales[:, None]
    of_mean = -(signs * gradient.upper[:, None]).sum(0)
    of_scales = -gradient.upper * event.upper
    of_bounds = {} if choices.upper is None else {"upper": (gradient.upper / scales).T}
    if event.width is not None:
        of_scales -= gradient.width * finite_part(event.width)
        of_bounds["width"] = (gradient.width / scales).T
    of_covariance = covariance_gradient(event.unit_lower, of_scales, gradient.unit_lower, signs)
    return value, of_mean.T, jnp.moveaxis(of_covariance, -1, 0), of_bounds


def _given_terms(occasion: Occasion, draws: Draws) -> Float[Array, " R"]:
    occasions = jax.tree.map(lambda x: x[None], occasion)
    return _over_occasions(occasions, draws._replace(key=draws.key[None]))[0]


def _over_occasions(occasions: Occasion, draws: Draws) -> Float[Array, "N R"]:
    """Each occasion and draw is a case of one sweep. A `vmap` of sweeps would trace far slower."""
    count, size, _ = occasions.differences.shape
    unit_lower, scales = linalg.cholesky(jax.vmap(Occasion.differenced, out_axes=-1)(occasions))
    upper = -occasions.differences.swapaxes(0, 1) / scales[..., None]
    upper = jnp.where(occasions.active.T[..., None], upper, CERTAIN)
    width = None
    if occasions.width is not None:
        width = jnp.where(occasions.active[..., None], occasions.width, jnp.inf).astype(upper.dtype)
        width = scaled_width(width.swapaxes(0, 1), scales[..., None])
        if size == 1:
            return truncation.log_interval(upper[0], width[0])
        width = jnp.broadcast_to(width, upper.shape).reshape(size, -1)
    unit_lower = jnp.broadcast_to(unit_lower[..., None], (size, *upper.shape))
    upper = upper.reshape(size, -1)
    event = Event(upper, unit_lower.reshape(size, size, -1), jnp.zeros_like(upper), width)
    return sweep(event, draws.net, draws.key.ravel()).reshape(count, -1)


_FORMULA = ConditionalProbability(
    _given_terms,
    lambda contrasts: contrasts - 1,
    averages_net=True,
    over_occasions=_over_occasions,
)
