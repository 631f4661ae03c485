"""MACML: its approximations against GHK, and a detergent fit beside pybhatlib's."""

import jax

import jaxmnp as jm
from benchmarks import one_factor, simulators, whole_fit

TARGET = 6

_APPROXIMATIONS = {
    "ExpectationPropagation": (one_factor.PROBIT, jm.ExpectationPropagation()),
    "MendellElston": (one_factor.PROBIT, jm.MendellElston()),
    "SolowJoe": (one_factor.PROBIT, jm.SolowJoe()),
    "SolowJoe, given order": (one_factor.PROBIT, jm.SolowJoe(ordering="given")),
    "GHK, 128 draws": (one_factor.PROBIT, jm.GHK(draws=128)),
    "logit, by propagation": (one_factor.LOGIT, jm.ExpectationPropagation()),
    "logit, SolowJoe": (one_factor.LOGIT, jm.SolowJoe()),
}


def run() -> None:
    print(f"Approximations against exact probabilities: {simulators.CASES} cases, float64")
    print("Microseconds a probability, and the root mean square of the relative error")
    print(f"{'alternatives':24}" + "".join(f"{count:18}" for count in simulators.ALTERNATIVES))
    samples = {
        model: [one_factor.sample(model, simulators.CASES, n) for n in simulators.ALTERNATIVES]
        for model in (one_factor.PROBIT, one_factor.LOGIT)
    }
    with jax.enable_x64(True):
        for name, (model, simulator) in _APPROXIMATIONS.items():
            cells = (simulators.measure(sample, simulator) for sample in samples[model])
            print(f"{name:24}" + "".join(f"{t:9.1f}{error:9.1e}" for t, error in cells), flush=True)

    print()
    whole_fit.compare("detergent", "jaxmnp, MACML", ["pybhatlib"], TARGET)
