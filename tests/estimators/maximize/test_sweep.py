"""No default fit of a small random model says that it converged, and is short of the maximum."""

import pytest

import jaxmnp as jm
from tests import sweep

# The forms that `make test` runs.
QUICK = (1,)
FORMS = [
    pytest.param(number, marks=[] if number in QUICK else [pytest.mark.slow])
    for number in range(sweep.FORMS)
]


@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize("number", FORMS)
def test_a_converged_fit_is_at_the_maximum(number):
    converged = 0
    for replication in range(sweep.SAMPLES):
        drawn = sweep.sample(number, replication)
        fit = jm.fit(drawn.form.model, drawn.data, progress=False)
        if not fit.converged:
            assert fit.warnings
            continue
        converged += 1
        restart = jm.fit(drawn.form.model, drawn.data, start=drawn.truth, seed=1, progress=False)
        assert fit.llf > restart.llf - 0.3
        if (exact := sweep.by_quadrature(drawn, fit.params)) is not None:
            assert fit.llf == pytest.approx(exact, abs=0.15)
            assert exact > sweep.by_quadrature(drawn, restart.params) - 0.3
    assert converged
