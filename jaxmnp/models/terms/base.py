"""What a random term is: F(X, θ) g(η) added to the utilities, with η standard normal."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxmnp import validation
from jaxmnp.data.labels import label, match
from jaxmnp.errors import ModelError, suggestion

# A standard deviation starts at this multiple of its natural size. At zero it would have no slope.
_SD_START = 0.5


class Parameter(NamedTuple):
    """One parameter of a term. Positions count within the term.

    Attributes:
        start: The starting value, as a multiple of its scale.
        column: The coefficient whose variable sets the parameter's scale; or else `scale` does.
        relative: The parameter is a share of the `column`'s coefficient, and so has no unit.
        two_sided: Each sign of the parameter often has a local maximum, so a fit tries both.
        limit: The bound on the parameter's size.
        signs: The parameters whose signs do not change the model, and by whose signs this one is
            multiplied when reported.
        is_sd: The parameter is a standard deviation, and so can end at zero.
        pair: For a correlation, its row and column.
    """

    name: str
    start: float
    column: int | None = None
    limit: float = np.inf
    signs: tuple[int, ...] = ()
    is_sd: bool = False
    pair: tuple[int, int] | None = None
    scale: float = 1.0
    relative: bool = False
    two_sided: bool = False


def deviation(name: str, position: int) -> Parameter:
    """A standard deviation. It is optimized with either sign, and reported positive."""
    return Parameter(f"sd.{name}", _SD_START, signs=(position,), is_sd=True)


class Case(NamedTuple):
    """One case.

    Attributes:
        columns: Turns rows of weights on the padded coefficients into utilities.
        variables: The variables that a user's code reads by name, as in `Context.columns`.
    """

    available: Bool[Array, " J"]
    columns: Callable[[Float[Array, "M K+1"]], Float[Array, "M J"]]
    variables: Float[Array | np.ndarray, "J U"] | None = None


class Effect(eqx.Module):
    """A term as arrays. `p` holds its parameters."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """M, the dimension of η."""

    @abc.abstractmethod
    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        """F."""

    def draw(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        """g(η). The term is normal as long as this is the identity."""
        return eta

    def realized(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        """The coefficients or effects of people who have these η."""
        return eta

    def coefficient_rows(self) -> Float[Array | np.ndarray, "M K+1"] | None:
        """For a term of random coefficients, a 1 at the position of each."""
        return None

    @property
    def steep(self) -> tuple[int, ...]:
        """For an `Indexed` term, the elements of its index in which utility grows exponentially."""
        return ()

    def normal_loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        """F of a normal term whose covariance has the same structure."""
        return self.loadings(p, case)


class Context(NamedTuple):
    """What a term may refer to.

    Attributes:
        between: The name and the distribution of each coefficient that varies between people.
        columns: The names of the variables that a `Utility` or a user's term reads.
        outside: The position of an opt-out.
    """

    alternatives: tuple[str, ...]
    base: int
    coefficients: tuple[str, ...]
    between: tuple[tuple[str, str], ...] = ()
    columns: tuple[str, ...] = ()
    outside: int | None = None

    def position(self, name: str, term: str) -> int:
        """The position of an alternative. `term` says who named it, for any message."""
        position = match(name, self.alternatives)
        if position is None:
            raise ModelError(
                f"{term} names {name!r}, which is not an alternative. "
                + suggestion(name, self.alternatives)
            )
        return position

    def membership(self, groups: "Groups", term: str) -> Bool[np.ndarray, "J M"]:
        """Whether each alternative is in each group."""
        table = np.zeros((len(self.alternatives), len(groups)), bool)
        for m, (_, members) in enumerate(groups):
            table[[self.position(name, term) for name in members], m] = True
        return table


class BoundTerm(NamedTuple):
    """A term for given alternatives and coefficients.

    Attributes:
        normal: Whether the term is normal.
        smooth: Whether the term's draws have second derivatives in the parameters everywhere.
        effects: Names for the elements of a `Scaled` term's b.
        varied: The coefficients that the term makes random. If the term is not normal, they enter
            utility only through its draws.
        distributions: The name of each varied coefficient's distribution.
        within: The coefficients that vary about a person's own value, which another term draws.
        logarithms: The varied coefficients whose parameter is the log of a size, with their signs.
        one_signed: The varied coefficients that can take only one sign.
        derived: From named parameters to other quantities that are worth reporting.
        start_from_data: Gives starting values, from the patterns that a logit leaves
            unexplained, as columns, strongest first; and the user's values, with NaN for the rest.
        sign_flips: From the term's values and the alternatives' shares, to values at which the
            likelihood may have another local maximum, keyed by a description of what was flipped.
        known_covariance: Whether `Effect.normal_loadings` show all that the parameters do. If not,
            the check of identification leaves those parameters out.
    """

    parameters: tuple[Parameter, ...]
    effect: Effect
    normal: bool = True
    smooth: bool = True
    effects: tuple[str, ...] = ()
    varied: tuple[int, ...] = ()
    logarithms: tuple[tuple[int, int], ...] = ()
    one_signed: tuple[int, ...] = ()
    derived: Callable[[Mapping[str, float]], dict[str, float]] = lambda params: {}
    start_from_data: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    sign_flips: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]] = lambda *given: {}
    distributions: tuple[str, ...] = ()
    within: tuple[int, ...] = ()
    known_covariance: bool = True


@dataclass(frozen=True)
class RandomTerm(abc.ABC):  # noqa: B024
    """The base of all random terms. Subclass it for a term of your own.

    A term adds F g(η) to the J utilities of a case, where η has M standard normal elements. A
    subclass defines

        start                                          its parameters' names and starting values
        columns                                        the variables that it reads, if any
        loadings(self, params, columns, alternatives)  F, of shape (J, M) or (J,)
        draw(self, params, normals)                    g(η), of shape (M,), unless g(η) is η

    `start` and `params` are as in `Utility`. The methods get one case and one draw: each of the
    `columns` has shape (J,), and `alternatives` has the J labels. A parameter whose name begins
    with "sd." is never negative, and any other may take any real value. For fields of your own,
    decorate the class with `@dataclass(frozen=True)`.

    Args:
        per_occasion: In a panel, draw the term anew for each case, not once for a person.

    Example:
        >>> class Impatience(jm.RandomTerm):
        ...     start = {"sd.impatience": 0.05}
        ...     columns = ["wait"]
        ...
        ...     def loadings(self, params, columns, alternatives):
        ...         return params["sd.impatience"] * columns["wait"]
        >>> mixed = jm.fit(jm.Logit("gcost + wait", random=[Impatience()]), data)
        >>> print(mixed.params["sd.impatience"].round(1))
        0.1
    """

    per_occasion: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        # A list of names, as in correlated=["a", "b"], would count as True for the whole term.
        for name in (option.name for option in fields(self) if option.type is bool):
            validation.switch(name, getattr(self, name))

    @property
    def _is_custom(self) -> bool:
        """Whether a user's `loadings` take the place of `_bind`. `custom.py` adapts them."""
        return type(self)._bind is RandomTerm._bind

    def _bind(self, context: Context) -> BoundTerm:
        raise NotImplementedError

    def _goes_by_labels(self, outside: str | None) -> bool:
        """Whether the term tells alternatives apart by label, other than the opt-out `outside`."""
        return True

    def _describe(self) -> str:
        """The term's description in a summary."""
        return type(self).__name__


Groups = tuple[tuple[str, tuple[str, ...]], ...]


def named_pairs(value: object, term: str, example: str) -> list[tuple[object, object]]:
    """The items of a mapping, or of the tuple of pairs in which a term keeps one."""
    try:
        pairs = list(dict(value).items()) if isinstance(value, Mapping | tuple) else []
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ModelError(f"{term} takes a mapping such as {example}, not {value!r}.")
    assert isinstance(value, Mapping | tuple)
    if len({label(name) for name, _ in pairs}) < len(value):
        raise ModelError(f"{term} has the same name twice. Give each name once.")
    return pairs


def read_groups(value: object, term: str) -> Groups:
    """Named groups of alternatives, as labels."""
    groups = []
    for name, members in named_pairs(value, term, "{'transit': ['bus', 'rail']}"):
        if validation.has_keys_and_values(members):
            raise ModelError(
                f"{term} has a {type(members).__name__} for {name!r}, but takes only a list of "
                "alternatives. A group cannot hold other groups, or give its members weights or "
                "allocations. List the members, and hold any known parameter with fit(fixed=)."
            )
        listed = validation.one_or_several(term, members)
        if any(map(pd.api.types.is_list_like, listed)):
            raise ModelError(
                f"{term} has a list or a mapping among the members of {name!r}. A group cannot "
                "hold other groups, or give its members weights. List only alternatives."
            )
        labels = tuple(map(label, listed))
        if not labels:
            raise ModelError(f"{term} has no alternative in {name!r}. Add some, or remove it.")
        groups.append((label(name), labels))
    return tuple(groups)
