"""The result of a fit."""

import os
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Design, Encoding
from jaxmnp.data.choice_data import sizes, variables_of
from jaxmnp.data.counts import as_choices
from jaxmnp.errors import DataError, listing, suggestion, warn_of
from jaxmnp.models.learned import marked, remembering
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Specification
from jaxmnp.postestimation import (
    forecast,
    held_out,
    hypotheses,
    substitution,
    uncertainty,
    welfare,
    willingness,
)
from jaxmnp.postestimation import individual as tastes
from jaxmnp.postestimation.inference import ROBUST
from jaxmnp.postestimation.prediction import Predictor
from jaxmnp.postestimation.uncertainty import Delta, Sample
from jaxmnp.results.summary import Summary, estimates, summarize
from jaxmnp.simulators.base import ProbabilityMethod


class Totals(NamedTuple):
    """What a summary says of the data. `counted` are the choices of positive weight."""

    counted: float
    weight: float
    llnull: float
    people: float

    @classmethod
    def of(cls, data: ChoiceData) -> "Totals":
        weights = np.ones(len(data)) if (given := sizes(data)) is None else given
        counted = weights > 0 if data.counts is None else data.counts[weights > 0]
        llnull = float(-weights @ np.log(data.available.sum(axis=1)))
        people = 0 if data.panel is None else data.panel.max() + 1
        return cls(float(counted.sum()), float(weights.sum()), llnull, float(people))


@dataclass(frozen=True)
class Details:
    """How a fit was made, for its summary.

    `kind` is "likelihood", "macml", "mcem" or "gibbs", and `method` is only for display.
    `starts` has the height that each start reached, and `boundary` the words for each parameter
    that ended there. `facts` are further lines for the head of the summary. A composite likelihood
    has a `penalty`, its effective number of parameters. `approximation` is MACML's error in the
    log-likelihood and in the estimates. `totals` are those of all hosts, if there were several.
    """

    kind: str
    method: str
    simulator: str
    boundary: dict[str, str]
    by_person: bool
    errors: str
    clusters: int | None
    starts: tuple[float, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    penalty: float | None = None
    approximation: tuple[float, float] = (0.0, 0.0)
    totals: tuple[float, ...] | None = None

    @property
    def frequencies(self) -> bool:
        """Whether weights count repeated cases, rather than correct for sampling."""
        return self.errors not in ROBUST


class Result:
    """Estimates and their uncertainty, named as in statsmodels. `fit` makes one.

    Attributes:
        model: The model that was fitted. It remembers what its formula learned from the data.
        llf: The log-likelihood at the estimate, taken on fresh draws.
        simulation_error: The standard error of `llf` as an estimate of the exact maximum.
        simulation_shift: The most that fresh draws would move an estimate, in standard errors.
        converged: Whether the estimate is a maximum that the data determine.
        warnings: What is amiss with the fit, in words.
        iterations: The optimizer's steps, over all rounds.
        simulation_draws: The draws for each case in the last round; 0 if none were needed.
        path: The parameters after each iteration of the optimizer or of EM; None for a posterior.
    """

    def __init__(
        self,
        *,
        model: Model,
        specification: Specification,
        encoding: Encoding,
        data: ChoiceData,
        params: Float[np.ndarray, " P"],
        covariance: Float[np.ndarray, "P P"],
        fixed: Bool[np.ndarray, " P"],
        llf: float,
        simulation_error: float,
        simulation_shift: float,
        draws: int,
        iterations: int,
        converged: bool,
        warnings: tuple[str, ...],
        details: Details,
        path: pd.DataFrame | None = None,
    ) -> None:
        self.model = remembering(model, encoding)
        self.llf = llf
        self.simulation_error = simulation_error
        self.simulation_shift = simulation_shift
        self.simulation_draws = draws
        self.iterations = iterations
        self.converged = converged
        self.warnings = warnings
        self.path = path
        self._specification, self._encoding, self._data = specification, encoding, data
        self._params, self._covariance, self._fixed = params, covariance, fixed
        self._details = details
        # The cluster of each case, if the standard errors are clustered.
        self._clusters: Int[np.ndarray, " N"] | None = None

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._specification.names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, the free entries of `error_covariance`, and the random terms'."""
        return marked(self._series(self._params), self._encoding)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: 0 if fixed or estimated at zero, and infinite if not identified."""
        return self._series(np.sqrt(np.maximum(np.diag(self._covariance), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """z statistics against zero; NaN for a fixed parameter."""
        bse = self.bse
        return self.params / bse.where(bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return 2 * ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        names = self._specification.names
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level 1 - alpha, with lower ends in column 0 and upper ones in 1."""
        half = -ndtri(validation.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def nobs(self) -> int:
        """The number of cases of positive weight, or with `count=` of their choices."""
        return int(self._totals.counted)

    @property
    def df_model(self) -> int:
        """The number of estimated parameters."""
        return int((~self._fixed).sum())

    @property
    def llnull(self) -> float:
        """The log-likelihood if every available alternative were equally likely."""
        return self._totals.llnull

    @property
    def composite(self) -> bool:
        """Whether `llf` is a composite log-likelihood. `aic` and `bic` are then NaN; use `clic`."""
        return self._details.penalty is not None

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, 2 tr(H⁻¹J) - 2 `llf` (Varin and Vidoni,
        2005). It compares fits to the same pairs. For an ordinary likelihood it is `aic`."""
        if self._details.penalty is None:
            return self.aic
        return 2 * (self._details.penalty - self.llf) / self._weight_unit

    @property
    def approximation_error(self) -> float:
        """For MACML, `llf` less its value under a simulator; 0 for other methods."""
        return self._details.approximation[0]

    @property
    def approximation_shift(self) -> float:
        """The most that this error moves an estimate, in standard errors."""
        return self._details.approximation[1]

    @property
    def aic(self) -> float:
        """Sampling weights have no scale, so here they are rescaled to a mean of 1."""
        return np.nan if self.composite else 2 * self.df_model - 2 * self.llf / self._weight_unit

    @property
    def bic(self) -> float:
        """As `aic`. The sample size is the sum of the weights, where they are frequencies."""
        size = max(self.nobs, self._totals.weight) if self._details.frequencies else self.nobs
        return self.aic + (float(np.log(size)) - 2) * self.df_model

    @property
    def _weight_unit(self) -> float:
        """The mean of sampling weights, and otherwise 1."""
        totals = self._totals
        return 1.0 if self._details.frequencies else totals.weight / totals.counted

    @property
    def _totals(self) -> Totals:
        return (
            Totals.of(self._data) if self._details.totals is None else Totals(*self._details.totals)
        )

    @property
    def error_covariance(self) -> pd.DataFrame:
        """The covariance of the kernel's differences from the base, without any random term."""
        specification = self._specification
        matrix = specification.covariance(self._params)
        return pd.DataFrame(matrix, specification.other_labels, specification.other_labels)

    @property
    def error_correlation(self) -> pd.DataFrame:
        """The correlations of the errors' differences from the base."""
        covariance = self.error_covariance
        scale = np.sqrt(np.diag(covariance))
        return covariance / np.outer(scale, scale)

    @property
    def derived(self) -> pd.DataFrame:
        """What the random terms' parameters imply, with standard errors by the delta method.

        A coefficient that is not normal has its own `mean(name)` and `sd(name)`. A factor has its
        standard deviation, and loadings of unit length.
        """

        def implied(params: pd.Series) -> dict[str, float]:
            each = (bound.derived(params).items() for bound in self._specification.bound_terms)
            return {name: value for items in each for name, value in items}

        with np.errstate(all="ignore"):
            if not implied(self.params):
                return pd.DataFrame({"estimate": [], "bse": []})
        return uncertainty.transform(self, implied)[["estimate", "bse"]]

    @property
    def data(self) -> ChoiceData:
        """The data of the fit."""
        return self._data

    def predict(
        self,
        data: ChoiceData | None = None,
        *,
        simulator: ProbabilityMethod | None = None,
        seed: int = 0,
        given: ChoiceData | None = None,
    ) -> pd.DataFrame:
        """Choice probabilities, as cases by alternatives, with 0 where one is unavailable.

        Args:
            data: By default the data of the fit. Other data need no choices, and may have new
                alternatives if the model has no parameter for a label.
            simulator: By default `GHK` or `LogitKernel`, with 1,024 draws or as many as needed.
            given: People's past choices, such as `fit.data`. Each person's tastes are then
                conditioned on theirs. People are matched by the ids in `panel=`.
        """
        return forecast.predict(self, self._params[None], data, simulator, seed, given)

    utilities = forecast.utilities
    shares = substitution.shares
    scenario = substitution.scenario
    elasticities = substitution.elasticities
    marginal_effects = substitution.marginal_effects
    diversion_ratios = substitution.diversion_ratios
    willingness_to_pay = willingness.willingness_to_pay
    consumer_surplus = welfare.consumer_surplus
    population_coefficients = tastes.population_coefficients
    person_coefficients = tastes.person_coefficients
    transform = uncertainty.transform
    wald_test = hypotheses.wald_test
    log_likelihood = held_out.log_likelihood

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with the variables that it used, to a file that `load` reads."""
        from jaxmnp.results.storage import save

        save(self, path)

    def _among(self, *datas: ChoiceData | None) -> "Result":
        """The same fit, with any new alternatives that the data have."""
        if any(x is not None and variables_of(x).sampled is not None for x in datas):
            self._specification.check_sampled(self._encoding)
        unknown = (name for x in datas if x is not None for name in self._encoding.unknown(x))
        if not (new := tuple(dict.fromkeys(unknown))):
            return self
        known, wider = self._encoding.alternatives, copy(self)
        wider._encoding = self._encoding.among(known + new)
        if (specification := self._specification.among(wider._encoding)) is None:
            raise DataError(
                f"The data have alternatives that the model does not: {listing(map(repr, new))}. "
                f"Rename or remove them. {suggestion(new[0], known)} A new product needs a model "
                "with no parameter for a label: no constants, no second or third part, and "
                "independent errors."
            )
        if specification.groups_alternatives(self._encoding.outside):
            message = (
                f"A random term goes by labels, and takes {listing(map(repr, new))} to be in none "
                "of its groups. To put a new product in one, give it the label of a member."
            )
            warn_of([message], stacklevel=3)
        wider._specification = specification
        return wider

    def _predictor(self, simulator: ProbabilityMethod | None = None, seed: int = 0) -> Predictor:
        return Predictor(self._specification, self._encoding.layout, simulator, seed)

    def _encoded(self, data: ChoiceData | None, choices: bool = False) -> tuple[ChoiceData, Design]:
        """The data, by default those of the fit, and their design. With `choices`, one a case."""
        data = self._data if data is None else data
        data = as_choices(data).data if choices else data
        design = self._encoding.encode(data)
        if choices and data.chosen is None:
            raise DataError("These data have no choices. Read them with choice=.")
        return data, design

    def _spreads(self, costly: bool = True) -> Iterator[Delta | Sample]:
        """Where to take a function of the parameters: for a posterior, ever more of its draws."""
        yield Delta.around(self._params, self._covariance)

    def _predictive(self, most: int) -> Float[np.ndarray, "S P"]:
        """The parameters that predictions average over."""
        return self._params[None]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the fit: a string, which Jupyter shows as HTML."""
        return summarize(self, *estimates(self, alpha))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        notes = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        name = f"{type(self).__name__}: {type(self.model).__name__}"
        height = f"{'composite ' * self.composite}log-likelihood {self.llf:,.3f}"
        return f"<{name}, {height}, {state}{notes}; see .summary()>"
