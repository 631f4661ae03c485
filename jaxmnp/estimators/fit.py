"""`fit`: a model, data and a method in; a result out."""

from contextlib import closing

import jax
import numpy as np

from jaxmnp import options
from jaxmnp.data import ChoiceData, differs_within
from jaxmnp.errors import DataError, ModelError, listing, warn_of
from jaxmnp.estimators.least_variance import fit_identified
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.problem import Problem, numbered, prepare
from jaxmnp.estimators.progress import Progress
from jaxmnp.estimators.sml import SML
from jaxmnp.models.identification import NotIdentified
from jaxmnp.models.kernels import Model
from jaxmnp.models.specification import Params
from jaxmnp.results.inference import KINDS
from jaxmnp.results.result import Result


def fit(
    model: Model,
    data: ChoiceData,
    method: Method | None = None,
    *,
    seed: int = 0,
    start: Params | Result | None = None,
    fixed: Params | None = None,
    standard_errors: str | None = None,
    cluster: str | None = None,
    check_identification: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate a model, in float64. What is amiss with the fit is raised as a `FitWarning`.

    Args:
        method: `SML()`, the default, which chooses enough draws; or `MACML()`, `MCEM()`,
            `Hybrid()` or `Gibbs()`.
        seed: The same seed gives the same result.
        start: Starting values by name, for some or all parameters; or an earlier fit.
        fixed: Values by name for parameters to hold.
        standard_errors: "hessian" (SML's default), "bhhh", "sandwich" or "cluster". The first two
            read weights as frequencies, and the last two as sampling weights.
        cluster: The column to cluster on, which implies "cluster". By default the data's panel.
        check_identification: False fits a model with random terms even if it is not identified,
            to study what then happens. The refusal becomes a warning.
        progress: Whether to show progress on standard error. By default only long fits do.
    """
    method = SML() if method is None else method
    options.instance("method", method, Method, "SML(), SML(GHK(draws=256)), MCEM() or Gibbs()")
    options.whole_number("seed", seed, 0)
    kind = _kind(method, standard_errors, cluster)
    start = start.params if isinstance(start, Result) else start
    problem = prepare(model, data, start, fixed)
    method._check(problem)
    groups = _groups(data, kind, cluster)
    if groups is not None and problem.panel is not None:
        _check_nested(problem.panel, groups, data)
    with jax.enable_x64(True), closing(Progress(progress)) as shown:

        def estimate(problem: Problem) -> Result:
            return method._estimate(problem, kind, groups, options.generator(seed, "fit"), shown)

        if check_identification:
            result = fit_identified(problem, estimate, start, fixed, method._searches)
        else:
            result = _unchecked(problem, estimate(problem))
    warn_of(result.warnings)
    return result


def _kind(method: Method, given: str | None, cluster: str | None) -> str:
    """The kind of standard errors."""
    asked = given or (method._errors[0] if cluster is None else "cluster")
    kind = options.one_of("standard_errors", asked, list(dict.fromkeys(method._errors + KINDS)))
    if kind not in method._errors:
        raise ModelError(
            f"{type(method).__name__} cannot give {kind!r} standard errors, only "
            f"{listing(map(repr, method._errors))}. Leave out standard_errors= and cluster=, or "
            "use another method."
        )
    return kind


def _unchecked(problem: Problem, result: Result) -> Result:
    """Few draws, or a variance that stops at zero, can hide that a model is not identified."""
    try:
        problem.check_identified()
    except NotIdentified as error:
        result.converged, result.warnings = False, (str(error), *result.warnings)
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
    groups = numbered(groups, data.weights)
    if groups.max() == 0:
        raise DataError(
            f"{'The panel' if cluster is None else repr(cluster)} has only one value, so there is "
            "nothing to cluster on. Choose a column with many groups."
        )
    return groups


def _check_nested(panel: np.ndarray, groups: np.ndarray, data: ChoiceData) -> None:
    if (differs := differs_within(panel, groups)).any():
        raise DataError(
            f"One person's cases ({listing(data.cases[differs])}) fall in several clusters, but a "
            "random term ties them together. Cluster on the person, or on groups of people."
        )
