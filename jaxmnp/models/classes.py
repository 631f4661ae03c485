"""Latent classes: which parameters each class has, and the probability of being in each."""

from collections.abc import Sequence, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp import validation
from jaxmnp.data.formula.parse import single_part
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.parameter_blocks import TermBlock

# Each class is a copy of the model, so more than this is surely a mistake.
_MOST_CLASSES = 50


@dataclass(frozen=True)
class LatentClasses:
    """Each person is in one of a few classes, which have their own coefficients.

    A person with variables z is in class c with probability π_c = exp(z'γ_c) / Σ_d exp(z'γ_d),
    where γ_1 = 0. The probability of their choices is

        Σ_c π_c Π_t P(choice t | the parameters of class c).

    Parameters are named as in `class1.price` and `class2:Intercept`. Those of random terms and of a
    `Utility` differ by class too, so normal coefficients become a mixture of normals. The errors'
    covariance, nests and a scale are the same in all classes. Class 1 is the largest, unless
    `fit(fixed=)` tells the classes apart.

    The likelihood has many local maxima, so `fit` tries many starts. Without a panel, each case is
    a person.

    Args:
        count: The number of classes.
        membership: A formula for z. By default it has only a constant.
        shared: The parameters that are the same in all classes. An attribute's name stands for all
            its dummies, and an independent random coefficient's for its `sd.` too.

    Example:
        >>> classes = jm.LatentClasses(2, shared=["wait"])
        >>> latent = jm.fit(jm.Logit("gcost + wait | 0", classes=classes), data)
        >>> latent.params.index.tolist()
        ['class1.gcost', 'class2.gcost', 'wait', 'class2:Intercept']

    References:
        Kamakura and Russell (1989); Greene and Hensher (2003).
    """

    count: int
    _: KW_ONLY
    membership: str | None = None
    shared: Sequence[str] = ()

    def __post_init__(self) -> None:
        count = validation.whole_number("count", self.count, 1, _MOST_CLASSES)
        object.__setattr__(self, "count", count)
        if self.membership is not None:
            single_part(self.membership, "class membership")
        is_absent = self.shared is None or self.shared is False
        shared = [] if is_absent else validation.one_or_several("shared=", self.shared)
        if isinstance(self.shared, Set) or not all(isinstance(x, str) for x in shared):
            raise ModelError(f"shared= lists names, as in ['price'], not {self.shared!r:.60}.")
        object.__setattr__(self, "shared", tuple(shared))

    def _describe(self) -> str:
        parts = [str(self.count)]
        if self.membership:
            parts.append(f"membership by {self.membership}")
        if self.shared:
            parts.append(f"shared: {', '.join(self.shared)}")
        return "; ".join(parts)


def class_label(position: int) -> str:
    return f"class{position + 1}"


class Copies(NamedTuple):
    """A block's parameters in all classes: class by class, and then the shared ones.

    Attributes:
        source: For each, its position in one class's block.
        positions: For each class and each parameter of its block, the position among all.
    """

    names: tuple[str, ...]
    source: Int[np.ndarray, " all"]
    positions: Int[np.ndarray, "C one"]

    @classmethod
    def of(cls, names: Sequence[str], is_shared: Bool[np.ndarray, " one"], count: int) -> "Copies":
        own = np.flatnonzero(~is_shared).tolist()
        shared = np.flatnonzero(is_shared).tolist()
        positions = np.zeros((count, len(names)), np.int32)
        positions[:, own] = np.arange(count * len(own)).reshape(count, len(own))
        positions[:, shared] = count * len(own) + np.arange(len(shared))
        labelled = [f"{class_label(c)}.{names[k]}" for c in range(count) for k in own]
        source = np.array(own * count + shared, int)
        return cls((*labelled, *(names[k] for k in shared)), source, positions)

    def information(self, of_one: Float[np.ndarray, "one one"]) -> Float[np.ndarray, "all all"]:
        """From one class's information matrix to that of equally large, known classes."""
        total = np.zeros((len(self.names), len(self.names)))
        for positions in self.positions:
            total[np.ix_(positions, positions)] += of_one / len(self.positions)
        return total


class ClassLayout(NamedTuple):
    """The blocks that can differ by class."""

    coefficients: Copies
    utility: Copies
    terms: Copies

    @classmethod
    def of(
        cls,
        classes: LatentClasses,
        coefficients: tuple[str, ...],
        utility: tuple[str, ...],
        terms: TermBlock,
    ) -> "ClassLayout":
        known = (*coefficients, *utility, *terms.names)
        shared = set(listed(classes.shared, known, "shared= names {}, which is not a parameter."))
        shared |= _shared_with(shared, coefficients, terms)
        if classes.count > 1 and shared >= set(known):
            raise ModelError(
                "Every parameter is shared, so the classes cannot differ. Share fewer, or leave "
                "out classes=."
            )
        copies = (
            Copies.of(names, np.array([name in shared for name in names], bool), classes.count)
            for names in (coefficients, utility, terms.names)
        )
        return cls(*copies)

    def term_block(self, of_one: TermBlock) -> TermBlock:
        """The random terms' parameters in all classes."""
        copies = self.terms
        parameters: list[Any] = [None] * len(copies.names)
        terms = {}
        for positions in copies.positions.tolist():
            for parameter, position in zip(of_one.parameters, positions, strict=True):
                signs = tuple(positions[k] for k in parameter.signs)
                parameters[position] = parameter._replace(name=copies.names[position], signs=signs)
            for term, (first, last) in zip(of_one.terms, of_one.spans, strict=True):
                # Only a term whose parameters go together needs its span, and those stay adjacent.
                if _go_together(of_one, first, last):
                    terms[positions[first], positions[first] + last - first] = term
        return TermBlock(tuple(parameters), tuple(terms.values()), tuple(terms))


def _go_together(block: TermBlock, first: int, last: int) -> bool:
    """Whether a term has more than independent standard deviations."""
    return not all(parameter.is_sd for parameter in block.parameters[first:last])


def _shared_with(shared: set[str], coefficients: tuple[str, ...], block: TermBlock) -> set[str]:
    """The random terms' parameters that follow their coefficients in being shared."""
    found = {"sd.scale"}
    for term, (first, last) in zip(block.terms, block.spans, strict=True):
        parameters = block.parameters[first:last]
        names = {parameter.name for parameter in parameters}
        if term.varied and all(coefficients[k] in shared for k in term.varied):
            found |= names
        elif _go_together(block, first, last):
            if names & shared and names - shared:
                raise ModelError(
                    f"{listing(map(repr, sorted(names)))} belong together, so share all of them or "
                    "none."
                )
        elif len(parameters) == len(term.varied):
            found |= {p.name for p in parameters if coefficients[p.column or 0] in shared}
    return found


def log_membership(params: Float[Any, "*B _"], variables: Float[Any, "*B W"], count: int) -> Any:
    """log π, with the classes on the last axis. The arrays may be NumPy's or JAX's."""
    xp = params.__array_namespace__()
    by_class = params.reshape(*params.shape[:-1], count - 1, variables.shape[-1])
    others = (by_class * variables[..., None, :]).sum(-1)
    index = xp.concat([xp.zeros((*others.shape[:-1], 1), dtype=others.dtype), others], axis=-1)
    index = index - index.max(-1, keepdims=True)
    return index - xp.log(xp.exp(index).sum(-1, keepdims=True))
