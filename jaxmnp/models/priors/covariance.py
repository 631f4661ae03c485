"""The two priors of McCulloch, Polson and Rossi (2000), and a blend of the two.

The paper's p is our J, the number of alternatives. As in the paper, Σ⁻¹ ~ W(ν, V) has mean νV⁻¹, so
that Σ is inverse Wishart with scale V.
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
from jaxmnp.models.saved import saved

# The default τ, which divides Δ evenly between the variance of γ and the mean of Φ.
_DEFAULT_TAU = 0.5
# The default κ and ν exceed the number of alternatives by this, as κ does in the paper's §6.
_EXTRA_DEGREES = 2.0
# The default `random_nu` exceeds the number of random terms by this, as it does in R's bayesm.
_EXTRA_RANDOM_DEGREES = 3.0
# What the names in an option about γ or Φ must be, for error messages.
_LATER_ALTERNATIVE = "an alternative after the base and the first other one"


@saved()
@dataclass(frozen=True, kw_only=True, repr=False)
class IdentifiedPrior(Prior):
    """A prior on a probit's identified parameters, for `Gibbs`.

    The coefficients are normal. With J alternatives, the covariance of the J - 1 differences from
    the base is

        Σ = [[1, γ'], [γ, Φ + γγ']],    γ ~ N(γ̄, B⁻¹),    Φ⁻¹ ~ W(κ, C),

    where the Wishart W(κ, C) has mean κC⁻¹. E(Σ) gives γ̄ and Δ = E(Φ) + Var(γ). Then B⁻¹ = τΔ, and
    C = (κ - J + 1)(Δ - B⁻¹).

    Most of such a prior lies far below its mean, near a singular Σ. So if no E(Σ) is given, γ̄ and Δ
    come from independent errors, and C = κ(Δ - B⁻¹), which centres Φ⁻¹ in place of Φ.

    Options that set the same thing are refused together.

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a vector, a matrix, or a mapping or frame by name; inf is
            flat. The default has a hundredth of the information of one case. Named coefficients are
            independent of the others, which keep that default.
        expected_covariance: E(Σ): "identity", or a matrix or labelled frame whose first entry is 1.
        deviation_scale: The scale of the half-t prior, with 2 degrees of freedom, of a random
            term's standard deviation. It is a number, or a mapping by names such as "sd.price". By
            default 2.5 in utility, for a typical value of the term's column.
        kappa: κ, by default J + 2. Larger is tighter; 0 is improper, with C = 0. Otherwise it must
            exceed J - 3, or J - 1 if C comes from `expected_covariance`.
        tau: τ, the share of Δ that is the variance of γ, between 0 and 1. By default 0.5. Smaller
            holds Σ's first column nearer its mean.
        gamma_mean: γ̄, in place of `expected_covariance`.
        gamma_variance: B⁻¹, in place of `tau`. A number is that multiple of I; inf is flat. A flat
            γ leaves Φ its default prior.
        scale: C, in place of `expected_covariance` and `tau`. A number is that multiple of I.

    Example:
        >>> prior = jm.IdentifiedPrior(expected_covariance="identity", kappa=8, tau=1 / 8)
        >>> np.asarray(prior.hyperparameters(4)["scale"]).tolist()
        [[4.375, 0.0], [0.0, 4.375]]
        >>> method = jm.Gibbs(prior)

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
        """Flat priors on the coefficients and γ, and κ = 0. It favours a nearly singular Σ (§7).

        Args:
            overrides: Any options of `IdentifiedPrior`, which replace the flat settings.

        Returns:
            An `IdentifiedPrior`.

        Example:
            >>> jm.IdentifiedPrior.improper(coefficient_variance=100).proper
            False
        """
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
        """The C for which E(Φ) = `phi` (eq. 11), or without an E(Σ), for which E(Φ⁻¹) = `phi`⁻¹."""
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
    """What `UnidentifiedPrior` and `NormalizedPrior` share: Σ = Σ̃/σ̃11, with Σ̃⁻¹ ~ W(ν, V)."""

    nu: float | None = None
    scale: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("nu", _read_positive)
        self._read("scale", _read_scale)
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
        # §5.2.2 works with the blocks of V⁻¹. In blocks of V, the paper's v^{1.2} is 1/V11, (V²²)⁻¹
        # is V22 - V21 V12/V11, and E(γ) = V21/V11. The last is eq. 12 with its sign corrected.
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


@saved()
@dataclass(frozen=True, kw_only=True, repr=False)
class UnidentifiedPrior(_WishartPrior):
    """A prior on a probit's parameters before their scale is identified, for `Gibbs`.

    β̃ is normal, and Σ̃⁻¹ ~ W(ν, V), the Wishart with mean νV⁻¹. What is reported is

        Σ = Σ̃/σ̃11,    β = β̃/√σ̃11.

    Unless V is given, its size makes E(1/σ̃11) = 1. Then around a mean of 0, β has the variance
    of β̃. Vague coefficients push Σ toward singular under this prior.

    Options that set the same thing are refused together.

    Args:
        coefficient_mean: The mean of β̃: a number, a mapping by name (0 for the rest), or a vector.
        coefficient_variance: The variance of β̃: a number, a vector, a matrix, or a mapping or frame
            by name, all finite. The default has a hundredth of the information of one case. Named
            coefficients are independent of the others, which keep that default.
        expected_covariance: E(Σ), from which V's shape follows: "identity", or a matrix or labelled
            frame whose first entry is 1. By default V has the shape of independent errors, and
            treats all alternatives alike.
        deviation_scale: The scale of the half-t prior, with 2 degrees of freedom, of a random
            term's standard deviation. It is a number, or a mapping by names such as "sd.price". By
            default 2.5 in utility, for a typical value of the term's column.
        nu: ν, by default J + 2 for J alternatives. Larger is tighter. It must exceed J - 2, or
            J - 1 with `expected_covariance`.
        scale: V, in place of `expected_covariance`. A number is that multiple of I.
        rescale: Add Nobile's (1998) step, which moves the scale, to the sampler.

    Example:
        >>> prior = jm.UnidentifiedPrior(coefficient_variance=100, nu=6, scale=6)
        >>> prior.sample(data.alternatives, draws=1000).covariance.shape
        (1000, 3, 3)
        >>> method = jm.Gibbs(prior)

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


@saved(optional=["random_nu", "random_scale", "random_mean_weight"])
@dataclass(frozen=True, kw_only=True, repr=False)
class NormalizedPrior(_WishartPrior):
    """The default prior of `Gibbs`: normal coefficients, and a normalized inverse Wishart for Σ.

        Σ = Σ̃/σ̃11,    Σ̃⁻¹ ~ W(ν, V),

    where the Wishart has mean νV⁻¹. The coefficients are independent of Σ, on the identified scale.

    This prior says the least of the three. It has long tails for the size of Σ, unlike
    `IdentifiedPrior`. Vague coefficients do not push Σ toward singular, as in `UnidentifiedPrior`.

    For a mixed logit, the options that begin with `random_` give the random terms' covariance D
    and their means μ the conjugate prior of R's bayesm:

        D⁻¹ ~ W(random_nu, random_scale),    μ | D ~ N(coefficient_mean, D / random_mean_weight).

    Options that set the same thing are refused together.

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a vector, a matrix, or a mapping or frame by name; inf is
            flat. The default has a hundredth of the information of one case. Named coefficients are
            independent of the others, which keep that default.
        expected_covariance: E(Σ), from which V's shape follows: "identity", or a matrix or labelled
            frame whose first entry is 1. By default V has the shape of independent errors, and
            treats all alternatives alike.
        deviation_scale: The scale of the half-t prior, with 2 degrees of freedom, of a random
            term's standard deviation. It is a number, or a mapping by names such as "sd.price". By
            default 2.5 in utility, for a typical value of the term's column.
        nu: ν, by default J + 2 for J alternatives. Larger is tighter. It must exceed J - 2, or
            J - 1 with `expected_covariance`.
        scale: V, in place of `expected_covariance`. A number is that multiple of I. Only its shape
            matters, and not its size.
        random_nu: The degrees of freedom of an inverse Wishart prior for D, in place of half-t
            standard deviations. With `random_scale` alone, the number of random terms plus 3.
        random_scale: The scale of D's inverse Wishart: a number for that multiple of I, a vector, a
            matrix, or a mapping or labelled frame by the terms' names. By default `random_nu` × I.
        random_mean_weight: How many people the prior of the random coefficients' means counts as.
            `coefficient_variance` then applies only to the other coefficients. By default μ is
            independent of D.

    Example:
        >>> prior = jm.NormalizedPrior(coefficient_mean={"wait": -0.1}, coefficient_variance=4)
        >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(prior))
        >>> print(posterior.params["wait"].round(1))
        -0.1

    References:
        Imai and van Dyk (2005). Huang and Wand (2013) for the half-t prior.
    """

    random_nu: float | None = None
    random_scale: Any = None
    random_mean_weight: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("random_nu", _read_positive)
        self._read("random_scale", _read_scale)
        self._read("random_mean_weight", _read_positive)
        for option in ("random_nu", "random_scale"):
            self._refuse_both("deviation_scale", option, "the prior of the standard deviations")

    def _describe_for_logit(self, has_random_terms: bool) -> str:
        if self.random_nu is None and self.random_scale is None:
            return super()._describe_for_logit(has_random_terms)
        return super()._describe_for_logit(False) + ", inverse Wishart covariance"

    def _random_wishart(self, names: tuple[str, ...]) -> Wishart | None:
        """The inverse Wishart prior of these random terms' covariance, or None if none is set."""
        if self.random_nu is None and self.random_scale is None:
            return None
        nu = self.random_nu or len(names) + _EXTRA_RANDOM_DEGREES
        scale = nu if self.random_scale is None else self.random_scale
        return Wishart(nu, values.matrix_for("random_scale", scale, names, "a random term"))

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


def _read_positive(option: str, value: Any) -> float:
    number = values.read_number(option, value)
    if number <= 0:
        raise ModelError(f"{option}= must be positive, not {number:g}.")
    return number


def _read_scale(option: str, value: Any) -> values.Plain:
    plain = values.read_variance(option, value)
    if is_flat(plain):
        raise ModelError(f"{option}= holds a value that is infinite. Give finite numbers.")
    return plain
