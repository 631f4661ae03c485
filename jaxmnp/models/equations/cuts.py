"""Coefficients among which are cut points, which must stay in order."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.errors import ModelError, listing
from jaxmnp.models.block_transforms import CoefficientTransform, Theta
from jaxmnp.models.parameter_blocks import (
    TAKEN_AS_KNOWN,
    BlockValues,
    CoefficientBlock,
    Copies,
    Pilot,
)
from jaxmnp.models.transforms import FLOOR, sqrt_off_zero
from jaxmnp.numerics.arrays import namespace


def shifted_to(
    given: Float[np.ndarray, " Q"], cuts: Float[np.ndarray, " Q"]
) -> Float[np.ndarray, " Q"]:
    """Rising cut points, moved so that they still rise and agree with those `given` not as NaN."""
    known = ~np.isnan(given)
    if not known.any():
        return cuts
    shifted = cuts + np.interp(cuts, cuts[known], (given - cuts)[known])
    return np.where(known, given, shifted)


class CutTransform(CoefficientTransform):
    """Linear in θ, but for the gaps between cut points, which go by FLOOR² + θ² as variances do.

    A latent class that never gives some level then has an ordinary maximum, at a θ of zero. Where
    fixed or shared cut points leave no such gaps, the values are NaN if they are out of order.

    Attributes:
        is_gap: Marks the elements of θ that stand for gaps.
        chains: For each latent class, the positions of its cut points.
    """

    is_gap: Bool[Any, " F"]
    chains: Int[Any, "C Q"]

    def _coefficients(self, theta: Any) -> Any:
        xp = namespace(theta)
        coefficients = self.offset + self.basis @ xp.where(self.is_gap, FLOOR**2 + theta**2, theta)
        in_order = (xp.diff(coefficients[self.chains]) > 0).all()
        return xp.where(in_order, coefficients, np.nan)

    def __call__(self, theta: Float[Array, " F"]) -> Float[Array, " K+1"]:
        return jnp.append(self._coefficients(theta), 0)

    def linearized(self, theta: Theta) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "K F"]]:
        slopes = np.asarray(self.basis) * np.where(self.is_gap, 2 * theta, 1)
        return self._coefficients(theta), slopes

    def invert(self, value: Float[np.ndarray, " K+1"]) -> Theta:
        linear = super().invert(value)
        return np.where(self.is_gap, sqrt_off_zero(linear - FLOOR**2), linear)

    def distance(self, theta: Theta) -> Theta:
        return namespace(theta).where(self.is_gap, abs(theta), np.inf)

    def boundary(self, theta: Theta) -> Theta:
        return namespace(theta).where(self.is_gap, 0, theta)


@dataclass(frozen=True)
class CutBlock(CoefficientBlock):
    """`chains` has, for each latent class, the positions of its cut points from lowest up."""

    chains: Int[np.ndarray, "C Q"]

    @property
    def attributes(self) -> Int[np.ndarray, " _"]:
        return np.setdiff1d(np.arange(len(self.names)), self.chains)

    def tables(self) -> dict[str, Int[np.ndarray, " _"]]:
        return {self.heading: self.attributes, "Cut points": np.unique(self.chains)}

    def copied(self, copies: Copies) -> CoefficientBlock:
        chains = copies.positions[:, self.chains[0]]
        if (chains[0] == chains[-1]).any() and (chains[0] != chains[-1]).any():
            raise ModelError(
                "The cut points must stay in order in each class, so share all of them or none."
            )
        return replace(super().copied(copies), chains=np.unique(chains, axis=0))  # type: ignore[call-arg]

    def on_boundary(self, at_limit: list[str], where: str) -> str:
        return (
            f"Two cut points are estimated to coincide, {where}, as when a latent class never "
            f"gives the level between them. {TAKEN_AS_KNOWN}"
        )

    def check(self, given: BlockValues, argument: str) -> None:
        super().check(given, argument)
        self.complete(given, argument)

    def complete(self, given: BlockValues, argument: str) -> BlockValues:
        for chain in self.chains:
            known = chain[~np.isnan(given[chain])]
            if (np.diff(given[known]) <= 0).any():
                values = listing((f"{self.names[k]} = {given[k]:g}" for k in known), 12)
                raise ModelError(f"The cut points in {argument} must rise, but are {values}.")
        return given

    def start(self, pilot: Pilot, given: BlockValues) -> BlockValues:
        starts = super().start(pilot, given)
        for chain in self.chains:
            starts[chain] = shifted_to(given[chain], starts[chain])
        return starts

    def transform(self, pilot: Pilot, fixed: BlockValues) -> CutTransform:
        """The other free coefficients are whitened, and move with a gap so as to offset it."""
        linear = super().transform(pilot, fixed)
        free = np.isnan(fixed)
        # A column for each element of θ. A cut point carries all the higher ones with it.
        moves = np.eye(len(free))
        is_gap = np.zeros(len(free), bool)
        for chain in self.chains[free[self.chains].all(axis=1)]:
            gaps = np.diff(pilot.coefficients[chain])
            moves[np.ix_(chain, chain)] = np.tri(len(chain)) * np.append(1, gaps)
            is_gap[chain[1:]] = True
        moves, is_gap = moves[:, free], is_gap[free]
        orthogonal, triangle = np.linalg.qr(linear.whitening @ moves[:, ~is_gap])
        basis = moves.copy()
        basis[:, ~is_gap] = moves[:, ~is_gap] @ np.linalg.inv(triangle)
        basis[:, is_gap] -= basis[:, ~is_gap] @ orthogonal.T @ linear.whitening @ moves[:, is_gap]
        whitening = np.linalg.inv(basis[free]) @ np.eye(len(free))[free]
        return CutTransform(linear.offset, basis, whitening, is_gap, self.chains)
