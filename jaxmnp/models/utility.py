"""From parameter values and a design to the parts of utility."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.models.terms.base import Case, Effect
from jaxmnp.models.terms.within import Within
from jaxmnp.numerics.arrays import with_entries
from jaxmnp.numerics.named import Named

# The blocks of parameters as the likelihood takes them, in NumPy's arrays or JAX's. `coefficients`
# is β followed by a 0 (see `Layout`), and `covariance` is Σ with zeros for the base.
Values = Named[Any]


def as_row(values: Values) -> Values:
    """The values with a leading axis of length 1, which stands for all the rows of a block."""
    return jax.tree.map(lambda x: x[None], values)


def in_rows(values: Values, count: int) -> Values:
    """From values that lead with one row, or with `count` rows, to `count` rows."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), values)


def utility(coefficients: Any, layout: Layout, design: Design) -> Float[Any, "N J"]:
    """Xβ. The rows of padded coefficients broadcast against the cases."""
    return (
        (design.generic * coefficients[:, None, layout.generic]).sum(-1)
        + (design.case[:, None] * coefficients[:, layout.case]).sum(-1)
        + (design.specific * coefficients[:, layout.specific]).sum(-1)
    )


class Located(NamedTuple):
    """A case's coefficients are `factors` times the model's, plus `shifts`."""

    factors: Float[Any, "*N K+1"]
    shifts: Float[Any, "*N K+1"]


@dataclass(frozen=True)
class Index:
    """How one part of a model changes the utilities. By default, each method changes nothing.

    Attributes:
        held: The coefficients that the part takes out of Xβ and of F, each with the value that
            stands in its place there.
        is_random: Whether the part has a `random_factor`.
    """

    held: tuple[tuple[int, float], ...] = ()
    is_random: bool = False

    def located(self, so_far: Located, values: Values, added: Named[Any]) -> Located:
        """How the case's variables `added` move its coefficients. NumPy's arrays or JAX's."""
        return so_far

    def add(self, total: Float[Array, "N J"], values: Values, design: Design) -> Array:
        """Xβ, with what the part adds before any factor multiplies the sum."""
        return total

    def multiply(self, array: Float[Array, "N *_"], values: Values, design: Design) -> Array:
        """The array, times the part's known factor."""
        return array

    def case_factor(self, values: Values, added: Named[Any]) -> Any:
        """The part's known factor, if the case's variables `added` set it, not a coefficient."""
        return 1.0

    def random_factor(self, drawn: "Drawn") -> Float[Array, " R"] | float:
        return 1.0

    def in_utility(self, coefficients: Float[Any, "K *R"]) -> Float[Any, "K *R"]:
        """The coefficients in units of utility. The arrays may be NumPy's or JAX's."""
        return coefficients

    def marginal(self, coefficients: Float[Array, "K+1 R"], drawn: "Drawn") -> Array:
        """The drawn coefficients as marginal utilities, for a case whose `case_factor` is 1."""
        return self.in_utility(coefficients)


class Drawn(NamedTuple):
    """R draws of η for some of the terms. The other terms' η is zero."""

    utilities: "Utilities"
    values: Values
    eta: Float[Array, "M R"]
    terms: tuple[int, ...]

    def coefficients(self) -> Float[Array, "K+1 R"]:
        return self.utilities.coefficients(self.values, self.eta, self.terms)

    def realized(self, term: int) -> Float[Array, "_ R"]:
        arguments = self.utilities.arguments(self.values, self.eta, self.terms)
        return self.utilities.effects[term].realized(*arguments[term])


class Utilities(eqx.Module):
    """The utilities but for the kernel, as `mean` + `loadings` @ `draw`, for one set of values.

    In a plain model that is Xβ + Σ F g(η). The model's parts make it

        unscaled constants + m(η) s (Xβ + f + Σ F g(η)),

    where the parts add f, and have the known factors s and the random factors m(η). If m is random,
    s (Xβ + f) is one more column of the loadings, whose draw is m.

    In each method, `terms` selects random terms by position. With latent classes, the values must
    come from `of_class`.

    Attributes:
        in_mean: 0 for a coefficient that a term's draws stand in for, and 1 for the others.
        classes: For each block that differs by latent class, where each class's values are.
    """

    layout: Layout
    in_mean: Float[Array | np.ndarray, " K+1"]
    effects: tuple[Effect, ...]
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)
    within: tuple[Within, ...] = eqx.field(static=True)
    indices: tuple[Index, ...] = eqx.field(static=True)
    classes: Named[Int[Any, "C _"]]

    @property
    def all_terms(self) -> tuple[int, ...]:
        return tuple(range(len(self.effects)))

    def size(self, terms: tuple[int, ...]) -> int:
        """M, the dimension of these terms' η."""
        return sum(self.effects[k].size for k in terms)

    @property
    def held(self) -> dict[int, float]:
        """The `Index.held` of all the parts."""
        return {k: value for index in self.indices for k, value in index.held}

    @property
    def has_random_factor(self) -> bool:
        return any(index.is_random for index in self.indices)

    @property
    def terms_interact(self) -> bool:
        """Whether one term's draws change what another adds to utility."""
        return self.has_random_factor or any(pair.multiplies for pair in self.within)

    @property
    def class_count(self) -> int:
        return max(map(len, self.classes), default=1)

    def of_class(self, values: Values, position: Array | int) -> Values:
        """One latent class's values. The arrays may lead with rows."""
        for name, positions in self.classes.items():
            taken = jnp.asarray(positions)[position]
            if name == "coefficients":
                # The padding is last, in one class as in all.
                taken = jnp.append(taken, values.coefficients.shape[-1] - 1)
            values = values.replaced(**{name: values[name][..., taken]})
        return values

    def product(self, coefficients: Float[Any, "*N K+1"], design: Design) -> Float[Array, "N J"]:
        """Xβ, with one β for all cases or one for each."""
        return utility(coefficients.reshape(-1, coefficients.shape[-1]), self.layout, design)

    def mean(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """The part that no draw multiplies; in a plain model, Xβ."""
        unscaled = [k for k, value in self.held.items() if value == 0]
        if not (unscaled or self.has_random_factor):
            return self._scaled_mean(values, design)
        constants = self.product(values.coefficients * self._marks(unscaled), design)
        if self.has_random_factor:
            return constants
        return constants + self._scaled_mean(values, design)

    def _scaled_mean(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """s (Xβ + f)."""
        coefficients = values.coefficients * self.in_mean
        for k, value in self.held.items():
            coefficients = with_entries(coefficients, k, value)
        if (located := self._moved(values, design.added)) is not None:
            coefficients = located.factors * coefficients + located.shifts
        total = self.product(coefficients, design)
        for index in self.indices:
            total = index.add(total, values, design)
        return self._scaled(total, values, design)

    def located(self, values: Values, added: Named[Any]) -> Located:
        """How the parts move the coefficients of cases with these variables."""
        return self._moved(values, added) or Located(1 - self._marks(()), self._marks(()))

    def _moved(self, values: Values, added: Named[Any]) -> Located | None:
        located = unmoved = Located(1 - self._marks(()), self._marks(()))
        for index in self.indices:
            located = index.located(located, values, added)
        return None if located is unmoved else located

    def _scaled(self, array: Float[Array, "N *_"], values: Values, design: Design) -> Array:
        """The array times s."""
        for index in reversed(self.indices):
            array = index.multiply(array, values, design)
        return array

    def _marks(self, positions: Iterable[int]) -> Float[np.ndarray, " K+1"]:
        return np.isin(np.arange(len(self.in_mean)), list(positions)).astype(np.float32)

    def loadings(
        self, values: Values, design: Design, terms: tuple[int, ...], as_normal: bool = False
    ) -> Float[Array, "N J M"]:
        """F, with the terms side by side. `as_normal` takes any other distribution as normal."""

        def of_case(one: Design) -> Array:
            case = self._case(one, self._moved(values, one.added))
            parts = [jnp.zeros((len(one.available), 0), values.terms.dtype)]
            for k in terms:
                method = self.effects[k].normal_loadings if as_normal else self.effects[k].loadings
                parts.append(method(values.terms[slice(*self.spans[k])], case))
            return jnp.concatenate(parts, axis=1)

        loadings = self._scaled(jax.vmap(of_case)(design), values, design)
        if not (terms and self.has_random_factor):
            return loadings
        return jnp.concatenate([loadings, self._scaled_mean(values, design)[..., None]], axis=2)

    def steep_size(self, terms: tuple[int, ...]) -> int:
        """H, the number of these terms' `steep` elements."""
        return sum(len(self.effects[k].steep) for k in terms)

    def steep_index(
        self, values: Values, terms: tuple[int, ...]
    ) -> tuple[Float[Array, "H 1+M"], Float[Array, " H"]]:
        """The `steep` elements' rows of μ and Γ, for all these terms' η; and their centring."""
        rows = []
        centring = []
        for place, k in enumerate(terms):
            effect: Any = self.effects[k]
            steep = np.array(effect.steep, int)
            if len(steep):
                index = effect.index(values.terms[slice(*self.spans[k])], values.coefficients)
                others = (self.size(terms[:place]), self.size(terms[place + 1 :]))
                gamma = jnp.pad(index[steep, 1:], ((0, 0), others))
                rows.append(jnp.hstack([index[steep, :1], gamma]))
                centring.append(effect.centring(index)[steep])
        return jnp.vstack(rows), jnp.concatenate(centring)

    def incidence(self, design: Design) -> Float[Array, "N J K"]:
        """The Z of every term, side by side. The terms must be `Indexed`."""
        effects: Any = self.effects

        def of_case(one: Design) -> Array:
            return jnp.concatenate([term.incidence(self._case(one)) for term in effects], axis=1)

        return jax.vmap(of_case)(design)

    def _case(self, one: Design, located: Located | None = None) -> Case:
        single = jax.tree.map(lambda x: x[None], one)

        def columns(weights: Array) -> Array:
            if self.held:
                weights = weights * (1 - self._marks(self.held))
            if located is not None:
                weights = weights * located.factors
            return utility(weights, self.layout, single)

        return Case(jnp.asarray(one.available), columns, one.columns)

    def draw(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """g(η), which the `loadings` multiply."""
        if not terms:
            return eta
        arguments = self.arguments(values, eta, terms)
        parts = {k: self.effects[k].draw(*arguments[k]) for k in terms}
        for link in self.within:
            if link.multiplies and link.term in terms:
                factor = jnp.abs(parts[link.term][link.row])
                change = parts[link.person_term][link.person_row] * (factor - 1)
                parts[link.term] = parts[link.term].at[link.row].set(change)
        drawn = jnp.concatenate(list(parts.values()))
        if not self.has_random_factor:
            return drawn
        draws = Drawn(self, values, eta, terms)
        multiplier = math.prod(index.random_factor(draws) for index in self.indices)
        return multiplier * jnp.concatenate([drawn, jnp.ones_like(drawn[:1])])

    def random_part(
        self, values: Values, design: Design, eta: Float[Array, "M N"]
    ) -> Float[Array, "N J"]:
        """What all the terms add to the `mean`, given one η for each case."""
        loadings = self.loadings(values, design, self.all_terms)
        return jnp.einsum("njm,mn->nj", loadings, self.draw(values, eta, self.all_terms))

    def realized(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """The coefficients and effects of people who have these η."""
        arguments = self.arguments(values, eta, terms)
        return jnp.concatenate([self.effects[k].realized(*arguments[k]) for k in terms])

    def coefficients(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...] | None = None
    ) -> Float[Array, "K+1 R"]:
        """All the coefficients of people who have these η; by default, for every term."""
        arguments = self.arguments(values, eta, self.all_terms if terms is None else terms)
        drawn = jnp.tile(values.coefficients[:, None], eta.shape[1])
        later = {link.term for link in self.within}
        for k in sorted(self.all_terms, key=later.__contains__):
            rows = self.effects[k].coefficient_rows()
            if rows is None:
                continue
            of_term = self.effects[k].realized(*arguments[k])
            for link in (link for link in self.within if link.term == k):
                person = drawn[link.coefficient]
                part = of_term[link.row]
                whole = person * jnp.abs(part) if link.multiplies else person + part
                of_term = of_term.at[link.row].set(whole)
            drawn = jnp.where(jnp.any(rows, 0)[:, None], rows.T @ of_term, drawn)
        return drawn

    def marginal_utilities(self, values: Values, eta: Float[Array, "M R"]) -> Float[Array, "K+1 R"]:
        """The `coefficients` in units of utility, for a case whose `case_factor` is 1."""
        draws = Drawn(self, values, eta, self.all_terms)
        coefficients = draws.coefficients()
        for index in self.indices:
            coefficients = index.marginal(coefficients, draws)
        return coefficients

    def case_factor(self, values: Values, added: Named[Any]) -> Any:
        """The product of the parts' factors that go by a case's variables."""
        return math.prod(index.case_factor(values, added) for index in self.indices)

    def arguments(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> list[tuple[Array, Array, Array]]:
        """The arguments of every term's `draw`: its parameters, β, and its part of η or else 0."""
        by_term = []
        for k, effect in enumerate(self.effects):
            if k in terms:
                first = self.size(terms[: terms.index(k)])
                normals = eta[first : first + effect.size]
            else:
                normals = jnp.zeros((effect.size, eta.shape[1]), eta.dtype)
            coefficients = values.coefficients
            # A person's own term has the location of a coefficient that varies within people.
            if within := tuple(link.coefficient for link in self.within if link.term == k):
                coefficients = coefficients * (1 - self._marks(within))
            by_term.append((values.terms[slice(*self.spans[k])], coefficients, normals))
        return by_term
