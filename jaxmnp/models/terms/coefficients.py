"""Coefficients that differ between people (Ben-Akiva and Bolduc, 1996, §4.4; Train, 1995, §III)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp import validation
from jaxmnp.data.formula.parse import single_part
from jaxmnp.data.names import resolved
from jaxmnp.errors import ModelError
from jaxmnp.models.saved import saved
from jaxmnp.models.terms.base import BoundTerm, Case, Context, RandomTerm, named_pairs
from jaxmnp.models.terms.distributions import DISTRIBUTIONS, ONE_SIGNED
from jaxmnp.models.terms.scaled import Scaled, check_form, described, scaled_parameters


class _Normal(Scaled):
    """Eq. 22: β_n = β + Γη, so that F = XΓ."""

    # One row for each coefficient, with a 1 at its position.
    selector: Float[Array | np.ndarray, "M K+1"]

    def incidence(self, case: Case) -> Float[Array, "J M"]:
        return case.columns(jnp.asarray(self.selector)).T

    def coefficient_rows(self) -> Float[Array | np.ndarray, "M K+1"]:
        return self.selector


class _Transformed(_Normal):
    """Coefficients of any distribution. F is X, and g(η) is the coefficients themselves."""

    distributions: tuple[str, ...] = eqx.field(static=True)

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        return self.incidence(case)

    def draw(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        m = self.selector @ coefficients
        e = self.correlated_normals(p, eta)
        draws = [DISTRIBUTIONS[n].draw(m[k], p[k], e[k]) for k, n in enumerate(self.distributions)]
        return jnp.stack(draws)

    realized = draw

    @property
    def steep(self) -> tuple[int, ...]:
        return tuple(k for k, name in enumerate(self.distributions) if name.endswith("lognormal"))

    @property
    def _without_index(self) -> list[int]:
        """The coefficients that are not functions of m + s e alone."""
        kinds = [DISTRIBUTIONS[name] for name in self.distributions]
        return [k for k, kind in enumerate(kinds) if kind.centring is None]

    def index(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"]
    ) -> Float[Array, "L 1+M"]:
        """Each coefficient's m + s e. For those `_without_index`: e, and at the end m and s."""
        m = self.selector @ coefficients
        others = np.isin(np.arange(self.size), self._without_index)
        factor = self.correlated_normals(p, jnp.eye(self.size, dtype=p.dtype))
        scales = jnp.where(others, 1, p[: self.size])
        of_normals = jnp.column_stack([jnp.where(others, 0, m), scales[:, None] * factor])
        appended = jnp.column_stack([m, p[: self.size]])[others].reshape(-1, 1)
        return jnp.vstack([of_normals, jnp.pad(appended, ((0, 0), (0, self.size)))])

    def from_index(
        self, index: Float[Array, "L 1+M"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        xi = super().from_index(index[: self.size], eta)
        pairs = dict(zip(self._without_index, index[self.size :, 0].reshape(-1, 2), strict=True))
        kinds = [DISTRIBUTIONS[name] for name in self.distributions]
        rows = []
        for k, kind in enumerate(kinds):
            location, scale = pairs.get(k, (0, 1))
            rows.append(kind.draw(location, scale, xi[k]))
        return jnp.stack(rows)

    def centring(self, index: Float[Array, "L 1+M"]) -> Float[Array, " L"]:
        variances = (index[:, 1:] ** 2).sum(1)
        precisions = jnp.zeros_like(variances)
        for k, name in enumerate(self.distributions):
            if (centring := DISTRIBUTIONS[name].centring) is not None:
                precisions = precisions.at[k].set(centring(index[k, 0], variances[k]))
        return jnp.where(variances > 0, precisions / variances, 0)


@saved(optional=["location"])
@dataclass(frozen=True, repr=False)
class RandomCoefficients(RandomTerm):
    """Coefficients that differ between people: U_n = X_n β_n + ε_n.

    The parameter with a coefficient's name is its location m, and `sd.<name>` is its scale s. With
    e standard normal, the coefficient is:

    - "normal": m + s e.
    - "uniform" and "triangular": between m - s and m + s.
    - "lognormal": exp(m + s e).
    - "censored normal": max(0, m + s e).
    - "gamma": of mean exp(m) and shape 1/s², for s up to 2.475.

    The last three may be preceded by "negative". That gives minus the lognormal or the gamma, and
    min(0, m + s e) for the censored normal. `fit.derived` has the mean and standard deviation of
    each coefficient that is not normal. Fix a location with `fit(fixed=)`.

    A normal or lognormal coefficient can vary both between and within people. Name it in two terms,
    one of them `per_occasion`. Its m + s e then becomes m + s e + s' e', with a new e' on each
    occasion, and s' is named `sd.within.<name>`.

    Args:
        distributions: Names of coefficients, as in `fit.params`, mapped to distributions. An
            attribute's name stands for all its dummies.
        per_occasion: In a panel, draw the term anew for each case, not once for a person.
        correlated: Let the e be correlated, with parameters `corr.<name>.<name>`.
        shared_sd: Give independent normal coefficients one standard deviation, `sd.shared`.
        location: Variables z of the case, such as "business + income", which make each m into
            m + z'γ. So a lognormal keeps its sign for everyone, as it would not with an interaction
            in the formula. The γ are named `location.<name>.<column>`.

    Example:
        >>> tastes = jm.RandomCoefficients({"wait": "negative lognormal"})
        >>> mixed = jm.fit(jm.Logit("gcost + wait", random=[tastes]), data)
        >>> mixed.derived["estimate"].round(1).to_dict()
        {'mean(wait)': -0.1, 'sd(wait)': 0.1}

    References:
        Ben-Akiva and Bolduc (1996), section 4.4. Train (1995), section III, allows distributions
        other than the normal.
    """

    distributions: Mapping[str, str] | tuple[tuple[str, str], ...]
    correlated: bool = field(default=False, kw_only=True)
    shared_sd: bool = field(default=False, kw_only=True)
    location: str | None = field(default=None, kw_only=True, repr=False)

    def __repr__(self) -> str:
        # A checkpoint knows its fit by this text, so the text has a location only if there is one.
        names = [option.name for option in fields(self) if option.repr or self.location]
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({shown})"

    def __post_init__(self) -> None:
        super().__post_init__()
        pairs = named_pairs(self.distributions, "RandomCoefficients", "{'time': 'normal'}")
        read = tuple((str(name), _distribution(value)) for name, value in pairs)
        object.__setattr__(self, "distributions", read)
        check_form("RandomCoefficients", self.correlated, self.shared_sd)
        if self.shared_sd and any(kind != "normal" for _, kind in read):
            raise ModelError(
                "shared_sd=True is for normal coefficients. Put the others in a term of their own."
            )
        if self.location is not None:
            _check_location(self.location, [kind for _, kind in read])

    def _bind(self, context: Context) -> BoundTerm:
        refusal = "RandomCoefficients names {}, which is not a coefficient of the formula."
        kinds = resolved(dict(self.distributions).items(), context.coefficients, refusal)
        names = tuple(kinds)
        columns = tuple(context.coefficients.index(name) for name in names)
        distributions = [DISTRIBUTIONS[kind] for kind in kinds.values()]
        shared = "shared" if self.shared_sd else None
        within = _within(kinds, dict(context.between)) if self.per_occasion else []
        labels = [f"within.{name}" if name in within else name for name in names]
        if within and shared:
            shared = "within.shared"
        parameters, scales = scaled_parameters(labels, self.correlated, shared)
        for k, column, distribution in zip(scales, columns, distributions, strict=True):
            parameters[k] = parameters[k]._replace(
                column=column, limit=distribution.limit, relative=distribution.logarithmic
            )
        selector = np.eye(len(context.coefficients) + 1)[list(columns)]
        as_normal = BoundTerm(
            tuple(parameters),
            _Normal(scales, selector),
            effects=names,
            varied=columns,
            distributions=tuple(kinds.values()),
            within=tuple(context.coefficients.index(name) for name in within),
        )
        if set(kinds.values()) == {"normal"}:
            return as_normal

        logarithms = []
        one_signed = []
        for column, kind in zip(columns, kinds.values(), strict=True):
            if DISTRIBUTIONS[kind].logarithmic:
                logarithms.append((column, -1 if kind.startswith("negative ") else 1))
            if kind.removeprefix("negative ") in ONE_SIGNED:
                one_signed.append(column)
        return as_normal._replace(
            effect=_Transformed(scales, selector, tuple(kinds.values())),
            normal=False,
            smooth=all(distribution.smooth for distribution in distributions),
            logarithms=tuple(logarithms),
            one_signed=tuple(one_signed),
            derived=partial(_moments, {name: kinds[name] for name in names if name not in within}),
        )

    def _describe(self) -> str:
        names = ", ".join(f"{name} ({kind})" for name, kind in dict(self.distributions).items())
        return described(f"random coefficients {names}", self.correlated, self.shared_sd)


def _check_location(formula: str, kinds: list[str]) -> None:
    if single_part(formula, "location").strip() in ("", "0", "1"):
        raise ModelError("location= needs variables, as in location='business'. Or leave it out.")
    if any("censored" in kind for kind in kinds):
        raise ModelError(
            "location= does not take a censored normal. Use a lognormal, or put the censored "
            "coefficient in a term of its own."
        )


def _within(kinds: dict[str, str], between: dict[str, str]) -> list[str]:
    """The coefficients that vary between people too."""
    names = [name for name in kinds if name in between]
    for name in names:
        if kinds[name] != between[name] or not re.fullmatch(
            r"(negative )?(log)?normal", kinds[name]
        ):
            raise ModelError(
                f"{name!r} varies both between and within people, so it must be normal in both "
                "terms, or lognormal of one sign in both."
            )
    return names


def _moments(kinds: dict[str, str], params: Mapping[str, float]) -> dict[str, float]:
    """The mean and standard deviation of each coefficient that is not normal."""
    derived: dict[str, float] = {}
    for name, kind in kinds.items():
        if kind != "normal":
            scale = np.hypot(params[f"sd.{name}"], params.get(f"sd.within.{name}", 0))
            mean, sd = DISTRIBUTIONS[kind].moments(params[name], scale)
            derived |= {f"mean({name})": mean, f"sd({name})": sd}
    return derived


def _distribution(value: object) -> str:
    """The name of a distribution, from any usual spelling of it."""
    if isinstance(value, str):
        value = re.sub(r"[\s_-]+", " ", re.sub(r"^-", "negative ", value.strip().lower()))
        value = re.sub(r"censored$", "censored normal", value.replace("log normal", "lognormal"))
    return validation.one_of("distributions", value, list(DISTRIBUTIONS))
