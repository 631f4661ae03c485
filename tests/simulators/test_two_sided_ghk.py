"""GHK for contrasts between two bounds, against a textbook's GHK and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmnp as jm
from jaxmnp.numerics.qmc import make_points
from jaxmnp.simulators import ghk_chain, ghk_hessian
from jaxmnp.simulators.base import Contrasts, Draws, Occasion
from jaxmnp.simulators.ghk import Choices
from tests import exact
from tests.numerics.test_truncation import exact_derivatives
from tests.simulators.test_box_ghk import BOXES, COVARIANCE, LOADINGS, one_factor

INF = np.inf
DRAWS = 24
GHK = jm.GHK()


def uniforms_of(points, draw_id):
    """For each case, the uniforms that GHK takes: variables × draws."""
    table = np.concatenate(np.asarray(points.table), axis=1)[:, : points.draws]
    rows = zip(table, points.shifts(draw_id), strict=True)
    return np.moveaxis([points.uniform(row, shift, np.float64) for row, shift in rows], -1, 0)


def textbook(lower, upper, covariance, tilt, uniforms):
    """The probability of lower < x < upper, from draws whose means are the tilt."""
    factor = np.linalg.cholesky(covariance)
    z, weight = np.zeros((len(upper), uniforms.shape[1])), 1
    for k, mu in enumerate(tilt[: len(upper)]):
        a, b = (special.ndtr((x[k] - factor[k] @ z) / factor[k, k] - mu) for x in (lower, upper))
        weight *= b - a
        if k < len(upper) - 1:
            z[k] = mu + special.ndtri(a + uniforms[k] * (b - a))
            weight *= np.exp(mu**2 / 2 - mu * z[k])
    return weight.mean()


class Lines:
    """Four cases of three contrasts. Three lines move the mean and bounds, and two the covariance.

    The last two cases have two active contrasts, and NaN for the bounds of the third.
    """

    def __init__(self, has_width=True):
        rng = np.random.default_rng(0)
        self.contrasts = Contrasts(
            np.array([[1], [1], [0], [0]]), np.array([[0, 3, 2]] * 2 + [[2, 1, 0]] * 2)
        )
        active = self.contrasts.active
        factor = rng.normal(size=(4, 7))
        self.covariance = factor @ factor.T / 7
        self.mean = rng.normal(0, 0.5, (4, 4))
        self.upper = np.array([[1.5, 0.2, 1], [-0.5, 2, 0], [0.3, 1, np.nan], [2, -1, np.nan]])
        self.width = np.array([[1, 2, INF], [0.1, 1.5, 2], [INF, 0.6, np.nan], [3, 1, np.nan]])
        self.mean_slopes = rng.normal(size=(4, 4, 3))
        self.upper_slopes = np.where(active[..., None], rng.normal(size=(4, 3, 3)), np.nan)
        self.width_slopes = rng.normal(0, 0.2, (4, 3, 3))
        slopes = rng.normal(0, 0.2, (2, 4, 4))
        self.covariance_slopes = slopes + slopes.mT
        self.has_width = has_width

    def choices(self, x):
        covariance = self.covariance + (self.covariance_slopes.T @ x[3:])
        return Choices(
            self.mean + self.mean_slopes @ x[:3],
            covariance * np.ones((4, 1, 1)),
            self.contrasts,
            self.upper + np.nan_to_num(self.upper_slopes) @ x[:3],
            self.width + self.width_slopes @ x[:3] if self.has_width else None,
        )

    def probabilities(self, x, tilt, uniforms):
        mean, covariance, (higher, lower, _), upper, width = self.choices(x)
        values = []
        for n, count in enumerate([3, 3, 2, 2]):
            signs = np.eye(4)[lower[n, :count]] - np.eye(4)[higher[n]]
            top = upper[n, :count] - signs @ mean[n]
            bottom = top - (width[n, :count] if self.has_width else INF)
            of_contrasts = signs @ covariance[n] @ signs.T
            values.append(textbook(bottom, top, of_contrasts, tilt[n], uniforms[n]))
        return np.array(values)


def points_for(dimension, widening=1, draws=DRAWS):
    return make_points("sobol", dimension, draws, np.random.default_rng(1)).widened(widening)


@pytest.mark.parametrize("widening", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_the_value_and_gradient_are_those_of_the_textbook(widening, x64):
    lines, points, draw_id = Lines(), points_for(2, widening), np.arange(4)
    tilt = np.array([[0.3, -0.2, 0]] * 2 + [[-0.4, 0, 0]] * 2)
    weight = np.array([1, 2, 0.5, 1.5])
    uniforms = uniforms_of(points, draw_id)

    def simulated(x):
        return weight @ GHK._log_probability(lines.choices(x), tilt, points, draw_id)

    def wanted(x):
        return weight @ np.log(lines.probabilities(x, tilt, uniforms))

    value, gradient = jax.jit(jax.value_and_grad(simulated))(np.zeros(5))
    assert_allclose(value, wanted(np.zeros(5)), rtol=1e-9)
    assert_allclose(gradient, exact.jacobian(wanted, np.zeros(5), 1e-5), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("widening", "has_width"), [(1, True), (4, True), (1, False)])
def test_the_one_pass_hessian_is_that_of_the_textbook(widening, has_width, x64):
    lines, points, draw_id = Lines(has_width), points_for(2, widening), np.arange(4)
    choices = lines.choices(np.zeros(5))
    weight = np.array([1, 2, 0.5, 1.5])
    uniforms = uniforms_of(points, draw_id)
    tilt = np.asarray(jax.jit(jm.GHK(ordering=False)._adapt)(choices)[1])
    probabilities = lines.probabilities(np.zeros(5), tilt, uniforms)

    def ratios(x):
        return weight @ (lines.probabilities(x, tilt, uniforms) / probabilities)

    moments = jax.jit(ghk_hessian.moments, static_argnums=6)(
        GHK, choices, points, draw_id, weight, np.log(probabilities), 2
    )
    of_covariance = np.asarray(jax.jit(ghk_hessian.Moments.covariance_gradient)(moments)).sum(0)
    moments = jax.tree.map(np.asarray, moments)
    hessian = ghk_chain.second_derivatives(
        moments,
        lines.mean_slopes.reshape(2, 2, 4, 3),
        np.stack([ghk_chain.free_entries(lines.covariance_slopes)] * 2),
        lines.upper_slopes.reshape(2, 2, 3, 3),
        lines.width_slopes.reshape(2, 2, 3, 3),
    )
    wanted = exact.jacobian(lambda x: exact.jacobian(ratios, x, 1e-4), np.zeros(5), 1e-4)
    assert_allclose(hessian.sum(0), wanted, rtol=1e-5, atol=1e-5)

    lines.mean_slopes *= 0
    of_upper, of_width = moments.bound_gradients()
    slopes = of_upper.ravel() @ np.nan_to_num(lines.upper_slopes).reshape(-1, 3)
    if has_width:
        slopes += of_width.ravel() @ lines.width_slopes.reshape(-1, 3)
    gradient = np.r_[slopes, (lines.covariance_slopes * of_covariance).sum((1, 2))]
    assert_allclose(gradient, exact.jacobian(ratios, np.zeros(5), 1e-5), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "widening"), [("float64", 1), ("float32", 4)])
def test_the_value_and_hessian_hold_far_in_the_tails(precision, widening):
    """The boxes are 20 to 30 standard deviations out. Utility 0 is a constant."""
    lower, upper = np.moveaxis([BOXES[3], BOXES[4], [[24, -1, 9, 0], [24.125, 1, 30, 3]]], 1, 0)
    contrasts = Contrasts(np.zeros((3, 1), int), np.tile(np.arange(1, 5), (3, 1)))
    points, draw_id = points_for(3, widening, 2048), np.arange(3)
    upper_slopes, width_slopes = np.random.default_rng(0).normal(0, 0.1, (2, 3, 4, 2))

    def choices(contrasts):
        def taken(values):
            return jnp.take_along_axis(values, contrasts.lower - 1, axis=1)

        covariance = jnp.pad(COVARIANCE, (1, 0)) * jnp.ones((3, 1, 1))
        return Choices(jnp.zeros((3, 5)), covariance, contrasts, taken(upper), taken(upper - lower))

    @jax.jit
    def simulated():
        ordered, tilt = GHK._adapt(choices(contrasts))
        logs = GHK._log_probability(choices(ordered), tilt, points, draw_id)
        moments = ghk_hessian.moments(GHK, choices(ordered), points, draw_id, jnp.ones(3), logs, 1)
        return ordered.lower - 1, logs, moments

    with jax.enable_x64(precision == "float64"):
        order, logs, moments = jax.tree.map(np.asarray, simulated())
    assert logs.dtype == precision
    slopes = [
        np.take_along_axis(x, order[..., None], 1)[:, None] for x in (upper_slopes, width_slopes)
    ]
    ratios = ghk_chain.second_derivatives(moments, np.zeros((3, 1, 5, 2)), None, *slopes)
    for n in range(3):

        def log_probability(x, n=n):
            top = upper[n] + upper_slopes[n] @ x
            return one_factor(top - (upper[n] - lower[n] + width_slopes[n] @ x), top, LOADINGS)

        def gradient(x):
            return exact.jacobian(log_probability, x, 1e-3)

        assert_allclose(logs[n], log_probability(np.zeros(2)), rtol=1e-6, atol=1e-3)
        score = gradient(np.zeros(2))
        wanted = exact.jacobian(gradient, np.zeros(2), 1e-3) + np.outer(score, score)
        assert_allclose(ratios[n, :2, :2], wanted, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_the_formula_given_random_terms_honours_the_width(size, x64):
    """The second occasion's last contrast is padding, and the first has an infinite width."""
    rng = np.random.default_rng(2)
    factor = rng.normal(size=(size + 1, 6))
    covariance = factor @ factor.T / 6
    differences = rng.normal(0, 0.5, (3, size, 2))
    active = np.ones((3, size), bool)
    active[1, -1] = False
    width = np.where(active, rng.uniform(0.1, 2, (3, size)), np.nan)
    width[0, 0] = INF
    keys = np.arange(6, dtype=np.uint32).reshape(3, 2)
    net = points_for(max(size - 1, 1)).net(8)
    uniforms = uniforms_of(net, keys.ravel()).reshape(3, 2, -1, 8)

    def inputs(x):
        return differences + x[0], covariance * (1 + x[1]), width + x[2]

    def simulated(x):
        differences, covariance, width = inputs(x)
        occasions = Occasion(
            differences, covariance * np.ones((3, 1, 1)), active, width=width[..., None]
        )
        formula = GHK._conditional_probability(False)
        return formula.log_probabilities(occasions, Draws(None, net, keys)).sum()

    def wanted(x):
        differences, covariance, width = inputs(x)
        total = 0
        for n, r in np.ndindex(3, 2):
            if count := active[n].sum():
                signs = np.eye(size + 1)[1 : count + 1] - np.eye(size + 1)[0]
                top = -differences[n, :count, r]
                bounds = (top - width[n, :count], top, signs @ covariance @ signs.T)
                total += np.log(textbook(*bounds, np.zeros(size), uniforms[n, r]))
        return total

    def gradient_and_value(x):
        value, gradient = jax.value_and_grad(simulated)(x)
        return gradient, (value, gradient)

    def wanted_gradient(x):
        return exact.jacobian(wanted, x, 1e-4)

    zeros = np.zeros(3)
    hessian, (value, gradient) = jax.jit(jax.jacfwd(gradient_and_value, has_aux=True))(zeros)
    assert_allclose(value, wanted(zeros), rtol=1e-9)
    assert_allclose(gradient, wanted_gradient(zeros), rtol=1e-5)
    assert_allclose(hessian, exact.jacobian(wanted_gradient, zeros, 1e-4), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_one_contrast_is_exact_with_its_hessian(x64):
    """An ordered probit: utility 0 is a constant, and the lines move the bound and the width."""
    upper, width = np.array([[0.5], [-50], [61]]), np.array([[INF], [0.01], [2]])
    contrasts = Contrasts(np.zeros((3, 1), int), np.ones((3, 1), int))
    choices = Choices(
        np.zeros((3, 2)), np.tile(np.diag([0, 4.0]), (3, 1, 1)), contrasts, upper, width
    )
    points, draw_id = points_for(0), np.arange(3)

    @jax.jit
    def simulated(choices):
        logs = GHK._log_probability(choices, GHK._adapt(choices)[1], points, draw_id)
        return logs, ghk_hessian.moments(GHK, choices, points, draw_id, jnp.ones(3), logs, 1)

    logs, moments = jax.tree.map(np.asarray, simulated(choices))
    lines = np.eye(2)[:, None, None, None] * np.ones((3, 1, 1, 1))
    ratios = ghk_chain.second_derivatives(moments, np.zeros((3, 1, 2, 2)), None, *lines)
    for n in range(3):
        log, score, hessian = exact_derivatives(upper[n, 0] / 2, width[n, 0] / 2)
        assert_allclose(logs[n], log, rtol=1e-11)
        # The third line moves the variance, which is 4, and so both standardized bounds.
        bounds = np.nan_to_num([upper[n, 0] / 2, width[n, 0] / 2], posinf=0)
        chain = np.c_[np.eye(2) / 2, -bounds / 8]
        wanted = chain.T @ (hessian + np.outer(score, score)) @ chain
        wanted[2] += np.r_[-score / 16, 3 / 64 * score @ bounds]
        assert_allclose(np.tril(ratios[n]), np.tril(wanted), rtol=1e-8, atol=1e-8)
