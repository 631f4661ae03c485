import re
from pathlib import Path

import jaxmnp

LAYERS = [
    "numerics",
    "data",
    "models",
    "simulators",
    "samplers",
    "results",
    "estimators",
    "studies",
    "cli",
]


def test_a_folder_imports_only_from_those_below_it():
    root = Path(jaxmnp.__file__).parent
    assert {path.parent.name for path in root.glob("*/*.py")} == set(LAYERS)
    for path in root.glob("*/**/*.py"):
        imported = set(re.findall(r"(?:from|import) jaxmnp\.(\w+)", path.read_text("utf-8")))
        assert not imported & set(LAYERS[LAYERS.index(path.relative_to(root).parts[0]) + 1 :]), path
