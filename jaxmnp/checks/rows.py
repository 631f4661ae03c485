"""The rows of the table: what is run, on which example, and in what precision."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jaxmnp as jm
from jaxmnp.checks import pure_layer
from jaxmnp.checks.comparison import Comparison
from jaxmnp.checks.examples import Example, Logit, MixedLogit, NestedLogit, Probit
from jaxmnp.checks.fits import CLOSED_FORM, LARGE, SAMPLED, SIMULATED, fit, study

Compare = Callable[[Example, str], list[Comparison]]

# Enough copies for a fit to start on a subsample, and a probit to take its Hessian from a formula.
_COPIES = 40


class Row(NamedTuple):
    """One row of the table. `copies` says how many times `compare` repeats the example's data."""

    example: type[Example]
    task: str
    compare: Compare
    precision: str
    copies: int = 1

    @property
    def words(self) -> set[str]:
        """The words that select this row."""
        return set(f"{self.example.title} {self.task} {self.precision}".lower().split())

    def run(self) -> list[Comparison]:
        with warnings.catch_warnings():
            # The comparisons judge the result.
            warnings.simplefilter("ignore", jm.FitWarning)
            return self.compare(_built(self.example), self.precision)


@cache
def _built(example: type[Example]) -> Example:
    return example()


def _rows(example: type[Example], task: str, compare: Compare) -> list[Row]:
    return [Row(example, task, compare, precision) for precision in ("float64", "float32")]


def _large_row(example: type[Example]) -> Row:
    compare = partial(fit, jm.SML(), LARGE, copies=_COPIES)
    return Row(example, "large SML", compare, "default", _COPIES)


ROWS = [
    *_rows(Logit, "SML", partial(fit, jm.SML(), CLOSED_FORM)),
    *_rows(NestedLogit, "SML", partial(fit, jm.SML(), CLOSED_FORM)),
    *_rows(MixedLogit, "SML", partial(fit, jm.SML(), SIMULATED)),
    _large_row(MixedLogit),
    *_rows(MixedLogit, "Gibbs", partial(fit, jm.Gibbs(chains=2, draws=400), SAMPLED)),
    *_rows(Probit, "SML", partial(fit, jm.SML(), SIMULATED)),
    _large_row(Probit),
    *_rows(Probit, "MACML", partial(fit, jm.MACML(), SIMULATED)),
    *_rows(Probit, "MCEM", partial(fit, jm.MCEM(), SAMPLED)),
    *_rows(Probit, "Hybrid", partial(fit, jm.Hybrid(), SIMULATED)),
    *_rows(Probit, "Gibbs", partial(fit, jm.Gibbs(draws=750), SAMPLED)),
    *_rows(Probit, "study SML", partial(study, jm.SML(jm.GHK(draws=64)), SIMULATED)),
    *_rows(Probit, "pure derivatives", pure_layer.derivatives),
    # The last rows are slow to compile, so they take only the precision that every device has.
    Row(Probit, "pure keys", pure_layer.random_likelihoods, "float32"),
    Row(MixedLogit, "pure derivatives", pure_layer.derivatives, "float32"),
    Row(Probit, "study MACML", partial(study, jm.MACML(), SIMULATED), "float32"),
]


def selected(words: Sequence[str]) -> list[int]:
    """The numbers of the rows that have all of these words, in upper or lower case."""
    wanted = set(" ".join(words).lower().split())
    return [number for number, row in enumerate(ROWS) if wanted <= row.words]


def unmatched(words: Sequence[str]) -> str:
    """The message for words that select no row."""
    known = ", ".join(sorted(set().union(*(row.words for row in ROWS))))
    return f"No row has all of the words {' '.join(words)!r}. Choose among {known}."
