"""The package has layers and no circle of imports, and private members stay private."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxmnp

ROOT = Path(jaxmnp.__file__).parent
# A folder imports only from those before it.
LAYERS = [
    "errors",
    "validation",
    "numerics",
    "runtime",
    "data",
    "simulators",
    "models",
    "engine",
    "postestimation",
    "results",
    "estimators",
    "studies",
    "checks",
    "cli",
]
# Within a folder, a subfolder does not import these others.
APART = {
    "data.files": ["data.readers", "data.formula"],
    "data.formula": ["data.readers"],
    "simulators": ["data"],
    "models.terms": ["models.priors"],
    "estimators.maximize": ["estimators.augmentation", "estimators.mcem", "estimators.gibbs"],
    "estimators.augmentation": ["estimators.mcem", "estimators.gibbs"],
    "estimators.mcem": ["estimators.gibbs"],
    "estimators.gibbs": ["estimators.mcem"],
}
NAMED_TUPLE_MEMBERS = {"_replace", "_asdict", "_fields", "_make"}


def module_name(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def imports(tree):
    """The package's modules that a module imports: anywhere, even for types alone."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                found.add(submodule if submodule in MODULES else node.module)
    return found & MODULES.keys()


def inside(module, folder):
    return f"{module}.".startswith(f"jaxmnp.{folder}.")


def test_every_module_is_in_a_layer():
    assert {name.split(".")[1] for name in MODULES if "." in name} == {*LAYERS, "__main__"}


@pytest.mark.parametrize("folder", dict.fromkeys([*LAYERS, *APART]))
def test_a_folder_imports_nothing_from_above_it(folder):
    above = LAYERS[LAYERS.index(folder.split(".")[0]) + 1 :] + APART.get(folder, [])
    upward = [
        (name, imported)
        for name, tree in MODULES.items()
        for imported in imports(tree)
        if inside(name, folder) and any(inside(imported, other) for other in above)
    ]
    assert not upward, upward


def test_no_imports_go_in_a_circle():
    graph = {name: imports(tree) for name, tree in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def is_self(node):
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id == "super"
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def defined(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if is_self(node.value) else set()
    return names


def test_no_module_reads_private_members_of_another_but_documented_hooks():
    manual = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
    hooks = set(re.findall(r"`(_\w+)`", manual.partition("## Hooks")[2]))
    read = set()
    for name, tree in MODULES.items():
        allowed = defined(tree) | hooks | NAMED_TUPLE_MEMBERS
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                read |= {(name, alias.name) for alias in node.names if is_private(alias.name)}
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                foreign = not is_self(node.value) and node.attr not in allowed
                if foreign:
                    read.add((name, node.attr))
    assert not read, sorted(read)
