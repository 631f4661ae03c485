"""The manual's samples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import jaxmnp as jm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


# Their samples compile a method of their own.
SLOW = (
    "extending.md",
    "fitting.md",
    "gibbs.md",
    "macml.md",
    "mcem.md",
    "pure-layer.md",
    "random-terms.md",
    "scale.md",
    "studies.md",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for sample in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(sample, page.name, "exec"), namespace)
    assert "jm" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = set(
        re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES[0].read_text("utf-8"), re.MULTILINE)
    )
    assert listed == {page.name for page in PAGES[1:]}


def test_the_manual_has_every_public_name():
    api = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert not set(jm.__all__) - api
    words = set(re.findall(r"\w+", "".join(page.read_text("utf-8") for page in PAGES)))
    kinds = (jm.ChoiceData, jm.Result, jm.Posterior, jm.Likelihood)
    assert not {name for kind in kinds for name in dir(kind) if not name.startswith("_")} - words
