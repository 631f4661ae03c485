"""The simulated log-likelihood as an estimator drives it: from the host, on all cores.

One compiled function gives every case's log probability and score, for any number of draws. The
gradient, the outer products and the Hessian all come from it, so a fit compiles it only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmnp.estimators.evaluation import Evaluation, Matrix, Vector
from jaxmnp.estimators.likelihood import Likelihood, assemble
from jaxmnp.estimators.problem import Problem
from jaxmnp.estimators.scores import linearize, linearized, score_block
from jaxmnp.models.utilities import Values
from jaxmnp.numerics.blocks import gather_blocks, map_blocks
from jaxmnp.numerics.devices import in_background, precision
from jaxmnp.numerics.points import Points, blank_points, make_points
from jaxmnp.results.inference import ROBUST
from jaxmnp.simulators.base import Simulator
from jaxmnp.simulators.engine import Engine
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.pairs import Pairs
from jaxmnp.simulators.probabilities import Shared, planned
from jaxmnp.simulators.units import Block, Units

T = TypeVar("T")

LEAST_DRAWS, MOST_DRAWS = 128, 8192
# θ has no units and the gradient is exact to rounding, so one step suits every element.
_STEP = 1e-6
# Where the simulator has kinks, a step must cross many of them to feel their curvature.
_KINKED_STEP = 0.03
# In float32 a step must be long enough to outweigh rounding.
_SINGLE_STEP = 0.003
# Units fall into this many sets, and each log probability is good to this many roundings.
_SETS, _ROUNDING = 64, 30
# A subsample has at least this many units, so many for each parameter, and a sixteenth of all.
_PART, _PART_EACH = 16_384, 200
# Below so many cases times rivals, quick compilation saves more than its slower code costs. That
# code is much slower only for GHK.
_SMALL, _SMALL_FOR_GHK, _BRIEF = 30_000, 1_500, 20


def _rows(weight: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return (weight[..., None] * scores).reshape(weight.size, -1)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood under one plan and one set of draws, divided by `unit`.

    Its gradient is zero for the elements of θ that are `held`, so that a climb leaves them alone.
    `mass` is the weight of all hosts' units. A plan is made when first used, which a fit that goes
    through its checkpoint seldom does.
    """

    problem: Problem
    engine: Engine
    units: Units
    unit: float
    weight: Float[np.ndarray, "blocks B"]
    bare: Block
    planned: Callable[[], Block]
    mass: float
    held: Bool[np.ndarray, " T"]
    capacity: int
    on_evaluation: Callable[[], None]
    use: str
    points: Points | None = None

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
        """`errors` is the kind of standard errors, which decides what the weights mean. A `brief`
        objective is evaluated only a few times."""
        mean_weight = float(problem.hosts.total(problem.design.weight.sum())) / problem.size
        # Tolerances are in standard errors, and the robust kinds ignore the scale of the weights.
        unit = mean_weight if errors in ROBUST else min(mean_weight, 1.0)
        engine, units = problem.arranged(simulator, pairs)
        blocks, held = engine.blocks(problem.design, units), np.zeros(len(problem.start), bool)
        weight, capacity = blocks.weight / unit, 2 * max(engine.simulator.draws or 0, MOST_DRAWS)
        work = problem.size * engine.width * engine.inner_draws / (_BRIEF if brief else 1)
        small = work < (_SMALL_FOR_GHK if isinstance(engine.simulator, GHK) else _SMALL)
        return cls(
            problem=problem,
            engine=jax.device_put(engine),
            units=units,
            unit=unit,
            weight=np.asarray(weight),
            bare=blocks,
            planned=lambda: blocks,
            mass=float(problem.hosts.total(weight.sum())),
            held=held,
            capacity=capacity,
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
    def negligible_error(self) -> float:
        """In the log-likelihood. Past 5,000 units it grows like their square root, as the sampling
        error does, so that a fit's time stays in proportion to them."""
        return (0.1 if self.engine.panel else 0.02) * max(1, self.mass / 5000) ** 0.5

    def redrawn(self, draws: int, rng: np.random.Generator) -> "Objective":
        points = make_points(self.simulator.points, self.dimension, draws, rng, self.capacity)
        return replace(self, points=points)

    def adapted(self, theta: Vector) -> "Objective":
        if not self.engine.adapts:
            return self
        bare, engine, space = self.bare, self.engine, self.problem.space
        plan = cache(lambda: planned(Shared(engine, linearize(space, theta)[0]), bare))
        return replace(self, planned=plan)

    def part(self) -> "Objective | None":
        """The objective of a random subsample, if the sample is so large that one saves time."""
        units = max(_PART, _PART_EACH * len(self.held), self.problem.units // 16)
        if self.problem.units < 3 * units or self.units.pairs is not None:
            return None
        problem = self.problem.subset(self.problem.sampled(units))
        part = Objective.build(problem, self.simulator, "sandwich", self.on_evaluation)
        ratio = part.unit / self.unit
        weight, mass = part.weight * ratio, part.mass * ratio
        return replace(part, unit=self.unit, weight=weight, mass=mass, use=self.use)

    def warm(self, also: Callable[[], object] = lambda: None) -> None:
        """Compile the scores here, and the plan and anything else on another core."""
        problem, blocks = self.problem, jax.tree.map(lambda x: x[:1], self.bare)
        shapes = jax.eval_shape(linearized, problem.space, problem.start)[0]
        values = jax.tree.map(lambda x: jax.device_put(np.ones(x.shape, x.dtype)), shapes)
        blank = blank_points(self.simulator.points, self.dimension, self.capacity)

        def rest() -> None:
            linearize(problem.space, problem.start)
            planned(Shared(self.engine, values), blocks)
            self.redrawn(1, np.random.default_rng(0))  # imports SciPy's point sets
            also()

        waiting = in_background(rest)
        gather_blocks(score_block, Shared(self.engine, values, blank), blocks, self.use)
        waiting()

    def pure(self) -> Likelihood:
        """The same function, undivided, for JAX to trace."""
        assert self.points is not None
        return assemble(self.problem, self.engine, self.units, self.planned(), self.points)

    def report(self, theta: Vector) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, "P T"]]:
        """The named parameters, and their Jacobian."""
        *_, reported, jacobian = linearize(self.problem.space, theta)
        return np.array(reported, float), np.array(jacobian, float)

    def _scores(self, values: Values, digest: Callable[..., T]) -> Iterator[T]:
        """Digests of each chunk's rows, log probabilities and scores, in float64."""
        self.on_evaluation()
        shared = Shared(self.engine, values, self.points)

        @np.errstate(all="ignore")  # a trial step may overflow; see `Evaluation.finite`
        def digest_chunk(rows: slice, out: tuple) -> T:
            return digest(rows, *(np.asarray(x, float) for x in out))

        return map_blocks(score_block, shared, self.planned(), digest_chunk, self.use)

    def _values(self, theta: Vector) -> tuple[Values, Float[np.ndarray, "S T"]]:
        """With the matrix that turns scores for them into scores for θ."""
        values, chain, *_ = linearize(self.problem.space, theta)
        return values, np.asarray(chain, float) * ~self.held

    @np.errstate(all="ignore")
    def evaluate(self, theta: Vector, outer: bool = False) -> Evaluation:
        values, chain = self._values(theta)

        def digest(rows: slice, logs: np.ndarray, scores: np.ndarray) -> tuple:
            w, sets = self.weight[rows], self.units.place[rows].ravel() % _SETS
            rooted = _rows(np.sqrt(w), scores) @ chain if outer else np.empty((0, 0))
            members = sparse.csc_array((w.ravel(), sets, np.arange(w.size + 1)), (_SETS, w.size))
            terms = np.where(w > 0, w * logs, 0)
            sums = (
                terms.sum(),
                (terms**2).sum(),
                members @ scores.reshape(w.size, -1),
                rooted.T @ rooted,
            )
            return logs.ravel(), sums

        @cache
        def local() -> tuple[np.ndarray, list]:
            pieces, totals = [], [0.0] * 4
            for logs, sums in self._scores(values, digest):
                pieces.append(logs)
                totals = [total + part for total, part in zip(totals, sums, strict=True)]
            return np.concatenate(pieces), totals

        def summed() -> tuple[tuple, list]:
            return (), self.problem.hosts.total(*local()[1])

        inputs = (theta, outer, self.draws)
        value, squares, scores, products = self.problem.journal.step("scores", inputs, summed)[1]
        resolution = _ROUNDING * np.finfo(precision()).eps * np.sqrt(squares)
        return Evaluation(
            theta, float(value), lambda: local()[0], scores, chain, products, resolution
        )

    def bend(self, at: Evaluation, direction: Vector) -> Vector:
        """Minus the Hessian times a unit vector, by a difference of the autodiff gradient.

        That is cheaper than differentiating twice, and needs nothing more compiled. Away from the
        boundary it leaves out the curvature of the map from θ to Σ. That term is zero at the exact
        maximum, and would otherwise pass the gradient's simulation noise on to the standard errors.
        """
        short = self.engine.smooth and precision() == "float64"
        step = _STEP if short else _SINGLE_STEP if self.engine.smooth else _KINKED_STEP
        ends: list[tuple[float, Evaluation]] = []
        for side in (1, -1):
            # A short step needs one side, unless held entries of Σ leave no room there.
            if not (ends and short):
                moved = self.evaluate(at.theta + side * step * direction)
                ends += [(side * step, moved)] * moved.finite
        (ahead, first), (behind, second) = [*ends, (0, at), (-step, at)][:2]
        if self.problem.space.on_boundary(at.theta).any():
            return (second.gradient - first.gradient) / (ahead - behind)
        return (second.scores - first.scores).sum(axis=0) @ at.chain / (ahead - behind)

    def score_products(self, theta: Vector, groups: Int[np.ndarray, " N"] | None) -> Matrix:
        """Σ gg', where g sums the weighted scores of a group, or else is one unit's."""
        (values, chain), owners = self._values(theta), self.units.cases[..., 0]

        def summed() -> tuple[tuple, list]:
            products = np.zeros((len(theta),) * 2)
            sums = np.zeros((0 if groups is None else groups.max() + 1, len(theta)))
            for rows, each in self._scores(
                values, lambda rows, _, s: (rows, _rows(self.weight[rows], s) @ chain)
            ):
                if groups is None:
                    products += each.T @ each
                else:
                    np.add.at(sums, groups[owners[rows].ravel()], each)
            return (), [self.problem.hosts.total(products + sums.T @ sums)]

        return self.problem.journal.step("products", (theta,), summed)[1][0]
