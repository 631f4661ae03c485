"""A default fit of a small random model converges, and is then at the maximum."""

import re

import pytest

import jaxmnp as jm
from tests import sweep

# Each kernel, length of panel, distribution and term is in one of these forms at least.
MIXED = [0, 1, 3, 5, 7, 8, 9, 12, 16, 18, 20, 21, 27, 29, 30, 31]
NESTED = [40, 41, 42, 45]
WITH_OPTION = range(sweep.FIRST_WITH_OPTION, sweep.FORMS)
# The forms that `make test` runs.
QUICK = (1,)
FORMS = [
    pytest.param(number, marks=[] if number in QUICK else [pytest.mark.slow])
    for number in [*MIXED, *NESTED, *WITH_OPTION]
]


def may_be_flat(form):
    """How the name begins of a parameter that a small sample may leave open, if there is one.

    Every other form must converge on every sample.
    """
    # With one choice each, spreads are poorly known or zero, so their correlations are open.
    if form.correlated and form.occasions == 1:
        return "corr."
    # Few choices bear on the λ of a nest that overlaps. It may end at 0, where it does nothing.
    if form.kernel == "crossed":
        return "lambda."
    return None


@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
@pytest.mark.parametrize("number", FORMS)
def test_a_fit_converges_to_the_maximum_or_names_what_is_flat(number):
    for replication in range(sweep.SAMPLES):
        drawn = sweep.sample(number, replication)
        fit = jm.fit(drawn.form.model, drawn.data, progress=False)
        if not fit.converged:
            prefix = may_be_flat(drawn.form)
            assert prefix, fit.warnings
            assert re.search(f"flat along [^:]*'{re.escape(prefix)}", " ".join(fit.warnings))
            continue
        restart = jm.fit(drawn.form.model, drawn.data, start=drawn.truth, seed=1, progress=False)
        assert fit.llf > restart.llf - 0.3
        if (exact := sweep.by_quadrature(drawn, fit.params)) is not None:
            assert fit.llf == pytest.approx(exact, abs=0.15)
            assert exact > sweep.by_quadrature(drawn, restart.params) - 0.3
