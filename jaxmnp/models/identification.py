"""Whether a model's covariance structure can be identified, decided without any draws.

Choices depend on the covariances of utility differences, within an occasion and between a person's
occasions, and only up to scale. The parameters are identified if the Jacobian of those covariances,
with one more column for the scale, has full rank at a generic point.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmnp.data import Design, Layout
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Utilities, Values, utility
from jaxmnp.numerics.devices import compiled, computing

_SAMPLE, _CONTRASTS, _RANK = 128, 16, 1e-8


class NotIdentified(ModelError):
    """A model whose parameters no amount of such data could tell apart."""


def check_identified(
    specification: Specification,
    layout: Layout,
    design: Design,
    panel: Int[np.ndarray, " N"] | None,
    fixed: Float[np.ndarray, " P"],
    spread: Float[np.ndarray, " K"],
) -> None:
    """If it is not, name the parameters involved and a normalization that works."""
    count, rng = len(specification.coefficients), np.random.default_rng(0)
    moving = np.isnan(fixed)
    # A relative scale that is held still grows with its free coefficient, and settles nothing.
    for k, p in enumerate(
        specification.term_parameters, len(fixed) - len(specification.term_parameters)
    ):
        moving[k] |= p.relative and fixed[k] != 0 and moving[p.column]
    # Only Σ and the random terms move the covariances.
    specification.split(moving).kernel[:] = False
    free = count + np.flatnonzero(moving[count:])
    point = specification.complete(fixed, "fixed")
    terms, parameters = specification.split(point).terms, specification.term_parameters
    generic = np.isnan(specification.split(fixed).terms) & [not p.pair for p in parameters]
    units = specification.term_block.scales(spread)
    terms[generic] = (rng.uniform(0.3, 0.9, len(terms)) * units)[generic]
    # A relative scale stands here for that of a normal coefficient of ordinary size.
    ordinary = np.array([1 / spread[p.column] if p.relative else 1 for p in parameters])
    terms *= ordinary
    units *= ordinary

    def values(vector: np.ndarray) -> Values:
        return specification.values(np.nan_to_num(vector))

    steps = np.eye(len(point))[free] * np.append(np.ones(len(point) - len(units)), units)
    tangents = [jax.tree.map(np.subtract, values(point + step), values(point)) for step in steps]
    if not tangents:
        return
    first, second = _pairs(specification, layout, design, panel)
    repeats = max(_CONTRASTS, 4 * len(free) // len(first))
    pairs = [Design(*(part[cases] for part in design)) for cases in (first, second)]
    contrasts = [_contrasts(cases.available, repeats, rng) for cases in pairs]
    lasting = np.concatenate(
        [
            [not t.per_occasion] * b.effect.size
            for t, b in zip(specification.random, specification.bound_terms, strict=True)
        ]
    )
    with computing():
        moments, slopes = _moments(
            specification.utilities(layout),
            values(point),
            jax.tree.map(lambda *parts: np.stack(parts), *tangents),
            (pairs, contrasts, first == second, lasting),
        )
    # A coefficient that is held away from zero settles the scale.
    scaled = (
        np.nan_to_num(fixed[:count]).any()
        or (~np.isnan(fixed[:count]) & (specification.log_signs != 0)).any()
    )
    matrix = np.asarray(slopes).T if scaled else np.column_stack([np.asarray(slopes).T, moments])
    _check_rank(matrix, [specification.names[k] for k in free])


def _pairs(
    specification: Specification, layout: Layout, design: Design, panel: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Cases that show every choice set and random column, each with itself and with another of
    the same person."""
    useful = (design.weight > 0) & (design.available.sum(axis=1) > 1)
    cases = np.flatnonzero(useful)
    partner = np.arange(len(useful))
    if panel is not None:
        grouped = cases[np.argsort(panel[cases], kind="stable")]
        same = panel[grouped[1:]] == panel[grouped[:-1]]
        partner[grouped[1:][same]] = grouped[:-1][same]
        partner[grouped[:-1][same]] = grouped[1:][same]

    def some(candidates: np.ndarray, most: int) -> np.ndarray:
        return candidates[:: max(1, len(candidates) // most)]

    kinds = design.available[cases] @ np.sqrt(np.arange(2, design.available.shape[1] + 2) + np.pi)
    kinds += np.e * (partner[cases] != cases)
    picked = [
        some(cases, _SAMPLE),
        some(cases[np.unique(kinds, return_index=True)[1]], 8 * _SAMPLE),
    ]
    for k in (k for bound in specification.bound_terms for k in bound.varied):
        picked.append(
            some(np.flatnonzero(useful & (column_range(k, specification, layout, design) > 0)), 16)
        )
    sample = np.unique(np.concatenate(picked))
    if panel is None:
        return sample, sample
    return np.tile(sample, 2), np.append(sample, partner[sample])


def column_range(
    k: int, specification: Specification, layout: Layout, design: Design
) -> Float[np.ndarray, " N"]:
    """How far coefficient k's column varies among each case's available alternatives."""
    x = utility(np.eye(len(specification.coefficients) + 1)[[k]], layout, design)
    where = design.available
    return x.max(axis=1, where=where, initial=-np.inf) - x.min(axis=1, where=where, initial=np.inf)


def _contrasts(
    available: Bool[np.ndarray, "N J"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "N C J"]:
    """Random weights that sum to zero over the available alternatives."""
    mask = available[:, None]
    weights = rng.standard_normal((len(available), count, available.shape[1])) * mask
    return weights - mask * weights.sum(axis=2, keepdims=True) / mask.sum(axis=2, keepdims=True)


@partial(compiled, use="cold")
def _moments(
    utilities: Utilities, values: Values, tangents: Values, sample: tuple
) -> tuple[Float[Array, " rows"], Float[Array, "P rows"]]:
    """Covariances between contrasts of two cases' utilities, and their slopes."""
    (pairs, (a, b), same, lasting), terms = sample, tuple(range(len(utilities.effects)))

    def covariances(values: Values) -> Array:
        f, g = (utilities.loadings(values, cases, terms, as_normal=True) for cases in pairs)
        shared = ((a @ f) * (b @ g) * (lasting | same[:, None, None])).sum(2)
        return shared + same[:, None] * ((a @ values.covariance) * b).sum(2)

    moments, linear = jax.linearize(covariances, values)
    # Each pair gets a like share, so that an outlying case does not drown the rest.
    size = 1 + jnp.abs(moments).max(1, keepdims=True)
    return (moments / size).ravel(), (jax.vmap(linear)(tangents) / size).reshape(-1, moments.size)


def _check_rank(matrix: Float[np.ndarray, "rows columns"], names: list[str]) -> None:
    sizes = np.linalg.norm(matrix, axis=0)
    matrix = matrix / np.where(sizes > _RANK * np.median(sizes), sizes, np.inf)
    _, singular, vectors = np.linalg.svd(matrix, full_matrices=False)
    null = vectors[singular < _RANK][:, : len(names)]
    if not len(null):
        return
    involved = [name for name, x in zip(names, null.T, strict=True) if np.linalg.norm(x) > 1e-5]
    # Holding a parameter removes one flat direction. A standard deviation of zero would take its
    # term's other parameters with it, so those are tried first, and Σ's last of all.
    held, rank = [], {"sd": 1, "cov": 2}
    for k in sorted(range(len(names)), key=lambda k: (rank.get(names[k].split(".")[0], 0), -k)):
        if np.linalg.norm(column := null[:, k]) > 1e-5:
            held.append(names[k])
            null = null - np.outer(column, column @ null) / (column @ column)
    remedies = []
    if any(name.startswith("cov.") for name in involved):
        remedies.append("simplify the kernel with covariance=Independent(), which may be enough")
    if not any(name.startswith("cov.") for name in held):
        zeros = ", ".join(f"{name!r}: 0" for name in reversed(held))
        remedies.append(f"remove a term, or normalize with fixed={{{zeros}}}")
    caution = " The variances set to zero must be the least of those involved." * (
        len(involved) > 1 and any(name.startswith("sd.") for name in held)
    )
    raise NotIdentified(
        f"The model is not identified: {listing(map(repr, involved), 12)} can change"
        f"{' together' * (len(involved) > 1)} without changing the covariances of the utility "
        f"differences, apart from their scale. To identify it, {'; or '.join(remedies)}.{caution}"
    )
