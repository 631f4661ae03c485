"""A ranking as a series of choices."""

import numpy as np
from jaxtyping import Int

from jaxmnp.data.design import Design


def exploded(design: Design) -> tuple[Design, Int[np.ndarray, " n"]]:
    """A design in which each alternative is chosen over all ranked below it; and the source cases.

    Without ties, the logit's likelihood of these choices equals the rankings' likelihood. With ties
    it is an approximation, which has a maximum exactly when the true likelihood has one. A design
    without rankings is returned as it is.
    """
    ranks = design.ranks
    if ranks is None:
        return design, np.arange(len(design.weight))
    cases, chosen = np.nonzero(design.available & (ranks < ranks.max(axis=1, keepdims=True)))
    available = ranks[cases] > ranks[cases, chosen, None]
    available[np.arange(len(cases)), chosen] = True
    choices = design.take(cases)
    return choices._replace(available=available, chosen=chosen.astype(np.int32), ranks=None), cases
