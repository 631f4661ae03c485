"""The panel mixed logit on the Electricity data, beside xlogit and jaxlogit."""

from benchmarks import whole_fit

TARGET = 4


def run() -> None:
    whole_fit.compare("electricity", "jaxmnp", ["xlogit", "jaxlogit"], TARGET)
