import numpy as np
import pytest

import jaxmnp as jm
from tests import exact


def test_choices_follow_the_exact_probabilities():
    table = exact.frame(100_000)
    data = jm.simulate(exact.MODEL, exact.read(table, choice=None), exact.TRUTH)
    expected = exact.probabilities(table, exact.TRUTH)
    residuals = np.eye(3)[data.chosen] - expected
    for instrument in (np.ones_like(expected), expected, expected**2):
        terms = residuals * instrument
        assert (np.abs(terms.sum(axis=0)) < 3.5 * np.linalg.norm(terms, axis=0)).all()
    assert data.available[np.arange(len(data)), data.chosen].all()


def test_the_seed_decides_the_choices_and_the_row_order_does_not():
    def choices(table, seed):
        data = jm.simulate(exact.MODEL, exact.read(table), exact.TRUTH, seed=seed)
        return dict(zip(data.cases, data.chosen, strict=True))

    table = exact.frame()
    assert choices(table, 1) == choices(table.sample(frac=1, random_state=0), 1)
    assert choices(table, 1) != choices(table, 2)


def test_every_parameter_is_needed():
    with pytest.raises(jm.ModelError, match=r"no value for 'x', 'cov\.c\.c'"):
        jm.simulate(exact.MODEL, exact.read(exact.frame()), exact.TRUTH.drop(["x", "cov.c.c"]))
