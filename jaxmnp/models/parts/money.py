"""Willingness-to-pay space: U = β (price − Σ w x), in which the coefficients w are in money."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmnp.data import Design, Encoding
from jaxmnp.data.names import listed
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.parameter_blocks import Pilot
from jaxmnp.models.parts.base import Part, Sample
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Drawn, Index, Values
from jaxmnp.numerics.arrays import with_entries


@dataclass(frozen=True)
class _InMoney(Index):
    """The price has the coefficient −1 in Xβ, and minus its parameter multiplies the utilities."""

    price: int = 0

    def multiply(self, array: Float[Array, "N *_"], values: Values, design: Design) -> Array:
        return array if self.is_random else -values.coefficients[self.price] * array

    def random_factor(self, drawn: Drawn) -> Float[Array, " R"] | float:
        return -drawn.coefficients()[self.price] if self.is_random else 1.0

    def in_utility(self, coefficients: Float[Any, "K *R"]) -> Float[Any, "K *R"]:
        return -coefficients[self.price] * with_entries(coefficients, self.price, -1)


@dataclass(frozen=True)
class MoneyPart(Part):
    """`price` names the coefficient of money."""

    price: str

    option = "wtp="

    def bound(self, encoding: Encoding) -> "MoneyPart":
        refusal = "wtp= names {}, which is not a coefficient of the formula."
        names = listed(self.price, encoding.names, refusal)
        if len(names) > 1:
            raise ModelError(
                f"wtp= stands for the dummies {listing(map(repr, names))}, but needs one "
                "coefficient for a unit of money. Enter the price as a number."
            )
        return replace(self, price=names[0])

    def position(self, specification: Specification) -> int:
        """The price's position among one class's coefficients."""
        return specification.coefficients.index(self.price)

    def index(self, specification: Specification) -> Index:
        price = self.position(specification)
        return _InMoney(((price, -1.0),), price in specification.varied, price)

    def fixed_in_logit(
        self, fixed: Float[np.ndarray, " K"], specification: Specification
    ) -> Float[np.ndarray, " K"]:
        price = self.position(specification)
        # Against a price that is not known yet, any fixed value will do for a start.
        return with_entries(-np.nan_to_num(fixed[price]) * fixed, price, fixed[price])

    def pilot(self, pilot: Pilot, specification: Specification, sample: Sample) -> Pilot:
        price = self.position(specification)
        beta = pilot.coefficients
        if beta[price] == 0:
            raise ModelError(
                f"The coefficient of {self.price!r} is 0, so nothing has a value in money. Do not "
                "fix it there, or leave out wtp=."
            )
        # A distribution of one sign keeps that sign, whatever the plain logit says.
        of_price = (specification.log_signs[price] or np.sign(beta[price])) * abs(beta[price])
        coefficients = -beta / of_price
        jacobian = -of_price * np.eye(len(beta))
        jacobian[:, price] = -coefficients
        jacobian[price, price] = 1
        coefficients[price] = of_price
        column_scale = with_entries(pilot.column_scale * abs(of_price), price, 1 / abs(of_price))
        free = np.isnan(specification.fixed_in_logit(sample.fixed))
        return pilot._replace(
            coefficients=coefficients,
            cholesky=pilot.cholesky @ jacobian[np.ix_(free, free)],
            column_scale=column_scale,
        )

    def comparison_notes(self, title: str) -> list[str]:
        return [f"In {title}, all coefficients but that of {self.price} are in money."]
