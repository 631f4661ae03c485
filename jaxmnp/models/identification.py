"""Whether a model's covariance structure can be identified, decided without any draws.

Choices depend on the covariances of utility differences, within an occasion and between a person's
occasions, and only up to scale. Those covariances follow from cov(U) = FF' + the kernel's, which is
eq. 9 of Ben-Akiva and Bolduc (1996). The parameters are identified if the Jacobian of the
covariances, with one more column for the scale, has full rank at a generic point.

The paper treats each structure of its §4 apart. This one test gives its rule for heteroscedastic
errors (§4.1): one σ must be zero, that of least variance, which `estimators/least_variance.py`
searches for. It is stricter than the paper's rule for factors and error components (§4.2) that
fewer than J are always identified. Two components that split the alternatives are not.
"""

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.reduced import Reduction
from jaxmnp.models.specification import Specification, Vector
from jaxmnp.models.terms.custom import columns_of
from jaxmnp.models.utility import Utilities, Values
from jaxmnp.numerics.devices import best_precision, computing, on_host
from jaxmnp.runtime.compilation import compiled

# The rank is found on a sample, to keep the check quick. The sample has about this many cases,
_CASES = 128
# one case with each choice set, for up to about this many choice sets,
_CHOICE_SETS = 1024
# and about this many cases in which each random coefficient's variable varies.
_CASES_PER_COEFFICIENT = 16
# Each case gives at least this many random contrasts of utility, and so rows of the Jacobian.
_CONTRASTS = 16
# A case gives more contrasts if the Jacobian would have fewer rows than this for each parameter.
_ROWS_PER_PARAMETER = 4
# The generic point lies in this range, in each parameter's natural size: away from 0 and from 1.
_GENERIC_RANGE = (0.3, 0.9)
# With columns of unit length, a singular value below this is rounding.
_RANK_TOLERANCE = {"float64": 1e-8, "float32": 1e-5}
# A parameter is part of a flat direction, of unit length, if its element is larger than this.
_INVOLVED = 1e-5
_PANEL_ADVICE = " If people have several cases, read the data with panel=."


class NotIdentified(ModelError):
    """A model whose parameters no amount of such data could tell apart."""


class _Sample(NamedTuple):
    """N pairs of cases of one person, each with C contrasts of its utilities.

    Attributes:
        same_case: Whether a pair is one case twice.
        per_person: Which elements of η a person keeps from one case to the next.
    """

    first: Design
    second: Design
    first_contrasts: Float[np.ndarray, "N C J"]
    second_contrasts: Float[np.ndarray, "N C J"]
    same_case: Bool[np.ndarray, " N"]
    per_person: Bool[np.ndarray, " M"]


def check_identified(
    specification: Specification,
    layout: Layout,
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    fixed: Vector,
    column_scale: Float[np.ndarray, " K"],
) -> None:
    """Refuse an unidentified model, with the parameters involved and a normalization that works.

    Each latent class is checked as a linear model. What that leaves out, such as a `Utility`'s
    parameters, shows after the fit as a flat likelihood.
    """
    one = specification.one_class
    added_terms = sum(len(part.terms) for part in one.parts)
    linear = replace(one, parts=(), random=one.random[: len(one.random) - added_terms])
    of_linear = [one.names.index(name) for name in linear.names]
    checked: list[Vector] = []
    for positions in specification.class_positions:
        of_class = fixed[positions]
        if any(np.array_equal(of_class, other, equal_nan=True) for other in checked):
            continue
        checked.append(of_class)
        scale_is_set = one.coefficient_sets_scale(of_class)
        available = design.available[design.weight > 0]
        causes = [part.why_not_identified(one, of_class) for part in one.parts]
        of_kernel = one.split(of_class).kernel
        causes.append(one.kernel.why_not_identified(of_kernel, available, scale_is_set))
        if any(causes):
            raise NotIdentified(f"The model is not identified: {next(filter(None, causes))}")
        if linear.random:
            names = [specification.names[k] for k in positions[of_linear]]
            held = of_class[of_linear]
            _check_terms(linear, layout, design, panel, held, column_scale, names, scale_is_set)


def _check_terms(
    specification: Specification,
    layout: Layout,
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    fixed: Vector,
    column_scale: Float[np.ndarray, " K"],
    names: list[str],
    scale_is_set: bool,
) -> None:
    """The test of rank, for Xβ plus random terms. `names` are as in the user's model."""
    rng = np.random.default_rng(0)
    point, sizes = _generic_point(specification, fixed, column_scale, rng)
    free = _free_covariance_parameters(specification, fixed, point)
    if not len(free):
        return

    # The fixed coefficients move no covariance, and without them a new formula compiles nothing.
    reduction = Reduction.of(specification, layout)

    def values(vector: Vector) -> Values:
        vector = np.nan_to_num(vector)
        reduced = reduction.values(specification.values(vector))
        covariance = specification.error_covariance_formula(vector)
        if np.isnan(covariance).any():
            return reduced
        return reduced.replaced(covariance=specification.covariance_block.padded(covariance))

    at_point = specification.values(np.nan_to_num(point))
    steps = np.eye(len(point))[free] * sizes
    tangents = [jax.tree.map(np.subtract, values(point + step), values(point)) for step in steps]
    first, second = _pairs(specification, layout, design, panel)
    count = max(_CONTRASTS, _ROWS_PER_PARAMETER * len(free) // len(first))
    sample = _Sample(
        first=reduction.whole_design(design.take(first), at_point),
        second=reduction.whole_design(design.take(second), at_point),
        first_contrasts=_contrasts(design.available[first], count, rng),
        second_contrasts=_contrasts(design.available[second], count, rng),
        same_case=first == second,
        per_person=~specification.drawn_per_occasion,
    )
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *tangents)
    precision = best_precision()
    with computing(precision), on_host():
        covariances, slopes = _covariances_and_slopes(
            reduction.utilities, values(point), stacked, sample
        )
    jacobian = np.asarray(slopes, float).T
    if not scale_is_set:
        jacobian = np.column_stack([jacobian, covariances])
    # A user's term need not be finite at the generic point.
    if np.isfinite(jacobian).all():
        lacks_panel = panel is None and specification.remembers_people
        _check_rank(jacobian, [names[k] for k in free], precision, _PANEL_ADVICE * lacks_panel)


def _free_covariance_parameters(
    specification: Specification, fixed: Vector, point: Vector
) -> np.ndarray:
    """The positions of the parameters that can change, and whose covariances have a formula."""
    can_change = np.isnan(fixed)
    blocks = specification.split(can_change)
    fixed_terms = specification.split(fixed).terms
    for k, parameter in enumerate(specification.term_parameters):
        # A fixed scale that is relative to a free coefficient still grows with that coefficient.
        if parameter.relative and fixed_terms[k] != 0 and blocks.coefficients[parameter.column]:
            blocks.terms[k] = True
    for bound, span in zip(specification.bound_terms, specification.spans, strict=True):
        blocks.terms[slice(*span)] &= bound.known_covariance
    blocks.coefficients[:] = False
    correlation = specification.kernel.correlation(specification.split(point).kernel)
    if correlation is None or np.isnan(correlation).any():
        blocks.kernel[:] = False
    return np.flatnonzero(can_change)


def _generic_point(
    specification: Specification,
    fixed: Vector,
    column_scale: Float[np.ndarray, " K"],
    rng: np.random.Generator,
) -> tuple[Vector, Vector]:
    """Values with no special pattern that keep the fixed ones, and each parameter's usual size."""
    parameters = specification.term_parameters
    point = specification.complete(fixed, "fixed")
    terms = specification.split(point).terms
    term_sizes = specification.term_block.scales(column_scale)
    # Correlations keep their neutral values, which make a valid matrix.
    drawn = np.isnan(specification.split(fixed).terms) & [not p.pair for p in parameters]
    terms[drawn] = (rng.uniform(*_GENERIC_RANGE, len(terms)) * term_sizes)[drawn]
    # A relative scale stands here for that of a normal coefficient of ordinary size.
    ordinary = np.array([1 / column_scale[p.column] if p.relative else 1 for p in parameters])
    terms *= ordinary
    kernel = specification.split(point).kernel
    missing = np.isnan(kernel)
    kernel[missing] = rng.uniform(*_GENERIC_RANGE, missing.sum())
    sizes = np.ones(len(point))
    # A step from the generic range then stays below a λ of 1.
    specification.split(sizes).kernel[:] = (1 - _GENERIC_RANGE[1]) / 2
    specification.split(sizes).terms[:] = term_sizes * ordinary
    return point, sizes


def _pairs(
    specification: Specification, layout: Layout, design: Design, panel: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Cases that show every choice set and random coefficient, as the first and second of pairs.

    Each case is paired with itself, and in a panel also with another case of the same person.
    """
    informative = (design.weight > 0) & (design.available.sum(axis=1) > 1)
    cases = np.flatnonzero(informative)
    partner = np.arange(len(informative))
    if panel is not None:
        grouped = cases[np.argsort(panel[cases], kind="stable")]
        same_person = panel[grouped[1:]] == panel[grouped[:-1]]
        earlier = grouped[:-1][same_person]
        later = grouped[1:][same_person]
        partner[later] = earlier
        partner[earlier] = later

    # Irrational weights give a number of its own to each choice set, with and without a partner.
    weights = np.sqrt(np.arange(2, design.available.shape[1] + 2) + np.pi)
    kinds = design.available[cases] @ weights + np.e * (partner[cases] != cases)
    _, one_of_each_kind = np.unique(kinds, return_index=True)
    picked = [_evenly_spaced(cases, _CASES), _evenly_spaced(cases[one_of_each_kind], _CHOICE_SETS)]
    for bound in specification.bound_terms:
        for k in bound.varied:
            varies = informative & (column_range(k, layout, design) > 0)
            picked.append(_evenly_spaced(np.flatnonzero(varies), _CASES_PER_COEFFICIENT))
    for name in {name for term in specification.random for name in columns_of(term)}:
        assert design.columns is not None
        column = design.columns[..., specification.columns.index(name)]
        is_unusual = informative & (column != np.median(column, axis=0)).any(axis=1)
        picked.append(_evenly_spaced(np.flatnonzero(is_unusual), _CASES_PER_COEFFICIENT))
    sample = np.unique(np.concatenate(picked))
    if panel is None:
        return sample, sample
    return np.tile(sample, 2), np.append(sample, partner[sample])


def _evenly_spaced(cases: np.ndarray, count: int) -> np.ndarray:
    """At least `count` of the cases if there are that many, and fewer than twice `count`."""
    return cases[:: max(1, len(cases) // count)]


def column_range(k: int, layout: Layout, design: Design) -> Float[np.ndarray, " N"]:
    """How far coefficient k's column varies among each case's available alternatives."""
    x = np.ascontiguousarray(layout.column(k, design).T)
    where = design.available.T
    return np.where(where, x, -np.inf).max(axis=0) - np.where(where, x, np.inf).min(axis=0)


def _contrasts(
    available: Bool[np.ndarray, "N J"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "N C J"]:
    """Random weights that sum to zero over the available alternatives."""
    mask = available[:, None]
    weights = rng.standard_normal((len(available), count, available.shape[1])) * mask
    return weights - mask * weights.sum(axis=2, keepdims=True) / mask.sum(axis=2, keepdims=True)


@partial(compiled, use="cold")
def _covariances_and_slopes(
    utilities: Utilities, values: Values, tangents: Values, sample: _Sample
) -> tuple[Float[Array, " rows"], Float[Array, "P rows"]]:
    """Eq. 9 for contrasts a and b of two cases' utilities, and its slope along each tangent."""
    terms = utilities.all_terms
    a = sample.first_contrasts
    b = sample.second_contrasts

    def covariances(values: Values) -> Array:
        f = utilities.loadings(values, sample.first, terms, as_normal=True)
        g = utilities.loadings(values, sample.second, terms, as_normal=True)
        shared = sample.per_person | sample.same_case[:, None, None]
        of_terms = ((a @ f) * (b @ g) * shared).sum(2)
        of_kernel = sample.same_case[:, None] * ((a @ values.covariance) * b).sum(2)
        return of_terms + of_kernel

    at_values, derivative = jax.linearize(covariances, values)
    # Each pair is scaled to a like size, so that an outlying case does not hide the others.
    size = 1 + jnp.abs(at_values).max(1, keepdims=True)
    slopes = jax.vmap(derivative)(tangents) / size
    return (at_values / size).ravel(), slopes.reshape(-1, at_values.size)


def _check_rank(
    jacobian: Float[np.ndarray, "rows columns"], names: list[str], precision: str, advice: str
) -> None:
    """Refuse a deficient Jacobian, whose columns are the named parameters and perhaps the scale."""
    tolerance = _RANK_TOLERANCE[precision]
    lengths = np.linalg.norm(jacobian, axis=0)
    jacobian = jacobian / np.where(lengths > tolerance * np.median(lengths), lengths, np.inf)
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    flat = directions[singular_values < tolerance][:, : len(names)]
    if len(flat):
        involved = [names[k] for k in np.flatnonzero(np.linalg.norm(flat, axis=0) > _INVOLVED)]
        raise NotIdentified(_message(involved, _normalization(flat, names)) + advice)


def _kind(name: str) -> str:
    """The kind of a parameter, such as "sd" for sd.time or class2.sd.time."""
    return re.sub(r"^class\d+\.", "", name).split(".")[0]


def _normalization(flat: Float[np.ndarray, "directions P"], names: list[str]) -> list[str]:
    """Parameters to fix, each of which removes one flat direction."""

    def preference(k: int) -> tuple[int, int]:
        # A standard deviation of zero would leave its term's other parameters without effect. So
        # those others are tried first, and the entries of Σ last. Later parameters go first.
        return {"sd": 1, "cov": 2, "lambda": 3}.get(_kind(names[k]), 0), -k

    to_fix = []
    for k in sorted(range(len(names)), key=preference):
        column = flat[:, k]
        if np.linalg.norm(column) > _INVOLVED:
            to_fix.append(names[k])
            flat = flat - np.outer(column, column @ flat) / (column @ column)
    return to_fix


def _message(involved: list[str], to_fix: list[str]) -> str:
    remedies = []
    if any(name.startswith("cov.") for name in involved):
        remedies.append("simplify the kernel with covariance=Independent(), which may be enough")
    if not any(name.startswith("cov.") for name in to_fix):
        zeros = ", ".join(
            f"{name!r}: {int(name.startswith('lambda'))}" for name in reversed(to_fix)
        )
        remedies.append(f"remove a term, or normalize with fixed={{{zeros}}}")
    change = "can change together" if len(involved) > 1 else "can change"
    message = (
        f"The model is not identified: {listing(map(repr, involved), 12)} {change} without "
        "changing the covariances of the utility differences, apart from their scale. To identify "
        f"it, {'; or '.join(remedies)}."
    )
    if len(involved) > 1 and any(_kind(name) == "sd" for name in to_fix):
        message += " The variances set to zero must be the least of those involved."
    return message
