"""From parameter values and a design to the parts of utility."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.models.form import Form
from jaxmnp.models.terms.base import Case, Effect


class Values(NamedTuple):
    """The blocks of parameters as the likelihood takes them. The arrays may be NumPy's or JAX's.

    Attributes:
        coefficients: β, followed by a 0 (see `Layout`).
        covariance: Σ, with a row and a column of zeros for the base.
        kernel: The kernel's other parameters.
        utility, membership, scale, terms: As in `Blocks`.
    """

    coefficients: Float[Any, " K+1"]
    utility: Float[Any, " U"]
    covariance: Float[Any, "J J"]
    kernel: Float[Any, " L"]
    membership: Float[Any, " G"]
    scale: Float[Any, " Z"]
    terms: Float[Any, " Q"]

    def as_row(self) -> "Values":
        """With a leading axis of length 1, which stands for all the rows of a block."""
        return jax.tree.map(lambda x: x[None], self)

    def rows(self, count: int) -> "Values":
        """From values that lead with one row, or with `count`, to the latter."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), self)


def utility(coefficients: Any, layout: Layout, design: Design) -> Float[Any, "N J"]:
    """Xβ. The rows of padded coefficients broadcast against the cases."""
    return (
        (design.generic * coefficients[:, None, layout.generic]).sum(-1)
        + (design.case[:, None] * coefficients[:, layout.case]).sum(-1)
        + (design.specific * coefficients[:, layout.specific]).sum(-1)
    )


class ClassPositions(NamedTuple):
    """For each latent class, where its values are among those of all classes."""

    coefficients: Int[Any, "C K+1"]
    utility: Int[Any, "C U"]
    terms: Int[Any, "C Q"]


class Utilities(eqx.Module):
    """The utilities but for the kernel, as `mean` + `loadings` @ `draw`, for one set of values.

    In a plain model that is Xβ + Σ F g(η). In general it is

        unscaled constants + m(η) s (Xβ + f + Σ F g(η)),

    where f is the user's function, s is the part of the scale that is known, and m(η) the part that
    is random. In willingness-to-pay space the price's coefficient is -1 inside the brackets, and
    minus its parameter is part of the scale. If m is random, s (Xβ + f) is one more column of the
    loadings, whose draw is m.

    In each method, `terms` selects random terms by position. With latent classes, the values must
    be those `of_class`.
    """

    layout: Layout
    # 0 for a coefficient that a term's draws stand in for, and 1 for the others.
    in_mean: Float[Array | np.ndarray, " K+1"]
    effects: tuple[Effect, ...]
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)
    form: Form = eqx.field(static=True, default=Form())
    # The coefficients that a column has whatever the parameters: -1 for the price, if in money.
    known: Float[Array | np.ndarray, " K+1"] | None = None
    classes: ClassPositions | None = None

    @property
    def all_terms(self) -> tuple[int, ...]:
        return tuple(range(len(self.effects)))

    def size(self, terms: tuple[int, ...]) -> int:
        """M, the dimension of these terms' η."""
        return sum(self.effects[k].size for k in terms)

    @property
    def class_count(self) -> int:
        return 1 if self.classes is None else len(self.classes.coefficients)

    def of_class(self, values: Values, position: Array | int) -> Values:
        """One latent class's values. They may lead with rows."""
        if self.classes is None:
            return values
        own = {
            name: getattr(values, name)[..., jnp.asarray(positions)[position]]
            for name, positions in self.classes._asdict().items()
        }
        return values._replace(**own)

    def mean(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """The part that no draw multiplies; in a plain model, Xβ."""
        if not (self.form.unscaled or self.form.random_multiplier):
            return self._scaled_mean(values, design)
        constants = values.coefficients * self._marks(self.form.unscaled)
        unscaled = utility(constants[None], self.layout, design)
        if self.form.random_multiplier:
            return unscaled
        return unscaled + self._scaled_mean(values, design)

    def _scaled_mean(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """s (Xβ + f)."""
        coefficients = values.coefficients * self.in_mean
        if self.known is not None:
            coefficients = coefficients + self.known
        total = utility(coefficients[None], self.layout, design)
        if self.form.function is not None:
            total = total + self.added(values, design)
        return self._scaled(total, values, design)

    def added(self, values: Values, design: Design) -> Float[Array, "N J"]:
        """f."""
        function = self.form.function
        assert function is not None
        assert design.columns is not None
        available = self.form.seen_by_function(design.available)
        return function._evaluate(values.utility, design.columns, available)

    def _scaled(self, array: Float[Array, "N *_"], values: Values, design: Design) -> Array:
        """Times s."""
        if design.scale is not None:
            array = (array.T * self.case_scale(values, design)).T
        if self.form.price is not None and not self.form.random_price:
            array = -values.coefficients[self.form.price] * array
        return array

    def case_scale(self, values: Values, design: Design) -> Float[Array, " N"] | float:
        """exp(z'δ)."""
        return 1.0 if design.scale is None else jnp.exp((design.scale * values.scale).sum(-1))

    def _marks(self, positions: tuple[int, ...]) -> Float[np.ndarray, " K+1"]:
        return np.isin(np.arange(len(self.in_mean)), positions).astype(np.float32)

    def loadings(
        self, values: Values, design: Design, terms: tuple[int, ...], as_normal: bool = False
    ) -> Float[Array, "N J M"]:
        """F, with the terms side by side. `as_normal` takes any other distribution as normal."""

        def of_case(one: Design) -> Array:
            case = self._case(one)
            parts = [jnp.zeros((len(one.available), 0), values.terms.dtype)]
            for k in terms:
                method = self.effects[k].normal_loadings if as_normal else self.effects[k].loadings
                parts.append(method(values.terms[slice(*self.spans[k])], case))
            return jnp.concatenate(parts, axis=1)

        found = self._scaled(jax.vmap(of_case)(design), values, design)
        if not (terms and self.form.random_multiplier):
            return found
        return jnp.concatenate([found, self._scaled_mean(values, design)[..., None]], axis=2)

    def steep_size(self, terms: tuple[int, ...]) -> int:
        """H, the number of these terms' `steep` elements."""
        return sum(len(self.effects[k].steep) for k in terms)

    def steep_index(
        self, values: Values, terms: tuple[int, ...]
    ) -> tuple[Float[Array, "H 1+M"], Float[Array, " H"]]:
        """Those elements' rows of μ and Γ, for all these terms' η; and their centring."""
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
            return jnp.concatenate([each.incidence(self._case(one)) for each in effects], axis=1)

        return jax.vmap(of_case)(design)

    def _case(self, one: Design) -> Case:
        single = jax.tree.map(lambda x: x[None], one)
        price = self.form.price

        def columns(weights: Array) -> Array:
            if price is not None:
                weights = weights * (1 - self._marks((price,)))
            return utility(weights, self.layout, single)

        return Case(jnp.asarray(one.available), columns, one.columns)

    def draw(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """g(η), which the `loadings` multiply."""
        if not terms:
            return eta
        arguments = self._arguments(values, eta, terms)
        parts = {k: self.effects[k].draw(*arguments[k]) for k in terms}
        for each in self.form.within:
            if each.multiplies and each.term in terms:
                factor = jnp.abs(parts[each.term][each.row])
                change = parts[each.person_term][each.person_row] * (factor - 1)
                parts[each.term] = parts[each.term].at[each.row].set(change)
        drawn = jnp.concatenate(list(parts.values()))
        if not self.form.random_multiplier:
            return drawn
        multiplier = self._random_scale(arguments)
        if self.form.random_price:
            multiplier = -multiplier * self.coefficients(values, eta, terms)[self.form.price]
        return multiplier * jnp.concatenate([drawn, jnp.ones_like(drawn[:1])])

    def random_part(
        self, values: Values, design: Design, eta: Float[Array, "M N"]
    ) -> Float[Array, "N J"]:
        """What all the terms add to the `mean`, given one η for each case."""
        loadings = self.loadings(values, design, self.all_terms)
        return jnp.einsum("njm,mn->nj", loadings, self.draw(values, eta, self.all_terms))

    def _random_scale(self, arguments: list[tuple[Array, Array, Array]]) -> Array | float:
        k = self.form.scale_term
        return 1.0 if k is None else self.effects[k].realized(*arguments[k])[0]

    def realized(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> Float[Array, "M R"]:
        """The coefficients and effects of people who have these η."""
        arguments = self._arguments(values, eta, terms)
        return jnp.concatenate([self.effects[k].realized(*arguments[k]) for k in terms])

    def coefficients(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...] | None = None
    ) -> Float[Array, "K+1 R"]:
        """All the coefficients of people who have these η; by default, for every term."""
        arguments = self._arguments(values, eta, self.all_terms if terms is None else terms)
        drawn = jnp.tile(values.coefficients[:, None], eta.shape[1])
        later = {each.term for each in self.form.within}
        for k in sorted(self.all_terms, key=later.__contains__):
            rows = self.effects[k].coefficient_rows()
            if rows is None:
                continue
            own = self.effects[k].realized(*arguments[k])
            for each in (each for each in self.form.within if each.term == k):
                person = drawn[each.coefficient]
                part = own[each.row]
                whole = person * jnp.abs(part) if each.multiplies else person + part
                own = own.at[each.row].set(whole)
            drawn = jnp.where(jnp.any(rows, 0)[:, None], rows.T @ own, drawn)
        return drawn

    def marginal_utilities(self, values: Values, eta: Float[Array, "M R"]) -> Float[Array, "K+1 R"]:
        """The `coefficients` in units of utility, for a case whose `case_scale` is 1."""
        found = self.coefficients(values, eta)
        if (price := self.form.price) is not None:
            found = -found[price] * found.at[price].set(-1)
        scaled = found * self._random_scale(self._arguments(values, eta, self.all_terms))
        return jnp.where(self._marks(self.form.unscaled)[:, None], found, scaled)

    def _arguments(
        self, values: Values, eta: Float[Array, "M R"], terms: tuple[int, ...]
    ) -> list[tuple[Array, Array, Array]]:
        """For every term, those of its `draw`: its parameters, β, and its part of η or else 0."""
        found = []
        for k, effect in enumerate(self.effects):
            if k in terms:
                first = self.size(terms[: terms.index(k)])
                own = eta[first : first + effect.size]
            else:
                own = jnp.zeros((effect.size, eta.shape[1]), eta.dtype)
            coefficients = values.coefficients
            # A person's own term has the location of a coefficient that varies within people.
            if within := tuple(each.coefficient for each in self.form.within if each.term == k):
                coefficients = coefficients * (1 - self._marks(within))
            found.append((values.terms[slice(*self.spans[k])], coefficients, own))
        return found
