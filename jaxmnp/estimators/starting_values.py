"""The multinomial logit as a pilot: it gives a start and a scale, and shows separation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import null_space
from scipy.special import softmax

from jaxmnp.data import Design, Layout, dense_blocks
from jaxmnp.runtime.hosts import Hosts

_STEPS = 200
# Newton's method stops when it expects to gain less than the first; the second is rounding.
_GAIN, _NO_GAIN = 1e-10, 1e-18
# Under separation a variance grows like 1 / _GAIN.
_INFLATION = 1e6
_SHARE_ROUNDS = 5


class Pilot(NamedTuple):
    """What the logit says.

    Attributes:
        coefficients: β on the model's scale.
        root: R, for which R'R is the information per case about the free coefficients. Unlike the
            spread of the columns, it ignores outliers whose choice is certain.
        separated: The coefficients that run off to infinity.
    """

    coefficients: Float[np.ndarray, " K"]
    root: Float[np.ndarray, "F F"]
    separated: Bool[np.ndarray, " K"]


class _Point(NamedTuple):
    """β, with Newton's step from it, the gain that it expects, and a root of its covariance."""

    beta: Float[np.ndarray, " K"]
    value: float
    step: Float[np.ndarray, " K"]
    gain: float
    basis: Float[np.ndarray, "K F"]


class _Logit(NamedTuple):
    design: Design
    layout: Layout
    whitening: Float[np.ndarray, "F K"]
    hosts: Hosts
    mean_weight: float

    def at(self, beta: np.ndarray, basis: np.ndarray) -> _Point:
        """Derivatives are taken along the last point's `basis`, in which they lose no digits."""
        design, size = self.design, basis.shape[1]
        weight = design.weight / self.mean_weight
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, x in dense_blocks(design, self.layout):
            x -= x[np.arange(len(x)), design.chosen[rows]][:, None]
            z = (x.reshape(-1, len(basis)) @ basis).reshape(*x.shape[:2], size)
            v = np.where(design.available[rows], x @ beta, -np.inf)
            top = v.max(axis=1, keepdims=True)
            p = np.exp(v - top)
            total = p.sum(axis=1, keepdims=True)
            p /= total
            mean = p[:, None] @ z
            z = ((z - mean) * np.sqrt(p * weight[rows, None])[:, :, None]).reshape(-1, size)
            value -= weight[rows] @ (top + np.log(total))[:, 0]
            gradient -= weight[rows] @ mean[:, 0]
            information += z.T @ z
        value, gradient, information = self.hosts.total(value, gradient, information)
        information += (1e-10 + 1e-13 * np.trace(information)) * np.eye(size)
        inverse = np.linalg.inv(np.linalg.cholesky(information))
        gradient, basis = inverse @ gradient, basis @ inverse.T
        return _Point(beta, value, basis @ gradient, float(gradient @ gradient), basis)

    def improved(self, point: _Point) -> _Point:
        reach = 5 + np.abs(self.whitening @ point.beta).max()
        step = point.step / max(1, np.abs(self.whitening @ point.step).max() / reach)
        for _ in range(30):
            trial = self.at(point.beta + step, point.basis)
            if trial.value >= point.value - 1e-13 * abs(point.value):
                return trial
            step /= 2
        return point._replace(gain=0.0)

    def maximized(self, point: _Point) -> _Point:
        for _ in range(_STEPS):
            if point.gain < _GAIN:
                break
            point = self.improved(point)
        return point


def logit_pilot(
    design: Design,
    layout: Layout,
    fixed: Float[np.ndarray, " K"],
    root: Float[np.ndarray, "F F"],
    scale: float,
    hosts: Hosts,
) -> Pilot:
    """Fit the logit. `fixed` is NaN for free coefficients, and `root` whitens their columns.
    The logit's coefficients are `scale` times the model's.

    The logit and the probit lack a maximum for the same data: those in which some direction of β
    harms no chosen alternative. Newton's method then converges linearly, not quadratically.
    """
    offset, separated = np.nan_to_num(fixed), np.zeros(len(fixed), bool)
    if len(root) == 0:
        return Pilot(offset, root, separated)
    select = np.eye(len(fixed))[np.isnan(fixed)]
    mass, count = hosts.total(design.weight.sum(), np.count_nonzero(design.weight))
    logit = _Logit(design, layout, root @ select, hosts, mass / count)
    # Fixed coefficients shift the start, but have no say in whether a maximum exists.
    origin = logit.at(0 * offset, select.T @ np.linalg.inv(root))
    top = logit.maximized(origin)
    inflated = (top.basis**2).sum(axis=1) > _INFLATION * (origin.basis**2).sum(axis=1)
    if inflated.any() and logit.improved(top).gain > max(_NO_GAIN, 0.01 * top.gain):
        separated = inflated
    else:
        root = np.linalg.inv(select @ top.basis) / np.sqrt(count)
    if offset.any():
        top = logit.maximized(logit.at(top.beta + scale * offset, origin.basis))
    return Pilot(np.where(np.isnan(fixed), top.beta / scale, fixed), root, separated)


def unexplained(
    design: Design,
    layout: Layout,
    beta: Float[np.ndarray, " K"],
    panel: Int[np.ndarray, " N"] | None,
    hosts: Hosts,
) -> Float[np.ndarray, "J J-1"]:
    """The patterns of correlation between alternatives that the logit misses, strongest first.

    They are the eigenvectors of its score for a covariance of the errors. The shares, and the
    variances, are taken out first: they respond to a loading's square, and would drown its sign.
    """
    weight, count = design.weight[:, None], design.available.shape[1]
    v = np.concatenate([x @ beta for _, x in dense_blocks(design, layout)])
    p = softmax(np.where(design.available, v, -np.inf), axis=1)
    counts = hosts.total(np.bincount(design.chosen, design.weight, count))
    padding = 0.5 * counts.sum() / hosts.total(np.count_nonzero(weight))
    for _ in range(_SHARE_ROUNDS):
        p *= (counts + padding) / (hosts.total((weight * p).sum(axis=0)) + padding)
        p /= p.sum(axis=1, keepdims=True)
    residuals = np.sqrt(weight) * ((design.chosen[:, None] == np.arange(count)) - p)
    if panel is not None:
        residuals = np.column_stack([np.bincount(panel, column) for column in residuals.T])
    root = np.sqrt(counts + padding)
    score = hosts.total(residuals.T @ residuals + (weight * p).T @ p) / np.outer(root, root)
    np.fill_diagonal(score, 0)
    contrasts = null_space(root[None])
    vectors = contrasts @ np.linalg.eigh(contrasts.T @ score @ contrasts)[1][:, ::-1]
    # An eigenvector's sign is up to rounding.
    return vectors * np.where(np.arange(count) @ vectors < 0, -1, 1)
