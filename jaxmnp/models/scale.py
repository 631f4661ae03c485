"""A scale of utility that differs between groups or people."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmnp import validation
from jaxmnp.data.formula.parse import single_part
from jaxmnp.errors import ModelError
from jaxmnp.models import scale_terms
from jaxmnp.models.scale_terms import Origins
from jaxmnp.models.terms.base import BoundTerm, Case, Context, Effect, RandomTerm, deviation
from jaxmnp.numerics import elementary


@dataclass(frozen=True)
class Scale:
    """Multiplies utility by a scale, which is the same as dividing the errors by it.

    With variables z of the case, and a standard normal e for each person,

        U = exp(z'δ) exp(τe − τ²/2) (Xβ + random terms) + ε.

    The parameters δ are named `scale.<column>`, and τ is `sd.scale`. The scale is 1 where z is 0,
    as in a category's first level. A random scale alone gives the S-MNL model, and with
    `RandomCoefficients` the G-MNL model of type II.

    Args:
        formula: The variables z, such as "C(survey)".
        random: Include the second factor, a lognormal of mean 1.
        constants: False leaves the alternatives' constants unscaled, as Fiebig et al. advise for a
            random scale.
        origin: For some of the formula's terms, the value at which the scale is 1, as in
            {"year": 2019}. For a term that is very far from zero, `fit` takes its lowest value.

    Example:
        >>> scaled = jm.fit(jm.Logit("gcost + wait", scale=jm.Scale("I(size > 1)")), data)
        >>> scaled.params.filter(like="scale").round(1).to_dict()
        {'scale.I(size > 1)': -0.2}

    References:
        Swait and Louviere (1993); Fiebig, Keane, Louviere and Wasi (2010).
    """

    formula: str | None = None
    _: KW_ONLY
    random: bool = False
    constants: bool = True
    # Checkpoints know a model by its repr, which must stay as it is.
    origin: Mapping[str, float] | Origins | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "random", validation.flag("random", self.random))
        object.__setattr__(self, "constants", validation.flag("constants", self.constants))
        text = "" if self.formula is None else single_part(self.formula, "scale")
        if text in ("", "0", "1") and not self.random:
            raise ModelError(
                "This Scale does nothing. Give it variables, as in Scale('C(survey)'), or use "
                "Scale(random=True)."
            )
        if self.origin is not None:
            object.__setattr__(self, "origin", scale_terms.read_origins(self.origin, text))

    @property
    def _origins(self) -> dict[str, float]:
        return dict(self.origin or ())

    @property
    def _measured_formula(self) -> str:
        """With each term less its origin."""
        return scale_terms.from_origins(self.formula or "", self._origins)

    def _column_names(self, measured: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the `_measured_formula`'s columns, as the user wrote them."""
        return scale_terms.plain_names(measured, self._origins)

    def _describe(self) -> str:
        parts = [f"by {self.formula}"] if self.formula else []
        parts += [f"1 where {term} is {value:g}" for term, value in self._origins.items()]
        if self.random:
            parts.append("lognormal over people")
        text = ", and ".join(parts)
        return text if self.constants else f"{text}; the constants are not scaled"


class _Lognormal(Effect):
    """It adds nothing to utility. `Utilities` multiplies by its `realized` value."""

    size = 1

    def loadings(self, p: Float[Array, " 1"], case: Case) -> Float[Array, "J 1"]:
        return jnp.zeros((len(case.available), 1), p.dtype)

    def realized(
        self, p: Float[Array, " 1"], coefficients: Float[Array, " K+1"], eta: Float[Array, "1 R"]
    ) -> Float[Array, "1 R"]:
        return elementary.exp(p[0] * eta - p[0] ** 2 / 2)


@dataclass(frozen=True)
class RandomScale(RandomTerm):
    """The term that `Scale(random=True)` adds to a model."""

    def _bind(self, context: Context) -> BoundTerm:
        return BoundTerm((deviation("scale", 0),), _Lognormal(), normal=False, effects=("scale",))

    def _describe(self) -> str:
        return "a lognormal scale"
