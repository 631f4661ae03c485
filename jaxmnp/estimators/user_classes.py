"""How a checkpoint knows a user's term, simulator or kernel: by its code, and not by its name."""

import jax
import numpy as np
from jaxtyping import Array

from jaxmnp.engine.base import Engine
from jaxmnp.engine.packing import Block
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.utility import as_row
from jaxmnp.numerics.devices import best_precision, computing
from jaxmnp.numerics.qmc import BATCH, QMCDraws
from jaxmnp.runtime.user_code import program_digest


def code_of(problem: Problem, method: Method) -> tuple:
    """A digest of the program for one block's gradient, and the engine's arrays.

    The result is empty if the fit has only jaxmnp's own classes.
    """
    # A `Hybrid` keeps its simulator in its `sml`.
    simulator = getattr(getattr(method, "sml", method), "simulator", None)
    parts = [*problem.model.random, problem.model._kernel]
    if simulator is not None:
        parts.append(simulator)
    if all(type(part).__module__.startswith("jaxmnp.") for part in parts):
        return ()

    def total(theta: Array, engine: Engine, block: Block, points: QMCDraws) -> Array:
        values = as_row(problem.parameterization(theta))
        return engine.log_probabilities(values, block, points).logs.sum()

    with computing(best_precision()):
        evaluator = problem.evaluator(simulator)
        block = jax.tree.map(lambda x: x[0], evaluator.blocks)
        points = evaluator.points(BATCH, np.random.default_rng(0))
        arguments = (problem.start, evaluator.engine, block, points)
        code = program_digest(jax.value_and_grad(total), *arguments)
    return code, *map(np.asarray, jax.tree.leaves(evaluator.engine))
