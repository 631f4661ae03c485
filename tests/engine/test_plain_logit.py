"""The plain logit's derivatives, against the textbook's sums over dense columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import jaxmnp as jm
from jaxmnp.data import dense_blocks
from jaxmnp.estimators.problem import prepare
from jaxmnp.models.outcomes import plain_logit
from tests import exact


def textbook(design, layout, beta, basis):
    x = np.concatenate([block for _, block in dense_blocks(design, layout)])
    logs = log_softmax(np.where(design.available, x @ beta, -np.inf), axis=1)
    p = np.exp(logs)
    centred = x @ basis - np.einsum("nj,njk->nk", p, x @ basis)[:, None]
    chosen = np.arange(len(x)), design.chosen
    information = np.einsum("n,nj,njk,njl->kl", design.weight, p, centred, centred)
    return design.weight @ logs[chosen], design.weight @ centred[chosen], information


@pytest.mark.parametrize("formula", ["x", "x | 0", "0 | z", "x + u | z | v"])
@pytest.mark.parametrize(("level", "dense"), [(0, False), (300, False), (1e5, True)])
def test_they_keep_their_digits_on_both_sides_of_the_quick_way(formula, level, dense, monkeypatch):
    table = exact.frame().eval("v = x * z + 1").eval("u = x**2").eval(f"z = z + {level}")
    problem = prepare(jm.Logit(formula), exact.read(table, weight="w"))
    coefficients = problem.parameterization.coefficients
    basis = np.asarray(coefficients.basis)
    beta = coefficients.offset + basis @ (problem.start + 0.2)
    given = (problem.design, problem.encoding.layout, beta, basis)
    calls = []

    def spy(*arguments, **options):
        calls.append(arguments)
        return dense_blocks(*arguments, **options)

    monkeypatch.setattr(plain_logit, "dense_blocks", spy)
    for found, wanted in zip(plain_logit.derivatives(*given), textbook(*given), strict=True):
        assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max())
    assert bool(calls) == (dense and "z" in formula)
