"""From the curvature of a log-likelihood to standard errors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

Matrix = Float[np.ndarray, "T T"]

# The kinds of standard errors that read weights as sampling weights.
ROBUST = ("sandwich", "cluster")
KINDS = ("hessian", "bhhh", *ROBUST)
# The phrase by which a warning, even in a saved fit, says that the estimate is on a boundary.
ON_BOUNDARY = "on the boundary of the model"
# A parameter is undetermined if flat directions, even at the most curvature that counts as flat,
# would add this share to its variance.
_FLAT_SHARE = 0.1
# Fewer people or clusters than this are too few for the normal approximation.
_ENOUGH_GROUPS = 20


def few_groups(
    clusters: int | None, people: int | None, parameters: int, kind: str
) -> tuple[str, ...]:
    """A warning, if there are too few clusters, or too few people with random terms."""
    count = clusters or people
    least = _ENOUGH_GROUPS
    if kind not in ("hessian", "louis"):
        # The outer product of the groups' scores has a rank of at most their number.
        least = max(least, parameters + 1)
    if not count or count >= least or kind == "posterior":
        return ()
    if clusters:
        return (
            f"There are only {clusters} clusters for {parameters} parameters, so the clustered "
            "standard errors are unreliable and may be far too small. Cluster on more groups.",
        )
    return (
        f"There are only {people} people for {parameters} parameters. What differs between people "
        "is measured on so few, however many choices each makes, so standard errors and tests are "
        "unreliable. Use more people, fewer random terms, or Gibbs().",
    )


@dataclass(frozen=True)
class Curvature:
    """An information matrix for θ, split into directions that the data determine and flat ones.

    Attributes:
        inverse_factor: S, for which SS' is the information's inverse in the determined directions.
        flat: The flat directions, scaled like S, as if their information were the threshold.
        concave: False if the log-likelihood clearly curves upward in some direction.
    """

    inverse_factor: Float[np.ndarray, "T determined"]
    flat: Float[np.ndarray, "T flat"]
    concave: bool

    @classmethod
    def of(
        cls,
        information: Matrix,
        constrained: Bool[np.ndarray, " T"],
        threshold: float,
        known_flat: int,
    ) -> "Curvature":
        """The curvature in θ but for `constrained`. At least `known_flat` directions are flat."""
        values, vectors = np.linalg.eigh(information[np.ix_(~constrained, ~constrained)])
        vectors = np.eye(len(constrained))[:, ~constrained] @ vectors
        flat = np.abs(values) < threshold
        flat[np.argsort(np.abs(values))[:known_flat]] = True
        inverse_factor = vectors[:, ~flat] / np.sqrt(np.abs(values[~flat]))
        concave = bool((values[~flat] > 0).all())
        return cls(inverse_factor, vectors[:, flat] / np.sqrt(threshold), concave)

    def undetermined(self, jacobian: Float[np.ndarray, "P T"]) -> Bool[np.ndarray, " P"]:
        """The parameters that move along a flat direction."""
        flat_variance = ((jacobian @ self.flat) ** 2).sum(axis=1)
        variance = ((jacobian @ self.inverse_factor) ** 2).sum(axis=1)
        return flat_variance > _FLAT_SHARE * variance

    def covariance(self, meat: Matrix | None = None) -> Matrix:
        """The inverse of the information, or the sandwich of `meat` between two inverses."""
        inverse = self.inverse_factor @ self.inverse_factor.T
        return inverse if meat is None else inverse @ meat @ inverse

    def shift(
        self, gradients: Float[np.ndarray, "_ T"], jacobian: Float[np.ndarray, "P T"]
    ) -> float:
        """The most that a Newton step moves any parameter, in its own standard errors.

        The steps for several gradients add like independent errors.
        """
        factor = jacobian @ self.inverse_factor
        errors = np.linalg.norm(factor, axis=1)
        moves = np.linalg.norm(factor @ (gradients @ self.inverse_factor).T, axis=1)
        return float((moves[errors > 0] / errors[errors > 0]).max(initial=0.0))
