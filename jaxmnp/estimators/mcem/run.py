"""Running Monte Carlo EM, and keeping the path of its iterates.

Iterations run in segments: compiled calls between which the progress line, Ctrl-C and the
checkpoint get their turn. Work is counted in latent utilities drawn, and not in seconds, so that a
seed fixes the result.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation.latent_utilities import first_utilities
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.mcem import expansion
from jaxmnp.estimators.mcem.mixed_model import Iterate, MixedModel, mixed_model
from jaxmnp.estimators.mcem.steps import State, Sweeps
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.devices import placed
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.compilation import compiled
from jaxmnp.runtime.hosts import fetch
from jaxmnp.runtime.progress import Progress

# In cases: a sweep over fewer is mostly overhead, so a smaller sample is copied up to this size.
_FULL_SWEEP = 2000
# The draws of the first E-steps, summed over the cases. With fewer, noise takes Σ toward singular
# before the draws can grow.
_FIRST_DRAWS = 16_000
# In sweeps: what the first E-step discards, because its chain starts at zero.
FIRST_BURN_IN = 20
# In sweeps: what each later E-step of the paper's algorithm discards, so that its draws owe little
# to the last iteration's draws. With acceleration no sweeps are discarded.
_BURN_IN = 10
# In θ: a standard deviation that starts below this would take EM very long to raise.
_LEAST_START_DEVIATION = 0.03
# In θ: where such a standard deviation starts instead, at a modest effect on the utilities.
_RAISED_START_DEVIATION = 0.3
# The most iterations in a segment. It fixes the size of the compiled call's output.
_SEGMENT_ITERATIONS = 256
# The most latent utilities drawn in a segment, which take a fraction of a second.
_SEGMENT_WORK = 10_000_000
# The share of all draws, counted back from the last, whose iterates are averaged. Earlier iterates
# still depend on the start.
AVERAGED_SHARE = 0.7
# The number of random effects that cost as much to draw as the utilities do.
_EFFECTS_PER_SWEEP_COST = 4


class Window(NamedTuple):
    """Successive iterates, or functions of them, and the draws by which each is weighted."""

    rows: Float[np.ndarray, "R P"]
    draws: Int[np.ndarray, " R"]

    @property
    def mean(self) -> Float[np.ndarray, " P"]:
        return np.average(self.rows, axis=0, weights=self.draws)

    @property
    def jitter(self) -> Float[np.ndarray, " P"]:
        """The Monte Carlo noise of the rows: their standard deviation about a linear trend."""
        centred = self.rows - self.mean
        time = np.arange(len(self.draws))
        time = time - np.average(time, weights=self.draws)
        # One iterate alone has no variation in time, and gets a slope of zero.
        slope = (self.draws * time) @ centred / max(self.draws @ time**2, 1e-9)
        residuals = centred - np.outer(time, slope)
        return np.sqrt(np.average(residuals**2, axis=0, weights=self.draws))


@dataclass(frozen=True)
class _History:
    """The iterations so far. A history is replaced whole, so Ctrl-C never leaves it half updated.

    Attributes:
        rows, draws: Each iteration's parameters and number of draws, in one array for each segment.
        work: The sum of the iterations' costs.
        last_start: The iteration at which the run last started from given parameters.
    """

    state: State
    rows: tuple[Float[np.ndarray, "_ P"], ...]
    draws: tuple[np.ndarray, ...]
    iterations: int = 0
    work: int = 0
    last_start: int = 0


class Run:
    """A run of EM. An iteration's number selects its draws, so segments do not affect the result.

    Attributes:
        copies: The number of copies of the sample. A sweep gives each case a draw for each copy.
        sweeps: The sweeps that the next E-step keeps.
        discarded: The sweeps that the next E-step discards first.
    """

    def __init__(
        self,
        problem: Problem,
        draws: int | None,
        accelerated: bool,
        rng: np.random.Generator,
        sharded: bool = True,
    ) -> None:
        self.problem = problem
        self.copies = _copies(problem, draws)
        self.model = mixed_model(problem, self.copies, accelerated, sharded)
        if draws is None:
            self.sweeps = max(2, round(_FIRST_DRAWS / (problem.size * self.copies)))
        else:
            self.sweeps = draws // self.copies
        self.discarded = 0 if accelerated else _BURN_IN
        self._stream = Stream.of(rng)
        state, params = self._start(problem.start)
        self.history = _History(state, rows=(params[None],), draws=(np.zeros(1, int),))

    def _start(self, theta: Vector) -> tuple[State, Float[np.ndarray, " P"]]:
        """The state at θ (step 0 of §3.2, with the utilities of §3.4(a)), and θ's parameters."""
        problem = self.problem
        theta = problem.parameterization.off_zero(
            theta, below=_LEAST_START_DEVIATION, to=_RAISED_START_DEVIATION
        )
        params = np.array(_reported(problem.parameterization, theta), float)
        blocks = problem.parameterization.split(theta)
        covariance = blocks.covariance
        if self.model.closed_form_covariance:
            covariance = problem.specification.covariance(params)
        terms = blocks.terms
        if self.model.closed_form_terms:
            terms = problem.specification.split(params).terms
        utilities = first_utilities(self.model.data)
        return placed(State(Iterate(blocks.coefficients, covariance, terms), utilities)), params

    def restart(self, theta: Vector) -> None:
        """Go on from θ. The earlier iterates stay in the path, but are no longer averaged."""
        state, _ = self._start(theta)
        self.history = replace(self.history, state=state, last_start=self.history.iterations)

    @property
    def draws(self) -> int:
        """The draws for each case in the next E-step."""
        return self.sweeps * self.copies

    @property
    def sweep_cost(self) -> int:
        """The work of one sweep, in latent utilities drawn."""
        utilities = self.copies * self.problem.size * len(self.model.data.available)
        return utilities + utilities * self.model.structure.size // _EFFECTS_PER_SWEEP_COST

    @property
    def iteration_cost(self) -> int:
        """The work of the next iteration, whose M-step costs about as much as a sweep."""
        return self.sweep_cost * (self.sweeps + self.discarded + 1)

    def advance(self, iterations: int, progress: Progress) -> None:
        """Add `iterations` iterations to the history."""
        end = self.history.iterations + iterations
        while self.history.iterations < end:
            history = self.history
            first = history.iterations
            if first == history.last_start:
                count = 1
                discarded = FIRST_BURN_IN
            else:
                affordable = max(1, _SEGMENT_WORK // self.iteration_cost)
                count = min(end - first, _SEGMENT_ITERATIONS, affordable)
                discarded = self.discarded
            span = np.array([first, first + count])
            compute = partial(self._compute_segment, span, discarded)
            state, (rows,) = self.problem.checkpoint.step(
                "EM", (span, self.sweeps), compute, history.state
            )
            if not np.isfinite(rows).all():
                raise ModelError(
                    f"Monte Carlo EM broke down by iteration {first + count:,}: a covariance "
                    "became singular or a utility overflowed. Check the values in start= and "
                    "fixed=, take more draws, or use SML()."
                )
            self.history = replace(
                history,
                state=state,
                rows=(*history.rows, rows),
                draws=(*history.draws, np.full(count, self.draws)),
                iterations=first + count,
                work=history.work + count * self.iteration_cost,
            )
            progress.tick(count, "iterations")

    def _compute_segment(self, span: np.ndarray, discarded: int) -> tuple[State, list]:
        sweeps = Sweeps(discarded, self.sweeps)
        state, rows = _segment(self.model, self.history.state, self._stream, span, sweeps)
        return state, [fetch(rows)[: span[1] - span[0]].astype(float)]

    @property
    def draws_by_iteration(self) -> np.ndarray:
        return np.concatenate(self.history.draws)[1:]

    @property
    def path(self) -> pd.DataFrame:
        """The start, and the parameters after each iteration."""
        fixed = self.problem.fixed
        rows = np.where(np.isnan(fixed), np.concatenate(self.history.rows), fixed)
        return pd.DataFrame(rows, columns=self.problem.specification.names).rename_axis("iteration")

    def later_iterates(self) -> Window:
        """The iterates whose mean is the estimate."""
        rows = np.concatenate(self.history.rows)
        draws = self.draws_by_iteration[self.history.last_start :]
        if not len(draws):
            return Window(rows[-1:], np.ones(1, int))
        draws = draws[np.cumsum(draws) > (1 - AVERAGED_SHARE) * draws.sum()]
        return Window(rows[-len(draws) :], draws)

    def theta(self, *, averaged: bool) -> Vector:
        """The θ of the later iterates' mean, or of the last iterate."""
        params = self.later_iterates().mean if averaged else self.history.rows[-1][-1]
        return self.problem.parameterization.invert(self.problem.specification, params)


def _copies(problem: Problem, draws: int | None) -> int:
    """Enough copies of the sample to fill a sweep. Their number must divide `draws`."""
    wanted = max(1, round(_FULL_SWEEP / problem.size))
    return max(k for k in range(1, wanted + 1) if draws is None or draws % k == 0)


@compiled
def _segment(
    model: MixedModel, state: State, stream: Stream, span: Int[Array, " 2"], sweeps: Sweeps
) -> tuple[State, Float[Array, "iterations P"]]:
    """Make the iterations whose numbers are in the half-open `span`, and record each.

    The record repeats the last parameters up to a fixed length, so that a segment compiles once.
    """

    def iterate(state: State, number: Array) -> State:
        return expansion.iteration(model, state, stream.fork(number), sweeps)

    def step(state: State, number: Array) -> tuple[State, Array]:
        state = lax.cond(number < span[1], iterate, lambda state, _: state, state, number)
        return state, model.reported(state.parameters)

    return lax.scan(step, state, span[0] + jnp.arange(_SEGMENT_ITERATIONS))


@partial(compiled, use="cold")
def _reported(parameterization: Parameterization, theta: Array) -> Array:
    return parameterization.reported(parameterization(theta))
