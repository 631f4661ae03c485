"""Comparisons, and labels that stay text in every format."""

import csv
import io
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmnp as jm
from jaxmnp.results.formats import markup
from jaxmnp.results.formats.report import Summary, Table
from jaxmnp.results.formats.spreadsheet import csv_text
from tests.postestimation.fits import altered

HOSTILE = ["a|b", "_a_", "$x$", "5% & up", "a\\", "<script>", "*a*", "[x](y)", "a\nb", "=1+1"]


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def test_csv_keeps_numbers_and_disarms_formulas():
    risky = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =a"]
    frame = pd.DataFrame({"=x": -1 / 3, "n": -2, "gap": np.nan}, [*risky, "-1", 'a,"b"'])
    header, *rows = cells(csv_text(frame.rename_axis("@i")))
    assert header == ["'@i", "'=x", "n", "gap"]
    assert [row[0] for row in rows] == [*("'" + text for text in risky), "-1", 'a,"b"']
    assert rows[0][1:] == [repr(-1 / 3), "-2", ""]
    stacked = csv_text(frame[["n"]].stack().to_frame("v"))
    assert cells(stacked)[1] == ["'=1+1", "n", "-2"]


def test_the_escapes():
    assert markup.markdown("[x](y) a|b $_*\\ <i>&") == r"\[x\](y) a\|b \$\_\*\\ &lt;i&gt;&amp;"
    assert markup.latex("[a] *_$%&\\ Σ") == r"{[}a{]} {*}\_\$\%\&\textbackslash{} $\Sigma$"
    assert markup.latex_cell("-1.50** ") == "$-$1.50$^{**}$"


@pytest.mark.parametrize("label", HOSTILE)
def test_labels_stay_text(label, logit_fit):
    table = Table(label, ("", label), [(label, "-1.5")] * 2)
    summary = Summary.of("Title", [("Fact", label)], [label], [table], [f"On {label}"])
    for report in (summary, jm.compare({label: logit_fit})):
        assert markup.one_line(label) in report
        assert "<script" not in report.as_html() + report.as_markdown()
        rows = [line for line in report.as_markdown().splitlines() if line.startswith("|")]
        assert {re.sub(r"\\.", "", row).count("|") for row in rows} == {3}
        rows = [line for line in report.as_latex().splitlines() if line.endswith(r" \\")]
        assert {row.replace(r"\&", "").count("&") for row in rows} == {1}
        assert not any(re.match(r"\s*[\[*]|.*(?<!\\)[%_]", row) for row in rows)
        rows = cells(report.as_csv())
        assert len(set(map(len, rows))) == 1
        assert not any(cell.startswith("=") for row in rows for cell in row)


def test_a_comparison_holds_the_fits(logit_fit):
    posterior = jm.load(Path(__file__).parent / "samples" / "version-1-posterior.jaxmnp")
    table = jm.compare({"logit": logit_fit, "Bayes": posterior}, stars=True)
    frame = table.to_frame()
    assert frame["logit", "estimate"].dropna().to_dict() == logit_fit.params.to_dict()
    assert np.isnan(frame.loc["sd.x", ("Bayes", "pvalue")])
    read = pd.read_csv(io.StringIO(table.as_csv()), index_col=0, dtype=str)
    assert float(read.loc["x", "Bayes bse"]) == posterior.bse["x"]
    assert float(read.loc["Log-likelihood", "logit"]) == logit_fit.llf
    for words in ("***", "at the means", "scales differ", "data differ", "Warning for Bayes"):
        assert words in " ".join(table.split())
    assert pickle.loads(pickle.dumps(table)).as_csv() == table.as_csv()
    assert "R-hat" in posterior.summary().as_latex()
    same = jm.compare(logit_fit, logit_fit)
    assert same == jm.compare([logit_fit, logit_fit])
    assert not re.search(r"differ|\*", same)


def test_what_has_no_standard_error_or_aic_says_so(logit_fit):
    fitted = logit_fit._fitted
    covariance = fitted.covariance.copy()
    covariance[1, 1] = np.inf
    odd = altered(
        logit_fit,
        fixed=np.arange(len(fitted.params)) == 0,
        covariance=covariance,
        details=replace(fitted.details, boundary={"x": "at zero"}, penalty=9.0),
        specification=replace(fitted.specification, base=1),
    )
    table = jm.compare(odd, logit_fit)
    for words in ("(fixed)", "(not identified)", "(at zero)", "Composite", "CLIC", "bases differ"):
        assert words in table
    assert "nan" not in table


@pytest.mark.parametrize("fits", [(), ([],), ({"a": 1},), ("fit",)])
def test_only_results_compare(fits):
    with pytest.raises(jm.ModelError, match="results of fit"):
        jm.compare(*fits)
