"""Divergences: Hamiltonian trajectories whose leapfrog steps were too long for the posterior.

An exact trajectory keeps its energy. Where the posterior curves far more sharply than the steps
were tuned for, the leapfrog's error explodes, and the proposal is refused. The chain stays exact,
but enters and leaves such places rarely, so a run of finite length may misjudge their probability.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmnp.estimators.gibbs.logit.density import LogitTarget

# The rise in energy beyond which a trajectory has diverged, as in Stan.
_MOST_ENERGY_ERROR = 1000
# The share of either kind of trajectory that may diverge without a warning. Stan warns of any, but
# here each step's length is random, so that a shorter step can pass where a long one diverged.
_TOLERATED_SHARE = 0.01


def is_divergent(gain: Float[Array, "*S"]) -> Bool[Array, "*S"]:
    """Whether a trajectory has diverged at a point where its energy has fallen by `gain`."""
    return ~jnp.isfinite(gain) | (gain < -_MOST_ENERGY_ERROR)


class Divergences(NamedTuple):
    """The counts among the trajectories that move one person, and among those that move all."""

    of_people: Int[Any, "*S"]
    joint: Int[Any, "*S"]

    @classmethod
    def none(cls) -> "Divergences":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def adding(self, of_people: ArrayLike = False, joint: ArrayLike = False) -> "Divergences":
        """The counts after further trajectories, given whether each of them diverged."""
        return Divergences(
            of_people=self.of_people + jnp.sum(of_people, dtype=jnp.int32),
            joint=self.joint + jnp.sum(joint, dtype=jnp.int32),
        )


class Report(NamedTuple):
    """What a fit says of its divergences. By default it has no Hamiltonian steps to speak of."""

    total: int | None = None
    facts: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, divergences: Divergences, target: LogitTarget, sweeps: int) -> "Report":
        """The report on the divergences in this number of sweeps, over all chains."""
        kinds = {"steps for one person": (divergences.of_people, sweeps * target.data.people)}
        if target.accelerate:
            kinds["joint steps"] = (divergences.joint, sweeps)
        counts = ", and ".join(
            f"{count:,} of {steps:,} {kind}" for kind, (count, steps) in kinds.items()
        )
        total = sum(divergences)
        facts = (("Divergences", counts if total else "none after the warmup"),)
        if all(count <= _TOLERATED_SHARE * steps for count, steps in kinds.values()):
            return cls(total, facts)
        warning = (
            f"Hamiltonian steps diverged after the warmup: {counts}. The chains may have missed "
            "places where the posterior curves sharply, so its tails may be wrong even if R-hat is "
            "good. That happens when the data say little of a random term, above all a lognormal "
            "one. Give the prior a smaller deviation_scale= or coefficient_variance=, or use fewer "
            "random terms, or normal ones."
        )
        return cls(total, facts, (warning,))
