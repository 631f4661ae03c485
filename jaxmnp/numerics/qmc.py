"""Uniform draws: one table of points, which each case randomizes with a shift of its own."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmnp.numerics import devices, lattice, sobol

KINDS = ("sobol", "halton", "antithetic", "random")
# Draws are used this many at a time, so that memory does not grow with their number.
BATCH = 16
WIDE_BATCH = 64
# An accelerator's batches are this many times as wide as a CPU's, but a fit chooses its own width.
WIDENING = 4


def scramble(bits: UInt32[Any, "*S"]) -> UInt32[Any, "*S"]:
    """MurmurHash3's finalizer: a bijection under which near numbers land far apart."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def fraction(bits: UInt32[Array, "*S"], dtype: np.dtype) -> Float[Array, "*S"]:
    """The bits as a number strictly inside (0, 1)."""
    count = min(31, jnp.finfo(dtype).nmant)
    whole = lax.bitcast_convert_type(bits >> (32 - count), jnp.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-count


class QMCDraws(eqx.Module):
    """Points in the unit cube, as 32-bit fractions.

    The table has room for `capacity` points. `count`, if given, says how many are in use, so that
    the number of draws can change without recompilation. Likewise `for_gradient`, if given and
    false, spares each draw its work on the gradient, which is then meaningless. And `is_lattice`,
    if given and true, says that a lattice has taken the place of the table of this `kind`.

    An accelerator takes batches that are `widening` times as wide as a CPU's. Where rows differ in
    their draws, a `limit` is the most that any row takes, so that blocks under `vmap` share one
    loop. Neither `widening` nor `limit` changes a result beyond rounding.
    """

    table: UInt32[Array, "batches D BATCH"]
    salt: UInt32[Array, " D"]
    count: Int[Array, ""] | None
    capacity: int = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    for_gradient: Bool[Any, ""] | None = None
    is_lattice: Bool[Any, ""] | None = None
    widening: int = eqx.field(static=True, default=1)
    limit: Int[Any, ""] | None = None

    @property
    def draws(self) -> int | Int[Array, ""]:
        return self.capacity if self.count is None else self.count

    def first(self, draws: int) -> "QMCDraws":
        """The points with only the first `draws` in use. The table must have a capacity."""
        return eqx.tree_at(lambda points: points.count, self, jax.device_put(np.int32(draws)))

    def reshifted(self, key: int | UInt32[Array, ""]) -> "QMCDraws":
        """The same table under other shifts, which gives an independent sample for each key."""
        if isinstance(key, int) and not isinstance(self.salt, jax.core.Tracer):
            # NumPy shifts the salt at once, where JAX would compile a program.
            salt = jax.device_put(np.asarray(self.salt) ^ scramble(np.array([key], np.uint32)))  # type: ignore[arg-type]
        else:
            salt = self.salt ^ scramble(jnp.asarray(key, jnp.uint32))
        return eqx.tree_at(lambda points: points.salt, self, salt)

    def redrawn(self, key: Array) -> "QMCDraws":
        """The points with new shifts from a JAX key. All kinds but Halton's get a new table too."""
        of_table, of_salt = jax.random.split(key)
        table = self.table
        if self.kind == "sobol":
            table = _rescrambled(table, of_table)
        if self.kind in ("random", "antithetic"):
            table = jax.random.bits(of_table, table.shape, np.uint32)
        if self.kind == "antithetic":
            table = table.at[..., 1::2].set(~table[..., ::2])
        return replace(self, table=table, salt=jax.random.bits(of_salt, self.salt.shape, np.uint32))

    def widened(self, widening: int, limit: Int[Any, ""] | None = None) -> "QMCDraws":
        return replace(self, widening=widening, limit=limit)

    def batch_size(self, usual: int) -> int:
        """How many draws are taken at a time, where a CPU takes the `usual` number."""
        if self.widening == 1:
            return usual
        narrow_batches = -(-self.capacity // usual)
        wide_batches = -(-narrow_batches // self.widening)
        return usual * -(-narrow_batches // wide_batches)

    def batches(self, draws: Any, size: int) -> Any:
        """How many batches of this `size` hold the `draws`, which may differ by row.

        A known number of draws gives a known number of batches, which `jax.hessian` needs.
        """
        if jnp.ndim(draws):
            draws = draws.max() if self.limit is None else self.limit
        return (draws + size - 1) // size

    def batch(self, number: Int[Array, ""], size: int) -> UInt32[Array, "D size"]:
        """The points of one batch, when they are taken `size` at a time."""
        count = -(-size // BATCH)
        table = self.table
        if self.widening > 1 and len(table) % count:
            # A slice that ran past the end would be moved back, onto points already used.
            table = jnp.pad(table, ((0, -len(table) % count), (0, 0), (0, 0)))
        table = lax.dynamic_slice_in_dim(table, number * count, count).swapaxes(0, 1)
        return table.reshape(len(table), count * BATCH)[:, :size]

    def net(self, size: int) -> "QMCDraws":
        """Up to `BATCH` points, for use under many shifts. Sobol nets under 8 are mirrored."""
        table = self.table[:1, :, :size]
        if 1 < size < 8 and self.kind == "sobol":
            half = table[..., : size // 2]
            table = jnp.concatenate([half, ~half], axis=-1)
        return QMCDraws(table, self.salt, None, table.shape[-1], self.kind)

    def shifts(self, index: Int[Array, " B"]) -> UInt32[Array, "D B"]:
        """A uniform shift for each case: a hash of its index, so none need be stored."""
        salt = self.salt[:, None]
        return scramble(scramble(index.astype(jnp.uint32) ^ salt) ^ salt)

    def uniform(
        self, row: UInt32[Array, " R"], shift: UInt32[Array, " B"], dtype: np.dtype
    ) -> Float[Array, "R B"]:
        """One coordinate of some points, for each of B cases, strictly inside (0, 1).

        Exclusive or preserves a Sobol net and an antithetic pair; Halton's bases are not all 2,
        so its points are rotated instead, as are a lattice's.
        """
        shifted = row[:, None] + shift if self.kind == "halton" else row[:, None] ^ shift
        if self.is_lattice is not None:
            shifted = jnp.where(self.is_lattice, row[:, None] + shift, shifted)
        return fraction(shifted, dtype)


def _rescrambled(table: UInt32[Array, "n D R"], key: Array) -> UInt32[Array, "n D R"]:
    """Matoušek's linear scrambling: each bit of a point flips a random set of its lower bits."""
    bits = np.uint32(1) << np.arange(32, dtype=np.uint32)
    flips = bits | (jax.random.bits(key, (table.shape[1], 1, 32), np.uint32) & (bits - 1))
    return jnp.bitwise_xor.reduce(jnp.where(table[..., None] & bits, flips, 0), axis=-1)


def make_points(
    kind: str, dimension: int, draws: int, rng: np.random.Generator, capacity: int | None = None
) -> QMCDraws:
    """New points of one of `KINDS`. With a `capacity`, the table's shape ignores `draws`."""
    if kind in ("random", "antithetic") or dimension == 0:
        table = rng.integers(2**32, size=(draws + 1, dimension), dtype=np.uint32)
        if kind == "antithetic":
            table[1::2] = ~table[:-1:2]
    elif kind == "sobol":
        table = sobol.table(draws, dimension, rng)
    else:
        from scipy.stats import qmc

        table = (qmc.Halton(dimension, rng=rng).random(draws) * 2.0**32).astype(np.uint32)
    salt = rng.integers(2**32, size=dimension, dtype=np.uint32)
    return _packed(kind, table[:draws], salt, capacity)


def lattice_points(dimension: int, draws: int, rng: np.random.Generator, capacity: int) -> QMCDraws:
    """A lattice that replaces Sobol points whose `is_lattice` is false, without recompilation."""
    salt = rng.integers(2**32, size=dimension, dtype=np.uint32)
    points = _packed("sobol", lattice.table(draws, dimension), salt, capacity)
    return replace(points, is_lattice=np.bool_(True))


def _packed(kind: str, table: np.ndarray, salt: np.ndarray, capacity: int | None) -> QMCDraws:
    draws, dimension = table.shape
    batches = -(-(capacity or draws) // WIDE_BATCH) * (WIDE_BATCH // BATCH)
    padded = np.zeros((batches * BATCH, dimension), np.uint32)
    padded[:draws] = table
    arrays = (
        padded.reshape(batches, BATCH, dimension).swapaxes(1, 2).copy(),
        salt,
        None if capacity is None else np.int32(draws),
    )
    points = QMCDraws(*jax.device_put(arrays), capacity or draws, kind)  # type: ignore[call-arg]
    if dimension == 0 or devices.on_cpu():
        return points
    # A number of draws that can change starts small, so much of a wider batch would be idle.
    return points.widened(WIDENING if capacity is None else 2)
