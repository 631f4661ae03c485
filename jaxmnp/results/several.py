"""Several fits at once: their titles, their parameters, and what keeps them from comparing."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxmnp.errors import ModelError
from jaxmnp.models.covariance import Independent
from jaxmnp.postestimation.hypotheses import same_choices
from jaxmnp.results.result import Result

Fits: TypeAlias = Result | Sequence[Result] | Mapping[str, Result]


def titled(arguments: Sequence[Fits]) -> dict[str, Result]:
    """From one mapping, one list, or several results."""
    given = arguments[0] if len(arguments) == 1 else arguments
    if isinstance(given, Mapping):
        pairs = [(str(title), fit) for title, fit in given.items()]
    else:
        listed: Sequence = given if isinstance(given, list | tuple) else [given]
        pairs = [(f"fit {k}", fit) for k, fit in enumerate(listed, 1)]
    wrong = [type(fit).__name__ for _, fit in pairs if not isinstance(fit, Result)]
    if wrong or not pairs:
        raise ModelError(
            "Give results of fit(): as arguments, in a list, or in a mapping from titles such as "
            f"{{'logit': first, 'probit': second}}. Got {wrong[0] if wrong else 'none'}."
        )
    if len(dict(pairs)) < len(pairs):
        raise ModelError("Two fits have the same title. Give each its own.")
    return dict(pairs)


def parameter_names(fits: Mapping[str, Result]) -> list[str]:
    """All the coefficients, then all the entries of Σ, then the random terms' parameters."""
    parts = [fit._specification.split(np.array(fit.params.index, object)) for fit in fits.values()]
    return list(
        dict.fromkeys(name for block in zip(*parts, strict=True) for part in block for name in part)
    )


def status(fit: Result, name: str) -> str:
    """Why a parameter has no standard error, or nothing if it has one."""
    k = fit._specification.names.index(name)
    if fit._fixed[k]:
        return "fixed"
    if np.isinf(fit._covariance[k, k]):
        return "not identified"
    return fit._details.boundary.get(name, "")


def _grouped(fits: Mapping[str, Result], key: Callable[[Result], Hashable]) -> str:
    """Who has which value; nothing if all agree."""
    groups: dict[Hashable, list[str]] = {}
    for title, fit in fits.items():
        groups.setdefault(key(fit), []).append(title)
    each = (f"{', '.join(titles)}: {value}" for value, titles in groups.items())
    return "; ".join(each) if len(groups) > 1 else ""


def _base(fit: Result) -> str:
    return fit._specification.alternatives[fit._specification.base]


def _scale(fit: Result) -> str:
    if not fit._specification.kernel.is_normal:
        return "standard Gumbel errors"
    pair = " and ".join(sorted([_base(fit), fit._specification.other_labels[0]]))
    return f"variance 1 for the difference of {pair}"


def parameter_cautions(fits: Mapping[str, Result]) -> list[str]:
    """Why estimates of the same name may not mean the same."""
    notes, specifications = [], [fit._specification for fit in fits.values()]
    # With independent errors every difference has the same variance.
    alike = all(isinstance(each.kernel.covariance, Independent) for each in specifications)
    if not alike and (scales := _grouped(fits, _scale)):
        notes.append(f"The scales differ ({scales}). Compare ratios of coefficients, not sizes.")
    elif len({each.deviations for each in specifications}) > 1:
        notes.append(
            "The random terms differ, and so the scales do. Compare ratios of coefficients, not "
            "sizes."
        )
    if bases := _grouped(fits, _base):
        notes.append(
            f"The bases differ ({bases}), so constants, coefficients of case variables and "
            "covariances cannot be compared."
        )
    for title, each in zip(fits, specifications, strict=True):
        if shaped := [
            each.coefficients[k] for b in each.bound_terms if not b.normal for k in b.varied
        ]:
            logs = [each.coefficients[k] for k in np.flatnonzero(each.log_signs)]
            notes.append(
                f"In {title}, the estimates for {', '.join(shaped)} are a distribution's location "
                f"and scale{', in logarithms for ' + ', '.join(logs) if logs else ''}; its "
                "summary has the means."
            )
    return notes


def likelihood_cautions(fits: Mapping[str, Result]) -> list[str]:
    """Why the log-likelihoods may not be comparable."""
    notes, (first, *rest) = [], fits.values()
    if not all(same_choices(first, fit) for fit in rest):
        notes.append(
            "The data differ in their cases, choices, choice sets or weights, so log-likelihoods "
            "and information criteria cannot be compared."
        )
    if rest and any(fit.composite for fit in fits.values()):
        notes.append(
            "A composite log-likelihood and its CLIC compare only with those of the same pairs of "
            "choices, and never with an ordinary log-likelihood, AIC or BIC."
        )
    return notes
