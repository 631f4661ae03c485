"""Entries that have names and an order, as one pytree."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")
U = TypeVar("U")


@jax.tree_util.register_pytree_node_class
class Named(Generic[T]):
    """A named tuple whose names are chosen at run time. JAX would sort the keys of a dict."""

    __slots__ = ("_entries",)

    def __init__(self, entries: Mapping[str, T] | Iterable[tuple[str, T]] = (), **more: T) -> None:
        self._entries = dict(entries, **more)

    def __getattr__(self, name: str) -> T:
        if name.startswith("_") or name not in self._entries:
            raise AttributeError(name)
        return self._entries[name]

    def __getitem__(self, name: str) -> T:
        return self._entries[name]

    def __iter__(self) -> Iterator[T]:
        return iter(self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._entries)

    def items(self) -> Iterable[tuple[str, T]]:
        return self._entries.items()

    def like(self, entries: Iterable[U]) -> "Named[U]":
        """Other entries under the same names."""
        return Named(zip(self._entries, entries, strict=True))

    def map(self, function: Callable[[T], U]) -> "Named[U]":
        return self.like(map(function, self))

    def replaced(self, **entries: Any) -> "Named[T]":
        return Named(self._entries, **entries)

    def inserted(self, after: str, **entries: T) -> "Named[T]":
        """With further entries, which follow the entry named `after`."""
        items = list(self.items())
        place = self.names.index(after) + 1
        return Named([*items[:place], *entries.items(), *items[place:]])

    def tree_flatten(self) -> tuple[Iterable[T], tuple[str, ...]]:
        return self._entries.values(), self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], entries: Iterable[T]) -> "Named[T]":
        return cls(zip(names, entries, strict=True))
