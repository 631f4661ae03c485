"""Many starts for latent classes, maximized together as one vmapped program.

That program fits the latent-class logit without random terms, which needs no draws. If that logit
is the model, the highest maximum is the answer. If not, the few highest are the model's starts.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design, dense_blocks
from jaxmnp.estimators.maximize import traced_bfgs
from jaxmnp.estimators.maximize.evaluation import Vector
from jaxmnp.estimators.maximize.tolerances import SAME_MAXIMUM
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.outcomes.base import Outcome
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.parts.classes import log_membership
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.runtime.checkpoint import Checkpoint
from jaxmnp.runtime.chunks import ONE_BLOCK, map_blocks

# By default, starts come in rounds of this many for each class but the first,
_STARTS_PER_CLASS = 16
# until this many starts have reached the highest maximum,
_CONFIRMATIONS = 10
# or there have been this many rounds.
_MOST_ROUNDS = 8
# The starts that go through the data together. They all wait for the slowest.
_STARTS_AT_A_TIME = 4
# A random start moves a class's utilities from the plain logit's by about an amount in this range,
# in units of the errors.
_MOVES = (0.2, 2.0)
# A random start moves the log odds of the classes by about an amount up to this.
_LARGEST_ODDS_MOVE = 2.0


class Maxima(NamedTuple):
    """Where each start ended, highest first. The values are for weights with a mean of 1."""

    thetas: Float[np.ndarray, "starts T"]
    values: Float[np.ndarray, " starts"]

    @property
    def confirmations(self) -> int:
        """The number of starts that reached the highest maximum."""
        return int((self.values > self.values[0] - SAME_MAXIMUM).sum())

    @property
    def distinct(self) -> list[Vector]:
        return list(self.thetas[np.append(True, -np.diff(self.values) > SAME_MAXIMUM)])


def random_start(problem: Problem, rng: np.random.Generator) -> Vector:
    theta = problem.automatic_start.copy()
    blocks = problem.parameterization.split(theta)
    # The program has no random terms.
    moved = [blocks[name] for name in problem.specification.copies.names if name != "terms"]
    count = sum(map(len, moved))
    move = np.exp(rng.uniform(*np.log(_MOVES)))
    for block in moved:
        block += move * rng.standard_normal(len(block)) / np.sqrt(count)
    odds_move = rng.uniform(0, _LARGEST_ODDS_MOVE)
    variables = problem.design.added.membership.shape[1]
    blocks.membership[:] += odds_move * rng.standard_normal(len(blocks.membership)) / variables**0.5
    return theta


def search(problem: Problem, starts: int | None, rng: np.random.Generator) -> Maxima:
    """The maxima from `starts` starts, or by default from enough to confirm the highest.

    The first start is the user's, if there is one. The search uses only this host's rows.
    """
    # Hosts may take different numbers of rounds, and their own generators must stay alike.
    (rng,) = rng.spawn(1)
    logit = _ClassLogit.of(problem)
    per_round = starts or _STARTS_PER_CLASS * (problem.specification.class_count - 1)
    padded = per_round + -per_round % _STARTS_AT_A_TIME
    maxima = Maxima(np.zeros((0, len(problem.start))), np.zeros(0))
    for number in range(_MOST_ROUNDS if starts is None else 1):
        thetas = np.array([random_start(problem, rng) for _ in range(padded)])
        if number == 0 and problem.has_start:
            thetas[0] = problem.start
        batches = thetas.reshape(-1, _STARTS_AT_A_TIME, thetas.shape[1])
        ends, values = _maximize_batches(logit, batches, problem.checkpoint)
        ends = np.concatenate([maxima.thetas, ends.reshape(thetas.shape)[:per_round]])
        values = np.concatenate([maxima.values, values.ravel()[:per_round]])
        order = np.argsort(-values, kind="stable")
        maxima = Maxima(ends[order], values[order])
        if maxima.confirmations >= _CONFIRMATIONS:
            break
    return maxima


class _DenseUtilities(Utilities):
    """Xβ as one product, with the choices on the last axis, which a CPU is quickest at."""

    columns: Float[Any, "K J N"]

    def product(self, coefficients: Float[Any, "*N K+1"], design: Design) -> Float[Array, "N J"]:
        if coefficients.ndim == 2:
            return (coefficients.T[:-1, None] * self.columns).sum(0).T
        return jnp.tensordot(coefficients[:-1], self.columns, 1).T


class _ClassLogit(eqx.Module):
    """The latent-class logit, in which each random coefficient is at its median.

    Attributes:
        design: Only what the model's parts read.
        person: The person who made each choice, if anyone has several.
        logit_scale: The factor from the model's utilities to the logit's.
    """

    parameterization: Parameterization
    utilities: Utilities
    outcome: Outcome
    log_signs: Int[Any, " K+1"]
    is_chosen: Bool[Any, "J N"]
    design: Design
    person: Int[Any, " N"] | None
    membership: Float[Any, "people W"]
    weight: Float[Any, " people"]
    logit_scale: float = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "_ClassLogit":
        specification = problem.specification
        layout = problem.encoding.layout
        counted = problem.order[problem.design.weight[problem.order] > 0]
        design, cases = specification.outcome.as_choices(problem.design.take(counted))
        _, first, person = np.unique(
            problem.decision_maker_rank[counted][cases], return_index=True, return_inverse=True
        )
        if len(first) == len(person):
            first = np.arange(len(person))
        columns = np.concatenate([block for _, block in dense_blocks(design, layout)])
        columns -= columns[np.arange(len(columns)), design.chosen, None]
        utilities = replace(specification.one_class, random=()).utilities(layout)
        utilities = replace(utilities, classes=specification.utilities(layout).classes)
        unused: Any = dict.fromkeys(("generic", "case", "specific"))
        return cls(
            parameterization=problem.parameterization,
            utilities=_DenseUtilities(**vars(utilities), columns=np.ascontiguousarray(columns.T)),
            outcome=specification.outcome,
            log_signs=np.append(specification.log_signs, 0),
            is_chosen=np.arange(columns.shape[1])[:, None] == design.chosen,
            design=design._replace(**unused),
            person=None if len(first) == len(person) else person,
            membership=design.added.membership[first],
            weight=design.weight[first] / design.weight.mean(),
            logit_scale=specification.kernel.logit_scale,
        )

    def log_likelihood(self, theta: Float[Array, " T"]) -> Float[Array, ""]:
        values = self.parameterization(theta)
        count = self.utilities.class_count
        in_class = partial(self.utilities.of_class, values)
        logs = jax.vmap(lambda c: self._log_choices(in_class(c)))(jnp.arange(count))
        if self.person is not None:
            logs = jax.ops.segment_sum(logs.T, self.person, len(self.weight)).T
        log_priors = log_membership(values.membership, self.membership, count).T
        return jax.nn.logsumexp(logs + log_priors, axis=0) @ self.weight

    def _log_choices(self, values: Values) -> Float[Array, " N"]:
        """The log probability of each choice, in the class that has these values."""
        beta = values.coefficients
        is_log = self.log_signs != 0
        beta = jnp.where(is_log, self.log_signs * jnp.exp(is_log * beta), beta)
        differences = self.utilities.mean(values.replaced(coefficients=beta), self.design).T
        # The columns are measured from the chosen alternative's, but what a part adds is not.
        if self.utilities.indices:
            differences -= (differences * self.is_chosen).sum(0)
        available = jnp.asarray(self.design.available).T
        return self.outcome.log_logit(self.logit_scale * differences, available, self.is_chosen)


def _maximize_batches(
    logit: _ClassLogit, batches: Float[np.ndarray, "batches n T"], checkpoint: Checkpoint
) -> tuple[Float[np.ndarray, "batches n T"], Float[np.ndarray, "batches n"]]:
    """Where each start ends, and its value there. Each batch is a step of the checkpoint."""
    recorded: list[list] = []

    def not_yet_recorded() -> Generator[tuple, None, None]:
        # This begins at the first batch that the checkpoint lacks.
        rest = batches[len(recorded) :]
        chunks = map_blocks(_maximize_batch, logit, rest, lambda _, ends: ends, "warm", ONE_BLOCK)
        for thetas, values in chunks:
            yield from zip(thetas, values, strict=True)

    with closing(not_yet_recorded()) as computed:
        for batch in batches:
            _, ends = checkpoint.step("class starts", (batch,), lambda: ((), list(next(computed))))
            recorded.append(ends)
    thetas, values = zip(*recorded, strict=True)
    return np.array(thetas), np.array(values)


def _maximize_batch(logit: _ClassLogit, starts: Float[Array, "n T"]) -> tuple[Array, Array]:
    # θ is scaled so that each choice has about one unit of information, if the classes are known.
    information = logit.is_chosen.shape[1] / 4
    return jax.vmap(partial(traced_bfgs.maximize, logit.log_likelihood, information))(starts)
