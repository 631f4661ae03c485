import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxmnp as jm


@pytest.fixture(autouse=True)
def _close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def posterior():
    return jm.load(Path(__file__).parent / "samples" / "version-1-posterior.jaxmnp")


def test_titles_stay_text(logit_fit, posterior):
    figure = jm.plot.coefficients({"_first": logit_fit, r"$\oops$": posterior}, names="x")
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_first", r"\$\oops\$"]


def test_the_plots_hold_the_results(logit_fit, trio_fit, posterior):
    (image,) = jm.plot.error_correlations(posterior).axes[0].images
    assert (image.get_array() == posterior.error_correlation.to_numpy()).all()
    (image,) = jm.plot.substitution(logit_fit, "price").axes[0].images
    assert image.get_array()[0, 1] == logit_fit.elasticities("price")["estimate"]["a", "b"]
    line = jm.plot.traces(posterior, names="x").axes[0].lines[1]
    assert (line.get_ydata() == posterior.draws["x"][1]).all()
    line = jm.plot.path(trio_fit, names="x").axes[0].lines[-1]
    assert (line.get_ydata() == trio_fit.path["x"]).all()
    assert f"mean {posterior.params['x']:.3g}" in jm.plot.tastes(posterior).axes[0].get_xlabel()


def test_what_does_not_suit_is_refused(logit_fit, posterior):
    for plot, fit, words in [
        (jm.plot.error_correlations, logit_fit, "Fit a Probit"),
        (jm.plot.tastes, logit_fit, "no random coefficient"),
        (jm.plot.traces, logit_fit, "Only a posterior"),
        (jm.plot.path, logit_fit, "no iterations"),
        (jm.plot.path, posterior, "traces"),
        (jm.plot.path, [logit_fit], "result to plot"),
        (lambda fit: jm.plot.coefficients(fit, names="prices"), logit_fit, "'price'"),
    ]:
        with pytest.raises(jm.ModelError, match=words):
            plot(fit)
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_is_named(logit_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jm.plot.coefficients(logit_fit)


@pytest.mark.slow
def test_matplotlib_is_not_imported_with_the_package():
    code = "import sys, jaxmnp; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
