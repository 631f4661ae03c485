"""The latent-class logit's scores in NumPy, for which compiling would cost more than it saves."""

import numpy as np
from scipy.special import logsumexp

from jaxmnp.engine.base import BlockScores, Engine
from jaxmnp.engine.packing import Block
from jaxmnp.models.parts.classes import log_membership
from jaxmnp.models.utility import Values
from jaxmnp.numerics import logit


def block_scores(engine: Engine, values: Values, blocks: Block) -> BlockScores:
    """The log probabilities and scores of some blocks of a reduced model, whose offset is zero.

    The scores within the classes are weighted by each class's probability given the choices.
    """
    design = blocks.design
    # The offset's coefficient comes first, and is left out.
    positions = np.asarray(engine.utilities.classes.coefficients)[:, 1:]
    coefficients = values.coefficients[0]
    is_case = blocks.adaptation.contrasts.active.any(axis=-1)

    # Classes and alternatives lead, since NumPy is slow along a short last axis.
    columns = np.moveaxis(design.generic, (-1, -2), (0, 1))
    columns = columns - np.take_along_axis(columns, design.chosen[None, None], axis=1)
    utility = np.tensordot(coefficients[positions], columns, 1).swapaxes(0, 1)
    available = np.moveaxis(design.available, -1, 0)[:, None]
    of_chosen, shares = logit.probabilities(utility, available, design.chosen[None])
    by_row = np.where(is_case, of_chosen, 0).sum(axis=-1)
    if engine.spans_rows:
        same_person = np.asarray(blocks.draw_id[..., None] == blocks.draw_id[:, None], float)
        by_row = np.einsum("nab,cnb->cna", same_person, by_row)

    variables = design.added.membership[:, :, 0]
    log_priors = log_membership(values.membership[0], variables, len(positions))
    joint = by_row + np.moveaxis(log_priors, -1, 0)
    total = logsumexp(joint, axis=0)
    posterior = np.exp(joint - total)

    of_coefficients = np.zeros((*total.shape, len(coefficients)))
    for c, probabilities in enumerate(shares.swapaxes(0, 1)):
        within = -np.einsum("jnbs,kjnbs->nbk", probabilities * is_case, columns)
        of_coefficients[..., positions[c]] += posterior[c, ..., None] * within
    # A person's rows are summed later, so only the first has the score for their class.
    is_first = (blocks.weight > 0)[..., None]
    residuals = (np.moveaxis(posterior, 0, -1) - np.exp(log_priors)) * is_first
    of_membership = residuals[..., 1:, None] * variables[..., None, :]
    scores = np.concatenate([of_coefficients, of_membership.reshape(*total.shape, -1)], -1)
    return BlockScores(total, scores, np.zeros(design.available.shape), None)
