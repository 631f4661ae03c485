"""The two priors of McCulloch, Polson and Rossi (2000), and a blend of them.

Their p is our J, the number of alternatives. As in the paper, Σ⁻¹ ~ W(ν, V) has mean νV⁻¹, so that
Σ is inverse Wishart with scale V.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.models.priors import values
from jaxmnp.models.priors.base import OTHER_ALTERNATIVE, Prior, is_flat
from jaxmnp.models.priors.draws import CovarianceDraws, inverse_wishart_factors
from jaxmnp.models.priors.hyperparameters import NormalizedWishart, NormalWishart, Wishart

# The default τ, which divides Δ evenly between the variance of γ and the mean of Φ.
_DEFAULT_TAU = 0.5
# The default κ and ν exceed the number of alternatives by this, as κ does in the paper's §6.
_EXTRA_DEGREES = 2.0
# What the names in an option about γ or Φ must be, for error messages.
_LATER_ALTERNATIVE = "an alternative after the base and the first other one"


@dataclass(frozen=True, kw_only=True, repr=False)
class IdentifiedPrior(Prior):
    """A prior on a probit's identified parameters, for `Gibbs`.

    The coefficients are normal. With J alternatives, the covariance of the J - 1 differences from
    the base is

        Σ = [[1, γ'], [γ, Φ + γγ']],    γ ~ N(γ̄, B⁻¹),    Φ⁻¹ ~ W(κ, C),

    where the Wishart W(κ, C) has mean κC⁻¹. E(Σ) gives γ̄ and Δ = E(Φ) + Var(γ). Then B⁻¹ = τΔ, and
    C = (κ - J + 1)(Δ - B⁻¹).

    Most of such a prior lies far below its mean, near a singular Σ. So if no E(Σ) is given, γ̄ and Δ
    are those of independent errors, and C = κ(Δ - B⁻¹), which centres Φ⁻¹ in place of Φ.

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a mapping by name, a vector or a matrix; inf is flat. The
            default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity".
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        kappa: κ, by default J + 2. Larger is tighter; 0 is improper, with C = 0.
        tau: τ, the share of Δ that is the variance of γ. By default 0.5.
        gamma_mean: γ̄, in place of `expected_covariance`.
        gamma_variance: B⁻¹, in place of `tau`. A number is that multiple of I; inf is flat.
        scale: C, in place of `expected_covariance` and `tau`. A number is that multiple of I.

    Example:
        >>> prior = jm.IdentifiedPrior(expected_covariance="identity", kappa=8, tau=1 / 8)

    References:
        McCulloch, Polson and Rossi (2000), "A Bayesian analysis of the multinomial probit model
        with fully identified parameters", Journal of Econometrics 99, sections 4 and 5.2.1.
    """

    kappa: float | None = None
    tau: float | None = None
    gamma_mean: Any = None
    gamma_variance: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("kappa", values.read_number)
        self._read("tau", values.read_number)
        self._read("gamma_mean", values.read_vector)
        self._read("gamma_variance", values.read_variance)
        self._read("scale", _read_scale)
        if self.kappa is not None and self.kappa < 0:
            raise ModelError(f"kappa= must be positive, or 0 for improper, not {self.kappa:g}.")
        if self.tau is not None and not 0 < self.tau < 1:
            raise ModelError(f"tau= is a share, which must lie between 0 and 1, not {self.tau:g}.")
        self._refuse_both("expected_covariance", "gamma_mean", "the mean of gamma")
        self._refuse_both("expected_covariance", "scale", "the mean of Phi")
        self._refuse_both("tau", "gamma_variance", "the variance of gamma")
        self._refuse_both("tau", "scale", "the mean of Phi")
        if self.kappa == 0 and self.scale is not None:
            raise ModelError("kappa=0 means a scale of 0. Leave out scale=, or raise kappa=.")
        if self.expected_covariance is not None and self._improper_covariance:
            raise ModelError(
                "Under kappa=0 or an infinite gamma_variance= the covariance has no mean. Leave "
                "out expected_covariance=, or make the prior proper."
            )

    @classmethod
    def improper(cls, **overrides: Any) -> Self:
        """Flat priors on the coefficients and γ, and κ = 0. It favours a nearly singular Σ (§7)."""
        flat: dict[str, Any] = {"coefficient_variance": np.inf, "kappa": 0}
        if overrides.get("tau") is None:
            flat["gamma_variance"] = np.inf
        return cls(**flat | overrides)

    @property
    def proper(self) -> bool:
        """Whether the prior is a probability distribution."""
        return super().proper and not self._improper_covariance

    @property
    def _improper_covariance(self) -> bool:
        return self.kappa == 0 or is_flat(self.gamma_variance)

    def _covariance_options(self) -> list[str]:
        # The values that `improper` sets say nothing about Σ, so they suit a binary probit too.
        says_nothing = {"kappa=": self.kappa == 0, "gamma_variance=": is_flat(self.gamma_variance)}
        return [option for option in super()._covariance_options() if not says_nothing.get(option)]

    def _hyperparameters(self, labels: tuple[str, ...]) -> dict[str, Any]:
        alternatives = len(labels) + 1
        later = labels[1:]
        kappa = _degrees(self.kappa, alternatives)
        mean, delta = self._gamma_mean_and_delta(labels)
        default_variance = (self.tau or _DEFAULT_TAU) * delta
        if self.gamma_mean is not None:
            mean = values.vector_for(
                "gamma_mean", self.gamma_mean, later, _LATER_ALTERNATIVE, np.zeros_like(mean)
            )
        variance = default_variance
        if self.gamma_variance is not None:
            variance = values.matrix_for(
                "gamma_variance", self.gamma_variance, later, _LATER_ALTERNATIVE
            )
        if self.scale is not None:
            _check_degrees("kappa", kappa, alternatives - 3, alternatives, "to be proper")
            scale = values.matrix_for("scale", self.scale, later, _LATER_ALTERNATIVE)
        elif kappa == 0 or not later:
            scale = np.zeros_like(delta)
        else:
            # Eq. 11 has no answer for a flat γ, so Φ then keeps its default prior.
            phi = delta - (default_variance if is_flat(self.gamma_variance) else variance)
            scale = self._scale_for(phi, kappa, alternatives)
        return {"gamma_mean": mean, "gamma_variance": variance, "kappa": kappa, "scale": scale}

    def _scale_for(self, phi: values.Matrix, kappa: float, alternatives: int) -> values.Matrix:
        """The C for which E(Φ) is `phi` (eq. 11), or without an E(Σ), E(Φ⁻¹) is its inverse."""
        if self.expected_covariance is None:
            _check_degrees("kappa", kappa, alternatives - 3, alternatives, "to be proper")
            multiple = kappa
        else:
            _check_degrees("kappa", kappa, alternatives - 1, alternatives, "to have a mean")
            multiple = kappa - (alternatives - 1)
        if not values.is_covariance(phi):
            raise ModelError(
                "gamma_variance= is more than the expected covariance has room for, so that "
                "nothing is left for Phi. Lower it, or set the prior of Phi with scale=."
            )
        return multiple * phi

    def _covariance(self, labels: tuple[str, ...]) -> NormalWishart:
        given = self._hyperparameters(labels)
        return NormalWishart(
            gamma_mean=given["gamma_mean"],
            gamma_precision=values.invert(given["gamma_variance"]),
            df=given["kappa"],
            scale=given["scale"],
        )

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> CovarianceDraws:
        given = self._hyperparameters(labels)
        noise = rng.standard_normal((draws, len(labels) - 1))
        gamma = given["gamma_mean"] + noise @ np.linalg.cholesky(given["gamma_variance"]).T
        cholesky = inverse_wishart_factors(given["kappa"], given["scale"], draws, rng)
        return CovarianceDraws(gamma, phi=cholesky @ cholesky.mT, first_sd=np.ones(draws))

    def _describe(self, alternatives: int) -> str:
        parts = ["identified"] if self.proper else ["identified", "improper"]
        if alternatives > 2:
            parts.append(f"kappa = {_degrees(self.kappa, alternatives):g}")
            if self.gamma_variance is None and self.scale is None:
                parts.append(f"tau = {self.tau or _DEFAULT_TAU:g}")
        return ", ".join(parts)


@dataclass(frozen=True, kw_only=True, repr=False)
class _WishartPrior(Prior):
    """What the two priors share in which Σ = Σ̃/σ̃11, with Σ̃⁻¹ ~ W(ν, V)."""

    nu: float | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("nu", values.read_number)
        self._read("scale", _read_scale)
        if self.nu is not None and self.nu <= 0:
            raise ModelError(f"nu= must be positive, not {self.nu:g}.")
        self._refuse_both("expected_covariance", "scale", "the mean of the covariance")

    def _wishart(self, labels: tuple[str, ...]) -> Wishart:
        alternatives = len(labels) + 1
        nu = _degrees(self.nu, alternatives)
        _check_degrees("nu", nu, alternatives - 2, alternatives, "to be proper")
        if self.scale is not None:
            return Wishart(nu, values.matrix_for("scale", self.scale, labels, OTHER_ALTERNATIVE))
        # This V11 makes E(1/σ̃11) = 1 (result 1 of §5.1).
        first_entry = nu - alternatives + 2
        if self.expected_covariance is None:
            return Wishart(nu, first_entry * (1 + np.eye(len(labels))) / 2)
        if alternatives > 2:
            _check_degrees("nu", nu, alternatives - 1, alternatives, "to have a mean")
        # §5.2.2 works with the blocks of V⁻¹. In those of V, its v^{1.2} is 1/V11, its (V²²)⁻¹ is
        # V22 - V21 V12/V11, and E(γ) = V21/V11. The last is eq. 12 with its sign corrected.
        gamma, delta = self._gamma_mean_and_delta(labels)
        first_column = np.insert(gamma, 0, 1)
        shape = np.outer(first_column, first_column)
        shape[1:, 1:] += delta * (nu - alternatives + 1) / (nu - alternatives + 3)
        return Wishart(nu, first_entry * shape)

    def _hyperparameters(self, labels: tuple[str, ...]) -> dict[str, Any]:
        wishart = self._wishart(labels)
        return {"nu": wishart.df, "scale": wishart.scale}

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> CovarianceDraws:
        wishart = self._wishart(labels)
        cholesky = inverse_wishart_factors(wishart.df, wishart.scale, draws, rng)
        first_sd = cholesky[:, 0, 0]
        # Below its first row, the Cholesky factor of Σ holds γ and then the factor of Φ.
        lower_rows = cholesky[:, 1:] / first_sd[:, None, None]
        phi_factor = lower_rows[:, :, 1:]
        return CovarianceDraws(lower_rows[:, :, 0], phi_factor @ phi_factor.mT, first_sd)


@dataclass(frozen=True, kw_only=True, repr=False)
class UnidentifiedPrior(_WishartPrior):
    """A prior on a probit's parameters before their scale is identified, for `Gibbs`.

    β̃ is normal, and Σ̃⁻¹ ~ W(ν, V), the Wishart with mean νV⁻¹. What is reported is

        Σ = Σ̃/σ̃11,    β = β̃/√σ̃11.

    Unless V is given, its size makes E(1/σ̃11) = 1. Then around a mean of 0, β has the variance
    of β̃. Vague coefficients push Σ toward singular under this prior.

    Args:
        coefficient_mean: That of β̃: a number, a mapping by name (0 for the rest), or a vector.
        coefficient_variance: That of β̃: a number, a mapping by name, a vector or a matrix, all
            finite. The default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity", from which V's shape follows. By default V has
            the shape of independent errors, and treats all alternatives alike.
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        nu: ν, by default the number of alternatives plus 2. Larger is tighter.
        scale: V, in place of `expected_covariance`. A number is that multiple of I.
        rescale: Add Nobile's (1998) step, which moves the scale, to the sampler.

    Example:
        >>> prior = jm.UnidentifiedPrior(coefficient_variance=100, nu=6, scale=6)

    References:
        McCulloch, Polson and Rossi (2000), "A Bayesian analysis of the multinomial probit model
        with fully identified parameters", Journal of Econometrics 99, sections 3 and 5.2.2.
    """

    rescale: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rescale", validation.flag("rescale", self.rescale))
        if not self.proper:
            raise ModelError(
                "UnidentifiedPrior must be proper, because only the prior sets the scale. Give a "
                "finite coefficient_variance=, or use IdentifiedPrior for a flat one."
            )

    def _covariance(self, labels: tuple[str, ...]) -> Wishart:
        return self._wishart(labels)

    def _describe(self, alternatives: int) -> str:
        return f"unidentified, nu = {_degrees(self.nu, alternatives):g}"


@dataclass(frozen=True, kw_only=True, repr=False)
class NormalizedPrior(_WishartPrior):
    """The default prior of `Gibbs`: normal coefficients, and a normalized inverse Wishart for Σ.

        Σ = Σ̃/σ̃11,    Σ̃⁻¹ ~ W(ν, V),

    where the Wishart has mean νV⁻¹. The coefficients are independent of Σ, on the identified scale.

    Of the three priors it says least. It has long tails for the size of Σ, which `IdentifiedPrior`
    lacks. Vague coefficients do not push Σ toward singular, as they do under `UnidentifiedPrior`.

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a mapping by name, a vector or a matrix; inf is flat. The
            default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity", from which V's shape follows. By default V has
            the shape of independent errors, and treats all alternatives alike.
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        nu: ν, by default the number of alternatives plus 2. Larger is tighter.
        scale: V, in place of `expected_covariance`. A number is that multiple of I. Only its shape
            matters, and not its size.

    Example:
        >>> prior = jm.NormalizedPrior(coefficient_mean={"price": -2}, coefficient_variance=4)

    References:
        Imai and van Dyk (2005).
    """

    def _covariance(self, labels: tuple[str, ...]) -> NormalizedWishart:
        return NormalizedWishart(*self._wishart(labels))

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> CovarianceDraws:
        return super()._draw(labels, draws, rng)._replace(first_sd=np.ones(draws))

    def _describe(self, alternatives: int) -> str:
        return f"normalized, nu = {_degrees(self.nu, alternatives):g}"


def _degrees(given: float | None, alternatives: int) -> float:
    return alternatives + _EXTRA_DEGREES if given is None else given


def _check_degrees(option: str, df: float, bound: int, alternatives: int, purpose: str) -> None:
    if df <= bound:
        raise ModelError(
            f"{option}={df:g} is too small for the prior {purpose} with {alternatives} "
            f"alternatives. Give more than {bound}."
        )


def _read_scale(option: str, value: Any) -> values.Plain:
    plain = values.read_variance(option, value)
    if is_flat(plain):
        raise ModelError(f"{option}= holds a value that is infinite. Give finite numbers.")
    return plain
