"""Released signatures and flags never change. Additions pass, and removals or changes fail.

To pin a new release, run `python -m tests.test_public_api > tests/public_api.json` on it.
"""

import argparse
import contextlib
import inspect
import json
from pathlib import Path
from unittest import mock

import pytest

import jaxmnp as jm
from jaxmnp.cli import main

TESTS = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Users get these from the package, and never call their constructors.
RETURNED = ("CaseData", "ChoiceData", "Likelihood", "Posterior", "Result")


def signature(function):
    """Each argument as "name KIND", followed by its default if it has one."""
    arguments = []
    for each in inspect.signature(function).parameters.values():
        if not each.name.startswith("_"):
            default = "" if each.default is each.empty else f" {each.default!r}"
            arguments.append(f"{each.name} {each.kind.name}{default}")
    return arguments


def members(name, instance_or_class):
    """The signatures of the package's public methods, and None for each other attribute."""
    kind = instance_or_class if inspect.isclass(instance_or_class) else type(instance_or_class)
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("jaxmnp")]
    fields = getattr(kind, "__dataclass_fields__", {})
    found = {}
    for member in sorted({*dir(instance_or_class), *fields}):
        if member.startswith("_") or any(hasattr(base, member) for base in foreign):
            continue
        value = getattr(kind, member, None)
        found[f"{name}.{member}"] = None
        if inspect.isroutine(value) and hasattr(value, "__code__"):
            is_method = inspect.isfunction(inspect.getattr_static(kind, member))
            found[f"{name}.{member}"] = signature(value)[1:] if is_method else signature(value)
    return found


def python_names():
    public = {name: getattr(jm, name) for name in jm.__all__ if name != "plot"}
    public |= {f"plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__}
    found = {}
    for name, value in public.items():
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = None if is_exception or name in RETURNED else signature(value)
        if inspect.isclass(value):
            found |= members(name, value)
    # Some attributes exist only on instances, and some classes have no public name.
    posterior = jm.load(TESTS / "results" / "samples" / "version-1-posterior.jaxmnp")
    found |= members("Posterior", posterior)
    found |= members("ChoiceData", posterior.data)
    found |= members("summary()", posterior.summary())
    found |= members("compare()", jm.compare(posterior))
    return found


def command_flags():
    parse = argparse.ArgumentParser.parse_known_args
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=parse
        ) as spy,
        contextlib.redirect_stdout(None),
    ):
        main(["--version"])
    top = spy.call_args_list[0].args[0]
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in {"jaxmnp": top, **commands.choices}.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": action.default,
                    "required": action.required,
                    "choices": sorted(action.choices or []),
                }
    return found


def keeps(old, new):
    """Whether every call that suited the old signature means the same under the new one."""

    def positional(arguments):
        return [argument for argument in arguments if argument.split()[1] in POSITIONAL]

    def is_optional(argument):
        _, kind, *default = argument.split()
        return bool(default) or kind.startswith("VAR_")

    return (
        set(old) <= set(new)
        and positional(new)[: len(positional(old))] == positional(old)
        and all(map(is_optional, set(new) - set(old)))
    )


@pytest.fixture(scope="module")
def pinned():
    return json.loads((TESTS / "public_api.json").read_text("utf-8"))


def test_released_names_keep_their_signatures(pinned):
    current = python_names()
    assert not pinned["python"].keys() - current.keys()
    changed = {
        name: (old, current[name])
        for name, old in pinned["python"].items()
        if old is not None and (current[name] is None or not keeps(old, current[name]))
    }
    assert not changed


def test_released_flags_keep_their_meaning(pinned):
    current = command_flags()
    assert not pinned["flags"].keys() - current.keys()
    for flag, old in pinned["flags"].items():
        new = current[flag]
        assert set(old["choices"]) <= set(new["choices"]), flag
        assert new | {"choices": old["choices"]} == old, flag
    added = current.keys() - pinned["flags"].keys()
    commands = {flag.split()[0] for flag in pinned["flags"]}
    assert not [flag for flag in added if current[flag]["required"] and flag.split()[0] in commands]


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, d=0, *, e=3, c=2: None, True),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=2, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_only_optional_additions_pass(new, allowed):
    assert keeps(signature(lambda a, b=1, *, c=2: None), signature(new)) == allowed


def as_json(sections):
    """With one line for each name, so that a change to the file is easy to review."""
    parts = []
    for title, section in sections.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
        parts.append(f'"{title}": {{\n{lines}\n}}')
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(as_json({"python": python_names(), "flags": command_flags()}))
