"""Simulation studies."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.errors import ModelError, warn_of
from jaxmnp.estimators.batch import Estimates
from jaxmnp.estimators.method import Method
from jaxmnp.estimators.problem import Problem, prepare
from jaxmnp.estimators.sml import SML
from jaxmnp.models.learned import as_fitted
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Params
from jaxmnp.numerics.devices import PRECISIONS, computing, on_cpu
from jaxmnp.runtime.progress import Progress
from jaxmnp.simulators.base import ProbabilityMethod
from jaxmnp.studies.simulate import Simulation

Way: TypeAlias = Method | ProbabilityMethod
# Replications whose choices are held at a time: so many on a CPU, and at most so many choices.
_BATCH, _CHOICES = 64, 2**25


def study(
    model: Model,
    data: ChoiceData,
    params: Params,
    methods: Way | Sequence[Way] | Mapping[str, Way] | None = None,
    *,
    replications: int = 500,
    seed: int = 0,
    fixed: Params | None = None,
    alpha: float = 0.05,
    estimates: bool = False,
    precision: str = "float64",
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate choices many times, and fit each set by each method, starting from the truth.

    Args:
        data: The cases and their variables. They need no choices.
        params: The truth: a value for every parameter.
        methods: A method or a simulator, a list of them, or a mapping from titles to them.
        seed: Replication k has the choices of `simulate(..., seed=seed + k)`.
        fixed: Parameters to hold in every fit.
        alpha: The share that the intervals leave out.
        estimates: Return each replication's estimates, in place of their summary.

    Returns:
        A row for each method and free parameter, with its `bias`, `rmse` and `coverage` over the
        replications that converged, their Monte Carlo errors, and how many `failed`.
    """
    count, alpha = validation.whole_number("replications", replications), validation.level(alpha)
    ways = _titled(methods)
    rng, seeds = validation.generator(seed, "study"), range(seed, seed + count)

    def set_up(known: Model) -> tuple[Simulation, Problem]:
        simulation = Simulation(known, data, params)
        return simulation, _problem(simulation, seeds, fixed)

    simulation, problem = as_fitted(model, params, set_up)
    warn_of(problem.encoding.formula.cautions)
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    size = max(1, min(_BATCH if on_cpu() else count, _CHOICES // len(simulation.data)))
    found: dict[str, list[Estimates]] = {title: [] for title in ways}
    with (
        computing(validation.one_of("precision", precision, PRECISIONS)),
        closing(Progress(progress)) as shown,
    ):
        for way in ways.values():
            way._check(problem)
        programs = {
            title: way._batched(problem, validation.generator(seed, "draws"))
            for title, way in ways.items()
        }
        for first in range(0, count, size):
            chosen = np.array(
                [simulation.choices(k) for k in seeds[first : first + size]], np.int32
            )
            for title, run in programs.items():
                shown.say(f"Fitting by {title}")
                found[title].append(run(chosen, keys[first : first + size], alpha))
                shown.tick(len(chosen), "fits")

    free = np.isnan(problem.fixed)
    truth = pd.Series(_as_reported(problem, simulation.vector), problem.specification.names)[free]
    table = pd.concat(
        [_long(title, parts, truth, free) for title, parts in found.items()], ignore_index=True
    )
    failures = count - table.groupby("method", sort=False)["converged"].sum() // len(truth)
    warn_of(
        f"{failed:,} of {count:,} replications did not converge to a maximum under {title}. The "
        "summary leaves them out, which can flatter the rest; estimates=True shows them."
        for title, failed in failures.items()
        if failed
    )
    return table if estimates else _summary(table)


def _titled(methods: Way | Sequence[Way] | Mapping[str, Way] | None) -> dict[str, Method]:
    def as_method(way: object) -> Method:
        way = SML(way) if isinstance(way, ProbabilityMethod) else way
        validation.instance("method", way, Method, "SML(GHK(draws=64)) or MACML()")
        assert isinstance(way, Method)
        return way

    if isinstance(methods, Mapping):
        titled = {str(title): as_method(way) for title, way in methods.items()}
    else:
        titled = {}
        for method in map(
            as_method, methods if isinstance(methods, list | tuple) else [methods or SML()]
        ):
            title = type(method).__name__
            if (
                inner := getattr(method, "simulator", None)
                or getattr(method, "approximation", None)
            ) is not None:
                title += f", {type(inner).__name__}" + (
                    f", {inner.draws} draws" if inner.draws else ""
                )
            titled[title if title not in titled else f"{title} ({len(titled) + 1})"] = method
    if not titled:
        raise ModelError("A study needs at least one method. Give one, or leave methods out.")
    return titled


def _problem(simulation: Simulation, seeds: range, fixed: Params | None) -> Problem:
    """The scale of θ comes from one replication, which must not be a degenerate one."""
    start = dict(zip(simulation.specification.names, simulation.vector, strict=True))
    for seed in range(seeds.start, seeds.start + 10):
        try:
            problem = prepare(
                simulation.model,
                simulation.data.with_choices(simulation.in_data(simulation.choices(seed))),
                start,
                fixed,
            )
            break
        except ModelError:
            if seed == seeds.start + 9:
                raise
    problem.check_identified()
    if not len(problem.start):
        raise ModelError("Every parameter is fixed, so there is nothing to study. Free some.")
    # A standard deviation of zero has no slope to leave by.
    problem.start[problem.parameterization.is_sd & (np.abs(problem.start) < 0.03)] = 0.1
    return problem


def _as_reported(problem: Problem, truth: np.ndarray) -> np.ndarray:
    """The same model under the estimates' conventions, such as a positive first loading."""
    reported = truth.copy()
    terms = problem.specification.split(reported).terms
    with computing():
        terms[:] = problem.parameterization.terms.reported(jnp.asarray(terms))
    return reported


def _long(title: str, parts: list[Estimates], truth: pd.Series, free: np.ndarray) -> pd.DataFrame:
    *columns, converged = (np.concatenate(part) for part in zip(*parts, strict=True))
    index = pd.MultiIndex.from_product(
        [[title], range(len(converged)), truth.index], names=["method", "replication", "parameter"]
    )
    values = dict(
        zip(
            ("estimate", "bse", "lower", "upper"),
            (x[:, free].ravel().astype(float) for x in columns),
            strict=True,
        )
    )
    known = {
        "truth": np.tile(truth, len(converged)),
        **values,
        "converged": converged.repeat(len(truth)),
    }
    return pd.DataFrame(known, index).reset_index()


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (method, parameter), group in table.groupby(["method", "parameter"], sort=False):
        good, truth = group[group["converged"]], group["truth"].iloc[0]
        error, covered = (
            good["estimate"] - truth,
            (good["lower"] <= truth) & (truth <= good["upper"]),
        )
        rmse = np.sqrt((error**2).mean())
        rows.append(
            {
                "method": method,
                "parameter": parameter,
                "truth": truth,
                "mean": good["estimate"].mean(),
                "bias": error.mean(),
                "bias_mcse": error.sem(),
                "rmse": rmse,
                "rmse_mcse": (error**2).sem() / (2 * rmse),
                "sd": error.std(),
                "mean_bse": good["bse"].mean(),
                "coverage": covered.mean(),
                "coverage_mcse": covered.sem(),
                "replications": len(group),
                "failed": len(group) - len(good),
            }
        )
    return pd.DataFrame(rows)
