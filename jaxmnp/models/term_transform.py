"""The map from unconstrained numbers to the parameters of the random terms."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.models.block_transforms import BlockTransform
from jaxmnp.models.terms.base import Parameter
from jaxmnp.models.transforms import CholeskyTransform, nearest_extreme


class _Correlations(eqx.Module):
    """The free correlations of one term: their map, positions, rows and columns."""

    map: CholeskyTransform
    positions: Int[Array | np.ndarray, " C"]
    pairs: Int[Array | np.ndarray, "C 2"]


class TermTransform(BlockTransform):
    """θ has one element for each free parameter: its value in its `scale`, or a sine if bounded.

    Standard deviations keep their sign, so that zero is an ordinary point, as the sine makes a
    bound. `reported` removes the sign.
    """

    held: Float[Array | np.ndarray, " Q"]
    free: Int[Array | np.ndarray, " F"]
    scale: Float[Array | np.ndarray, " Q"]
    # 1 / the bound on a parameter's size, or 0.
    tightness: Float[Array | np.ndarray, " Q"]
    is_sd: Bool[Array | np.ndarray, " Q"]
    # Standard deviations whose sign would change the meaning of a fixed correlation.
    absolute: Bool[Array | np.ndarray, " Q"]
    # Up to two parameters whose signs each takes when reported; Q for none.
    signs: Int[Array | np.ndarray, "Q 2"]
    correlations: tuple[_Correlations, ...]

    @classmethod
    def build(
        cls,
        parameters: Sequence[Parameter],
        fixed: Float[np.ndarray, " Q"],
        scale: Float[np.ndarray, " Q"],
        matrices: Sequence[tuple[np.ndarray, np.ndarray]],
    ) -> "TermTransform":
        """`matrices` has each term's positions of correlations, and a valid matrix of them."""
        count, is_sd = len(parameters), np.array([p.is_sd for p in parameters], bool)
        signs = np.array([(*p.signs, count, count)[:2] for p in parameters], np.int32).reshape(
            -1, 2
        )
        pinned = np.isin(np.arange(count), signs[np.nan_to_num(fixed) != 0])
        signs[np.append(pinned, False)[signs]] = count
        correlations = []
        for positions, matrix in matrices:
            positions = positions[np.isnan(fixed[positions])]
            pairs = np.array([parameters[k].pair for k in positions], np.int32)
            if len(positions):
                correlations.append(
                    _Correlations(CholeskyTransform.build(matrix, pairs), positions, pairs)
                )
        return cls(
            held=np.nan_to_num(fixed),
            free=np.flatnonzero(np.isnan(fixed)).astype(np.int32),
            scale=scale,
            tightness=np.array([0 if p.pair else 1 / p.limit for p in parameters])
            * np.isnan(fixed),
            is_sd=is_sd,
            absolute=pinned & is_sd,
            signs=signs,
            correlations=tuple(correlations),
        )

    @property
    def size(self) -> int:
        return len(self.free)

    def deviations(self) -> Bool[np.ndarray, " F"]:
        return np.asarray(self.is_sd)[np.asarray(self.free)]

    def __call__(self, theta: Float[Array, " F"]) -> Float[Array, " Q"]:
        if not len(self.held):
            return theta
        scale = jnp.asarray(self.scale)
        raw = jnp.asarray(self.held, theta.dtype).at[self.free].set(theta * scale[self.free])
        tightness = jnp.where(self.tightness > 0, self.tightness, 1)
        values = jnp.where(self.tightness > 0, jnp.sin(raw * tightness) / tightness, raw)
        for part in self.correlations:
            matrix = part.map(raw[part.positions])
            values = values.at[part.positions].set(matrix[part.pairs[:, 0], part.pairs[:, 1]])
        return jnp.where(self.absolute, jnp.abs(values), values)

    def reported(self, values: Float[Array, " Q"]) -> Float[Array, " Q"]:
        if not len(values):
            return values
        sign = jnp.append(jnp.where(values < 0, -1, 1), 1)
        return values * sign[self.signs[:, 0]] * sign[self.signs[:, 1]]

    def invert(self, values: Float[np.ndarray, " Q"]) -> Float[np.ndarray, " F"]:
        tightness = np.asarray(self.tightness)
        squashed = np.arcsin(np.clip(values * tightness, -1 + 1e-9, 1 - 1e-9))
        raw = np.divide(squashed, tightness, out=values.copy(), where=tightness > 0)
        for part in self.correlations:
            matrix, (rows, columns) = np.array(part.map.held), np.asarray(part.pairs).T
            matrix[rows, columns] = matrix[columns, rows] = values[np.asarray(part.positions)]
            raw[np.asarray(part.positions)] = part.map.invert(matrix)
        return (raw / np.asarray(self.scale))[np.asarray(self.free)]

    def distance(self, theta: Float[np.ndarray, " F"]) -> Float[np.ndarray, " F"]:
        """How far each element of θ is from a bound, or from making correlations singular."""
        raw = np.zeros(len(self.held))
        raw[np.asarray(self.free)] = theta
        tightness = np.asarray(self.tightness)
        distance = np.where(tightness > 0, np.abs(np.cos(raw * tightness)), np.inf)
        for part in self.correlations:
            positions = np.asarray(part.positions)
            distance[positions] = part.map.distance(raw[positions])
        return distance[np.asarray(self.free)]

    def boundary(self, theta: Float[np.ndarray, " F"]) -> Float[np.ndarray, " F"]:
        """The nearest value of each element at which its `distance` is zero."""
        tightness = np.asarray(self.tightness)[np.asarray(self.free)]
        # A correlation has no tightness: its element of θ is an angle as it stands.
        tightness = np.where(tightness > 0, tightness, 1)
        return nearest_extreme(theta * tightness) / tightness
