"""The Hessian of a mixed logit in one pass, by Louis's (1982) identity.

Let ℓ be the log of a draw's likelihood times its prior density. A person's Hessian is the posterior
mean of ℓ'', plus the posterior variance of ℓ'. The identity holds however the draws η move with the
parameters, and how they move decides its noise. If they stay, the two terms are large and all but
cancel in a long panel, or where a lognormal coefficient is large.

The terms add Z h(ξ) to utility, with ξ = μ + Γη (`terms/indexed.py`), and a fixed coefficient is an
element of ξ that has no Γ. When the parameters move ξ by D = dμ + dΓ η, a draw here moves by −Λ'D,
as the mode of a normal posterior would:

    Λ = AΓ (I + Γ'AΓ)⁻¹,    where A is the person's information about ξ.

So ξ moves by T = D − ΓΛ'D. With g the slope of the log-likelihood for ξ, and C minus its Hessian,

    ℓ'  = e'D − tr(Λ'dΓ),    where e = g − Λ(Γ'g − η),
    ℓ'' = −T'CT − |Λ'D|² − 2 e'dΓ Λ'D + tr(Λ'dΓ Λ'dΓ).

The second line holds in the posterior mean: Stein's lemma puts e there in place of g, which lowers
the noise. The Hessian also has the curvature of μ and Γ in the parameters, times their gradient.
D and T are linear in (1, η), so the draws are needed only for the posterior means in `_Means`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmnp.engine.averaging import person_totals, weighted_means
from jaxmnp.engine.base import Shared
from jaxmnp.engine.hessian_formula import HessianFormula, Plan, SetHessians
from jaxmnp.engine.mixed import Integrand, MixedEngine
from jaxmnp.engine.packing import Block
from jaxmnp.engine.pass_steps import Kernel
from jaxmnp.engine.passes import Passes
from jaxmnp.engine.scores import Data, whole_block
from jaxmnp.models.reduced import Slopes
from jaxmnp.models.terms.indexed import Indexed
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.numerics import devices
from jaxmnp.numerics.elementary import stored
from jaxmnp.numerics.linalg import over_draws, product
from jaxmnp.numerics.qmc import scramble
from jaxmnp.runtime.compilation import compiled
from jaxmnp.simulators import logit_kernel


class _Directions(NamedTuple):
    """The T lines through the values, as they move ξ. Its last F elements are fixed coefficients.

    Attributes:
        index: μ beside Γ, for the L elements of the terms.
        slopes: The slopes of μ and Γ, for all the elements.
        fixed: The slopes of the offset for each of the F.
    """

    index: Float[Any, "L N"]
    centring: Float[Any, " L"]
    slopes: Float[Any, "L+F N T"]
    fixed: Slopes


class _Means(NamedTuple):
    """Means over a person's posterior. Here x is (1, η), and N is its length.

    Attributes:
        of_terms, crossed, of_fixed: C's three blocks, times xx', x and 1.
        squares, slopes: xx' and ex'.
        score_squares: ℓ'ℓ'', without the constant in ℓ'.
    """

    of_terms: Float[Any, "B L*L N*N"]
    crossed: Float[Any, "B F*L N"]
    of_fixed: Float[Any, "B F F"]
    squares: Float[Any, "B N N"]
    slopes: Float[Any, "B L+F N"]
    score_squares: Float[Any, "B T T"]


@dataclass(frozen=True)
class LogitHessian(HessianFormula):
    """Louis's formula. `columns` counts the terms' elements of ξ, and `fixed_columns` the rest."""

    columns: int
    fixed_columns: int
    normal_terms: bool

    @classmethod
    def of(cls, passes: Passes) -> "LogitHessian | None":
        """The formula, or None unless the model is a logit of indexed terms, drawn by person."""
        engine = passes.engine
        effects = engine.utilities.effects
        if not isinstance(engine, MixedEngine) or engine.conditional.log_sequence is None:
            return None
        if engine.roles.per_occasion or not effects:
            return None
        # Draws are held still at a kink, which is too noisy for the little that one choice tells.
        if not engine.smooth and not engine.panel:
            return None
        if not all(isinstance(effect, Indexed) for effect in effects):
            return None
        utilities = engine.utilities
        point = (np.zeros(utilities.spans[-1][1]), utilities.in_mean)
        columns = sum(len(part) for part in jax.eval_shape(_indices, utilities, point))
        fixed = passes.reduction.layout.coefficient_count - len(passes.reduction.columns)
        return cls(columns, fixed, engine.normal_terms)

    @property
    def cost(self) -> float:
        return 3 + self.columns * (self.columns + self.fixed_columns) / 10

    @property
    def is_less_noisy(self) -> bool:
        return not self.normal_terms

    def plan(
        self,
        passes: Passes,
        values: Values,
        tangents: Values,
        logs: Float[np.ndarray, " rows"] | None,
    ) -> Plan:
        reduction = passes.reduction
        point = reduction.values(values)
        of_kept = np.pad(tangents.coefficients[:, reduction.kept], ((0, 0), (1, 1)))
        lines = ((point.terms, point.coefficients), (tangents.terms, of_kept))

        def on_lines(gradient: np.ndarray) -> tuple[np.ndarray, ...]:
            with devices.on_host():
                return jax.device_get(_index_on_lines(passes.engine.utilities, *lines, gradient))

        size = 1 + passes.engine.utilities.size(passes.engine.roles.per_person)
        index, centring, slopes, _ = on_lines(np.zeros((self.columns, size)))

        # The location of a random coefficient is in its term's μ, and not in the offset.
        of_fixed = tangents.coefficients.T.copy()
        of_fixed[reduction.kept] = 0
        count = np.count_nonzero(of_fixed.any(axis=1))
        left, lengths, right = np.linalg.svd(of_fixed, full_matrices=False)
        fixed_slopes = np.pad(right[:count, None], ((0, 0), (0, size - 1), (0, 0)))
        directions = _Directions(
            index=index,
            centring=centring,
            slopes=np.concatenate([slopes, fixed_slopes]),
            fixed=reduction.slopes(left[:, :count] * lengths[:count]),
        )

        def completed(sums: tuple) -> SetHessians:
            hessians, gradients = sums
            curvature = on_lines(gradients.sum(0)[: self.columns])[-1]
            hessians = hessians + curvature / len(hessians)
            return SetHessians(hessians, np.tensordot(gradients, directions.slopes, 2))

        blocks = passes.blocks._replace(extra=passes.columns)
        with_columns = replace(passes, blocks=blocks, runs_once=True)
        # The two terms of the identity cancel too nearly for float32.
        kernel = Kernel(_block_means, "warm", rounds=False, share=1 / 2, sums=self.sums)
        return Plan(with_columns, kernel, directions, directions, completed)

    @staticmethod
    def sums(data: Data, results: tuple, given: _Directions) -> tuple[Int[Any, " n"], tuple]:
        """Each person's weighted Hessian, and their weighted gradient for μ and Γ."""
        xp = data.weight.__array_namespace__()
        weight = data.weight.reshape(-1, 1, 1)
        rows = len(weight)
        flow, means = jax.tree.map(lambda x: x.reshape(rows, *x.shape[2:]), results)
        elements, size, lines = given.slopes.shape
        varied = len(given.index)
        # For each line: how η moves, how the terms' ξ then moves, and how the fixed ones do.
        of_eta = -flow.mT @ given.slopes.reshape(elements, -1)
        moved = given.slopes[:varied].reshape(varied, -1) + given.index[:, 1:] @ of_eta
        moved = moved.reshape(rows, varied * size, lines)
        of_eta = of_eta.reshape(rows, size - 1, size, lines)
        fixed = given.slopes[varied:, 0]

        def flat(array: Any) -> Any:
            return array.reshape(rows, -1, lines)

        of_terms = means.of_terms.reshape(rows, varied, varied, size, size).swapaxes(2, 3)
        of_terms = of_terms.reshape(rows, varied * size, varied * size)
        crossed = means.crossed.reshape(rows, elements - varied, varied * size)
        of_gamma = given.slopes[:varied, 1:].reshape(varied, -1)
        through_gamma = (of_gamma.T @ means.slopes[:, :varied]).reshape(rows, size - 1, lines, size)
        inner = -(means.squares[:, None] @ of_eta) + 2 * through_gamma.mT
        hessians = flat(inner).mT @ flat(of_eta) - moved.mT @ of_terms @ moved
        hessians -= fixed.T @ (2 * crossed @ moved + means.of_fixed @ fixed)
        hessians += flat(of_eta[:, :, 1:]).mT @ flat(of_eta[:, :, 1:].swapaxes(1, 2))
        scores = means.slopes.reshape(rows, 1, -1) @ given.slopes.reshape(-1, lines)
        hessians += means.score_squares - scores.mT * scores
        gradients = means.slopes - xp.pad(flow, ((0, 0), (0, 0), (1, 0)))
        labels = scramble(data.draw_id.ravel().astype(np.uint32))
        return labels, (weight * hessians, weight * gradients)


def _indices(utilities: Utilities, point: tuple[Array, Array]) -> list[Float[Array, "_ _"]]:
    """Each term's μ and Γ, at the terms' parameters and the reduced coefficients."""
    terms, coefficients = point
    pairs: Any = zip(utilities.effects, utilities.spans, strict=True)
    return [effect.index(terms[slice(*span)], coefficients) for effect, span in pairs]


def _joined(indices: list[Array]) -> Float[Array, "L N"]:
    location = jnp.concatenate([index[:, :1] for index in indices])
    return jnp.hstack([location, block_diag(*(index[:, 1:] for index in indices))])


@partial(compiled, use="cold")
def _index_on_lines(
    utilities: Utilities, point: tuple, tangents: tuple, gradient: Float[Array, "L N"]
) -> tuple[Array, ...]:
    """The index and its centring; its slopes; and its curvature, times a `gradient` for it."""

    def index(step: Float[Array, " T"]) -> Float[Array, "L N"]:
        moved = jax.tree.map(lambda at, tangent: at + step @ tangent, point, tangents)
        return _joined(_indices(utilities, moved))

    origin = jnp.zeros(len(tangents[0]), gradient.dtype)
    indices = _indices(utilities, point)
    pairs: Any = zip(utilities.effects, indices, strict=True)
    centring = jnp.concatenate([effect.centring(part) for effect, part in pairs])
    curvature = jax.hessian(lambda step: (gradient * index(step)).sum())(origin)
    return _joined(indices), centring, jax.jacfwd(index)(origin), curvature


def _columns(shared: Shared, block: Block) -> Float[Array, "B S D K+F"]:
    """The contrasts of the terms' Z, and then those of the fixed coefficients' variables."""
    incidence = jax.vmap(shared.engine.utilities.incidence)(block.design)
    levels = jnp.concatenate([incidence, block.extra.along(shared.directions.fixed)], axis=3)
    taken = jnp.take_along_axis(levels, block.adaptation.contrasts.alternatives[..., None], axis=2)
    return taken[:, :, 1:] - taken[:, :, :1]


def _link(shared: Shared, eta: Float[Array, "M R"]) -> tuple[Array, Array]:
    """The first and second derivatives of h: K × L × R, and K × L × L × R."""
    utilities = shared.engine.utilities
    indices = _indices(utilities, (shared.values.terms[0], shared.values.coefficients[0]))

    def coefficients(shift: Float[Array, " L"]) -> Float[Array, "K R"]:
        shifts = jnp.split(shift, np.cumsum([len(index) for index in indices])[:-1])
        etas = jnp.split(eta, np.cumsum([effect.size for effect in utilities.effects])[:-1])
        parts: Any = zip(utilities.effects, indices, shifts, etas, strict=True)
        return jnp.concatenate(
            [effect.from_index(index.at[:, 0].add(by), x) for effect, index, by, x in parts]
        )

    def twice(shift: Array) -> tuple[Array, Array]:
        return (jax.jacfwd(coefficients)(shift),) * 2

    second, first = jax.jacfwd(twice, has_aux=True)(jnp.zeros_like(shared.directions.centring))
    return stored(jnp.moveaxis(first, 1, -1)), stored(jnp.moveaxis(second, 1, -1))


def _block_means(shared: Shared, data: tuple[Block, Array]) -> tuple[Array, _Means]:
    """For each row of a block, the Λ and the posterior means of the row's person."""
    engine, values, points, directions = shared
    assert isinstance(engine, MixedEngine)
    assert points is not None
    block = whole_block(*data)
    integrand = Integrand.of(engine, values, block)
    proposal = integrand.current_proposal(block.adaptation)
    differences = integrand.differences()
    columns = _columns(shared, block)
    rows, occasions, contrasts, _ = columns.shape
    varied, size = directions.index.shape
    elements = len(directions.slopes)
    count = columns.shape[3] - (elements - varied)
    gamma = directions.index[:, 1:]
    fixed = columns[..., count:].reshape(rows, occasions * contrasts, -1)
    squared = (columns[..., None] * columns[..., None, :count]).reshape(*fixed.shape[:2], -1)
    of_person = partial(person_totals, integrand.same_person)

    def of_batch(flow: Array, is_final: Array, batch: Array) -> tuple[Array, Callable]:
        drawn = integrand.person_draws(proposal, points.reshifted(1 - is_final), batch)
        logs, shares = jax.vmap(jax.vmap(logit_kernel.with_shares))(
            differences.at(drawn.eta), integrand.observed.active
        )
        log_weights = of_person(stored(logs).sum(1) + drawn.log_weight)
        return log_weights, partial(sums, flow, is_final, drawn.eta, stored(shares))

    def sums(flow: Array, is_final: Array, eta: Array, shares: Array, weight: Array) -> _Means:
        expected = stored(product(columns.mT, shares))
        g = -expected.sum(1)
        c = (squared.mT @ shares.reshape(rows, occasions * contrasts, -1)).reshape(
            rows, -1, count, g.shape[-1]
        )
        c -= (expected[:, :, :, None] * expected[:, :, None, :count]).sum(1)
        if not engine.normal_terms:
            first, second = jax.vmap(partial(_link, shared))(eta)
            c = stored((stored(c)[:, :, :, None] * first[:, None]).sum(2))
            of_terms = (first[:, :, :, None] * c[:, :count, None]).sum(1)
            of_terms -= is_final * (g[:, :count, None, None] * second).sum(1)
            c = jnp.concatenate([of_terms, c[:, count:]], axis=1)
            g = jnp.concatenate([(g[:, :count, None] * first).sum(1), g[:, count:]], axis=1)
        g = stored(of_person(g))
        e = g - product(flow, product(gamma.T[None], g[:, :varied]) - eta)
        x = jnp.concatenate([jnp.ones_like(eta[:, :1]), eta], axis=1)
        weighted = x * weight[:, None]
        scores = directions.slopes.reshape(elements * size, -1).T @ _pairs(e, x)
        of_fixed = jnp.moveaxis(expected[:, :, count:], 2, 1)
        by_occasion = (rows, elements - varied, occasions * weight.shape[1])
        mean_shares = (shares * weight[:, None, None]).sum(3).reshape(rows, -1, 1)
        c = c.reshape(rows, elements * varied, -1)
        return _Means(
            of_terms=over_draws(c[:, : varied * varied], _pairs(weighted, x)),
            crossed=over_draws(c[:, varied * varied :], weighted),
            of_fixed=product((mean_shares * fixed).mT, fixed)
            - over_draws(
                (of_fixed * weight[:, None, None]).reshape(by_occasion),
                of_fixed.reshape(by_occasion),
            ),
            squares=over_draws(weighted, x),
            slopes=over_draws(e, weighted),
            score_squares=over_draws(scores * weight[:, None], scores),
        )

    batch_size = engine.draws_at_a_time(points)
    lines = directions.slopes.shape[2]
    held = elements - varied
    shapes = [(varied**2, size**2), (held * varied, size), (held, held)]
    shapes += [(size, size), (elements, size), (lines, lines)]
    nothing = _Means(*(jnp.zeros((rows, *shape), gamma.dtype) for shape in shapes))

    def one_round(is_final: Array, state: tuple) -> tuple:
        """The first round takes one batch of other draws, which measures A."""
        flow = _flow(state[1], directions)
        draws = jnp.where(is_final, engine.draws_by_row(points, block), engine.batch_size)
        of_round = partial(of_batch, flow, is_final)
        _, means = weighted_means(of_round, nothing, flow, draws, points, batch_size)
        return flow, _Means(*map(of_person, means[:3]), *means[3:])

    return lax.fori_loop(
        0, 2, one_round, (jnp.zeros((rows, elements, size - 1), gamma.dtype), nothing)
    )


def _pairs(first: Float[Array, "B I R"], second: Float[Array, "B J R"]) -> Float[Array, "B I*J R"]:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1, first.shape[2])


def _flow(means: _Means, directions: _Directions) -> Float[Array, "B L+F M"]:
    """Λ, with A taken from the posterior mean of C."""
    gamma = directions.index[:, 1:]
    rows, varied = len(means.of_terms), len(gamma)
    of_terms = means.of_terms[:, :, 0].reshape(rows, varied, varied) + jnp.diag(directions.centring)
    crossed = means.crossed[:, :, 0].reshape(rows, -1, varied)
    pulled = product(jnp.concatenate([of_terms, crossed], axis=1), gamma[None])
    identity = jnp.eye(gamma.shape[1], dtype=gamma.dtype)
    return jnp.linalg.solve(product(gamma.T[None], pulled[:, :varied]) + identity, pulled.mT).mT
