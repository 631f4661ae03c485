"""The second derivatives of GHK's probability, in one pass over the draws.

The notation is that of `ghk_sweep.py`: the event is (I + C) y < a, and y = z + μ. Write φ for the
lower triangle whose row k is a_k and then C's row k. A change in φ moves the bounds directly by
δ = da − dC y, and through the earlier draws too, so that

    db = N δ,    where N = (I + C diag(s))⁻¹ and s = dz/db.

Let g and q be the slopes of a draw's log weight for b and for z, and λ the Mills ratio. The second
derivative of the weight w is

    d²w / w = (g'δ)² + Σ_k (λ'_k + q_k d²z_k/db_k²) db_k² − 2 Σ_{k>j} g_k dC_kj s_j db_j.

The first two terms are δ'Oδ for a matrix O, and δ_k is row k of dφ times v = (1, −y). So the sums
over draws are two matrix products. Cases that have the same C share those products. `ghk_chain.py`
leads from the sums to the second derivatives for the utilities' mean and covariance.

A two-sided event's widths w move the draws by t = dz/dw, and the later bounds through those draws:
db = N δ + E dw, with E = −N C diag(t). `_width_terms` has what the widths add.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.numerics import linalg, truncation
from jaxmnp.numerics.elementary import stored
from jaxmnp.numerics.linalg import row, with_row
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.simulators import ghk_sweep, ghk_written_out
from jaxmnp.simulators.ghk import GHK, Choices
from jaxmnp.simulators.ghk_sweep import Drawn, Event, backward, forward
from jaxmnp.simulators.orthant import covariance_gradient, finite_part, tilted


class WidthMoments(NamedTuple):
    """Each case's weighted sums over its draws, for the standardized widths w.

    Attributes:
        width: w, with zero in place of an infinite width.
        score: The gradient for w.
        squares: The second derivatives for two widths.
        with_entries: The second derivatives for a width and an entry of φ.
    """

    width: Float[Any, "G n D"]
    score: Float[Any, "G n D"]
    squares: Float[Any, "G n D D"]
    with_entries: Float[Any, "G n D Q"]


class Moments(NamedTuple):
    """Weighted sums over the draws of G groups of n cases. The cases of a group have the same C.

    A pair of indices is packed as a lower triangle is, row by row.

    Attributes:
        unit_lower, upper: C and a.
        loadings: The matrix that takes the utilities' errors to (I + C) y.
        squares, crossed: A group's sums of O_kl v_i v_j, and of s_j N_ji g_k v_l.
        case_squares, case_crossed: A case's sums of O_kl v_i, and of s_j N_ji g_k.
        score: A case's sum of g_k v_j, which is its weighted gradient for φ.
        inverse_scales: What standardizes a contrast's bounds, and zero for an inactive contrast.
            None if the `Choices` give no bounds.
        widths: None for one-sided events.
    """

    unit_lower: Float[Any, "G D D"]
    loadings: Float[Any, "G D J"]
    squares: Float[Any, "G Q Q"]
    crossed: Float[Any, "G Q Q"]
    upper: Float[Any, "G n D"]
    case_squares: Float[Any, "G n Q D"]
    case_crossed: Float[Any, "G n Q D"]
    score: Float[Any, "G n Q"]
    inverse_scales: Float[Any, "G n D"] | None = None
    widths: WidthMoments | None = None

    def bound_gradients(self) -> tuple[Float[Any, "G n D"], Float[Any, "G n D"] | None]:
        """Each case's weighted gradients for the `upper` and any `width` of its `Choices`."""
        of_upper = self.score[..., np.cumsum(np.arange(self.upper.shape[-1]))] * self.inverse_scales
        return of_upper, None if self.widths is None else self.widths.score * self.inverse_scales

    def covariance_gradient(self) -> Float[Array, "G J J"]:
        """Each group's weighted gradient for the utilities' covariance."""
        size = self.upper.shape[-1]
        starts = np.cumsum(np.arange(size))
        # Entries past the end of a row of φ land on or above C's diagonal, and are ignored.
        below = np.minimum(starts[:, None] + 1 + np.arange(size), self.score.shape[-1] - 1)
        of_scales = -(self.score[..., starts] * self.upper).sum(1)
        if self.widths is not None:
            of_scales -= (self.widths.score * self.widths.width).sum(1)
        parts = (self.unit_lower, of_scales, self.score.sum(1)[:, below], self.loadings)
        groups_last = (jnp.moveaxis(part, 0, -1) for part in parts)
        return jnp.moveaxis(covariance_gradient(*groups_last), -1, 0)


def moments(
    simulator: GHK,
    choices: Choices,
    points: QMCDraws,
    draw_id: Int[Array, " B"],
    weight: Float[Array, " B"],
    logs: Float[Array, " B"],
    group: int,
) -> Moments:
    """The sums over the draws that the second derivatives need.

    Each draw counts with its case's `weight`, divided by the probability exp(`logs`).
    A `group` of adjacent cases must have the same contrasts and the same covariance.
    """
    standardized, scales = choices.orthant().standardized()
    event, constant = tilted(standardized, simulator._tilt(standardized))
    log_factor = constant - logs + jnp.log(weight / points.draws)
    if len(event.upper) == 1:
        sums = _sums_without_draws(event, log_factor + jnp.log(points.draws), group)
    else:
        sums = _sums(event, points, draw_id, log_factor, group)
    squares, crossed, case_squares, case_crossed, score, *of_widths = sums

    def by_group(array: Array) -> Array:
        return jnp.moveaxis(array[..., ::group], -1, 0)

    def by_case(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0).reshape(-1, group, *array.shape[:-1])

    inverse_scales = widths = None
    if choices.upper is not None or choices.width is not None:
        inverse_scales = by_case(choices.contrasts.active.T / scales)
    if event.width is not None:
        widths = WidthMoments(*map(by_case, (finite_part(event.width), *of_widths)))
    return Moments(
        unit_lower=by_group(event.unit_lower),
        loadings=by_group(choices.signs() / scales[:, None]),
        squares=squares,
        crossed=crossed,
        upper=by_case(standardized.upper),
        case_squares=by_case(case_squares),
        case_crossed=by_case(case_crossed),
        score=by_case(score),
        inverse_scales=inverse_scales,
        widths=widths,
    )


def _sums_without_draws(event: Event, log_factor: Float[Array, " B"], group: int) -> list[Array]:
    """The results of `_sums` for one variable, whose probability is exact and has no C."""
    bounds = truncation.of_width(event.width)
    m, log_probability = ghk_sweep.first_probability(event)
    weight = jnp.exp(log_probability + log_factor).astype(m.dtype)
    slopes = [slope / m for slope in bounds.slopes(event.upper)]
    zeros = jnp.zeros_like(event.upper)
    curvatures = bounds.curvatures(event.upper, m, zeros, (zeros,) * len(slopes), zeros)
    pairs = zip(combinations_with_replacement(slopes, 2), curvatures, strict=True)
    second = [weight * (g * h + curvature)[None] for (g, h), curvature in pairs]
    of_groups = zeros[0, ::group, None, None]
    sums = [of_groups, of_groups, second[0], zeros[None], weight * slopes[0]]
    return sums if event.width is None else [*sums, weight * slopes[1], second[2], second[1]]


def _sums(
    event: Event,
    points: QMCDraws,
    draw_id: Int[Array, " B"],
    log_factor: Float[Array, " B"],
    group: int,
) -> list[Array]:
    """The five sums of `Moments`, and any three of `WidthMoments`. Cases are on the last axis."""
    size, cases = event.upper.shape
    count = size * (size + 1) // 2
    dtype = event.upper.dtype
    batch = ghk_sweep.draws_at_a_time(points)
    shift = points.shifts(draw_id)
    first, log_first = ghk_sweep.first_probability(event)
    log_first += log_factor
    entries = ghk_sweep.entries_to_write_out(event, points)
    event = event.for_each_draw()
    bounds = truncation.of_width(event.width)
    is_drawn = np.arange(size)[:, None, None] < size - 1
    ones = jnp.ones((size, batch, cases), dtype)

    def by_group(left: Array, right: Array) -> Float[Array, "G Q Q"]:
        if group == cases:
            return (left.reshape(count, -1) @ right.reshape(count, -1).T)[None]
        left, right = (x.reshape(count, batch, -1, group) for x in (left, right))
        return jnp.einsum("prgn,qrgn->gpq", left, right)

    by_case = partial(ghk_sweep.summed_products, points)

    def add_batch(i: Array, state: tuple) -> tuple:
        sums, buffers = state
        table = ghk_sweep.batch_of(points, i)

        def uniform(k: Array | int) -> Array:
            return points.uniform(row(table, k), row(shift, k), dtype)

        used = (i * batch + jnp.arange(batch) < points.draws)[:, None]
        log_used = jnp.where(used, log_first, -jnp.inf)
        if entries is None:
            drawn = forward(event, uniform, ones, ones * first, log_used)
            buffer = ones if event.width is None else jnp.concatenate([ones, ones])
            slopes, minus_q = backward(event, uniform, drawn, ones[0], buffer)
        else:
            steps, log_weight = ghk_written_out.forward(entries, uniform, first, log_used)
            b, z, m, _ = map(jnp.stack, zip(*steps, strict=True))
            drawn = Drawn(b, z, m, log_weight)
            slopes = jnp.stack(ghk_written_out.backward(entries, steps, ones[0]))
            minus_q = event.tilt + (event.unit_lower * slopes[:size, None]).sum(0)
        g = slopes[:size]
        b, z, m, log_weight = drawn
        weight = jnp.exp(log_weight)
        uniforms = jax.vmap(points.uniform, (0, 0, None))(table, shift, dtype)
        # The last z is not drawn, so it has no slope.
        draw_slopes = bounds.draw_slopes(b, m, z, jnp.concatenate([uniforms, 0 * ones[:1]]))
        if event.width is not None:
            draw_slopes = tuple(jnp.where(is_drawn, slope, 0) for slope in draw_slopes)
        curvatures = bounds.curvatures(b, m, z, draw_slopes, minus_q)
        s, bends = draw_slopes[0], curvatures[0]
        v = jnp.concatenate([ones[:1], -(z + event.tilt)[:-1]])
        if entries is None:
            buffers = _triangles(event.unit_lower, g, v, s, bends, weight, buffers)
            n, score, o, products, moved = buffers
        else:
            n, score, o, products, moved = _triangles_written_out(entries, g, v, s, bends, weight)
        new = [
            by_group(o, products),
            by_group(moved, score),
            by_case(o, v),
            by_case(moved, g),
            by_case(score, weight[None])[:, 0],
        ]
        if event.width is not None:
            terms = _width_terms(event.unit_lower, n, slopes, v, draw_slopes, curvatures)
            new += [by_case(term.reshape(-1, batch, cases), weight[None]) for term in terms]
        return [old + part.reshape(old.shape) for old, part in zip(sums, new, strict=True)], buffers

    shapes = [(cases // group, count, count)] * 2 + [(count, size, cases)] * 2 + [(count, cases)]
    if event.width is not None:
        shapes += [(size, cases), (size, size, cases), (size, count, cases)]
    buffer_shapes = [(size, size, batch, cases)] + [(count, batch, cases)] * 4
    if entries is not None:
        buffer_shapes = []
    start = tuple([jnp.zeros(shape, dtype) for shape in part] for part in (shapes, buffer_shapes))
    return lax.fori_loop(0, points.batches(points.draws, batch), add_batch, start)[0]


def _width_terms(
    unit_lower: Float[Array, "D D 1 B"],
    n: Float[Array, "D D R B"],
    slopes: Float[Array, "2*D R B"],
    v: Float[Array, "D R B"],
    draw_slopes: truncation.Derivatives,
    curvatures: truncation.Derivatives,
) -> list[Array]:
    """Each draw's terms in the sums of `WidthMoments`, before the draw is weighted."""
    g, h = jnp.split(slopes, 2)
    s, t = draw_slopes
    for_bounds, mixed, for_widths = curvatures
    identity = np.eye(len(g), dtype=g.dtype)[..., None, None]

    def transposed_times(left: Array, right: Array) -> Array:
        return stored(linalg.inner(left[:, :, None], right[:, None]))

    e = -transposed_times(n.swapaxes(0, 1), unit_lower) * t
    # As w moves: the change in each z, and in the slope that each variable has for its own b.
    of_draws = s[:, None] * e + identity * t
    bent = for_bounds[:, None] * e + identity * mixed
    squares = h[:, None] * h + transposed_times(e, bent) + mixed[:, None] * e
    with_bounds = g[:, None] * h + transposed_times(n, bent)
    # Entry (k, j) of φ moves δ_k by v_j, and w moves v_j as it moves −z_{j−1}.
    of_v = jnp.concatenate([0 * of_draws[:1], -of_draws[:-1]])
    with_entries = [with_bounds[k] * v[: k + 1, None] + g[k] * of_v[: k + 1] for k in range(len(g))]
    return [h, squares + identity * for_widths, jnp.concatenate(with_entries).swapaxes(0, 1)]


def _triangles(
    unit_lower: Float[Array, "D D 1 B"],
    g: Float[Array, "D R B"],
    v: Float[Array, "D R B"],
    s: Float[Array, "D R B"],
    bends: Float[Array, "D R B"],
    weight: Float[Array, "R B"],
    buffers: list[Array],
) -> list[Array]:
    """N, and the packed triangles of gv', of wO, of vv' and of w diag(s) N, in these `buffers`.

    A triangle's row is written whole, and the next row overwrites its excess. XLA vectorizes such
    writes, and not a gather.
    """
    size = len(g)
    positions = np.arange(size)[:, None, None]

    def solve_row(k: Array, state: tuple) -> tuple:
        # A row is stored one step late. XLA would otherwise copy all the rows that it reads.
        n, previous = state
        n = with_row(n, k - 1, previous)
        factors = stored(row(unit_lower, k) * s)
        return n, (positions == k) - sum(factors[j] * n[j] for j in range(size - 1))

    n, last = lax.fori_loop(1, size, solve_row, (buffers[0], (positions == 0) * jnp.ones_like(g)))
    n = n.at[-1].set(last)

    def write_row(k: Array, triangles: list[Array]) -> list[Array]:
        column = lax.dynamic_index_in_dim(n, k, 1, False, allow_negative_indices=False)
        factors = stored(bends * column)
        o = sum(factors[i] * n[i] for i in range(size)) + row(g, k) * g
        rows = (row(g, k) * v, weight * o, row(v, k) * v, weight * row(s, k) * row(n, k))
        start = (k * (k + 1)) >> 1
        return [
            lax.dynamic_update_slice_in_dim(triangle, new, start, 0, allow_negative_indices=False)
            for triangle, new in zip(triangles, rows, strict=True)
        ]

    return [n, *lax.fori_loop(0, size, write_row, buffers[1:])]


def _triangles_written_out(
    event: ghk_written_out.Entries,
    g: Float[Array, "D R B"],
    v: Float[Array, "D R B"],
    s: Float[Array, "D R B"],
    bends: Float[Array, "D R B"],
    weight: Float[Array, "R B"],
) -> list[Array]:
    """N and the four packed triangles of `_triangles`, without its loops, for an accelerator."""
    identity = np.eye(len(g), dtype=g.dtype)[..., None, None]
    rows: list[Array] = []
    for k, factors in enumerate(event.unit_lower):
        earlier = sum(factors[j] * s[j] * rows[j] for j in range(k))
        rows.append(stored(identity[k] * jnp.ones_like(g) - earlier))
    n = jnp.stack(rows)
    below = [(k, slice(k + 1)) for k in range(len(g))]
    # N is lower triangular, so its rows before the k-th add nothing to O's k-th row.
    o = [((bends[k:] * n[k:, k])[:, None] * n[k:, j]).sum(0) + g[k] * g[j] for k, j in below]
    return [
        n,
        jnp.concatenate([g[k] * v[j] for k, j in below]),
        weight * jnp.concatenate(o),
        jnp.concatenate([v[k] * v[j] for k, j in below]),
        weight * jnp.concatenate([s[k] * n[k, j] for k, j in below]),
    ]
