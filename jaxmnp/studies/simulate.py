"""Choices drawn from a model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design, canonical_order
from jaxmnp.data.counts import as_choices, tallied
from jaxmnp.errors import warn_of
from jaxmnp.models.learned import as_fitted, remembering
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Params, Specification
from jaxmnp.models.terms.components import Heteroscedastic
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.numerics.devices import computing


def simulate(model: Model, data: ChoiceData, params: Params, *, seed: int = 0) -> ChoiceData:
    """The same data, with choices drawn from the model. The data need have no choices.

    Args:
        params: A value for every parameter, named as in `fit.params`.
            With that series, or with `fit.model`, transforms keep what they learned in the fit.
    """
    simulation = as_fitted(model, params, lambda known: Simulation(known, data, params))
    warn_of(simulation.encoding.formula.cautions)
    return tallied(data, simulation.singles, simulation.in_data(simulation.choices(seed)))


class Simulation:
    """All that does not depend on the seed."""

    def __init__(self, model: Model, data: ChoiceData, params: Params) -> None:
        specification, encoding = Specification.learn(model, data)
        self.specification, self.encoding = specification, encoding
        # Each chooser of counted data is a case here, and must be coded as the counts were.
        self.model = model if data.counts is None else remembering(model, encoding)
        self.singles = as_choices(data, singly=True)
        self.data = data = self.singles.data
        self.vector = specification.read_all(_with_zero(specification, params))
        self._values = specification.values(self.vector)
        self._utilities = specification.utilities(encoding.layout)
        self._design = design = encoding.encode(data)
        self._mean = np.array(self._utilities.mean(self._values, design))
        panel = data.panel if specification.random else None
        rank = np.argsort(canonical_order(design._replace(chosen=0 * design.chosen), panel))
        # A person takes the draw of their first case.
        firsts = rank if panel is None else pd.Series(rank).groupby(panel).transform("min")
        self._rank, self._firsts = rank, np.asarray(firsts)

    def in_data(self, chosen: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
        """From positions among the model's alternatives, to positions among the data's."""
        return pd.Index(self.encoding.order(self.data)).get_indexer(chosen)

    def choices(self, seed: int) -> Int[np.ndarray, " N"]:
        rng, specification = validation.generator(seed, "simulate"), self.specification
        total, rank = self._mean.copy(), self._rank
        errors = specification.errors(self.vector)
        total += specification.kernel.draw_errors(errors, len(rank), rng)[rank]
        if specification.random:
            eta = [
                rng.standard_normal((bound.effect.size, len(rank)))[
                    :, rank if term.per_occasion else self._firsts
                ]
                for term, bound in zip(specification.random, specification.bound_terms, strict=True)
            ]
            with computing():
                given = (self._utilities, self._values, self._design, np.concatenate(eta))
                total += np.asarray(_random_part(*given))
        return specification.outcome.observe(total, self._design.available)


@jax.jit
def _random_part(
    utilities: Utilities, values: Values, design: Design, eta: Float[Array, "M N"]
) -> Float[Array, "N J"]:
    terms = tuple(range(len(utilities.effects)))
    loadings, draws = utilities.loadings(values, design, terms), utilities.draw(values, eta, terms)
    return jnp.einsum("njm,mn->nj", loadings, draws)


def _with_zero(specification: Specification, params: Params) -> Params:
    """A fit that searched for `Heteroscedastic`'s zero has no parameter for that alternative."""
    searched = any(isinstance(t, Heteroscedastic) and t.zero is None for t in specification.random)
    if searched and isinstance(params, Mapping | pd.Series):
        missing = [
            f"sd.{name}" for name in specification.alternatives if f"sd.{name}" not in params
        ]
        if len(missing) == 1:
            return {**dict(params.items()), missing[0]: 0.0}
    return params
