"""The labels of latent classes are arbitrary, unless fixed values tell the classes apart."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmnp.data import Design
from jaxmnp.models.specification import Specification, Vector


def person_weights(design: Design, panel: Int[np.ndarray, " N"] | None) -> Float[np.ndarray, " N"]:
    """Weights of the cases under which a person counts once, however many choices they made."""
    return design.weight if panel is None else design.weight / np.bincount(panel)[panel]


def permuted(specification: Specification, params: Vector, order: Int[np.ndarray, " C"]) -> Vector:
    """The parameters relabelled, with the class that was at `order[c]` as class c."""
    positions = specification.class_positions
    relabelled = params.copy()
    relabelled[positions] = params[positions[order]]
    membership = specification.split(relabelled).membership
    by_class = membership.reshape(len(order) - 1, len(membership) // max(len(order) - 1, 1))
    by_class = np.insert(by_class, 0, 0, axis=0)[order]
    membership[:] = (by_class[1:] - by_class[0]).ravel()
    return relabelled


def _exchangeable(specification: Specification, fixed: Vector) -> Bool[np.ndarray, "C C"]:
    """Which classes can swap labels, given the fixed values and NaN for the free parameters."""
    if not np.isnan(specification.split(fixed).membership).all():
        return np.eye(specification.class_count, dtype=bool)
    by_class = np.nan_to_num(fixed[specification.class_positions], nan=np.inf)
    return (by_class[:, None] == by_class).all(axis=2)


def largest_first(
    specification: Specification, fixed: Vector, shares: Float[np.ndarray, " C"]
) -> Int[np.ndarray, " C"]:
    """The order of the classes by size, largest first, among the classes that can swap."""
    order = np.arange(len(shares))
    for group in np.unique(_exchangeable(specification, fixed), axis=0):
        members = np.flatnonzero(group)
        order[members] = members[np.argsort(-shares[members], kind="stable")]
    return order


def matched(
    specification: Specification, params: Vector, target: Vector, sizes: Vector, fixed: Vector
) -> Vector:
    """The parameters under the labels that bring them nearest the target, in units of `sizes`."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    positions = specification.class_positions
    scale = np.where(sizes > 0, sizes, np.inf)[positions].max(axis=0)
    distances = (((target[positions][:, None] - params[positions]) / scale) ** 2).sum(axis=2)
    allowed = _exchangeable(specification, fixed)
    _, order = linear_sum_assignment(np.where(allowed, distances, np.inf))
    return permuted(specification, params, order)
