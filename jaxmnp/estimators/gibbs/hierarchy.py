"""The prior of D, the covariance of people's effects, and the Gibbs step for it.

It is Huang and Wand's (2013): half-t standard deviations and uniform correlations. An inverse
Wishart would keep variances away from zero, by an amount that depends on the units.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp.estimators.augmentation.random_effects import Structure
from jaxmnp.numerics.random import Stream

_DF = 2


class Hierarchy(eqx.Module):
    """`scales` has the half-t's scale for each effect."""

    structure: Structure
    scales: Float[Array | np.ndarray, " M"]

    @property
    def members(self) -> Float[np.ndarray, "G M"]:
        """The effects that have each standard deviation."""
        positions = np.array(self.structure.scales, int)
        return (np.unique(positions)[:, None] == positions).astype(float)

    @property
    def _widths(self) -> Float[np.ndarray, " M"]:
        """With how many effects each is correlated, itself included."""
        widths = np.ones(self.structure.size)
        for first, last in self.structure.blocks:
            widths[first:last] = last - first
        return widths

    def _rates(self, covariance: Float[Array, "M M"]) -> Float[Array, " M"]:
        return _DF * jnp.diag(jnp.linalg.inv(covariance)) + 1 / self.scales**2

    def log_density(self, covariance: Float[Array, "M M"]) -> Float[Array, ""]:
        """Of the standard deviations and correlations, but for a constant."""
        widths, members = self._widths, self.members
        each = (
            widths / 2 * jnp.log(jnp.diag(covariance))
            - (_DF + 2 * widths) * jnp.log(jnp.diag(jnp.linalg.cholesky(covariance)))
            - (_DF + widths) / 2 * jnp.log(self._rates(covariance))
        )
        return (members @ each / members.sum(1)).sum()

    def draw(
        self, covariance: Float[Array, "M M"], effects: Float[Array, "M I"], stream: Stream
    ) -> Float[Array, "M M"]:
        """The prior is a mixture of inverse Wisharts: draw their scale given D, and then D."""
        members, people = self.members, effects.shape[1]
        mixing = _DF * stream.fork(0).chi_square(jnp.asarray(_DF + self._widths))
        mixing /= self._rates(covariance)
        scatter = effects @ effects.T
        totals = mixing[members.argmax(1)] + members @ jnp.diag(scatter)
        variances = totals / stream.fork(1).chi_square(jnp.asarray(_DF + people * members.sum(1)))
        drawn, scale = jnp.diag(variances @ members), scatter + jnp.diag(mixing)
        for k, (first, last) in enumerate(self.structure.blocks, 2):
            block, df = np.s_[first:last, first:last], _DF + last - first - 1 + people
            drawn = drawn.at[block].set(stream.fork(k).inverse_wishart(df, scale[block]))
        return drawn
