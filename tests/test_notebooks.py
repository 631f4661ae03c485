"""The notebooks' code cells run, with no need of Jupyter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.datasets import shared_file

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(path.name for path in FOLDER.glob("*.ipynb"))


def code_cells(name):
    cells = json.loads((FOLDER / name).read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run(name, folder, **variables):
    """What the notebook prints. It gets its own process, because it may change JAX's settings."""
    script = folder / "notebook.py"
    script.write_text("\n\n".join("".join(cell["source"]) for cell in code_cells(name)), "utf-8")
    inherited = {key: value for key, value in os.environ.items() if key != "JAXMNP_DATA"}
    done = subprocess.run(
        [sys.executable, "-X", "utf8", script],
        cwd=folder,
        env=inherited | {"MPLBACKEND": "agg"} | variables,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_without_outputs(name):
    assert not any(cell["outputs"] for cell in code_cells(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_without_outside_data(name, tmp_path):
    printed = run(name, tmp_path)
    assert ("Set JAXMNP_DATA" in printed) == (name == "logit-kernel.ipynb")


@pytest.mark.slow
def test_the_telephone_tables_are_refitted(tmp_path):
    data = shared_file("telephone.csv").parent.resolve()
    printed = run("logit-kernel.ipynb", tmp_path, JAXMNP_DATA=str(data))
    rows = [line.split()[1:] for line in printed.splitlines() if line.startswith("log-likelihood")]
    # Our columns alternate with the paper's. These are the exact maxima.
    _, table_4, table_5 = ([float(value) for value in row[::2]] for row in rows)
    assert table_4[-2:] == pytest.approx([-471.18, -477.56], abs=0.1)
    assert table_5[::2] == pytest.approx([-471.21, -470.65], abs=0.1)
