from xml.etree import ElementTree

import pytest

import jaxmnp as jm
from tests import exact


def cells(summary, name):
    return next(line for line in summary.splitlines() if line.startswith(f"{name} ")).split()[1:]


def test_the_table_holds_the_estimates(travelmode_fit):
    fit, summary = travelmode_fit, travelmode_fit.summary()
    for name in ["train:Intercept", "gcost", "car:income", "cov.train.bus"]:
        estimate, error, z, p, low, high = map(float, cells(summary, name))
        expected = [fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]
        assert [estimate, error, low, high] == pytest.approx(expected, rel=1e-3)
        assert [z, p] == pytest.approx([fit.tvalues[name], fit.pvalues[name]], abs=5e-3)
    assert float(cells(summary, "Log-likelihood")[0]) == pytest.approx(-190.093, abs=0.01)
    assert "error of train less that of air has variance 1" in " ".join(summary.split())
    assert max(map(len, summary.splitlines())) <= 88
    assert repr(summary) == str(summary)


def test_labels_stay_text_and_options_show():
    table = exact.frame().rename(columns={"x": "<b>&x"})
    data = exact.read(table, panel="person", weight="w")
    fit = jm.fit(
        jm.Probit("`<b>&x` | z"),
        data,
        jm.SML(starts=2),
        fixed={"b:z": 0.5},
        cluster="person",
        progress=False,
    )
    summary = fit.summary()
    assert cells(summary, "b:z") == ["0.5000", "fixed"]
    assert "100 clusters" in summary
    assert "2 of 2 reached" in summary
    page = ElementTree.fromstring(summary._repr_html_().replace("<br>", " "))
    assert fit.params.index[2] in [cell.text for cell in page.iter("th")]
    assert "<b>&x" in fit.params.index[2]
