"""The simulated log-likelihood as an estimator drives it: from the host, on all cores.

One compiled function gives every case's log probability and score, for any number of draws. The
gradient, the outer products and the Hessian all come from it, so a fit compiles it only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmnp.engine.base import Engine
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.packing import Block, Packing
from jaxmnp.engine.pairs import Pairs
from jaxmnp.estimators.likelihood import Likelihood, assemble
from jaxmnp.estimators.maximize import allocation, tolerances
from jaxmnp.estimators.maximize.evaluation import SETS, Evaluation, Matrix, Vector, set_of
from jaxmnp.estimators.maximize.scores import (
    Linearization,
    Scores,
    linearize,
    linearized,
    score_block,
)
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import in_background, precision
from jaxmnp.numerics.qmc import QMCDraws, blank_points
from jaxmnp.postestimation.inference import ROBUST
from jaxmnp.runtime.blocks import gather_blocks, map_blocks
from jaxmnp.simulators.base import ProbabilityMethod
from jaxmnp.simulators.ghk import GHK

T = TypeVar("T")

# Each log probability is good to this many roundings.
_ROUNDINGS = 30
# Below so many contrasts in the data, quick compilation saves more than its slower code costs.
_SMALL = 30_000
# That code is much slower for GHK, so the limit is lower.
_SMALL_FOR_GHK = 1_500
# A brief objective takes about this share of a fit's evaluations.
_BRIEF_SHARE = 0.05


class Adapted(NamedTuple):
    """Blocks whose draws suit some θ. `order` regroups their rows by their numbers of draws."""

    blocks: Block
    order: Int[np.ndarray, "blocks B"] | None = None


class _Sums(NamedTuple):
    """Over decision makers with weights w, log probabilities l and effective sample sizes n.

    Attributes:
        values, scores, outer: As in `Evaluation`.
        squares: Σ (wl)².
        inverse_effective: Σ w / n.
    """

    values: Float[np.ndarray, " B"]
    scores: Float[np.ndarray, "B S"]
    outer: Matrix
    squares: float
    inverse_effective: float


@dataclass(frozen=True)
class Objective:
    """The log-likelihood on one set of draws, adapted to one θ, and divided by `weight_scale`.

    Attributes:
        evaluator: Its blocks are not adapted.
        errors: The kind of standard errors, which decides what the weights mean.
        total_weight: That of all hosts' decision makers.
        adaptation: It is made when first used, which a fit that resumes a checkpoint seldom does.
        constrained: The elements of θ that stay on the boundary. Their gradient is set to zero.
        capacity: The most draws that the compiled function has room for.
        use: How well that function is compiled; see `devices.compiled`.
    """

    problem: Problem
    evaluator: Evaluator
    errors: str
    weight_scale: float
    weight: Float[np.ndarray, "blocks B"]
    total_weight: float
    adaptation: Callable[[], Adapted]
    constrained: Bool[np.ndarray, " T"]
    capacity: int
    on_evaluation: Callable[[], None]
    use: str
    points: QMCDraws | None = None
    adapted_at: Vector | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        simulator: ProbabilityMethod | None,
        errors: str,
        on_evaluation: Callable[[], None],
        pairs: Pairs | None = None,
        brief: bool = False,
    ) -> "Objective":
        """A `brief` objective is evaluated only a few times."""
        weights = problem.design.weight
        total, choosers = problem.hosts.total(weights.sum(), problem.repeats[weights > 0].sum())
        mean_weight = float(total / choosers)
        # Tolerances are in standard errors, and the robust kinds ignore the scale of the weights.
        weight_scale = mean_weight if errors in ROBUST else min(mean_weight, 1.0)
        evaluator = problem.evaluator(simulator, pairs)
        engine = evaluator.engine
        blocks = evaluator.blocks
        if engine.roles.per_person and engine.dimension:
            blocks = blocks.with_adaptation(draw_multiple=np.ones_like(blocks.draw_id))
        weight = np.asarray(blocks.weight / weight_scale)
        work = problem.size * engine.max_contrasts * engine.inner_draws
        if brief:
            work = int(work * _BRIEF_SHARE)
        small = work < (_SMALL_FOR_GHK if engine.conditional.own_net else _SMALL)
        return cls(
            problem=problem,
            evaluator=replace(evaluator, engine=jax.device_put(engine), blocks=blocks),
            errors=errors,
            weight_scale=weight_scale,
            weight=weight,
            total_weight=float(problem.hosts.total(weight.sum())),
            adaptation=partial(Adapted, blocks),
            constrained=np.zeros(len(problem.start), bool),
            capacity=2 * max(engine.simulator.draws or 0, tolerances.MOST_DRAWS),
            on_evaluation=on_evaluation,
            use="warm" if small else "hot",
        )

    @property
    def engine(self) -> Engine:
        return self.evaluator.engine

    @property
    def packing(self) -> Packing:
        return self.evaluator.packing

    @property
    def simulator(self) -> ProbabilityMethod:
        return self.engine.simulator

    @property
    def dimension(self) -> int:
        """Of the draws. It is zero where nothing is simulated."""
        return self.engine.dimension

    @property
    def draws(self) -> int:
        return 0 if self.points is None else int(self.points.draws)

    @property
    def chooses_draws(self) -> bool:
        return self.simulator.draws is None and self.dimension > 0

    @property
    def _allocates(self) -> bool:
        return bool(self.engine.roles.per_person) and self.chooses_draws

    @property
    def adapts(self) -> bool:
        return self.engine.adapts or self._allocates

    @property
    def negligible_error(self) -> float:
        """In the log-likelihood."""
        return tolerances.negligible_error(self.engine.panel, self.total_weight)

    def redrawn(self, draws: int, rng: np.random.Generator) -> "Objective":
        most = min(self.capacity, draws * allocation.MOST_MULTIPLE) if self._allocates else draws
        return replace(self, points=self.evaluator.points(most, rng, self.capacity).first(draws))

    def adapted(self, theta: Vector) -> "Objective":
        """With the draws' order, tilt, proposals and numbers chosen for θ."""
        if not self.adapts or np.array_equal(theta, self.adapted_at):  # type: ignore[arg-type]
            return self
        # The new adaptation must not keep the old one in memory.
        unadapted = replace(self, adaptation=partial(Adapted, self.evaluator.blocks))
        return replace(self, adaptation=cache(partial(unadapted._adapt, theta)), adapted_at=theta)

    def _adapt(self, theta: Vector) -> Adapted:
        assert self.points is not None
        values = self.linearize(theta).values
        blocks = self.evaluator.adapted(values, self.points).blocks
        if not self._allocates:
            return Adapted(blocks)
        pilot = self.points.reshifted(2).first(allocation.PILOT_DRAWS)
        shared = self.evaluator.shared(values, pilot)
        chunks = map_blocks(score_block, shared, blocks, lambda _, x: x.effective_draws, self.use)
        shares = np.concatenate(list(chunks)) / allocation.PILOT_DRAWS
        multiples = allocation.multiples(shares, self.packing.is_first, self.problem.hosts)
        order = allocation.grouped(multiples, self.packing.draw_id, self.packing.is_first)
        return Adapted(blocks.with_adaptation(draw_multiple=multiples), order)

    def constraining(self, elements: Bool[np.ndarray, " T"]) -> "Objective":
        return replace(self, constrained=elements)

    def unconstrained(self) -> "Objective":
        return self.constraining(np.zeros_like(self.constrained))

    def subsample(self) -> "Objective | None":
        """The objective of a random subsample, if the sample is so large that one saves time."""
        size = tolerances.subsample_size(self.problem.decision_makers, len(self.constrained))
        if size is None or self.packing.pairs is not None:
            return None
        problem = self.problem.subset(self.problem.sampled(size))
        part = Objective.build(problem, self.simulator, "sandwich", self.on_evaluation)
        ratio = part.weight_scale / self.weight_scale
        return replace(
            part,
            weight_scale=self.weight_scale,
            weight=part.weight * ratio,
            total_weight=part.total_weight * ratio,
            use=self.use,
        )

    def without_kinks(self) -> "Objective":
        """The same likelihood by GHK, if this simulator has kinks. It has yet to be given draws.

        Only the few draws that cross a kink feel its curvature, and for an improbable choice there
        may be none. The likelihood's own derivatives do not depend on how it is simulated.
        """
        if self.engine.conditional.smooth:
            return self
        smooth = Objective.build(self.problem, GHK(), self.errors, self.on_evaluation)
        return smooth.constraining(self.constrained)

    def compile(self) -> None:
        """Compile the scores here, and the adaptation on another core."""
        problem = self.problem
        first_block = jax.tree.map(lambda x: x[:1], self.evaluator.blocks)
        evaluator = replace(self.evaluator, blocks=first_block)
        shapes = jax.eval_shape(linearized, problem.parameterization, problem.start).values
        values = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
        blank = blank_points(self.simulator.points, self.dimension, self.capacity)

        def compile_the_rest() -> None:
            self.linearize(problem.start)
            evaluator.adapted(values, blank)
            self.redrawn(1, np.random.default_rng(0))  # imports SciPy's point sets

        wait = in_background(compile_the_rest)
        gather_blocks(score_block, evaluator.shared(values, blank), first_block, self.use)
        wait()

    def pure(self) -> Likelihood:
        """The same function, undivided, for JAX to trace."""
        assert self.points is not None
        evaluator = replace(self.evaluator, blocks=self.adaptation().blocks)
        return assemble(self.problem, evaluator, self.points)

    def linearize(self, theta: Vector) -> Linearization:
        return linearize(self.problem.parameterization, theta)

    def params(self, theta: Vector) -> Float[np.ndarray, " P"]:
        """The named parameters. Some are NaN where fixed entries of Σ rule θ out."""
        return np.array(self.linearize(theta).params, float)

    def jacobian(self, theta: Vector) -> Float[np.ndarray, "P T"]:
        return np.array(self.linearize(theta).jacobian, float)

    def is_valid(self, theta: Vector) -> bool:
        return bool(np.isfinite(self.params(theta)).all())

    def is_singular(self, theta: Vector) -> bool:
        """Whether Σ is all but singular, which makes a simulated likelihood all but kinked."""
        specification = self.problem.specification
        if self.dimension == 0 or not self.problem.parameterization.near_boundary(theta):
            return False
        shares, _ = specification.principal_contrasts(specification.covariance(self.params(theta)))
        return bool(shares[0] <= tolerances.SINGULAR)

    def _scores(self, values: Values, digest: Callable[[np.ndarray, Scores], T]) -> Iterator[T]:
        """A digest of each chunk: of its rows' positions in the packing, and their `Scores`."""
        self.on_evaluation()
        blocks, order = self.adaptation()
        rows = np.arange(self.weight.size).reshape(self.weight.shape) if order is None else order

        @np.errstate(all="ignore")  # a trial step may overflow; see `Evaluation.finite`
        def digest_chunk(chunk: slice, found: Scores) -> T:
            flat = jax.tree.map(lambda x: np.concatenate(x, dtype=float), found)
            return digest(rows[chunk].ravel(), flat)

        shared = self.evaluator.shared(values, self.points)
        return map_blocks(score_block, shared, blocks, digest_chunk, self.use, order)

    def _values(self, theta: Vector) -> tuple[Values, Float[np.ndarray, "S T"]]:
        """With the matrix that turns scores for them into scores for θ."""
        linear = self.linearize(theta)
        return linear.values, np.asarray(linear.chain, float) * ~self.constrained

    def _sums(self, rows: np.ndarray, found: Scores, chain: np.ndarray | None) -> _Sums:
        """Over some rows. The outer products are left out unless there is a `chain`."""
        weight = self.weight.ravel()[rows]
        counted = weight > 0
        sets = set_of(self.packing.draw_id.ravel()[rows])
        by_set = sparse.csc_array((weight, sets, np.arange(len(sets) + 1)), (SETS, len(sets)))
        terms = np.where(counted, weight * found.logs, 0)
        outer = np.empty((0, 0))
        if chain is not None:
            scaled = np.sqrt(weight)[:, None] * found.scores @ chain
            outer = scaled.T @ scaled
        effective_draws = 1 if found.effective_draws is None else found.effective_draws
        return _Sums(
            values=np.bincount(sets, terms, SETS),
            scores=by_set @ found.scores,
            outer=outer,
            squares=float(terms @ terms),
            inverse_effective=(weight / effective_draws)[counted].sum(),
        )

    @np.errstate(all="ignore")
    def evaluate(self, theta: Vector, outer: bool = False) -> Evaluation:
        """The value and the gradient, and if asked the scores' `outer` products."""
        values, chain = self._values(theta)

        def digest(rows: np.ndarray, found: Scores) -> tuple[np.ndarray, np.ndarray, _Sums]:
            return rows, found.logs, self._sums(rows, found, chain if outer else None)

        @cache
        def on_this_host() -> tuple[np.ndarray, list]:
            per_case = np.zeros(self.weight.size)
            totals: list = [0.0] * len(_Sums._fields)
            for rows, logs, sums in self._scores(values, digest):
                per_case[rows] = logs
                totals = [total + part for total, part in zip(totals, sums, strict=True)]
            return per_case, totals

        def on_all_hosts() -> tuple[tuple, list]:
            return (), self.problem.hosts.total(*on_this_host()[1])

        inputs = (theta, outer, self.draws, self.constrained)
        sums = _Sums(*self.problem.checkpoint.step("scores", inputs, on_all_hosts)[1])
        return Evaluation(
            theta=theta,
            values=sums.values,
            scores=sums.scores,
            chain=chain,
            outer=sums.outer,
            effective_draws=float(np.divide(self.total_weight, sums.inverse_effective)),
            resolution=_ROUNDINGS * np.finfo(precision()).eps * np.sqrt(sums.squares),
            logs=lambda: on_this_host()[0],
        )

    def score_products(self, theta: Vector, groups: Int[np.ndarray, " N"] | None) -> Matrix:
        """Σ gg', where g sums the weighted scores of a group, or else is one decision maker's."""
        values, chain = self._values(theta)
        cases = self.packing.first_cases.ravel()

        def digest(rows: np.ndarray, found: Scores) -> tuple[np.ndarray, np.ndarray]:
            return cases[rows], self.weight.ravel()[rows, None] * found.scores @ chain

        def on_all_hosts() -> tuple[tuple, list]:
            products = np.zeros((len(theta),) * 2)
            sums = np.zeros((0 if groups is None else groups.max() + 1, len(theta)))
            for owners, scores in self._scores(values, digest):
                if groups is None:
                    # Choosers who were counted together have a score each.
                    products += scores.T @ (scores / self.problem.repeats[owners, None])
                else:
                    np.add.at(sums, groups[owners], scores)
            return (), [self.problem.hosts.total(products + sums.T @ sums)]

        return self.problem.checkpoint.step("products", (theta,), on_all_hosts)[1][0]
