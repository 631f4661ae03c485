"""What the table of a fit says."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmnp.errors import listing
from jaxmnp.models.terms.base import RandomTerm
from jaxmnp.results.report import Summary, Table

if TYPE_CHECKING:
    from jaxmnp.results.result import Result

_ERRORS = {
    "hessian": "inverse Hessian",
    "louis": "Louis's observed information",
    "bhhh": "BHHH (outer product of scores)",
    "sandwich": "sandwich (robust)",
    "cluster": "clustered",
}
# A wider matrix does not fit on a page.
_WIDEST_MATRIX = 10
# Starts that end this close in log-likelihood count as having found the same maximum.
_SAME_HEIGHT = 0.25


def estimates(fit: "Result", alpha: float) -> tuple[Table, list[tuple[str, str]]]:
    """The table of the parameters of a maximum, and the facts of how it was found."""
    header = ("", "estimate", "std. error", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
    return Table("", header, _parameter_rows(fit, alpha)), _method_facts(fit)


def summarize(fit: "Result", parameters: Table, facts: list[tuple[str, str]]) -> Summary:
    specification = fit._specification
    base, first = specification.alternatives[specification.base], specification.other_labels[0]
    header, rows = parameters.header, parameters.rows
    coefficients, entries, of_kernel, terms = (
        [rows[k] for k in part] for part in specification.split(np.arange(len(rows)))
    )
    derived = [(str(name), *map(number, row)) for name, row in fit.derived.iterrows()]
    tables = [
        Table("Coefficients", header, coefficients),
        Table(f"Covariance of the errors' differences from {base}", header, entries),
        Table("Kernel", header, of_kernel),
        Table("Random terms", header, terms),
        Table("Implied by the random terms", header[:3], derived),
    ]
    scale = specification.kernel.normalization(first, base)
    notes = [f"Utility is measured relative to {base}, on the scale where {scale}."]
    if any(name.startswith(f"{first}:") for name in specification.coefficients):
        notes.append("A coefficient named a:x is that of x in the utility of alternative a.")
    if entries:
        notes.append(f"cov.a.b is the covariance of a's and b's errors, each less that of {base}.")
    if not all(bound.normal for bound in specification.bound_terms):
        notes.append(
            "For a coefficient x that is not normal, x and sd.x are the underlying location and "
            "scale; mean(x) and sd(x) are those of the coefficient itself."
        )
    if 1 < len(specification.others) <= _WIDEST_MATRIX and specification.kernel.is_normal:
        tables.append(_matrix_table(fit))
    if fit._data.weights is not None and fit._details.frequencies:
        notes.append(
            "The standard errors read the weights as frequencies. For sampling weights, use "
            "standard_errors='sandwich'."
        )
    if fit._data.weights is not None and not fit._details.frequencies:
        notes.append(
            "The weights are read as sampling weights. Information criteria take them to have a "
            "mean of 1."
        )
    if (
        fit._data.panel is not None
        and not fit._details.by_person
        and fit._details.errors != "cluster"
    ):
        notes.append(
            "A person's choices are treated as independent. "
            + (
                "A random term"
                if fit._details.errors == "posterior"
                else "standard_errors='cluster'"
            )
            + " allows for their dependence."
        )
    tables = [table for table in tables if table.rows]
    title = specification.kernel.title(mixed=bool(specification.random))
    return Summary.of(
        title, [*_model_facts(fit, base), *facts, *fit._details.facts], fit.warnings, tables, notes
    )


def _model_facts(fit: "Result", base: str) -> list[tuple[str, str]]:
    details, data = fit._details, fit._data
    cases = f"{fit.nobs:,}" if data.counts is None else f"{len(data):,}, with {fit.nobs:,} choices"
    if data.panel is not None:
        cases += f", from {fit._totals.people:,.0f} people"
    if data.weights is not None:
        cases += f", with weights that sum to {fit._totals.weight:,.6g}"
    opt_out = "" if data.outside is None else f"; opt-out: {data.outside}"
    return [
        ("Formula", fit.model.formula),
        ("Alternatives", f"{listing(data.alternatives, 8)} (base: {base}{opt_out})"),
        ("Error covariance", fit._specification.kernel.covariance._describe()),
        *(
            ("Random term", term._describe() + _level(term, details.by_person))
            for term in fit.model.random
        ),
        ("Cases", cases),
    ]


def _method_facts(fit: "Result") -> list[tuple[str, str]]:
    details = fit._details
    godambe = details.kind == "macml" and not details.frequencies
    errors = ("Godambe (sandwich)" if godambe else _ERRORS[details.errors]) + (
        f", {details.clusters:,} clusters" if details.clusters else ""
    )
    steps = f"{fit.iterations:,} iteration{'s' * (fit.iterations != 1)}"
    facts = [
        ("Method", details.method + (f" ({details.simulator})" if details.simulator else "")),
        ("Converged", f"yes, in {steps}" if fit.converged else "NO: see the warnings"),
        ("Standard errors", errors),
    ]
    height = f"{fit.llf:.3f} (with equal shares: {fit.llnull:.3f})"
    if fit.composite:
        count = f"{fit.df_model} parameters, which count as {details.penalty:.1f}"
        facts += [("Composite log-likelihood", height), ("CLIC", f"{fit.clic:.2f} ({count})")]
    else:
        criteria = f"{fit.aic:.2f}, {fit.bic:.2f} ({fit.df_model} parameters)"
        facts += [("Log-likelihood", height), ("AIC, BIC", criteria)]
    if fit.simulation_draws:
        noise = (
            f"{fit.simulation_error:.2g} in the log-likelihood; "
            f"{fit.simulation_shift:.2g} std. errors in the estimates"
        )
        facts.append(("Simulation error", noise))
    if details.starts:
        best = sum(height > max(details.starts) - _SAME_HEIGHT for height in details.starts)
        facts.append(("Starts", f"{best} of {len(details.starts)} reached this maximum"))
    return facts


def _level(term: RandomTerm, by_person: bool) -> str:
    if not by_person:
        return ""
    return "; new on each occasion" if term.per_occasion else "; constant for a person"


def variances(fit: "Result") -> np.ndarray:
    """Which parameters have zero on their boundary, where a z test does not hold."""
    specification = fit._specification
    found = [False] * len(specification.coefficients) + [*np.equal(*specification.entries.T)]
    return np.array(found + [parameter.is_sd for parameter in specification.term_parameters], bool)


def _parameter_rows(fit: "Result", alpha: float) -> list[tuple[str, ...]]:
    specification, intervals = fit._specification, fit.conf_int(alpha).to_numpy()
    untested = variances(fit)
    rows: list[tuple[str, ...]] = []
    columns = zip(fit.params, fit.bse, fit.tvalues, fit.pvalues, strict=True)
    for k, (estimate, error, z, p) in enumerate(columns):
        if fit._fixed[k] or np.isinf(error):
            cells = ("fixed" if fit._fixed[k] else "not identified", "", "", "", "")
        elif specification.names[k] in fit._details.boundary:
            cells = (fit._details.boundary[specification.names[k]], "", "", "", "")
        else:
            test = ("", "") if untested[k] or error == 0 else (f"{z:.2f}", f"{p:.3f}")
            cells = (number(error), *test, number(intervals[k, 0]), number(intervals[k, 1]))
        rows.append((specification.names[k], number(estimate), *cells))
    return rows


def _matrix_table(fit: "Result") -> Table:
    labels, matrix = fit._specification.other_labels, fit.error_correlation.to_numpy(copy=True)
    np.fill_diagonal(matrix, np.sqrt(np.diag(fit.error_covariance)))
    rows = [
        (name, *(f"{value:.3f}" if j <= i else "" for j, value in enumerate(matrix[i])))
        for i, name in enumerate(labels)
    ]
    title = "The differences' standard deviations (diagonal) and correlations"
    return Table(title, ("", *labels), rows)


def number(value: float) -> str:
    """Four significant digits or more, whatever the units."""
    if value == 0 or 0.1 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 1 else f"{value:.3e}"
