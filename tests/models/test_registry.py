"""The names under which models and priors are saved."""

from dataclasses import dataclass, fields

import pytest

import jaxmnp as jm
from jaxmnp.models import registry


@pytest.mark.parametrize("name", registry.STORED)
def test_the_table_lists_every_field(name):
    stored = registry.STORED[name]
    # The labels of a fixed covariance are saved with its matrix.
    expected = [field.name for field in fields(stored.kind) if field.name != "_labels"]
    assert list(stored.fields.values()) == expected


def test_a_renamed_class_and_field_keep_their_stored_names(monkeypatch):
    @dataclass(frozen=True)
    class Renamed:
        omitted: str

    stored = registry.Stored(Renamed, {"zero": "omitted"})
    monkeypatch.setitem(registry.STORED, "Heteroscedastic", stored)
    description = {"type": "Heteroscedastic", "zero": "car"}
    assert registry.describe(Renamed("car")) == description
    assert registry.build(description) == Renamed("car")


def test_a_class_that_is_not_listed_is_refused():
    class Mine(jm.Heteroscedastic):
        pass

    with pytest.raises(jm.ModelError, match="A Mine cannot be saved"):
        registry.describe(Mine())
