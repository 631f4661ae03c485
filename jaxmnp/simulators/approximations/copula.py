"""Normal events with the probabilities, one and two at a time, of the logit kernel's events.

Methods for normal probabilities then serve that kernel too. They use just what Solow and Joe's
formula does, but combine it as a normal law would and not by linear regression.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmnp.numerics import bivariate, normal
from jaxmnp.numerics.linalg import row, scan
from jaxmnp.simulators.approximations.base import Events
from jaxmnp.simulators.approximations.gumbel_mixture import Couples, log_marginals
from jaxmnp.simulators.orthant import Orthant

_STEPS, _TOLERANCE = 20, 1e-4
# For the inverse hyperbolic tangent of a correlation.
_LONGEST_STEP, _LARGEST = 0.7, 6.0
_LEAST_PIVOT = 1e-5


def as_normal(events: Events, components: int) -> Orthant:
    """Each unit's events. Under the probit kernel they are normal already."""
    if not events.logit:
        return events.orthant()
    # Of an event and its complement, the rarer one keeps its digits.
    sign = jnp.where(events.upper > 0, -1, 1).astype(events.upper.dtype)
    single, within, across = log_marginals(events, components, sign)
    i, j = events.couples
    signs = [sign[i] * sign[j]]
    if events.pairs is not None:
        signs.append(sign[:, None, events.pairs[0]] * sign[:, events.pairs[1]])
    parts = [within] if across is None else [within, across]
    # Solved side by side, they compile once.
    found = _tetrachoric(jax.tree.map(lambda *x: jnp.concatenate([y.ravel() for y in x]), *parts))
    inner, *outer = (
        x.reshape(s.shape) * s
        for x, s in zip(jnp.split(found, [signs[0].size]), signs, strict=False)
    )
    upper = events.stacked(sign * normal.tail_quantile(single))
    correlation = events.matrix(inner, outer[0] if outer else None)
    return _definite(Orthant(upper, correlation).restricted(events.counted))


def _definite(orthant: Orthant) -> Orthant:
    """Correlations found two at a time need not fit together when the events are extreme. Add to
    the variances what a Cholesky factor then lacks (Gill and Murray), and keep the margins."""
    upper, correlation = orthant
    positions = jnp.arange(len(upper))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column, own = jnp.where(positions[:, None] > k, row(rest, k), 0), row(row(rest, k), k)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(own), (column**2).max(0)), _LEAST_PIVOT)
        return rest - column[:, None] * (column / pivot), pivot - own

    added = scan(eliminate, correlation, positions)[1]
    return Orthant(
        upper * jnp.sqrt(1 + added), correlation + jnp.eye(len(upper))[..., None] * added
    )


def _tetrachoric(couples: Couples) -> Float[Array, " n"]:
    """The correlation at which two normal events have these probabilities, by Newton's method."""
    point = (
        normal.tail_quantile(couples.first),
        normal.tail_quantile(couples.second),
        couples.both,
    )
    h, k, both = lax.stop_gradient(point)

    def improve(state: tuple) -> tuple:
        count, z = state[:2]
        value, pull = jax.vjp(
            lambda h, k, z: bivariate.log_cdf(h, k, jnp.tanh(z), rough=True), h, k, z
        )
        by_h, by_k, slope = pull(jnp.ones_like(z))
        slope = jnp.maximum(slope, 1e-6)
        step = jnp.clip((both - value) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        moved = jnp.clip(z + step, -_LARGEST, _LARGEST)
        return (
            count + 1,
            moved,
            by_h,
            by_k,
            slope,
            (jnp.abs(moved - z) * slope**0.5 > _TOLERANCE).any(),
        )

    state: tuple = (0, *[0 * h] * 4, True)
    _, z, by_h, by_k, slope, _ = lax.while_loop(lambda s: (s[0] < _STEPS) & s[-1], improve, state)
    # This is zero, and gives the root its derivative by the implicit function theorem.
    change = point[2] - both - by_h * (point[0] - h) - by_k * (point[1] - k)
    return jnp.tanh(z + jnp.where(jnp.abs(z) < _LARGEST, change / slope, 0))
