"""The priors of McCulloch, Polson and Rossi (2000), whose p is J, and a blend of the two.

As there, Σ⁻¹ ~ W(ν, V) has mean νV⁻¹: Σ is inverse Wishart with scale V.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.errors import ModelError
from jaxmnp.models.priors import values
from jaxmnp.models.priors.base import OTHER, Prior, is_flat
from jaxmnp.models.priors.draws import inverse_wishart_roots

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


class Normalized(NamedTuple):
    """The law of a `Wishart` Σ once it has been divided by its first entry."""

    df: float
    scale: Float[np.ndarray, "D D"]


@dataclass(frozen=True, kw_only=True, repr=False)
class IdentifiedPrior(Prior):
    """A prior on the identified parameters themselves (§4).

    Σ = [[1, γ'], [γ, Φ + γγ']], with γ ~ N(γ̄, B⁻¹), Φ⁻¹ ~ W(κ, C), and normal coefficients. From
    E(Σ) follow γ̄ and Δ = E(Φ) + Var(γ); then B⁻¹ = τΔ and C = (κ - J + 1)(Δ - B⁻¹) (eq. 11).
    Most of such a prior lies far below its mean, near singular. So if no E(Σ) is asked for, γ̄ and Δ
    are those of independent errors, and C = κ(Δ - B⁻¹), which centres Φ⁻¹ instead.

    Args:
        coefficient_mean: A number, a mapping by name (0 for the rest), or a full vector.
        coefficient_variance: A number, a mapping by name, a vector or a matrix; inf is flat. The
            default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity".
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

    def _covariance_options(self) -> list[str]:
        # What `improper` sets asks nothing of Σ, so it suits a binary probit too.
        idle = {"kappa=": self.kappa == 0, "gamma_variance=": is_flat(self.gamma_variance)}
        return [option for option in super()._covariance_options() if not idle.get(option)]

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
            by_mean = self.expected_covariance is not None
            purpose = "to have a mean" if by_mean else "to be proper"
            _check_degrees("kappa", kappa, count - (1 if by_mean else 3), count, purpose)
            # Eq. 11 has no answer for a flat γ, so Φ then keeps its default prior.
            phi = delta - (tau * delta if is_flat(self.gamma_variance) else variance)
            if not values.is_covariance(phi):
                raise ModelError(
                    "gamma_variance= is more than the expected covariance has room for, so that "
                    "nothing is left for Phi. Lower it, or set the prior of Phi with scale=."
                )
            scale = (kappa - by_mean * (count - 1)) * phi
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
class _WishartPrior(Prior):
    """Σ = Σ̃/σ̃11, with Σ̃⁻¹ ~ W(ν, V)."""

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
        count = len(labels) + 1
        nu = _degrees(self.nu, count)
        _check_degrees("nu", nu, count - 2, count, "to be proper")
        if self.scale is not None:
            return Wishart(nu, values.matrix_for("scale", self.scale, labels, OTHER))
        if self.expected_covariance is None:
            return Wishart(nu, (nu - count + 2) * (1 + np.eye(count - 1)) / 2)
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
        nu, scale = self._wishart(labels)
        return {"nu": nu, "scale": scale}

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        root = inverse_wishart_roots(*self._wishart(labels), draws, rng)
        rest = root[:, 1:] / root[:, :1, :1]
        return rest[:, :, 0], rest[:, :, 1:] @ rest[:, :, 1:].mT, root[:, 0, 0]


@dataclass(frozen=True, kw_only=True, repr=False)
class UnidentifiedPrior(_WishartPrior):
    """A prior on parameters of free scale, which are then divided by that scale (§3).

    Σ̃⁻¹ ~ W(ν, V) and β̃ is normal; what is reported is Σ = Σ̃/σ̃11 and β = β̃/√σ̃11. Unless V is given,
    its size makes E(1/σ̃11) = 1, so that around a mean of 0, β has the variance of β̃.

    Args:
        coefficient_mean: That of β̃: a number, a mapping by name (0 for the rest), or a vector.
        coefficient_variance: That of β̃: a number, a mapping by name, a vector or a matrix, all
            finite. The default has a hundredth of the information of one case.
        expected_covariance: E(Σ), or "identity", from which V's shape follows (§5.2.2). By default
            V has the shape of independent errors, and treats all alternatives alike.
        deviation_scale: The scale of the half-t prior of a random term's standard deviation.
        nu: ν, by default J + 2. Larger is tighter.
        scale: V, in place of `expected_covariance`. A number is that multiple of I.
        rescale: Add Nobile's (1998) step, which moves the scale, to the sampler.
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
    """`UnidentifiedPrior`'s Σ with `IdentifiedPrior`'s coefficients (Imai and van Dyk, 2005).

    It is the default, because it says least: it has long tails for the size of Σ, which the
    identified prior lacks, and vague coefficients do not push Σ toward singular, as they do under
    the unidentified prior.

    Args:
        coefficient_mean, coefficient_variance, deviation_scale: As for `IdentifiedPrior`.
        expected_covariance, nu, scale: As for `UnidentifiedPrior`. V's size has no effect.
    """

    def _covariance(self, labels: tuple[str, ...]) -> Normalized:
        return Normalized(*self._wishart(labels))

    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *super()._draw(labels, draws, rng)[:2], np.ones(draws)

    def _describe(self, alternatives: int) -> str:
        return f"normalized, nu = {_degrees(self.nu, alternatives):g}"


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
