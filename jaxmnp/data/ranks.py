"""Rankings as arrays: 1 for the best, 1 more for each step down, and 0 where unavailable."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from jaxmnp.data.alignment import aligned
from jaxmnp.data.design import Design
from jaxmnp.data.variables import Variables
from jaxmnp.errors import DataError


def dense_ranks(
    places: Float[np.ndarray, "N J"], available: Bool[np.ndarray, "N J"]
) -> Int[np.ndarray, "N J"]:
    """Ranks without gaps, from any numbers of which the least is best. NaN is below all others."""
    places = np.where(available & ~np.isnan(places), places, np.inf)
    order = np.argsort(places, axis=1)
    in_order = np.take_along_axis(places, order, axis=1)
    steps = np.ones(places.shape, np.intp)
    steps[:, 1:] = in_order[:, 1:] > in_order[:, :-1]
    ranks = np.empty_like(steps)
    np.put_along_axis(ranks, order, steps.cumsum(axis=1), axis=1)
    return np.where(available, ranks, 0)


def given_ranks(ranks: object, variables: Variables) -> Int[np.ndarray, "N J"]:
    """The argument of `with_ranks`: checked, in the data's order, and without gaps."""
    if isinstance(ranks, pd.DataFrame | pd.Series):
        try:
            ranks = ranks.astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The ranks must be numbers, with NaN for one that is not ranked ({error})."
            ) from None
    places = np.asarray(aligned(ranks, variables, variables.available, "The table of ranks"))
    cases, alternatives = variables.available.shape
    if places.shape != (cases, alternatives) or places.dtype.kind not in "iuf":
        raise DataError(
            f"The ranks must be numbers for {cases:,} cases by {alternatives} alternatives, not an "
            f"array of {places.dtype} with shape {places.shape}."
        )
    invalid = ((places <= 0) & variables.available).any(axis=1)
    if invalid.any():
        raise DataError(
            f"An available alternative has a rank of 0 or less in {variables.name_cases(invalid)}. "
            "Give 1 to the best, and NaN to one that is not ranked."
        )
    return dense_ranks(places, variables.available)


def first_ranked(ranks: Int[np.ndarray, "N J"]) -> Int[np.ndarray, " N"]:
    """The position of one of each case's best alternatives."""
    return (ranks == 1).argmax(axis=1)


def has_ties(ranks: Int[np.ndarray, "N J"]) -> bool:
    """Whether some case gives two alternatives the same rank."""
    return bool((ranks.max(axis=1) < (ranks > 0).sum(axis=1)).any())


def log_equal_shares(
    available: Bool[np.ndarray, "N J"], ranks: Int[np.ndarray, "N J"] | None
) -> Float[np.ndarray, " N"]:
    """Each ranking's log probability, or else each choice's, if all orders were equally likely."""
    offered = available.sum(axis=1)
    if ranks is None:
        return -np.log(offered)
    tied = [(ranks == rank).sum(axis=1) for rank in range(1, ranks.max() + 1)]
    return gammaln(np.add(tied, 1)).sum(axis=0) - gammaln(offered + 1)


def outcome_texts(
    labels: np.ndarray, chosen: Int[np.ndarray, " N"] | None, ranks: Int[np.ndarray, "N J"] | None
) -> np.ndarray:
    """Each case's ranking, or else its choice, as a text that ignores the order of the labels."""
    if ranks is None:
        return labels[np.arange(len(labels)), chosen].astype(str)
    pairs = (zip(*case, strict=True) for case in zip(ranks.tolist(), labels, strict=True))
    return np.array([str(sorted(pair for pair in case if pair[0])) for case in pairs])


def summary_remark(ranks: Int[np.ndarray, "N J"] | None) -> str:
    """What follows the number of cases in a summary."""
    return "" if ranks is None else "; each is a ranking"


def joined(*designs: Design) -> Design:
    """The cases of all the designs. Beside rankings, a choice ranks a single alternative."""

    def ranked(design: Design) -> Design:
        if design.ranks is not None:
            return design
        is_unchosen = np.arange(design.available.shape[1]) != design.chosen[:, None]
        return design._replace(ranks=np.where(design.available, is_unchosen, -1).astype(np.int32))

    if any(design.ranks is not None for design in designs):
        designs = tuple(map(ranked, designs))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *designs)
