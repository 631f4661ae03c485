"""The two priors of McCulloch, Polson and Rossi (2000), whose p is the number of alternatives, J.

As there, Σ⁻¹ ~ W(ν, V) has mean νV⁻¹: Σ is inverse Wishart with scale V.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxmnp.errors import ModelError
from jaxmnp.models import prior_values as values
from jaxmnp.models.prior_base import OTHER, Prior, is_flat
from jaxmnp.models.prior_draws import inverse_wishart_roots

__all__ = ["IdentifiedPrior", "Prior", "Regression", "UnidentifiedPrior", "Wishart"]

_TAU = 0.5
_LATER = "an alternative after the base and the first other one"


class Regression(NamedTuple):
    """γ ~ N(mean, precision⁻¹) and Φ⁻¹ ~ W(df, scale): the paper's γ̄, B, κ and C."""

    mean: Float[np.ndarray, " D-1"]
    precision: Float[np.ndarray, "D-1 D-1"]
    df: float
    scale: Float[np.ndarray, "D-1 D-1"]


class Wishart(NamedTuple):
    """Σ⁻¹ ~ W(df, scale), before Σ is divided by its first entry: the paper's ν and V."""

    df: float
    scale: Float[np.ndarray, "D D"]


@dataclass(frozen=True, kw_only=True, repr=False)
class IdentifiedPrior(Prior):
    """A prior on the identified parameters themselves (§4).

    Σ = [[1, γ'], [γ, Φ + γγ']], with γ ~ N(γ̄, B⁻¹), Φ⁻¹ ~ W(κ, C), and normal coefficients. From
    E(Σ) follow γ̄ and Δ = E(Φ) + Var(γ); then B⁻¹ = τΔ and C = (κ - J + 1)(Δ - B⁻¹) (eq. 11).

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a mapping by name, a vector or a matrix; inf is flat. The
            default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity". The default is that of independent errors.
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        kappa: κ, by default J + 2. Larger is tighter; 0 is improper, with C = 0.
        tau: The share of Δ that is the variance of γ, by default 0.5.
        gamma_mean: γ̄, in place of `expected_covariance`.
        gamma_variance: B⁻¹, in place of `tau`. A number is that multiple of I; inf is flat.
        scale: C, in place of `expected_covariance` and `tau`. A number is that multiple of I.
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
        """The paper's D = 0, B = 0 and κ = 0. It favours a Σ that is nearly singular (§7)."""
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

    def _hyperparameters(self, labels: tuple[str, ...]) -> dict[str, Any]:
        count, later = len(labels) + 1, labels[1:]
        kappa, tau = _degrees(self.kappa, count), self.tau or _TAU
        mean, delta = self._moments(labels)
        variance = tau * delta
        if self.gamma_mean is not None:
            mean = values.vector_for("gamma_mean", self.gamma_mean, later, _LATER, 0 * mean)
        if self.gamma_variance is not None:
            variance = values.matrix_for("gamma_variance", self.gamma_variance, later, _LATER)
        if self.scale is not None:
            _check_degrees("kappa", kappa, count - 3, count, "to be proper")
            scale = values.matrix_for("scale", self.scale, later, _LATER)
        elif kappa == 0 or not later:
            scale = np.zeros_like(delta)
        else:
            _check_degrees("kappa", kappa, count - 1, count, "to have a mean")
            # Eq. 11 has no answer for a flat γ, so Φ then keeps its default prior.
            phi = delta - (tau * delta if is_flat(self.gamma_variance) else variance)
            if not values.is_covariance(phi):
                raise ModelError(
                    "gamma_variance= is more than the expected covariance has room for, so that "
                    "nothing is left for Phi. Lower it, or set the prior of Phi with scale=."
                )
            scale = (kappa - count + 1) * phi
        return {"gamma_mean": mean, "gamma_variance": variance, "kappa": kappa, "scale": scale}

    def _covariance(self, labels: tuple[str, ...]) -> Regression:
        mean, variance, kappa, scale = self._hyperparameters(labels).values()
        return Regression(mean, values.invert(variance), kappa, scale)

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, variance, kappa, scale = self._hyperparameters(labels).values()
        gamma = mean + rng.standard_normal((draws, len(mean))) @ np.linalg.cholesky(variance).T
        root = inverse_wishart_roots(kappa, scale, draws, rng)
        return gamma, root @ root.mT, np.ones(draws)

    def _describe(self, alternatives: int) -> str:
        words = ["identified"] if self.proper else ["identified", "improper"]
        if alternatives > 2:
            words.append(f"kappa = {_degrees(self.kappa, alternatives):g}")
            if self.gamma_variance is None and self.scale is None:
                words.append(f"tau = {self.tau or _TAU:g}")
        return ", ".join(words)


@dataclass(frozen=True, kw_only=True, repr=False)
class UnidentifiedPrior(Prior):
    """A prior on parameters of free scale, which are then divided by that scale (§3).

    Σ̃⁻¹ ~ W(ν, V) and β̃ is normal; what is reported is Σ = Σ̃/σ̃11 and β = β̃/√σ̃11. V follows from
    E(Σ) (§5.2.2) and from E(1/σ̃11) = 1, so that around a mean of 0, β has the variance of β̃.

    Args:
        coefficient_mean: That of β̃: a number, a mapping by name (0 for the rest), or a vector.
        coefficient_variance: That of β̃: a number, a mapping by name, a vector or a matrix, all
            finite. The default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity". The default is that of independent errors.
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        nu: ν, by default J + 2. Larger is tighter.
        scale: V, in place of `expected_covariance`. A number is that multiple of I.
        rescale: Add Nobile's (1998) step, which moves the scale, to the sampler.
    """

    nu: float | None = None
    scale: Any = None
    rescale: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._read("nu", values.read_number)
        self._read("scale", _read_scale)
        if self.nu is not None and self.nu <= 0:
            raise ModelError(f"nu= must be positive, not {self.nu:g}.")
        if not isinstance(self.rescale, bool | np.bool_):
            raise ModelError(f"rescale= must be True or False, not {self.rescale!r:.60}.")
        object.__setattr__(self, "rescale", bool(self.rescale))
        self._refuse_both("expected_covariance", "scale", "the mean of the covariance")
        if not self.proper:
            raise ModelError(
                "UnidentifiedPrior must be proper, because only the prior sets the scale. Give a "
                "finite coefficient_variance=, or use IdentifiedPrior for a flat one."
            )

    def _covariance(self, labels: tuple[str, ...]) -> Wishart:
        count = len(labels) + 1
        nu = _degrees(self.nu, count)
        if self.scale is not None:
            _check_degrees("nu", nu, count - 2, count, "to be proper")
            return Wishart(nu, values.matrix_for("scale", self.scale, labels, OTHER))
        if count > 2:
            _check_degrees("nu", nu, count - 1, count, "to have a mean")
        # In V's own blocks, v^{1.2} = 1/V11, (V²²)⁻¹ = V22 - V21 V12/V11 and E(γ) = V21/V11. The
        # last is eq. 12 with its sign corrected.
        gamma, delta = self._moments(labels)
        column = np.insert(gamma, 0, 1)
        shape = np.outer(column, column)
        shape[1:, 1:] += delta * (nu - count + 1) / (nu - count + 3)
        return Wishart(nu, (nu - count + 2) * shape)

    def _hyperparameters(self, labels: tuple[str, ...]) -> dict[str, Any]:
        nu, scale = self._covariance(labels)
        return {"nu": nu, "scale": scale}

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        root = inverse_wishart_roots(*self._covariance(labels), draws, rng)
        rest = root[:, 1:] / root[:, :1, :1]
        return rest[:, :, 0], rest[:, :, 1:] @ rest[:, :, 1:].mT, root[:, 0, 0]

    def _describe(self, alternatives: int) -> str:
        return f"unidentified, nu = {_degrees(self.nu, alternatives):g}"


def _degrees(given: float | None, alternatives: int) -> float:
    return alternatives + 2.0 if given is None else given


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
