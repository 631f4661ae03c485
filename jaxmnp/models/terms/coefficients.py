"""Coefficients that differ between people (Ben-Akiva and Bolduc, §4.4; Train, §III)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmnp import validation
from jaxmnp.data.names import resolved
from jaxmnp.errors import ModelError
from jaxmnp.models.terms.base import BoundTerm, Case, Context, RandomTerm, named_pairs
from jaxmnp.models.terms.distributions import DISTRIBUTIONS, ONE_SIGNED
from jaxmnp.models.terms.scaled import Scaled, check_form, scaled_parameters


class _Normal(Scaled):
    # One row for each coefficient, with a 1 at its position.
    selector: Float[Array | np.ndarray, "M K+1"]

    def incidence(self, case: Case) -> Float[Array, "J M"]:
        return case.columns(jnp.asarray(self.selector)).T

    def coefficient_rows(self) -> Float[Array | np.ndarray, "M K+1"]:
        return self.selector


class _Transformed(_Normal):
    distributions: tuple[str, ...] = eqx.field(static=True)

    def loadings(self, p: Float[Array, " Q"], case: Case) -> Float[Array, "J M"]:
        return self.incidence(case)

    def draw(
        self, p: Float[Array, " Q"], coefficients: Float[Array, " K+1"], eta: Float[Array, "M R"]
    ) -> Float[Array, "M R"]:
        m, e = self.selector @ coefficients, self.mixed(p, eta)
        draws = [DISTRIBUTIONS[n].draw(m[k], p[k], e[k]) for k, n in enumerate(self.distributions)]
        return jnp.stack(draws)

    own = draw


@dataclass(frozen=True)
class RandomCoefficients(RandomTerm):
    """Coefficients with a distribution.

    A coefficient's own name is its location m, and `sd.<name>` its scale s. With e standard normal:

    - "normal": m + s e.
    - "uniform" and "triangular": between m - s and m + s.
    - "lognormal": exp(m + s e).
    - "censored normal": max(0, m + s e).
    - "gamma": of mean exp(m) and shape 1/s².

    The last three may be preceded by "negative". `fit.derived` has the mean and standard deviation
    of each coefficient that is not normal. Hold a location with `fit(fixed=)`.

    Args:
        distributions: Names of coefficients, as in `fit.params`, mapped to distributions. An
            attribute's name stands for all its dummies.
        correlated: Let the e be correlated, with parameters `corr.<name>.<name>`.
        shared_sd: Give independent normal coefficients one standard deviation, `sd.shared`.
    """

    distributions: Mapping[str, str] | tuple[tuple[str, str], ...]
    correlated: bool = field(default=False, kw_only=True)
    shared_sd: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        pairs = named_pairs(self.distributions, "RandomCoefficients", "{'time': 'normal'}")
        read = tuple((str(name), _distribution(value)) for name, value in pairs)
        object.__setattr__(self, "distributions", read)
        check_form("RandomCoefficients", self.correlated, self.shared_sd)
        if self.shared_sd and any(kind != "normal" for _, kind in read):
            raise ModelError(
                "shared_sd=True is for normal coefficients. Put the others in a term of their own."
            )

    def _bind(self, context: Context) -> BoundTerm:
        refusal = "RandomCoefficients names {}, which is not a coefficient of the formula."
        kinds = resolved(dict(self.distributions).items(), context.coefficients, refusal)
        names, columns = list(kinds), [context.coefficients.index(name) for name in kinds]
        laws = [DISTRIBUTIONS[kind] for kind in kinds.values()]
        shared = "shared" if self.shared_sd else None
        parameters, scales = scaled_parameters(names, self.correlated, shared)
        for k, column, law in zip(scales, columns, laws, strict=True):
            parameters[k] = parameters[k]._replace(
                column=column, limit=law.limit, relative=law.logarithmic
            )
        selector = np.eye(len(context.coefficients) + 1)[columns]
        if set(kinds.values()) == {"normal"}:
            return BoundTerm(
                tuple(parameters),
                _Normal(scales, selector),
                effects=tuple(names),
                varied=tuple(columns),
                laws=tuple(kinds.values()),
            )
        return BoundTerm(
            tuple(parameters),
            _Transformed(scales, selector, tuple(kinds.values())),
            normal=False,
            effects=tuple(names),
            smooth=all(law.smooth for law in laws),
            varied=tuple(columns),
            laws=tuple(kinds.values()),
            logarithms=tuple(
                (column, int(np.sign(law.moments(0, 1)[0])))
                for column, law in zip(columns, laws, strict=True)
                if law.logarithmic
            ),
            one_signed=tuple(
                c
                for c, kind in zip(columns, kinds.values(), strict=True)
                if kind.removeprefix("negative ") in ONE_SIGNED
            ),
            derived=partial(_moments, kinds),
        )

    def _describe(self) -> str:
        each = ", ".join(f"{name} ({kind})" for name, kind in dict(self.distributions).items())
        shared = ", with one standard deviation" * self.shared_sd
        return f"{'correlated ' * self.correlated}random coefficients {each}{shared}"


def _moments(kinds: dict[str, str], params: Mapping[str, float]) -> dict[str, float]:
    derived: dict[str, float] = {}
    for name, kind in kinds.items():
        if kind != "normal":
            mean, sd = DISTRIBUTIONS[kind].moments(params[name], params[f"sd.{name}"])
            derived |= {f"mean({name})": mean, f"sd({name})": sd}
    return derived


def _distribution(value: object) -> str:
    """The name of a distribution, from any usual spelling of it."""
    if isinstance(value, str):
        value = re.sub(r"[\s_-]+", " ", re.sub(r"^-", "negative ", value.strip().lower()))
        value = re.sub(r"censored$", "censored normal", value.replace("log normal", "lognormal"))
    return validation.one_of("distributions", value, list(DISTRIBUTIONS))
