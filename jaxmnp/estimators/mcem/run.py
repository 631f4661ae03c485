"""A run of Monte Carlo EM as the host drives it: in segments, keeping the path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmnp.errors import ModelError
from jaxmnp.estimators.augmentation import random_effects as effects
from jaxmnp.estimators.augmentation.regression import augment
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.mcem import steps as em
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.covariance import Full
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.numerics.devices import compiled, placed
from jaxmnp.numerics.random import Stream
from jaxmnp.runtime.hosts import fetch
from jaxmnp.runtime.progress import Progress

# A sweep over fewer cases than this is mostly overhead, so a small sample is copied.
_LANES = 2000
# Over all cases, in the first E-steps. With fewer, Σ wanders off before the draws can grow.
_FIRST_DRAWS = 16_000
# Utilities drawn between two looks at the progress line and at Ctrl-C.
_SEGMENT_WORK = 10_000_000
# The chain starts at zero, far from its law.
BURN_IN = 20
# The share of the draws, counted back from the last, whose iterates are averaged.
_AVERAGED = 0.7


def regression(
    problem: Problem, copies: int, accelerated: bool, spread: bool = True
) -> em.Regression:
    """The problem as the samplers see it; if `spread`, over all devices."""
    specification, parameterization, layout = (
        problem.specification,
        problem.parameterization,
        problem.encoding.layout,
    )
    coefficients, entries, _, terms = specification.split(problem.fixed)
    structure = effects.Structure.of(specification)
    scales = np.array(structure.scales, int)
    absent = terms[scales] == 0
    incidence = effects.incidence(specification, layout, problem.design) * ~absent
    numbers = (problem.rank, problem.decision_maker_numbers)
    data = augment(
        problem.design,
        layout,
        parameterization,
        incidence,
        *numbers,
        copies,
        problem.hosts if spread else None,
    )
    shifts, moves = effects.translations(specification, parameterization)
    kept = ~shifts[absent].any(axis=0)
    model = em.Regression(
        data=data,
        parameterization=parameterization,
        structure=structure,
        absent=absent,
        shifts=shifts[:, kept],
        moves=moves[:, kept],
        stretches=(scales[:, None] == np.arange(len(terms))) * np.isnan(terms) * 1.0,
        closed_kernel=isinstance(specification.kernel.covariance, Full)
        and bool(np.isnan(entries).all()),
        closed_terms=bool(np.isnan(terms).all()),
        accelerated=accelerated,
        scale_free=not np.nan_to_num(np.append(coefficients, terms[scales])).any(),
    )
    return placed(model)


def copies_for(problem: Problem, draws: int | None = None) -> int:
    """Enough copies of the sample to fill a sweep. They divide `draws`."""
    wanted = max(1, round(_LANES / problem.size))
    return max(k for k in range(1, wanted + 1) if draws is None or draws % k == 0)


class Window(NamedTuple):
    """Successive iterates, or functions of them, each weighted by its draws."""

    rows: Float[np.ndarray, "R P"]
    draws: Int[np.ndarray, " R"]

    @property
    def mean(self) -> Float[np.ndarray, " P"]:
        return np.average(self.rows, axis=0, weights=self.draws)

    @property
    def jitter(self) -> Float[np.ndarray, " P"]:
        """The standard deviation about a straight line, which takes out the crawl."""
        draws, centred = self.draws, self.rows - self.mean
        time = np.arange(len(draws)) - np.average(np.arange(len(draws)), weights=draws)
        slope = (draws * time) @ centred / max(draws @ time**2, 1e-9)
        return np.sqrt(np.average((centred - np.outer(time, slope)) ** 2, axis=0, weights=draws))


@dataclass(frozen=True)
class _Done:
    """Replaced whole after each segment, so that Ctrl-C never leaves it half made.

    Attributes:
        rows, draws: The parameters after each iteration and its draws, by segment.
        work: The sum of the iterations' costs.
        since: The iteration at which the run last started afresh.
    """

    state: em.State
    rows: tuple[Float[np.ndarray, "_ P"], ...]
    draws: tuple[np.ndarray, ...]
    iterations: int = 0
    work: int = 0
    since: int = 0


class Run:
    """The iterations so far. Each has its own stream, so segments do not affect the result.

    Attributes:
        sweeps: Of the next E-step, each of which gives a draw for every copy.
    """

    def __init__(
        self,
        problem: Problem,
        draws: int | None,
        accelerated: bool,
        rng: np.random.Generator,
        spread: bool = True,
    ) -> None:
        self.problem, self.copies = problem, copies_for(problem, draws)
        self.model = regression(problem, self.copies, accelerated, spread)
        first = max(2, round(_FIRST_DRAWS / (problem.size * self.copies)))
        self.sweeps = first if draws is None else draws // self.copies
        self.discarded = 0 if accelerated else em.DISCARDED
        self._stream = Stream.of(rng)
        state, params = self._start(problem.start)
        self.done = _Done(state, (params[None],), (np.zeros(1, int),))

    def _start(self, theta: Vector) -> tuple[em.State, np.ndarray]:
        parameterization, model = self.problem.parameterization, self.model
        # A standard deviation of zero would stay there.
        theta = np.where(parameterization.is_sd & (np.abs(theta) < 0.03), 0.3, theta)
        params = np.array(_reported(parameterization, theta), float)
        linear, kernel, _, terms = parameterization.split(theta)
        if model.closed_kernel:
            kernel = self.problem.specification.covariance(params)
        if model.closed_terms:
            terms = self.problem.specification.split(params).terms
        utilities = jnp.zeros_like(model.data.available, float)
        return placed(em.State(em.Iterate(linear, kernel, terms), utilities)), params

    def restart(self, theta: Vector) -> None:
        self.done = replace(self.done, state=self._start(theta)[0], since=self.done.iterations)

    @property
    def sweep_cost(self) -> int:
        """Work is counted in utilities drawn, not seconds, so that a seed fixes the result."""
        return (
            self.copies
            * self.problem.size
            * len(self.model.data.available)
            * (4 + self.model.structure.size)
            // 4
        )

    @property
    def cost(self) -> int:
        """Of the next iteration, whose M-step is about as dear as a sweep."""
        return self.sweep_cost * (self.sweeps + self.discarded + 1)

    def advance(self, iterations: int, progress: Progress) -> None:
        end = self.done.iterations + iterations
        while (first := self.done.iterations) < end:
            done, discarded = self.done, self.discarded
            count = min(end - first, em.SEGMENT, max(1, _SEGMENT_WORK // self.cost))
            if first == done.since:
                count, discarded = 1, BURN_IN
            span = np.array([first, first + count])
            segment = partial(self._segment, span, discarded)
            state, (rows,) = self.problem.checkpoint.step(
                "EM", (span, self.sweeps), segment, done.state
            )
            if not np.isfinite(rows).all():
                raise ModelError(
                    f"Monte Carlo EM broke down by iteration {first + count:,}: a covariance "
                    "became singular or a utility overflowed. Check the values in start= and "
                    "fixed=, take more draws, or use SML()."
                )
            draws = (*done.draws, np.full(count, self.sweeps * self.copies))
            work = done.work + count * self.cost
            self.done = _Done(state, (*done.rows, rows), draws, first + count, work, done.since)
            progress.tick(count, "iterations")

    def _segment(self, span: np.ndarray, discarded: int) -> tuple[em.State, list]:
        given = (self.done.state, self._stream, span, discarded, self.sweeps)
        state, rows = em.segment(self.model, *given)
        return state, [fetch(rows)[: span[1] - span[0]].astype(float)]

    @property
    def draws(self) -> np.ndarray:
        """Of each iteration."""
        return np.concatenate(self.done.draws)[1:]

    @property
    def path(self) -> pd.DataFrame:
        """The start, and the parameters after each iteration."""
        rows, fixed = np.concatenate(self.done.rows), self.problem.fixed
        rows = np.where(np.isnan(fixed), rows, fixed)
        return pd.DataFrame(rows, columns=self.problem.specification.names).rename_axis("iteration")

    def later(self) -> Window:
        """The iterates that are averaged."""
        rows, draws = np.concatenate(self.done.rows), self.draws[self.done.since :]
        if not len(draws):
            return Window(rows[-1:], np.ones(1, int))
        draws = draws[np.cumsum(draws) > (1 - _AVERAGED) * draws.sum()]
        return Window(rows[-len(draws) :], draws)

    def theta(self, averaged: bool) -> Vector:
        """Of the later iterates' mean, or of the last."""
        params = self.later().mean if averaged else self.done.rows[-1][-1]
        return self.problem.parameterization.invert(self.problem.specification, params)


@partial(compiled, use="cold")
def _reported(parameterization: Parameterization, theta: jax.Array) -> jax.Array:
    return parameterization.reported(parameterization(theta))
