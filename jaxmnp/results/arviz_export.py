"""A posterior in the form that ArviZ takes."""

import warnings
from typing import Any

import numpy as np

from jaxmnp.errors import ModelError, warn
from jaxmnp.postestimation import pointwise
from jaxmnp.postestimation.fitted import FittedModel

# The most log-likelihoods to hold, over all draws and decision makers: 1 GB.
_MOST_VALUES = 2**27
# Pareto smoothing fits a tail, for which it needs about so many draws.
_FEWEST_DRAWS = 400


def _arviz(question: str) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except ImportError:
            raise ImportError(f"{question} needs ArviZ: pip install arviz") from None
    return arviz


def _thinning(fit: FittedModel) -> int:
    """One in how many of the draws can have their log-likelihoods in memory."""
    assert fit.posterior is not None
    data, design = fit.encode_choices(None)
    first_cases = np.unique(fit.specification.decision_makers(data)[0], return_index=True)[1]
    return int(len(fit.posterior.pooled) * design.weight[first_cases].sum() // _MOST_VALUES) + 1


def _data(fit: FittedModel, arviz: Any, thin: int, log_likelihood: bool) -> Any:
    assert fit.posterior is not None
    chains = fit.posterior.chains[:, ::thin]
    posterior = {}
    for name, values in zip(fit.specification.names, np.moveaxis(chains, 2, 0), strict=True):
        allowed = f"{name}_" if name in ("chain", "draw") else name.replace("/", "_")
        posterior[allowed] = values.copy()
    groups = {"posterior": posterior}
    axes = {}
    if log_likelihood:
        logs, ids = pointwise.log_likelihoods(fit, chains.reshape(-1, chains.shape[2]))
        groups["log_likelihood"] = {"choices": logs.reshape(*chains.shape[:2], -1)}
        labels = [str(x) if isinstance(x, tuple) else x for x in ids]
        axes = {"coords": {"decision_maker": labels}, "dims": {"choices": ["decision_maker"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **axes)
    return arviz.from_dict(groups, **axes)


def to_arviz(fit: FittedModel, log_likelihood: bool) -> Any:
    arviz = _arviz("to_arviz()")
    # A calibrated posterior is no longer that of any choices.
    log_likelihood = log_likelihood and not fit.is_calibrated
    if log_likelihood and _thinning(fit) > 1:
        warn(
            "The log-likelihood of each decision maker at each draw would take over 1 GB, and is "
            "left out. loo() uses as many draws as fit."
        )
        log_likelihood = False
    return _data(fit, arviz, 1, log_likelihood)


def loo(fit: FittedModel) -> Any:
    fit.refuse_calibrated("loo()")
    arviz = _arviz("loo()")
    assert fit.posterior is not None
    thin = _thinning(fit)
    if thin > 1 and len(fit.posterior.pooled) // thin < _FEWEST_DRAWS:
        raise ModelError(
            "These data have too many decision makers for loo() to hold their log-likelihoods. Use "
            "validate() on held-out people."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto", UserWarning)
        result = arviz.loo(_data(fit, arviz, thin, True), pointwise=True)
    if poor := int((np.asarray(result.pareto_k) > result.good_k).sum()):
        warn(
            f"For {poor:,} decision maker(s) the Pareto k is above {result.good_k:.2g}: each sways "
            "the posterior too much to be left out by reweighting, so loo() may flatter the model. "
            "Find them in `pareto_k`, or use cross_validate()."
        )
    return result
