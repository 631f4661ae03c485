"""Checkpoints of an earlier release, commit a629564, resume or are set aside. None is refused."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from tests import exact

SAMPLES = Path(__file__).parent / "samples"
DATA = exact.read(exact.frame(), panel="person")
RANDOM = [jm.RandomCoefficients({"x": "normal"}), jm.ErrorComponents({"pair": ["a", "b"]})]
MIXED = jm.Probit("x | z", covariance=jm.Independent(), random=RANDOM)
FITS = {
    "sml": (exact.MODEL, jm.SML(jm.GHK(draws=64))),
    "logit": (jm.Logit("x | z", random=RANDOM), jm.SML(jm.LogitKernel())),
    "macml": (MIXED, jm.MACML(jm.SolowJoe())),
    "hybrid": (MIXED, jm.Hybrid(jm.MCEM(iterations=3))),
    "gibbs": (exact.MODEL, jm.Gibbs(jm.IdentifiedPrior())),
}


class Accepted(Exception):
    """The checkpoint was opened, and the fit would now begin."""


def stop(checkpoint, fit):
    raise Accepted


@pytest.mark.parametrize("name", FITS)
def test_it_is_recognized_as_that_of_the_same_fit(name, tmp_path, monkeypatch):
    path = shutil.copy(SAMPLES / f"{name}.checkpoint", tmp_path)
    model, method = FITS[name]
    monkeypatch.setattr("jaxmnp.runtime.checkpoint.Checkpoint.run", stop)
    with pytest.raises(Accepted):
        jm.fit(model, DATA, method, checkpoint=path)
    with pytest.raises(jm.ModelError, match="comes from another"):
        jm.fit(model, DATA, method, seed=1, checkpoint=path)


def test_one_whose_steps_cannot_be_retraced_is_kept_and_the_fit_starts_afresh(tmp_path):
    path = shutil.copy(SAMPLES / "sml.checkpoint", tmp_path)
    model, method = FITS["sml"]
    with pytest.warns(jm.FitWarning, match="comes from another version"):
        resumed = jm.fit(model, DATA, method, checkpoint=path, progress=False)
    assert_allclose(resumed.params, jm.fit(model, DATA, method, progress=False).params, atol=1e-8)
    kept = [file.read_bytes() for file in tmp_path.iterdir()]
    assert (SAMPLES / "sml.checkpoint").read_bytes() in kept
