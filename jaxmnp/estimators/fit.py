"""`fit`: a model, data and a method in; a result out."""

import warnings
from contextlib import closing

import jax
import numpy as np

from jaxmnp import options
from jaxmnp.data import ChoiceData
from jaxmnp.errors import DataError, FitWarning, ModelError
from jaxmnp.estimators import sml
from jaxmnp.estimators.problem import prepare
from jaxmnp.estimators.progress import Progress
from jaxmnp.models.probit import Probit
from jaxmnp.models.specification import Params
from jaxmnp.results.inference import KINDS
from jaxmnp.results.result import Result


def fit(
    model: Probit,
    data: ChoiceData,
    method: sml.SML | None = None,
    *,
    seed: int = 0,
    start: Params | None = None,
    fixed: Params | None = None,
    standard_errors: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate a model, in float64. What is amiss with the fit is raised as a `FitWarning`.

    Args:
        method: By default `SML()`, which chooses enough draws.
        seed: The same seed gives the same result.
        start: Starting values by name, for some or all parameters.
        fixed: Values by name for parameters to hold.
        standard_errors: "hessian" (the default), "bhhh", "sandwich" or "cluster". The first two
            read weights as frequencies, and the last two as sampling weights.
        cluster: The column to cluster on, which implies "cluster". By default the data's panel.
        progress: Whether to show progress on standard error. By default only long fits do.
    """
    method = sml.SML() if method is None else method
    options.instance("method", method, sml.SML, "SML() or SML(GHK(draws=256))")
    rng = options.generator(seed, "fit")
    default = "hessian" if cluster is None else "cluster"
    kind = options.one_of("standard_errors", standard_errors or default, KINDS)
    problem = prepare(model, data, start, fixed)
    groups = _groups(data, kind, cluster)
    with jax.enable_x64(True), closing(Progress(progress)) as shown:
        result = sml.estimate(method, problem, kind, groups, rng, shown)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _groups(data: ChoiceData, kind: str, cluster: str | None) -> np.ndarray | None:
    if kind != "cluster":
        if cluster is not None:
            raise ModelError(f"cluster= conflicts with standard_errors={kind!r}. Drop one of them.")
        return None
    groups = data.panel if cluster is None else data.groups(cluster)
    if groups is None:
        raise ModelError(
            "Clustered standard errors need clusters. Name their column with cluster=, or read "
            "the data with panel=."
        )
    if data.weights is not None:
        # Cases of no weight add nothing to a cluster, and must not count as one.
        counted = np.where(data.weights > 0, groups, groups[data.weights.argmax()])
        groups = np.unique(counted, return_inverse=True)[1]
    if groups.max() == 0:
        raise DataError(
            f"{'The panel' if cluster is None else repr(cluster)} has only one value, so there is "
            "nothing to cluster on. Choose a column with many groups."
        )
    return groups
