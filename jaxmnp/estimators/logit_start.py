"""Starting coefficients from the multinomial logit, which also shows whether data separate."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.data import Design, Layout, dense_blocks
from jaxmnp.models.space import Space

# The logistic distribution is closest to a normal with this standard deviation.
_LOGISTIC_SCALE = 1.7
_STEPS = 100
_GAIN = 1e-10
# Under separation a variance grows like 1 / _GAIN; otherwise it grows by a modest factor.
_INFLATION = 1e6


def logit_start(
    design: Design, layout: Layout, space: Space
) -> tuple[Float[np.ndarray, " K"], Bool[np.ndarray, " K"]]:
    """β on the probit's scale, and which coefficients run off to infinity.

    The logit's likelihood is concave, so Newton's method finds its maximum if there is one. Both
    models lack one for the same data: those in which some direction of β harms no chosen
    alternative.
    """
    basis, offset = np.asarray(space.basis), np.asarray(space.offset)
    weight = design.weight / design.weight[design.weight > 0].mean()
    theta, size = np.zeros(basis.shape[1]), basis.shape[1]

    def evaluate(theta: np.ndarray, offset: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows, x in dense_blocks(design, layout):
            x -= x[np.arange(len(x)), design.chosen[rows]][:, None]
            z = (x.reshape(-1, len(basis)) @ basis).reshape(*x.shape[:2], size)
            v = np.where(design.available[rows], z @ theta + x @ offset, -np.inf)
            top = v.max(axis=1, keepdims=True)
            p = np.exp(v - top)
            total = p.sum(axis=1, keepdims=True)
            p /= total
            mean = p[:, None] @ z
            z = ((z - mean) * np.sqrt(p * weight[rows, None])[:, :, None]).reshape(-1, size)
            value -= weight[rows] @ (top + np.log(total))[:, 0]
            gradient -= weight[rows] @ mean[:, 0]
            information += z.T @ z
        return value, gradient, information + 1e-14 * weight.sum() * np.eye(size)

    def variances(information: np.ndarray) -> np.ndarray:
        return (basis * np.linalg.solve(information, basis.T).T).sum(axis=1)

    if size == 0:
        return offset, np.zeros(len(offset), bool)
    # Fixed coefficients shift the start, but have no say in whether a maximum exists.
    shifts = [0 * offset, _LOGISTIC_SCALE * offset] if offset.any() else [offset]
    for shift in shifts:
        value, gradient, information = evaluate(theta, shift)
        before = variances(information)
        for _ in range(_STEPS):
            step = np.linalg.solve(information, gradient)
            if gradient @ step < _GAIN:
                break
            step /= max(1, np.abs(step).max() / (5 + np.abs(theta).max()))
            for _ in range(30):
                trial = evaluate(theta + step, shift)
                if trial[0] >= value - 1e-13 * abs(value):
                    break
                step /= 2
            theta, (value, gradient, information) = theta + step, trial
        if shift is shifts[0]:
            separated = variances(information) > _INFLATION * before
    return offset + basis @ theta / _LOGISTIC_SCALE, separated
