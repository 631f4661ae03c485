"""What the tests of the one-pass Hessians share."""

from dataclasses import replace

import numpy as np
import pytest

from jaxmnp.estimators.maximize import hessian_pass, objective
from jaxmnp.estimators.problem import prepare
from tests import exact


def with_formula(model, data, simulator=None, float32=False, **given):
    """The objective, with the model's formula however small the data are; and the start in θ."""
    problem = replace(prepare(model, data, **given), float32_draws=float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hessian_pass, "COMPILATION", -np.inf)
        patch.setattr(objective, "_SMALL_FOR_FLOAT32", 0)
        patch.setattr(objective, "_SMALL_FOR_GHK", np.inf)  # which halves the time to compile
        return objective.Objective.build(problem, simulator, "hessian", lambda: None), problem.start


def drawn(built, theta, draws, seed=0):
    return built.redrawn(draws, np.random.default_rng(seed)).adapted(theta)


def one_replicate(built, theta):
    """The formula's Hessian in θ, on the objective's own draws."""
    if not built.hessian_formula.gives_ratios:
        return built.hessians(theta).hessians.sum(axis=0)
    at = built.evaluate(theta, outer=True)
    return built.hessians(theta, at).hessians.sum(axis=0) - at.outer


def by_differences(built, theta):
    """The same from the gradient. Like the formulas, it takes the parameters as linear in θ."""
    slopes = exact.jacobian(lambda at: built.evaluate(at).scores.sum(axis=0), theta, 1e-5)
    return slopes.T @ built.chain(theta)


def second_differences(function, x, step=1e-3):
    x = np.asarray(x, float)
    centre = function(x)
    steps = step * np.eye(len(x))
    along = np.zeros((len(x), len(x)))
    for i, j in zip(*np.tril_indices(len(x)), strict=True):
        move = (steps[i] + steps[j]) / 2
        along[i, j] = along[j, i] = function(x + move) + function(x - move) - 2 * centre
    return (2 * along - (np.diag(along)[:, None] + np.diag(along)) / 2) / step**2


def gap(found, wanted, information=None):
    """The largest error of an entry, on the scale where the `information` has a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(wanted if information is None else information)))
    return np.abs((found - wanted) / np.outer(scale, scale)).max()
