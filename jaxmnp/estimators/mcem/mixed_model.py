"""The linear mixed model that the latent utilities follow, and the form of EM's parameters."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.estimators.augmentation import random_effects
from jaxmnp.estimators.augmentation.random_effects import EffectStructure, LocationShifts
from jaxmnp.estimators.augmentation.regression import RegressionData, regression_data
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.covariance import Full
from jaxmnp.models.parameterization import Parameterization
from jaxmnp.models.transforms import correlation_theta, covariance_theta
from jaxmnp.numerics.devices import placed


class Iterate(NamedTuple):
    """The parameters, each in the form that its M-step needs. A checkpoint stores them in order.

    Attributes:
        beta: The whitened β, which is the coefficients' block of θ.
        covariance: Σ itself if its M-step has a closed form, and otherwise its block of θ.
        terms: The parameters of D if D's M-step has a closed form, and otherwise their block of θ.
    """

    beta: Float[Array, " K"]
    covariance: Float[Array, "*Q"]
    terms: Float[Array, " R"]


class MixedModel(eqx.Module):
    """W = Xβ + Zb + ε, with b ~ N(0, D) and ε ~ N(0, Σ) (§2 and §7).

    Attributes:
        absent: The effects whose standard deviation is fixed at zero. Their column of Z is zero,
            and their variance in D is 1, which keeps D invertible.
        closed_form_covariance: Whether Σ is unrestricted but for σ11 = 1.
        closed_form_terms: Whether no parameter of D is fixed.
        accelerated: Whether to iterate as `expansion.py` does, which needs the fields below.
        scale_free: Whether nothing but Σ is fixed in units of utility.
        members: For each effect, 1 at the position of its standard deviation, unless that is fixed.
    """

    data: RegressionData
    parameterization: Parameterization
    structure: EffectStructure
    absent: Bool[Array | np.ndarray, " M"]
    closed_form_covariance: bool = eqx.field(static=True)
    closed_form_terms: bool = eqx.field(static=True)
    accelerated: bool = eqx.field(static=True)
    scale_free: bool = eqx.field(static=True)
    location_shifts: LocationShifts
    members: Float[Array | np.ndarray, "M Q"]

    def covariance(self, iterate: Iterate) -> Float[Array, "D D"]:
        """The Σ of an iterate."""
        if self.closed_form_covariance:
            return iterate.covariance
        return self.parameterization.covariance.unpadded(iterate.covariance)

    def terms(self, iterate: Iterate) -> Float[Array, " Q"]:
        """The parameters of D in an iterate."""
        if self.closed_form_terms:
            return iterate.terms
        return self.parameterization.terms(iterate.terms)

    def effect_covariance(self, terms: Float[Array, " Q"]) -> Float[Array, "M M"]:
        """D, from its parameters."""
        return self.structure.covariance(terms) + jnp.diag(self.absent)

    def theta(self, iterate: Iterate) -> Float[Array, " T"]:
        """The θ of an iterate. A block with a closed-form M-step has nothing fixed to leave out."""
        covariance = iterate.covariance
        if self.closed_form_covariance:
            covariance = covariance_theta(covariance) if len(covariance) > 1 else covariance[:0, 0]
        terms = iterate.terms
        if self.closed_form_terms and len(terms):
            terms = terms / self.parameterization.terms.scale
            for part in self.parameterization.terms.correlations:
                terms = terms.at[part.positions].set(
                    correlation_theta(iterate.terms[part.positions])
                )
        return jnp.concatenate([iterate.beta, covariance, terms])

    def reported(self, iterate: Iterate) -> Float[Array, " P"]:
        """The parameters in the units of the data, in the order of their names."""
        transform = self.parameterization.coefficients
        coefficients = transform.offset + transform.basis @ iterate.beta
        rows, columns = self.parameterization.covariance.entries.T
        entries = self.covariance(iterate)[rows, columns]
        terms = self.parameterization.terms.reported(self.terms(iterate))
        return jnp.concatenate([coefficients, entries, terms])


def mixed_model(
    problem: Problem, copies: int, accelerated: bool, sharded: bool = True
) -> MixedModel:
    """A problem's linear mixed model. `copies` and `sharded` are as in `regression_data`."""
    specification = problem.specification
    fixed = specification.split(problem.fixed)
    structure = EffectStructure.of(specification)
    deviations = np.array(structure.deviations, int)
    absent = fixed.terms[deviations] == 0
    incidence = random_effects.incidence(problem) * ~absent
    shifts = random_effects.location_shifts(problem)
    usable = ~shifts.effects[absent].any(axis=0)
    is_full = isinstance(specification.kernel.covariance, Full)
    in_units_of_utility = np.append(fixed.coefficients, fixed.terms[deviations])
    members = (deviations[:, None] == np.arange(len(fixed.terms))) & np.isnan(fixed.terms)
    model = MixedModel(
        data=regression_data(problem, incidence, copies=copies, sharded=sharded),
        parameterization=problem.parameterization,
        structure=structure,
        absent=absent,
        closed_form_covariance=is_full and bool(np.isnan(fixed.covariance).all()),
        closed_form_terms=bool(np.isnan(fixed.terms).all()),
        accelerated=accelerated,
        scale_free=not np.nan_to_num(in_units_of_utility).any(),
        location_shifts=LocationShifts(shifts.effects[:, usable], shifts.beta[:, usable]),
        members=members.astype(float),
    )
    return placed(model)
