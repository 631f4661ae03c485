"""What all priors share: the coefficients, the random terms, E(Σ), and assessment by sampling."""

import abc
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.data.labels import MAX_ALTERNATIVES, alternative_labels, label
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.models.priors import values
from jaxmnp.models.priors.draws import CovarianceDraws, PriorDraws
from jaxmnp.models.priors.hyperparameters import CovariancePrior

# What the names in an option must be, for error messages.
OTHER_ALTERNATIVE = "an alternative other than the base"
_FREE_COEFFICIENT = "a free coefficient"
# How far from 1 the first entry of a given E(Σ) may be, to allow for rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True, kw_only=True, repr=False)
class Prior(abc.ABC):
    """A prior for a probit or a logit. Its private methods are hooks for `Gibbs` and the summary.

    `NormalizedPrior` describes the four options below, which every prior takes.
    """

    coefficient_mean: Any = 0.0
    coefficient_variance: Any = None
    expected_covariance: Any = None
    deviation_scale: Any = None

    def __post_init__(self) -> None:
        mean = values.read_vector("coefficient_mean", self.coefficient_mean)
        object.__setattr__(self, "coefficient_mean", mean)
        self._read("coefficient_variance", values.read_variance)
        self._read("expected_covariance", _read_expected)
        self._read("deviation_scale", _read_deviations)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._given_options())
        return f"{type(self).__name__}({arguments})"

    @property
    def proper(self) -> bool:
        """Whether the prior is a probability distribution."""
        return not is_flat(self.coefficient_variance)

    def hyperparameters(self, alternatives: int | Iterable[object]) -> dict[str, Any]:
        """The paper's hyperparameters for Σ, by the keywords that would set them.

        Args:
            alternatives: The number of alternatives, or their labels with the base first.

        Returns:
            A dict of γ̄, B⁻¹, κ and C for an `IdentifiedPrior`, and otherwise of ν and V.

        Example:
            >>> list(jm.NormalizedPrior().hyperparameters(4))
            ['nu', 'scale']
        """
        return self._hyperparameters(_labels(alternatives)[1:])

    def sample(
        self,
        alternatives: int | Iterable[object],
        draws: int = 10_000,
        *,
        coefficients: int | Iterable[str] | None = None,
        seed: int = 0,
    ) -> PriorDraws:
        """Independent draws from the prior, on the identified scale.

        Args:
            alternatives: The labels with the base first, or a count, for labels 0, 1, ...
            draws: The number of draws.
            coefficients: The names of the coefficients to draw, or a count, for names x1, x2, ...
                Each needs a `coefficient_variance`, because the default depends on data. By
                default, the coefficients that the prior's own options name or count.
            seed: The same seed gives the same draws.

        Returns:
            The draws, with a row for each in the frames `coefficients`, `variances` (the free
            `cov.a.a`) and `correlations` (`corr.a.b`), the series `smallest_eigenvalue`, and the
            arrays `covariance`, `gamma` and `phi` of Σ, γ and Φ. The draws' `summary()` has means,
            standard deviations and quantiles.

        Raises:
            ModelError: If the prior is improper.

        Example:
            >>> draws = jm.NormalizedPrior().sample(["air", "train", "bus", "car"])
            >>> draws.correlations.columns.tolist()
            ['corr.train.bus', 'corr.train.car', 'corr.bus.car']
        """
        if not self.proper:
            raise ModelError(
                "An improper prior cannot be sampled. Leave out the infinite variances and "
                "kappa=0, or give them finite, positive values."
            )
        if options := self._population_options():
            raise ModelError(
                f"sample() draws a probit's parameters, and only a logit takes {listing(options)}. "
                "Leave that out."
            )
        labels = _labels(alternatives)
        draws = validation.whole_number("draws", draws)
        rng = validation.generator(seed, "prior")
        covariance = self._draw(labels[1:], draws, rng)
        table = self._draw_coefficients(coefficients, draws, rng).div(covariance.first_sd, axis=0)
        return PriorDraws(labels, table, covariance.gamma, covariance.phi)

    @abc.abstractmethod
    def _covariance(self, labels: tuple[str, ...]) -> CovariancePrior:
        """The prior of Σ as the sampler needs it. `labels` leave out the base."""

    @abc.abstractmethod
    def _hyperparameters(self, labels: tuple[str, ...]) -> dict[str, Any]:
        """The hyperparameters of the prior of Σ, by the keywords that would set them."""

    @abc.abstractmethod
    def _draw(
        self, labels: tuple[str, ...], draws: int, rng: np.random.Generator
    ) -> CovarianceDraws:
        """Independent draws of Σ."""

    @abc.abstractmethod
    def _describe(self, alternatives: int) -> str:
        """A few words on a probit's prior, for the summary."""

    def _describe_for_logit(self, has_random_terms: bool) -> str:
        """A few words on a logit's prior, for the summary."""
        words = "normal coefficients" if self.proper else "flat in some coefficients"
        return f"{words}, half-t standard deviations" if has_random_terms else words

    def _coefficients(
        self, names: tuple[str, ...], default_precision: Float[np.ndarray, "K K"]
    ) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "K K"]]:
        """The mean and precision of the free coefficients."""
        mean = values.vector_for(
            "coefficient_mean",
            self.coefficient_mean,
            names,
            _FREE_COEFFICIENT,
            np.zeros(len(names)),
        )
        default = np.array(default_precision, float)
        if self.coefficient_variance is None:
            return mean, default
        given, variance = values.locate(
            "coefficient_variance", self.coefficient_variance, names, _FREE_COEFFICIENT
        )
        precision = np.zeros((len(names), len(names)))
        precision[np.ix_(given, given)] = values.invert(
            variance if variance.ndim == 2 else np.diag(variance)
        )
        rest = np.setdiff1d(np.arange(len(names)), given)
        if len(rest):
            # Unnamed coefficients keep their default marginal prior: a Schur complement.
            scaled, divisors = values.unit_diagonal(default)
            cross = scaled[np.ix_(given, rest)]
            block = np.ix_(rest, rest)
            explained = cross.T @ np.linalg.lstsq(scaled[np.ix_(given, given)], cross)[0]
            precision[block] = (scaled[block] - (explained + explained.T) / 2) * divisors[block]
        return mean, precision

    def _deviations(
        self, names: tuple[str, ...], default: Float[np.ndarray, " Q"]
    ) -> Float[np.ndarray, " Q"]:
        """The scale of the half-t prior of each standard deviation."""
        given = () if self.deviation_scale is None else self.deviation_scale
        kind = "a free standard deviation of a random term"
        return values.vector_for("deviation_scale", given, names, kind, default)

    def _covariance_options(self) -> list[str]:
        """The options about Σ that were given."""
        others = ("coefficient_mean", "coefficient_variance", "deviation_scale")
        given = [name for name in self._given_options() if name not in others]
        return [f"{name}=" for name in given if not name.startswith("random_")]

    def _population_options(self) -> list[str]:
        """The options that were given for the conjugate prior of a logit's random terms."""
        return [f"{name}=" for name in self._given_options() if name.startswith("random_")]

    def _named_variances(self, names: tuple[str, ...]) -> list[str]:
        """The free coefficients, among `names`, that `coefficient_variance` gives by name."""
        if not values.names_in(self.coefficient_variance):
            return []
        given, _ = values.locate(
            "coefficient_variance", self.coefficient_variance, names, _FREE_COEFFICIENT
        )
        return [names[k] for k in given]

    def _given_options(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]

    def _gamma_mean_and_delta(self, labels: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """E(γ) and Δ = E(Φ) + Var(γ) (eq. 9), from E(Σ), which by default is (I + 11')/2."""
        matrix = np.eye(len(labels))
        if self.expected_covariance is None:
            matrix = (1 + matrix) / 2
        elif self.expected_covariance != "identity":
            matrix = values.matrix_for(
                "expected_covariance", self.expected_covariance, labels, OTHER_ALTERNATIVE
            )
            _check_first_variance(matrix[0, 0], f" (that of {labels[0]!r})")
            matrix /= matrix[0, 0]
        gamma = matrix[1:, 0]
        return gamma, matrix[1:, 1:] - np.outer(gamma, gamma)

    def _read(self, option: str, reader: Callable[[str, Any], object]) -> None:
        """Check an option that was given, and store it in its plain form."""
        if (value := getattr(self, option)) is not None:
            object.__setattr__(self, option, reader(option, value))

    def _refuse_both(self, first: str, second: str, what: str) -> None:
        if getattr(self, first) is not None and getattr(self, second) is not None:
            raise ModelError(f"{first}= and {second}= both set {what}. Give only one of them.")

    def _draw_coefficients(
        self, requested: object, draws: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        if requested is None:
            names = self._implied_coefficient_names()
        else:
            names = _coefficient_names(requested)
        if not names:
            return pd.DataFrame(index=range(draws))
        mean, precision = self._coefficients(names, np.zeros((len(names), len(names))))
        known = np.diag(precision) > 0
        if requested is not None and not known.all():
            raise ModelError(
                f"The prior variance of {listing(map(repr, np.array(names)[~known].tolist()))} is "
                "the default, which depends on data. Set coefficient_variance= to draw from it."
            )
        cholesky = np.linalg.cholesky(values.invert(precision[np.ix_(known, known)]))
        drawn = mean[known] + rng.standard_normal((draws, len(cholesky))) @ cholesky.T
        return pd.DataFrame(drawn, columns=np.array(names)[known].tolist())

    def _implied_coefficient_names(self) -> tuple[str, ...]:
        """The coefficients that the mean and variance name or count, or none if that is unclear."""
        if self.coefficient_variance is None:
            return ()
        named: list[str] = []
        sizes = []
        for value in (self.coefficient_variance, self.coefficient_mean):
            if names := values.names_in(value):
                named += names
            elif isinstance(value, tuple) and value:
                sizes.append(len(value))
        if sizes:
            return () if named else _coefficient_names(sizes[0])
        return tuple(dict.fromkeys(named))


def is_flat(variance: values.Plain | None) -> bool:
    """Whether any of the variances is infinite."""
    return variance is not None and bool(np.isinf(values.entries(variance)).any())


def _read_expected(option: str, value: Any) -> values.Plain | str:
    if isinstance(value, str):
        return validation.one_of(option, value, ["identity"])
    plain = values.read_variance(option, value)
    matrix = values.entries(plain)
    if matrix.ndim != 2:
        raise ModelError(f"{option}= must be a square matrix or 'identity', not {value!r:.60}.")
    # Which entry of a labelled matrix is the first depends on the model.
    if not values.names_in(plain):
        _check_first_variance(matrix[0, 0], "")
    return plain


def _check_first_variance(variance: float, whose: str) -> None:
    if abs(variance - 1) > _ROUNDING:
        raise ModelError(
            f"expected_covariance= has {variance:g} as its first entry{whose}, but the first "
            f"difference from the base has variance 1. Divide the matrix by {variance:g}."
        )


def _read_deviations(option: str, value: Any) -> values.Plain:
    return values.read_variance(option, values.read_vector(option, value))


def _labels(alternatives: object) -> tuple[str, ...]:
    if not isinstance(alternatives, Iterable):
        count = validation.whole_number("alternatives", alternatives, 2, MAX_ALTERNATIVES)
        return tuple(map(str, range(count)))
    try:
        return alternative_labels(alternatives)
    except DataError as error:
        raise ModelError(str(error)) from None


def _coefficient_names(requested: object) -> tuple[str, ...]:
    if not isinstance(requested, Iterable):
        count = validation.whole_number("coefficients", requested, 0)
        return tuple(f"x{k + 1}" for k in range(count))
    names = tuple(map(label, requested))
    is_list = not (isinstance(requested, str | Set) or validation.has_keys_and_values(requested))
    if not is_list or len(set(names)) < len(names):
        raise ModelError(
            f"coefficients= must be a number or a list of different names, not {requested!r:.60}."
        )
    return names
