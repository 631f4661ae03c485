"""The Hessian from one pass over the draws, for the engines that have a formula for it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxmnp.engine.direct_hessian import DirectHessian
from jaxmnp.engine.hessian_formula import HessianFormula
from jaxmnp.engine.passes import Data
from jaxmnp.engine.scores import Scorer
from jaxmnp.estimators.maximize.evaluation import SETS
from jaxmnp.estimators.maximize.linearization import Linearization
from jaxmnp.estimators.problem import Problem
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime.compilation import compiled

# A formula must be compiled. That takes as long as passes for the scores over so many contrasts.
COMPILATION = 4_000_000


def formula(problem: Problem, scorer: Scorer) -> HessianFormula | None:
    """The model's formula, if it has one that is better than differences."""
    # Most Hessians take two replicates.
    contrasts = 2 * problem.size * scorer.engine.max_contrasts
    if problem.specification.nonlinear_options or len(problem.start) * contrasts < COMPILATION:
        return None
    found = DirectHessian.of(scorer)
    if found is None:
        return None
    saved_passes = len(problem.start) - max(problem.hosts.each_value(found.cost))
    return found if saved_passes * contrasts >= COMPILATION else None


def _by_set(hessians: Callable, data: Data, results: PyTree, given: PyTree) -> tuple[Any, Any]:
    labels, parts = hessians(data, results, given)
    sets = labels % SETS
    if len(sets) <= SETS:
        return sets, parts
    xp = parts.__array_namespace__()
    membership = (xp.arange(SETS)[:, None] == sets).astype(data.weight.dtype)
    return xp.arange(SETS), xp.tensordot(membership, parts, axes=1)


_compiled_by_set = compiled(_by_set, "warm", static=1)


def hessians(
    formula: HessianFormula,
    scorer: Scorer,
    linear: Linearization,
    points: QMCDraws,
    logs: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "B T T"]:
    """For each set of this host's decision makers, along straight lines through the values."""
    plan = formula.plan(scorer, linear.values, linear.tangents, logs)
    summary = partial(_by_set if devices.on_cpu() else _compiled_by_set, formula.hessians)
    total = np.zeros((SETS, len(plan.to_lines), len(plan.to_lines)))
    found = plan.passes.run(
        plan.kernel,
        lambda *each: summary(*each, plan.given),
        linear.values,
        points,
        plan.directions,
    )
    first = 0
    for _, by_set in found:
        sets, parts = jax.tree.map(np.asarray, by_set)
        # A chunk may have few groups, so each goes on from the set at which the last stopped.
        for number, part in zip((first + sets) % SETS, parts, strict=True):
            total[number] += part
        first += len(sets)
    total = plan.to_lines.T @ total @ plan.to_lines
    return (total + total.mT) / 2
