"""Draws from a prior, to see what it says (McCulloch, Polson and Rossi, 2000, §5 and §7)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

# The floor of a χ² draw, which underflows to zero with a small fraction of a degree of freedom.
_LEAST_CHI_SQUARE = 1e-100


class CovarianceDraws(NamedTuple):
    """Draws of γ, of Φ, and of the √σ11 by which the coefficients are divided."""

    gamma: Float[np.ndarray, "draws D-1"]
    phi: Float[np.ndarray, "draws D-1 D-1"]
    first_sd: Float[np.ndarray, " draws"]


@dataclass(frozen=True, eq=False, repr=False)
class PriorDraws:
    """Independent draws from a prior, on the identified scale.

    Attributes:
        alternatives: The labels, base first. Σ has a row for each alternative but the base.
        coefficients: A column for each coefficient that was drawn.
        gamma: γ, which is Σ's first column below its first entry.
        phi: Φ, the covariance of the other differences from the base, given the first.
    """

    alternatives: tuple[str, ...]
    coefficients: pd.DataFrame
    gamma: Float[np.ndarray, "draws D-1"]
    phi: Float[np.ndarray, "draws D-1 D-1"]

    @cached_property
    def covariance(self) -> Float[np.ndarray, "draws D D"]:
        """Σ = [[1, γ'], [γ, Φ + γγ']] (eq. 5)."""
        column = np.insert(self.gamma, 0, 1, axis=1)
        matrix = column[:, :, None] * column[:, None, :]
        matrix[:, 1:, 1:] += self.phi
        return matrix

    @cached_property
    def variances(self) -> pd.DataFrame:
        """Σ's diagonal, without its first entry, which is always 1."""
        names = [f"cov.{name}.{name}" for name in self.alternatives[2:]]
        return pd.DataFrame(np.einsum("nii->ni", self.covariance)[:, 1:], columns=names, copy=True)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the differences from the base."""
        labels = self.alternatives[1:]
        rows, columns = np.triu_indices(len(labels), 1)
        sd = np.sqrt(np.einsum("nii->ni", self.covariance))
        return pd.DataFrame(
            self.covariance[:, rows, columns] / (sd[:, rows] * sd[:, columns]),
            columns=[f"corr.{labels[i]}.{labels[j]}" for i, j in zip(rows, columns, strict=True)],
        )

    @cached_property
    def smallest_eigenvalue(self) -> pd.Series:
        """How near Σ is to singular, where a Gibbs sampler can get stuck."""
        return pd.Series(np.linalg.eigvalsh(self.covariance)[:, 0], name="smallest eigenvalue")

    def summary(self) -> pd.DataFrame:
        """The mean, standard deviation and quantiles of each quantity."""
        parts = [self.coefficients, self.variances, self.correlations, self.smallest_eigenvalue]
        table = pd.concat(parts, axis=1)
        quantiles = {f"{100 * q:g}%": table.quantile(q) for q in (0.025, 0.25, 0.5, 0.75, 0.975)}
        return pd.DataFrame({"mean": table.mean(), "sd": table.std(), **quantiles})

    def __repr__(self) -> str:
        return f"<PriorDraws: {len(self.gamma):,} draws for {len(self.alternatives)} alternatives>"


def inverse_wishart_factors(
    df: float, scale: Float[np.ndarray, "M M"], draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws M M"]:
    """The Cholesky factors of inverse Wishart draws.

    Bartlett's decomposition in reverse order is W = T'T, with T lower triangular. It gives the
    factor of W⁻¹ directly, so a draw that is nearly singular need not be factored.
    """
    size = len(scale)
    index = np.arange(size)
    triangle = np.tril(rng.standard_normal((draws, size, size)), -1)
    squares = np.maximum(rng.chisquare(df - size + 1 + index, (draws, size)), _LEAST_CHI_SQUARE)
    triangle[:, index, index] = np.sqrt(squares)
    # Inverting the upper triangle needs no pivoting, which keeps its zeros exact.
    return np.linalg.cholesky(scale) @ np.linalg.inv(triangle.mT).mT
