"""Latent classes after a fit: their shares, and who is in which."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import softmax

from jaxmnp import validation
from jaxmnp.data import ChoiceData, canonical_order
from jaxmnp.engine.base import Shared
from jaxmnp.engine.classes import ClassEngine
from jaxmnp.engine.evaluator import Evaluator
from jaxmnp.engine.packing import Block
from jaxmnp.errors import ModelError
from jaxmnp.models.parts import class_labels
from jaxmnp.models.parts.classes import class_label
from jaxmnp.numerics.devices import computing
from jaxmnp.postestimation import precision
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.runtime.chunks import gather_blocks

# Draws for each person and class, where the probability of their choices is simulated.
_DRAWS = 4096


def labels(fit: FittedModel) -> pd.Index:
    if not fit.specification.has_classes:
        raise ModelError("This model has no latent classes. Fit one with classes=LatentClasses(2).")
    return pd.Index(map(class_label, range(fit.specification.class_count)), name="class")


def share_function(
    fit: FittedModel, data: ChoiceData | None = None
) -> Callable[[Float[np.ndarray, "S P"]], Float[np.ndarray, "S C"]]:
    """From rows of parameters, to the share of the data's people who are in each class."""
    specification = fit.specification
    data, design = fit.encode(data)
    if data.panel is not None and data.counts is not None:
        # These counts are of one person's choices, and not of people.
        design = design._replace(
            weight=np.ones(len(data)) if data.weights is None else data.weights
        )
    weights = class_labels.person_weights(design, data.panel)

    def shares(rows: np.ndarray) -> np.ndarray:
        each = (specification.prior_probabilities(row, design) for row in rows)
        return np.array([weights @ priors for priors in each]) / weights.sum()

    return shares


def class_shares(fit: FittedModel, data: ChoiceData | None, alpha: float) -> pd.DataFrame:
    index = labels(fit)
    fit = fit.with_alternatives_of(data)
    return precision.evaluate(fit, share_function(fit, data)).table(index, alpha)


def summary_rows(fit: FittedModel) -> pd.DataFrame:
    """Each class's share and its standard error; no rows for a model without classes."""
    if not fit.specification.has_classes:
        return pd.DataFrame()
    return class_shares(fit, None, alpha=0.05)[["estimate", "bse"]]


def _log_joint(shared: Shared, block: Block) -> Float[Array, "B C"]:
    engine, values, points, _ = shared
    assert isinstance(engine, ClassEngine)
    assert points is not None
    return engine.log_joint(values, block, points).logs


def class_probabilities(fit: FittedModel, data: ChoiceData | None) -> pd.DataFrame:
    """By Bayes's rule, at the estimate."""
    columns = labels(fit)
    fit = fit.with_alternatives_of(data)
    data, design = fit.encode_choices(data)
    specification = fit.specification
    person_of_case, people = specification.decision_makers(data)
    panel = person_of_case if specification.has_person_terms(data) else None
    order = canonical_order(design, panel)
    evaluator = Evaluator.build(
        specification, fit.encoding.layout, design, order=order, panel=panel
    )
    values = specification.values(fit.params)
    with computing():
        points = evaluator.points(_DRAWS, validation.generator(0, "classes"))
        blocks = evaluator.adapted(values, points).blocks
        logs = gather_blocks(_log_joint, evaluator.shared(values, points), blocks)
    by_person = logs[evaluator.packing.is_first][np.argsort(person_of_case[evaluator.first_cases])]
    return pd.DataFrame(softmax(by_person, axis=1), people, columns)
