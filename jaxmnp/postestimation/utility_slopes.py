"""The slopes of a user's `Utility` as a variable rises, where the function is not smooth.

At a kink JAX gives a slope for either side, or their mean. So the slope for a rise is taken just
above the variable's value. Each alternative rises by itself, since alternatives may be tied.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmnp.data import Design
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.formula.encoding import without_gaps
from jaxmnp.errors import ModelError, warn
from jaxmnp.models.parts.custom_utility import Utility
from jaxmnp.models.parts.function import as_seen, class_vectors
from jaxmnp.models.parts.utility_checks import blaming
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.sides import Side

# Slopes are taken this share of a variable's size above its value, which puts them past any kink.
_PAST_KINK = 1e-10
# Values or slopes that differ by less than this share of their size are the same.
_SAME = 1e-5
# Just above a value, a finite slope changes by less than this share of its size.
_STEADY = 1e-3
# Steps are sought up to this share of a variable's size above its value.
_STEP_RANGE = 0.05
# `_STEP_RANGE` is halved this many times, which leaves it about as short as `_PAST_KINK`.
_HALVINGS = 30

PerCase = Float[np.ndarray, " N"]
# From each case's rise, as a share of the variable's size, to the function's value and its slope.
Curve = Callable[[PerCase | float], tuple[PerCase, PerCase]]
# The design just past any kink as some alternatives rise, and the design's tangent.
Rise = tuple[Design, Design]


def rises_past_kinks(
    fit: FittedModel, side: Side, tangent: Design, variable: str, of_case: bool
) -> list[Rise] | None:
    """A rise for each alternative, or if `of_case` one for all. None if there is no kink.

    A variable in which the `Utility` has no finite slope is refused, and a step is warned of.
    """
    function = fit.model.utility
    if function is None or tangent.columns is None or not tangent.columns.any():
        return None
    design = as_seen(fit.specification, side.design)
    count = design.available.shape[1]
    rises = []
    has_kink = has_step = has_slope = False
    for rising in np.ones((1, count), bool) if of_case else np.eye(count, dtype=bool):
        of_rising = _of_alternatives(tangent, rising)
        assert of_rising.columns is not None
        assert design.columns is not None
        # The cells of an unavailable alternative move with the cells that they copy.
        direction = without_gaps(of_rising.columns, design.available)
        lengths = _lengths(design.columns, direction)
        for vector in class_vectors(fit.specification, fit.params):
            curve = _curve(function, vector, design, lengths * direction)
            if (bad := _has_no_slope(curve)).any():
                raise ModelError(
                    f"{function._title} has no finite slope as {variable!r} rises in "
                    f"{variables_of(side.data).name_cases(bad)}. The cause may be a step at that "
                    "very value, a root or a power of zero, or a branch of jnp.where that is not "
                    "finite. Compare two values with scenario()."
                )
            slope = curve(_PAST_KINK)[1]
            _, slope_by_jax = _curve(function, vector, design, lengths * of_rising.columns)(0)
            has_kink |= not (np.abs(slope_by_jax - slope) <= _SAME * _size(slope)).all()
            has_slope |= bool(slope.any())
            has_step = has_step or _has_step(curve)
        above = design.columns + _PAST_KINK * lengths * direction
        rises.append((side.design._replace(columns=above), of_rising._replace(columns=direction)))
    others = (tangent.generic, tangent.case, tangent.specific, *tangent.added)
    has_slope = has_slope or any(part.any() for part in others)
    _report_steps(function, variable, has_step, has_slope)
    return rises if has_kink else None


def _report_steps(function: Utility, variable: str, has_step: bool, has_slope: bool) -> None:
    remedy = "Compare two values with scenario()."
    if has_step and not has_slope:
        raise ModelError(
            f"{function._title} takes {variable!r} only through steps, which have no slope. "
            + remedy
        )
    if has_step:
        warn(
            f"{function._title} has a step in {variable!r}, which some cases would cross in a rise "
            f"of {_STEP_RANGE:.0%}. These slopes leave out the effect of that step. {remedy}"
        )
    elif not has_slope:
        warn(
            f"{function._title} is flat in {variable!r} at every value in these data, as it would "
            f"be between steps. So the slopes are zero, though a larger change may count. {remedy}"
        )


def _of_alternatives(tangent: Design, rising: Bool[np.ndarray, " J"]) -> Design:
    """The tangent with only these alternatives' variables moving."""
    names = ("generic", "specific", "columns")
    return tangent._replace(**{name: getattr(tangent, name) * rising[:, None] for name in names})


def _lengths(
    columns: Float[np.ndarray, "N J C"], direction: Float[np.ndarray, "N J C"]
) -> Float[np.ndarray, "N 1 1"]:
    """The multiple of `direction` that moves each case's variable by its own size."""
    size = np.abs(columns * (direction != 0)).max(axis=(1, 2), keepdims=True)
    size = np.where(size > 0, size, size.max() or 1)
    speed = np.abs(direction).max(axis=(1, 2), keepdims=True)
    return size / np.where(speed > 0, speed, 1)


def _curve(
    function: Utility,
    vector: Float[np.ndarray, " U"],
    design: Design,
    direction: Float[np.ndarray, "N J C"],
) -> Curve:
    def curve(rise: PerCase | float) -> tuple[PerCase, PerCase]:
        columns = design.columns + np.reshape(rise, (-1, 1, 1)) * direction
        with blaming(function), computing():
            value, slope = _value_and_slope(function, vector, columns, design.available, direction)
            return np.asarray(value), np.asarray(slope)

    return curve


@partial(jax.jit, static_argnums=0)
def _value_and_slope(
    function: Utility, vector: Array, columns: Array, available: Array, direction: Array
) -> tuple[Array, Array]:
    """The value and slope of a sum over alternatives, weighted unequally so no change cancels."""
    weights = 2 + jnp.cos(jnp.arange(available.shape[1]))
    value, pullback = jax.vjp(lambda x: function._evaluate(vector, x, available) @ weights, columns)
    (gradient,) = pullback(jnp.ones_like(value))
    # A cell that does not move adds nothing, even where the function has no slope.
    return value, (jnp.where(direction == 0, 0, gradient) * direction).sum(axis=(1, 2))


def _size(values: PerCase) -> PerCase:
    """A yardstick for differences in each case's value, which is not zero where the value is."""
    return np.abs(values) + np.median(np.abs(np.nan_to_num(values))) + 0.1


@np.errstate(all="ignore")
def _has_no_slope(curve: Curve) -> Bool[np.ndarray, " N"]:
    """The cases in which the function jumps as the variable rises, or is infinitely steep."""
    value, _ = curve(0)
    value_above, slope = curve(_PAST_KINK)
    _, slope_further = curve(4 * _PAST_KINK)
    is_continuous = np.abs(value_above - value) <= _SAME * _size(value)
    is_steady = np.abs(slope_further - slope) <= _STEADY * _size(slope)
    return ~(is_continuous & is_steady & np.isfinite(slope))


@np.errstate(all="ignore")
def _has_step(curve: Curve) -> bool:
    """Whether the function jumps in some case, a little above the variable's value.

    Bisection keeps the half whose change the slopes explain least. Only a jump survives all steps.
    """

    def point(rise: PerCase) -> Float[np.ndarray, "3 N"]:
        return np.array([rise, *curve(rise)])

    def unexplained(low: np.ndarray, high: np.ndarray) -> PerCase:
        width, change, _ = high - low
        return np.abs(change - width * (low[2] + high[2]) / 2)

    value, _ = curve(0)
    tolerance = _SAME * _size(value)
    low = point(np.full(len(value), _PAST_KINK))
    high = point(np.full(len(value), _STEP_RANGE))
    for _ in range(_HALVINGS):
        if not (unexplained(low, high) > tolerance).any():
            return False
        middle = point((low[0] + high[0]) / 2)
        is_below = unexplained(low, middle) > unexplained(middle, high)
        low, high = np.where(is_below, low, middle), np.where(is_below, middle, high)
    # Near a root of zero the function is steep but continuous, and its slopes tell so.
    by_slopes = (high[0] - low[0]) * (np.abs(low[2]) + np.abs(high[2]))
    return bool((np.abs(high[1] - low[1]) > tolerance + 100 * by_slopes).any())
