"""The result of a fit."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from jaxmnp import options
from jaxmnp.data import ChoiceData, Design, Encoding
from jaxmnp.errors import DataError
from jaxmnp.models.kernels import Model
from jaxmnp.models.specification import Specification
from jaxmnp.results import held_out, hypotheses, substitution, tastes, uncertainty, welfare
from jaxmnp.results.inference import ROBUST
from jaxmnp.results.prediction import Predictor
from jaxmnp.results.summary import Summary, estimates, summarize
from jaxmnp.results.uncertainty import Delta, Sample
from jaxmnp.simulators.base import Simulator


class Totals(NamedTuple):
    """What a summary says of the data. `counted` are the cases of positive weight."""

    counted: float
    weight: float
    llnull: float
    people: float

    @classmethod
    def of(cls, data: ChoiceData) -> "Totals":
        weights = np.ones(len(data)) if data.weights is None else data.weights
        llnull = float(-weights @ np.log(data.available.sum(axis=1)))
        people = 0 if data.panel is None else data.panel.max() + 1
        return cls(float(np.count_nonzero(weights)), float(weights.sum()), llnull, float(people))


@dataclass(frozen=True)
class Details:
    """How a fit was made, for its summary.

    `starts` has the height that each start reached, and `boundary` the words for each parameter
    that ended there. `facts` are further lines for the head of the summary. A composite likelihood
    has a `penalty`, its effective number of parameters. `approximation` is MACML's error in the
    log-likelihood and in the estimates. `totals` are those of all hosts, if there were several.
    """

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
        model: The model that was fitted.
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
        self.model = model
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

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._specification.names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, the free entries of `error_covariance`, and the random terms'."""
        return self._series(self._params)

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
        half = -ndtri(options.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def nobs(self) -> int:
        """The number of cases of positive weight."""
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
        return (
            self.aic if self._details.penalty is None else 2 * self._details.penalty - 2 * self.llf
        )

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
        return np.nan if self.composite else 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        """The sample size is the sum of the weights, where they are read as frequencies."""
        size = max(self.nobs, self._totals.weight) if self._details.frequencies else self.nobs
        return np.nan if self.composite else float(np.log(size)) * self.df_model - 2 * self.llf

    @property
    def _weights(self) -> np.ndarray:
        return np.ones(len(self._data)) if self._data.weights is None else self._data.weights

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
            each = (bound.derived(params).items() for bound in self._specification.bound)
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
        self, data: ChoiceData | None = None, *, simulator: Simulator | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Choice probabilities, as cases by alternatives, with 0 where one is unavailable.

        Args:
            data: By default the data of the fit. Other data need no choices.
            simulator: By default `GHK` or `LogitKernel`, with 1,024 draws.
        """
        return self._predict(self._params[None], data, simulator, seed)

    shares = substitution.shares
    scenario = substitution.scenario
    elasticities = substitution.elasticities
    marginal_effects = substitution.marginal_effects
    diversion_ratios = substitution.diversion_ratios
    willingness_to_pay = welfare.willingness_to_pay
    consumer_surplus = welfare.consumer_surplus
    population_coefficients = tastes.population_coefficients
    person_coefficients = tastes.person_coefficients
    transform = uncertainty.transform
    wald_test = hypotheses.wald_test
    log_likelihood = held_out.log_likelihood

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with the variables that it used, to a file that `load` reads."""
        from jaxmnp.results.storage import save  # which imports this module

        save(self, path)

    def _predict(
        self, rows: np.ndarray, data: ChoiceData | None, simulator: Simulator | None, seed: int
    ) -> pd.DataFrame:
        data, design = self._encoded(data)
        table = self._predictor(simulator, seed).mean(design, rows)
        return pd.DataFrame(table, index=data.cases, columns=self._specification.alternatives)

    def _predictor(self, simulator: Simulator | None = None, seed: int = 0) -> Predictor:
        return Predictor(self._specification, self._encoding.layout, simulator, seed)

    def _encoded(self, data: ChoiceData | None, choices: bool = False) -> tuple[ChoiceData, Design]:
        """The data, by default those of the fit, and their design."""
        data = self._data if data is None else data
        design = self._encoding.encode(data)
        if choices and data.chosen is None:
            raise DataError("These data have no choices. Read them with choice=.")
        return data, design

    def _spread(self, most: int | None = None) -> Delta | Sample:
        """Where to take a function of the parameters; for a posterior, at `most` so many draws."""
        return Delta.around(self._params, self._covariance)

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
