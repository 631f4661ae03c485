"""Checkpoints lose no work. The samples of `FITS` are from an earlier release, commit a629564."""

import errno
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxmnp as jm
from jaxmnp.estimators.maximize import class_starts
from jaxmnp.runtime import archive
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


def fill_the_disk(monkeypatch, writes_left):
    write = archive.write
    counts = iter(range(writes_left))

    def until_full(*arguments):
        if next(counts, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(archive, "write", until_full)


def test_a_disk_that_fills_up_costs_only_the_checkpoint(tmp_path, monkeypatch):
    model = jm.Logit("x | z")
    fill_the_disk(monkeypatch, writes_left=1)
    with pytest.warns(jm.FitWarning, match=r"could not be written \(No space") as caught:
        fit = jm.fit(model, DATA, checkpoint=tmp_path / "first", progress=False)
    assert len(caught) == 1
    assert fit.llf == jm.fit(model, DATA, progress=False).llf
    with pytest.raises(jm.DataError, match=r"cannot be written \(No space"):
        jm.fit(model, DATA, checkpoint=tmp_path / "second", progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmnp.FitWarning")
def test_interrupted_starts_of_latent_classes_resume_where_they_stopped(tmp_path, monkeypatch):
    model, method = jm.Logit("x | 0", classes=jm.LatentClasses(2)), jm.SML(starts=20)
    unbroken = jm.fit(model, DATA, method, progress=False)
    map_blocks = class_starts.map_blocks
    asked = []

    def interrupted_once(term, logit, batches, *others, **options):
        asked.append(len(batches))
        for done, chunk in enumerate(map_blocks(term, logit, batches, *others, **options)):
            if len(asked) == 1 and done == 2:
                raise KeyboardInterrupt
            yield chunk

    def fit():
        return jm.fit(model, DATA, method, checkpoint=tmp_path / "classes", progress=False)

    monkeypatch.setattr(class_starts, "map_blocks", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        fit()
    assert_allclose(fit().params, unbroken.params, rtol=1e-12)
    assert_allclose(fit().params, unbroken.params, rtol=1e-12)
    assert asked == [5, 3]


def test_one_that_knew_a_users_class_by_name_alone_is_set_aside(tmp_path, monkeypatch):
    path = shutil.copy(SAMPLES / "sml.checkpoint", tmp_path)
    monkeypatch.setattr("jaxmnp.estimators.user_classes.code_of", lambda *_: ("code",))
    monkeypatch.setattr("jaxmnp.runtime.checkpoint.Checkpoint.run", stop)
    with pytest.raises(Accepted), pytest.warns(jm.FitWarning, match="another version"):
        jm.fit(FITS["sml"][0], DATA, FITS["sml"][1], checkpoint=path)
    (kept,) = tmp_path.glob("*.old")
    assert kept.read_bytes() == (SAMPLES / "sml.checkpoint").read_bytes()
