"""Several fits side by side."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmnp import validation
from jaxmnp.results import several
from jaxmnp.results.posterior import Posterior
from jaxmnp.results.report import Summary, Table
from jaxmnp.results.result import Result
from jaxmnp.results.summary import number, variances
from jaxmnp.results.tables import csv_rows

_STARS = (0.05, 0.01, 0.001)
_SHORT = {
    "Maximum likelihood": "ML",
    "Simulated maximum likelihood": "SML",
    "Monte Carlo EM": "MCEM",
    "Gibbs sampling": "Gibbs",
}


def _is_posterior(fit: Result) -> bool:
    return isinstance(fit, Posterior)


def _is_maximum(fit: Result) -> bool:
    return not (fit.composite or _is_posterior(fit))


def _method(fit: Result) -> str:
    """Short enough for a column."""
    name, _, rest = fit._details.method.partition(", ")
    return "Hybrid" if rest.startswith("then") else _SHORT.get(name, name)


# A label, a format, and a value; None where the row does not apply to a fit.
_FACTS: list[tuple[str, str, Callable[[Result], Any]]] = [
    ("Kernel", "", lambda f: f._specification.kernel.name),
    ("Method", "", _method),
    ("Cases", ",", lambda f: f.nobs),
    ("Parameters", ",", lambda f: f.df_model),
    ("Log-likelihood", ".2f", lambda f: f.llf / f._weight_unit if _is_maximum(f) else None),
    ("Log-likelihood at the means", ".2f", lambda f: f.llf if _is_posterior(f) else None),
    ("Composite log-likelihood", ".2f", lambda f: f.llf / f._weight_unit if f.composite else None),
    ("Simulation error", ".2g", lambda f: f.simulation_error / f._weight_unit),
    ("AIC", ".2f", lambda f: None if f.composite else f.aic),
    ("BIC", ".2f", lambda f: None if f.composite else f.bic),
    ("CLIC", ".2f", lambda f: f.clic if f.composite else None),
    ("Converged", "", lambda f: "yes" if f.converged else "NO"),
]


class Comparison(Summary):
    """Several fits side by side: a string, which Jupyter shows as HTML. `compare` makes one."""

    _frame: pd.DataFrame
    _facts: list[tuple[str, str, list[Any]]]

    def to_frame(self) -> pd.DataFrame:
        """Parameters by fits, each with an `estimate`, `bse`, `pvalue` and `status`.

        The status is empty, or says why there is no standard error. A parameter that a fit lacks
        is NaN.
        """
        return self._frame.copy()

    def as_csv(self) -> str:
        """At full precision, with columns for each fit's estimate, standard error and status."""
        # A spreadsheet would read a standard error in parentheses as a negative number.
        frame = self._frame.drop(columns="pvalue", level=1)
        header = [title if part == "estimate" else f"{title} {part}" for title, part in frame]
        rows = [["", *header], *frame.itertuples(name=None)]
        for label, _, values in self._facts:
            rows.append([label, *(cell for value in values for cell in (value, None, None))])
        rows += [["Note", note, *[None] * (len(header) - 1)] for note in self._report.notes]
        return csv_rows(rows)


def compare(*fits: several.Fits, stars: bool = False) -> Comparison:
    """A table of several fits' estimates, standard errors and measures of fit.

    Args:
        fits: A mapping from titles to results, a list of results, or several results.
        stars: Mark p-values under 0.05, 0.01 and 0.001.
    """
    named, stars = several.titled(fits), validation.flag("stars", stars)
    names = several.parameter_names(named)
    columns = {title: _estimates(fit).reindex(names) for title, fit in named.items()}
    rows: list[tuple[str, ...]] = []
    for name in names:
        upper, lower = zip(*(_cells(c.loc[name], stars) for c in columns.values()), strict=True)
        rows += [(name, *upper), ("", *lower)]
    facts = [(label, form, list(map(value, named.values()))) for label, form, value in _FACTS]
    facts = [fact for fact in facts if any(value is not None for value in fact[2])]
    gap = _gap(stars)
    footer = [
        (label, *("" if value is None else format(value, form) + gap for value in values))
        for label, form, values in facts
    ]
    table = Table("", ("", *(title + gap for title in named)), rows, footer)
    comparison = Comparison.of("", [], [], [table], _notes(named, stars))
    comparison._frame, comparison._facts = pd.concat(columns, axis=1), facts
    return comparison


def _estimates(fit: Result) -> pd.DataFrame:
    status = np.array([several.status(fit, name) for name in fit.params.index])
    pvalues = fit.pvalues.where((status == "") & ~variances(fit))
    return pd.DataFrame(dict(estimate=fit.params, bse=fit.bse, pvalue=pvalues, status=status))


def _gap(stars: bool) -> str:
    """Room after a number for its stars or its parenthesis, so that the digits line up."""
    return " " * (len(_STARS) if stars else 1)


def _cells(row: pd.Series, stars: bool) -> tuple[str, str]:
    if pd.isna(row["status"]):
        return "", ""
    marks, gap = "*" * stars * sum(row["pvalue"] < level for level in _STARS), _gap(stars)
    below = row["status"] or number(row["bse"])
    return number(row["estimate"]) + marks.ljust(len(gap)), f"({below}){gap[1:]}"


def _notes(fits: Mapping[str, Result], stars: bool) -> list[str]:
    notes = ["Standard errors are in parentheses."]
    if stars:
        levels = ", ".join(f"{'*' * k} p < {level}" for k, level in enumerate(_STARS, 1))
        notes.append(f"Stars: {levels}. Variances and standard deviations get none.")
    if posteriors := [title for title, fit in fits.items() if _is_posterior(fit)]:
        notes.append(
            f"For {', '.join(posteriors)}, the table has posterior means and standard deviations, "
            "and AIC and BIC at the means."
            + " There p is twice the probability of the less likely sign."
            * stars
        )
    if any(fit.data.weights is not None and not fit._details.frequencies for fit in fits.values()):
        notes.append("The measures of fit take sampling weights to have a mean of 1.")
    notes += several.parameter_cautions(fits) + several.likelihood_cautions(fits)
    notes += [
        f"Warning for {title}: {warning}" for title, fit in fits.items() for warning in fit.warnings
    ]
    return notes
