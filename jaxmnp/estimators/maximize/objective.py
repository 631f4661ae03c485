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
from jaxmnp.engine.evaluator import Shared, planned
from jaxmnp.engine.packing import Block, Packing
from jaxmnp.engine.pairs import Pairs
from jaxmnp.estimators.likelihood import Likelihood, assemble
from jaxmnp.estimators.maximize import allocation
from jaxmnp.estimators.maximize.evaluation import SETS, Evaluation, Matrix, Vector, set_of
from jaxmnp.estimators.maximize.scores import Scores, linearize, linearized, score_block
from jaxmnp.estimators.maximize.tolerances import MOST_DRAWS, SINGULAR
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.utility import Values
from jaxmnp.numerics.devices import in_background, precision
from jaxmnp.numerics.qmc import QMCDraws, blank_points, make_points
from jaxmnp.postestimation.inference import ROBUST
from jaxmnp.runtime.blocks import gather_blocks, map_blocks
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.ghk import GHK

T = TypeVar("T")

# Each log probability is good to this many roundings.
_ROUNDING = 30
# A subsample has at least this many decision makers, so many for each parameter, and a sixteenth
# of all. It only finds a start, so it adds no error to the result.
SUBSAMPLE, _SUBSAMPLE_EACH = 16_384, 200
# Below so many cases times rivals, quick compilation saves more than its slower code costs. That
# code is much slower only for GHK.
_SMALL, _SMALL_FOR_GHK, _BRIEF = 30_000, 1_500, 20


def _rows(weight: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return (weight[..., None] * scores).reshape(weight.size, -1)


class Adapted(NamedTuple):
    """Blocks whose draws suit some θ. `order` regroups their slots by their numbers of draws."""

    blocks: Block
    order: Int[np.ndarray, "blocks B"] | None = None


@dataclass(frozen=True)
class Objective:
    """The log-likelihood on one set of draws, adapted to one θ, and divided by `weight_scale`.

    Attributes:
        errors: The kind of standard errors, which decides what the weights mean.
        mass: The weight of all hosts' decision makers.
        adaptation: It is made when first used, which a fit that resumes a checkpoint seldom does.
        held: The elements of θ whose gradient is set to zero, so that a search leaves them alone.
        capacity: The most draws that the compiled function has room for.
    """

    problem: Problem
    engine: Engine
    units: Packing
    errors: str
    weight_scale: float
    weight: Float[np.ndarray, "blocks B"]
    mass: float
    bare: Block
    adaptation: Callable[[], Adapted]
    held: Bool[np.ndarray, " T"]
    capacity: int
    on_evaluation: Callable[[], None]
    use: str
    points: QMCDraws | None = None
    adapted_at: Vector | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        simulator: Simulator | None,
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
        engine, units = problem.arranged(simulator, pairs)
        blocks = engine.blocks(problem.design, units)
        if engine.roles.outer and engine.dimension:
            blocks = blocks._replace(plan=blocks.plan._replace(effort=np.ones_like(blocks.place)))
        weight = np.asarray(blocks.weight / weight_scale)
        work = problem.size * engine.width * engine.inner_draws / (_BRIEF if brief else 1)
        small = work < (_SMALL_FOR_GHK if isinstance(engine.simulator, GHK) else _SMALL)
        return cls(
            problem=problem,
            engine=jax.device_put(engine),
            units=units,
            errors=errors,
            weight_scale=weight_scale,
            weight=weight,
            mass=float(problem.hosts.total(weight.sum())),
            bare=blocks,
            adaptation=lambda: Adapted(blocks),
            held=np.zeros(len(problem.start), bool),
            capacity=2 * max(engine.simulator.draws or 0, MOST_DRAWS),
            on_evaluation=on_evaluation,
            use="warm" if small else "hot",
        )

    @property
    def simulator(self) -> Simulator:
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
        return bool(self.engine.roles.outer) and self.chooses_draws

    @property
    def adapts(self) -> bool:
        return self.engine.adapts or self._allocates

    @property
    def negligible_error(self) -> float:
        """In the log-likelihood. Past 5,000 decision makers it grows like their square root, as the
        sampling error does, so that a fit's time stays in proportion to them."""
        return (0.05 if self.engine.panel else 0.02) * max(1, self.mass / 5000) ** 0.5

    def redrawn(self, draws: int, rng: np.random.Generator) -> "Objective":
        filled = min(self.capacity, draws * allocation.MOST_EFFORT) if self._allocates else draws
        points = make_points(self.simulator.points, self.dimension, filled, rng, self.capacity)
        return replace(self, points=points.first(draws))

    def adapted(self, theta: Vector) -> "Objective":
        """With the draws' order, tilt, proposals and numbers chosen for θ."""
        if not self.adapts or np.array_equal(theta, self.adapted_at):  # type: ignore[arg-type]
            return self
        unadapted = replace(self, adaptation=partial(Adapted, self.bare))
        return replace(self, adaptation=cache(partial(unadapted._adapt, theta)), adapted_at=theta)

    def _adapt(self, theta: Vector) -> Adapted:
        assert self.points is not None
        values = linearize(self.problem.parameterization, theta)[0]
        blocks = planned(Shared(self.engine, values, self.points), self.bare)
        if not self._allocates:
            return Adapted(blocks)
        pilot = Shared(self.engine, values, self.points.reshifted(2).first(allocation.PILOT_DRAWS))
        chunks = map_blocks(score_block, pilot, blocks, lambda _, x: x.effective_draws, self.use)
        shares = np.concatenate(list(chunks)) / allocation.PILOT_DRAWS
        effort = allocation.effort(shares, self.units.first, self.problem.hosts)
        order = allocation.grouped(effort, self.units.place, self.units.first)
        return Adapted(blocks._replace(plan=blocks.plan._replace(effort=effort)), order)

    def holding(self, held: Bool[np.ndarray, " T"]) -> "Objective":
        return replace(self, held=held)

    def subsample(self) -> "Objective | None":
        """The objective of a random subsample, if the sample is so large that one saves time."""
        units = max(SUBSAMPLE, _SUBSAMPLE_EACH * len(self.held), self.problem.units // 16)
        if self.problem.units < 3 * units or self.units.pairs is not None:
            return None
        problem = self.problem.subset(self.problem.sampled(units))
        part = Objective.build(problem, self.simulator, "sandwich", self.on_evaluation)
        ratio = part.weight_scale / self.weight_scale
        return replace(
            part,
            weight_scale=self.weight_scale,
            weight=part.weight * ratio,
            mass=part.mass * ratio,
            use=self.use,
        )

    def without_kinks(self) -> "Objective":
        """The same likelihood by GHK, if this simulator has kinks. It has yet to be given draws.

        Only the few draws that cross a kink feel its curvature, and for an improbable choice there
        may be none. The likelihood's own derivatives do not depend on how it is simulated.
        """
        if self.engine.rule.smooth:
            return self
        smooth = Objective.build(self.problem, GHK(), self.errors, self.on_evaluation)
        return smooth.holding(self.held)

    def warm(self) -> None:
        """Compile the scores here, and the adaptation on another core."""
        problem, blocks = self.problem, jax.tree.map(lambda x: x[:1], self.bare)
        shapes = jax.eval_shape(linearized, problem.parameterization, problem.start)[0]
        values = jax.tree.map(lambda x: jax.device_put(np.ones(x.shape, x.dtype)), shapes)
        blank = blank_points(self.simulator.points, self.dimension, self.capacity)

        def rest() -> None:
            linearize(problem.parameterization, problem.start)
            planned(Shared(self.engine, values, blank), blocks)
            self.redrawn(1, np.random.default_rng(0))  # imports SciPy's point sets

        waiting = in_background(rest)
        gather_blocks(score_block, Shared(self.engine, values, blank), blocks, self.use)
        waiting()

    def pure(self) -> Likelihood:
        """The same function, undivided, for JAX to trace."""
        assert self.points is not None
        blocks = self.adaptation().blocks
        return assemble(self.problem, self.engine, self.units, blocks, self.points)

    def report(self, theta: Vector) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, "P T"]]:
        """The named parameters, and their Jacobian."""
        *_, reported, jacobian = linearize(self.problem.parameterization, theta)
        return np.array(reported, float), np.array(jacobian, float)

    def is_singular(self, theta: Vector) -> bool:
        """Whether Σ is all but singular, which makes a simulated likelihood all but kinked."""
        specification = self.problem.specification
        if self.dimension == 0 or not self.problem.parameterization.near_boundary(theta):
            return False
        matrix = specification.covariance(self.report(theta)[0])
        return bool(specification.contrasts(matrix)[0][0] <= SINGULAR)

    def _scores(self, values: Values, digest: Callable[..., T]) -> Iterator[T]:
        """A digest of each chunk: of its slots' positions in `units`, and their `Scores`."""
        self.on_evaluation()
        blocks, order = self.adaptation()
        slots = np.arange(self.weight.size).reshape(self.weight.shape) if order is None else order

        @np.errstate(all="ignore")  # a trial step may overflow; see `Evaluation.finite`
        def digest_chunk(rows: slice, found: Scores) -> T:
            flat = jax.tree.map(lambda x: np.concatenate(x, dtype=float), found)
            return digest(slots[rows].ravel(), flat)

        shared = Shared(self.engine, values, self.points)
        return map_blocks(score_block, shared, blocks, digest_chunk, self.use, order)

    def _values(self, theta: Vector) -> tuple[Values, Float[np.ndarray, "S T"]]:
        """With the matrix that turns scores for them into scores for θ."""
        values, chain, *_ = linearize(self.problem.parameterization, theta)
        return values, np.asarray(chain, float) * ~self.held

    @np.errstate(all="ignore")
    def evaluate(self, theta: Vector, outer: bool = False) -> Evaluation:
        values, chain = self._values(theta)

        def digest(slots: np.ndarray, found: Scores) -> tuple:
            weight, sets = self.weight.ravel()[slots], set_of(self.units.place.ravel()[slots])
            counted = weight > 0
            members = sparse.csc_array((weight, sets, np.arange(len(sets) + 1)), (SETS, len(sets)))
            terms = np.where(counted, weight * found.logs, 0)
            rooted = _rows(np.sqrt(weight), found.scores) @ chain if outer else np.empty((0, 0))
            effective = found.effective_draws
            sums = (
                np.bincount(sets, terms, SETS),
                members @ found.scores,
                rooted.T @ rooted,
                terms @ terms,
                weight.sum() if effective is None else (weight / effective)[counted].sum(),
            )
            return slots, found.logs, sums

        @cache
        def local() -> tuple[np.ndarray, list]:
            per_case, totals = np.zeros(self.weight.size), [0.0] * 5
            for slots, logs, sums in self._scores(values, digest):
                per_case[slots] = logs
                totals = [total + part for total, part in zip(totals, sums, strict=True)]
            return per_case, totals

        def summed() -> tuple[tuple, list]:
            return (), self.problem.hosts.total(*local()[1])

        sums = self.problem.checkpoint.step(
            "scores", (theta, outer, self.draws, self.held), summed
        )[1]
        set_values, set_scores, products, squares, inverse_effective = sums
        return Evaluation(
            theta=theta,
            values=set_values,
            scores=set_scores,
            chain=chain,
            outer=products,
            effective_draws=float(np.divide(self.mass, inverse_effective)),
            resolution=_ROUNDING * np.finfo(precision()).eps * np.sqrt(squares),
            logs=lambda: local()[0],
        )

    def score_products(self, theta: Vector, groups: Int[np.ndarray, " N"] | None) -> Matrix:
        """Σ gg', where g sums the weighted scores of a group, or else is one decision maker's."""
        values, chain = self._values(theta)
        owners = self.units.cases[..., 0].ravel()

        def digest(slots: np.ndarray, found: Scores) -> tuple[np.ndarray, np.ndarray]:
            return slots, _rows(self.weight.ravel()[slots], found.scores) @ chain

        def summed() -> tuple[tuple, list]:
            products = np.zeros((len(theta),) * 2)
            sums = np.zeros((0 if groups is None else groups.max() + 1, len(theta)))
            for slots, each in self._scores(values, digest):
                if groups is None:
                    # Choosers who were counted together have a score each.
                    products += each.T @ (each / self.problem.repeats[owners[slots], None])
                else:
                    np.add.at(sums, groups[owners[slots]], each)
            return (), [self.problem.hosts.total(products + sums.T @ sums)]

        return self.problem.checkpoint.step("products", (theta,), summed)[1][0]
