"""From a problem to a `Panel`: its cases by person, and each person's mean coefficients A_i β.

A variable that is a random coefficient's times something about the person, such as price × income,
only shifts that coefficient's mean. It goes into A_i, and so adds nothing to the work on the cases.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import null_space

from jaxmnp.data.limits import check_memory
from jaxmnp.engine import packing
from jaxmnp.estimators.augmentation.random_effects import incidence
from jaxmnp.estimators.gibbs.logit.panel import Panel
from jaxmnp.estimators.problem import Problem
from jaxmnp.models.utility import utility

# Without random terms, cases are summed in groups of this many, which take the place of people.
_GROUP = 16
# A variable counts as a combination of others if its residual is at most this share of its size.
_EXACT = 1e-9
# The least memory that a sweep takes for each case, alternative and coefficient.
_CELL_BYTES = 64


def panel_of(problem: Problem, z: Float[np.ndarray, "N J M"] | None = None) -> Panel:
    """A problem's data, without the cases of no weight. `z` replaces the usual `incidence`."""
    specification = problem.specification
    cases, person, weight = _people(problem)
    available = problem.design.available[cases]
    chosen = problem.design.chosen[cases]

    identity = np.eye(len(specification.coefficients) + 1)[:-1]
    columns = [utility(row[None], problem.encoding.layout, problem.design) for row in identity]
    random_part = (incidence(problem) if z is None else z)[cases]
    fixed_part = np.stack(columns, axis=-1)[cases] if columns else random_part[..., :0]
    means, remaining = _means(
        problem, _differenced(fixed_part, available), _differenced(random_part, available), person
    )
    common_rows = np.eye(len(identity))[remaining]
    by_person = np.broadcast_to(common_rows, (len(means), *common_rows.shape))
    means = np.concatenate([means, by_person], axis=1).swapaxes(0, 1)

    variables = np.concatenate([random_part, fixed_part[..., remaining]], axis=-1)
    first_offered = variables[available.argmax(axis=0), np.arange(available.shape[1])]
    varies = ((variables != first_offered) & available[..., None]).any(axis=(0, 1))
    constants = (first_offered - variables[0, available[0].argmax()]) * ~varies
    variables = _differenced(variables[..., varies], available)

    rows = packing.people(np.arange(len(cases)), person, one_row=False).cases
    rows = rows.reshape(-1, rows.shape[-1])
    rows = rows[rows[:, 0] >= 0]
    rows = rows[np.argsort(person[rows[:, 0]], kind="stable")]
    is_case = rows >= 0
    whitened = problem.parameterization.coefficients
    basis = np.asarray(whitened.basis)
    return Panel(
        constants=constants,
        variables=variables[rows].T.copy(),
        available=available[rows].T.copy(),
        chosen=chosen[rows].T.astype(np.int32),
        weight=(weight[rows] * is_case).T.copy(),
        cases=cases[rows].T.astype(np.int32),
        person=person[rows[:, 0]].astype(np.int32),
        offset=means @ np.asarray(whitened.offset),
        loadings=np.moveaxis(means @ basis, -1, 0).copy(),
        mean_shifts=_null_directions(basis[remaining]),
        varying=tuple(np.flatnonzero(varies).tolist()),
        distributions=(*specification.effect_distributions, *["normal"] * len(common_rows)),
    )


def _people(
    problem: Problem,
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The cases to sample from, the person of each, and the weight of its log probability.

    A person of weight w stands for w people who chose alike, each with coefficients of their own.
    So the person is repeated. The copies are numbered after all the originals.
    """
    cases = problem.order[problem.design.weight[problem.order] > 0]
    weight = problem.design.weight[cases].astype(float)
    if not problem.specification.random:
        return cases, np.arange(len(cases)) // _GROUP, weight
    if (weight == 1).all():
        return cases, problem.decision_maker_numbers[cases], weight

    cells = problem.design.available.shape[1] * len(problem.specification.effect_distributions)
    check_memory(
        _CELL_BYTES * cells * int(weight.sum()),
        f"Gibbs sampling of the {weight.sum():,.0f} choices that the weights stand for",
        "Use SML(), which does not repeat them.",
    )
    counts = weight.astype(int)
    copy = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    cases = np.repeat(cases, counts)
    numbers = copy * problem.decision_makers + problem.decision_maker_numbers[cases]
    return cases, np.unique(numbers, return_inverse=True)[1], np.ones(len(cases))


def _differenced(
    variables: Float[np.ndarray, "n J K"], available: Bool[np.ndarray, "n J"]
) -> Float[np.ndarray, "n J K"]:
    """The variables less the first available alternative's, so that no level hides differences."""
    level = variables[np.arange(len(variables)), available.argmax(axis=1)]
    return np.where(available[..., None], variables - level[:, None], 0)


def _means(
    problem: Problem,
    fixed_part: Float[np.ndarray, "n J K"],
    random_part: Float[np.ndarray, "n J M"],
    person: Int[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, "I M K"], Bool[np.ndarray, " K"]]:
    """The rows of A_i for the random coefficients, and which coefficients those rows leave out."""
    distributions = problem.specification.effect_distributions
    people = person.max() + 1
    means = np.zeros((people, random_part.shape[2], fixed_part.shape[2]))
    remaining = np.ones(fixed_part.shape[2], bool)

    # Regress each variable, person by person, on the variables whose coefficients are normal.
    normal = np.flatnonzero([name == "normal" for name in distributions])
    if len(normal):
        sizes = np.abs(random_part[..., normal]).max(axis=(0, 1))
        sizes[sizes == 0] = 1
        z = random_part[..., normal] / sizes
        products = np.zeros((people, len(normal), len(normal) + len(remaining)))
        np.add.at(products, person, z.swapaxes(1, 2) @ np.concatenate([z, fixed_part], axis=2))
        gram, cross = np.split(products, [len(normal)], axis=2)
        slopes = np.linalg.pinv(gram, _EXACT, hermitian=True) @ cross
        residuals = np.abs(fixed_part - z @ slopes[person]).max(axis=(0, 1))
        remaining = residuals > _EXACT * np.abs(fixed_part).max(axis=(0, 1))
        means[:, normal] = slopes / sizes[:, None] * ~remaining

    first = 0
    for term in problem.specification.bound_terms:
        for m, k in enumerate(term.varied, first):
            means[:, :, k] = np.arange(len(distributions)) == m
            remaining[k] = False
        first += term.effect.size
    return means, remaining


def _null_directions(rows: Float[np.ndarray, "F K"]) -> Float[np.ndarray, "K T"]:
    """The directions orthogonal to all the `rows`, however much the rows' lengths differ."""
    lengths = np.linalg.norm(rows, axis=1)
    moving = rows[lengths > 0] / lengths[lengths > 0, None]
    return null_space(moving) if len(moving) else np.eye(rows.shape[1])
