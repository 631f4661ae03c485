"""The result of a fit: the public face of a `FittedModel` and of post-estimation."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Encoding
from jaxmnp.models.learned import marked, remembering
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Specification
from jaxmnp.postestimation import (
    forecast,
    held_out,
    hypotheses,
    individual,
    substitution,
    uncertainty,
    welfare,
    willingness,
)
from jaxmnp.postestimation.details import Details
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.results import storage
from jaxmnp.results.formats.report import Summary
from jaxmnp.results.summary import summarize_maximum
from jaxmnp.simulators.base import ProbabilityMethod

T = TypeVar("T")


class Field(Generic[T]):
    """An attribute of a result that lives in its `FittedModel`. Assigning to it replaces that."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Result | None", owner: type | None = None) -> T:
        return self if result is None else self.read(result._fitted)  # type: ignore[return-value]

    def __set__(self, result: "Result", value: T) -> None:
        result._fitted = self.replaced(result._fitted, value)

    def read(self, fit: FittedModel) -> T:
        return getattr(fit, self.name)

    def replaced(self, fit: FittedModel, value: Any) -> FittedModel:
        return replace(fit, **{self.name: value})


class Result:
    """Estimates and their uncertainty, named as in statsmodels. `fit` makes one.

    Shares, elasticities, measures in money and transforms come as frames with an `estimate`, its
    standard error `bse`, and the `lower` and `upper` ends of an interval of level 1 - `alpha`.
    Means over cases use the data's weights.

    Example:
        >>> fit = jm.fit(jm.Probit("cost + time"), data)
        >>> print(fit.summary())
        >>> fit.willingness_to_pay("time", cost="cost")
    """

    model = Field[Model]("The model. It remembers what its formula learned from the data.")
    llf = Field[float]("The log-likelihood at the estimate, on draws that the search did not use.")
    simulation_error = Field[float]("The standard error of `llf` as an estimate of the maximum.")
    simulation_shift = Field[float](
        "The most that new draws would move an estimate, in std. errors."
    )
    simulation_draws = Field[int]("The draws for each case at the end; 0 if none were needed.")
    iterations = Field[int]("The optimizer's steps, over all rounds.")
    converged = Field[bool]("Whether the estimate is a maximum that the data determine.")
    warnings = Field[tuple[str, ...]]("Messages that say what is wrong with the fit.")
    path = Field[pd.DataFrame | None]("The parameters after each iteration; None for a posterior.")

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
        # The one hook through which the rest of the package reads a result.
        self._fitted = FittedModel(
            model=remembering(model, encoding),
            specification=specification,
            encoding=encoding,
            data=data,
            params=params,
            covariance=covariance,
            fixed=fixed,
            llf=llf,
            simulation_error=simulation_error,
            simulation_shift=simulation_shift,
            simulation_draws=draws,
            iterations=iterations,
            converged=converged,
            warnings=warnings,
            details=details,
            path=path,
        )

    @property
    def params(self) -> pd.Series:
        """The coefficients, the free entries of `error_covariance`, and the random terms'."""
        return marked(self._fitted.named(self._fitted.params), self._fitted.encoding)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: 0 if fixed or estimated at zero, and infinite if not identified."""
        return self._fitted.named(self._fitted.standard_errors)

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
        names = self._fitted.specification.names
        return pd.DataFrame(self._fitted.covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level 1 - alpha, with lower ends in column 0 and upper ones in 1."""
        half_width = -ndtri(validation.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    @property
    def nobs(self) -> int:
        """The number of cases of positive weight, or with `count=` of their choices."""
        return self._fitted.observations

    @property
    def df_model(self) -> int:
        """The number of estimated parameters."""
        return self._fitted.free_parameters

    @property
    def llnull(self) -> float:
        """The log-likelihood if every available alternative were equally likely."""
        return self._fitted.totals.llnull

    @property
    def composite(self) -> bool:
        """Whether `llf` is a composite log-likelihood. `aic` and `bic` are then NaN; use `clic`."""
        return self._fitted.is_composite

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Sampling weights are first rescaled to a mean of 1."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Frequency weights count toward the sample size."""
        return self._fitted.bic

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, 2 tr(H⁻¹J) - 2 `llf`.

        It compares fits to the same pairs of choices (Varin and Vidoni, 2005). For an ordinary
        likelihood it is `aic`.
        """
        return self._fitted.clic

    @property
    def approximation_error(self) -> float:
        """For MACML, `llf` less its value under a simulator; 0 for other methods."""
        error, _ = self._fitted.details.approximation
        return error

    @property
    def approximation_shift(self) -> float:
        """The most that MACML's approximation moves an estimate, in standard errors."""
        _, shift = self._fitted.details.approximation
        return shift

    @property
    def error_covariance(self) -> pd.DataFrame:
        """The covariance of the kernel's differences from the base, without any random term."""
        labels = self._fitted.specification.other_labels
        return pd.DataFrame(self._fitted.error_covariance, labels, labels)

    @property
    def error_correlation(self) -> pd.DataFrame:
        """The correlations of the errors' differences from the base."""
        labels = self._fitted.specification.other_labels
        return pd.DataFrame(self._fitted.error_correlation, labels, labels)

    @property
    def derived(self) -> pd.DataFrame:
        """What the random terms' parameters imply, with standard errors by the delta method.

        A coefficient that is not normal has its own `mean(name)` and `sd(name)`. A factor has its
        standard deviation, and loadings of unit length.
        """
        return uncertainty.derived(self._fitted)

    @property
    def data(self) -> ChoiceData:
        """The data of the fit."""
        return self._fitted.data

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
        fit = self._fitted
        return forecast.predict(fit, fit.params[None], data, simulator, seed, given)

    def utilities(self, data: ChoiceData | None = None) -> pd.DataFrame:
        """Xβ, as cases by alternatives, with NaN where one is unavailable.

        A random coefficient is at its mean over people. Only differences within a case mean
        anything. The data default to those of the fit.
        """
        return forecast.utilities(self._fitted, data)

    def shares(
        self, data: ChoiceData | None = None, *, by_case: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each alternative's share of the data, or with `by_case` its probability in each case.

        Each has a standard error and an interval of level 1 - `alpha`. The data default to those
        of the fit.
        """
        return substitution.shares(self._fitted, data, by_case, alpha)

    def scenario(
        self, data: ChoiceData, baseline: ChoiceData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The change in each share from the `baseline`, by default the data of the fit, to `data`.

        The frame also has the shares themselves, as `baseline` and `scenario`. If both sides have
        the same cases, they are matched by id and use the same weights.
        """
        return substitution.scenario(self._fitted, data, baseline, alpha)

    def elasticities(
        self,
        variable: str,
        data: ChoiceData | None = None,
        *,
        by_case: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The percentage change in each share when the variable rises by 1% in every case.

        The rows are by `alternative`, and by the alternative whose variable is `changed`. A
        variable of the case has no `changed` level.

        Args:
            variable: A column of the data. Derivatives go through the formula's transforms.
            by_case: Give the elasticities of each case's own probabilities.
        """
        return substitution.response(self._fitted, variable, data, by_case, alpha, relative=True)

    def marginal_effects(
        self,
        variable: str,
        data: ChoiceData | None = None,
        *,
        by_case: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean change in each probability for one more unit of the variable.

        The rows are by `alternative`, and by the alternative whose variable is `changed`. A
        variable of the case has no `changed` level.

        Args:
            variable: A column of the data. Derivatives go through the formula's transforms.
            by_case: Give each case's own effects, in place of their mean.
        """
        return substitution.response(self._fitted, variable, data, by_case, alpha, relative=False)

    def diversion_ratios(
        self, variable: str | None = None, data: ChoiceData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Of the share that the `changed` alternative loses, the part that each other one gains.

        The loss comes from a small rise in the variable, or without one, from closing the
        alternative.
        """
        return substitution.diversion_ratios(self._fitted, variable, data, alpha)

    def willingness_to_pay(
        self,
        attributes: str | Sequence[str] | None = None,
        *,
        cost: str,
        statistic: str = "mean",
        alpha: float = 0.05,
        interval: str = "delta",
    ) -> pd.DataFrame:
        """What one more unit of each attribute is worth: minus its coefficient over the cost's.

        Args:
            attributes: Names of coefficients; by default all but `cost`.
            cost: The name of the coefficient of money.
            statistic: The "mean" or the "median" over people, if coefficients are random.
            interval: "delta", "fieller" or "krinsky-robb". The last two allow for skewness.
        """
        return willingness.willingness_to_pay(
            self._fitted, attributes, cost=cost, statistic=statistic, alpha=alpha, interval=interval
        )

    def consumer_surplus(
        self,
        data: ChoiceData,
        baseline: ChoiceData | None = None,
        *,
        cost: str,
        by_case: bool = False,
        alpha: float = 0.05,
        interval: str = "delta",
    ) -> pd.DataFrame:
        """The change in consumer surplus for a case, from the `baseline` to `data`.

        It is the expected change in the best utility, over the marginal utility of money (Small
        and Rosen, 1981).

        Args:
            baseline: The same cases before the change; by default the data of the fit.
            cost: The variable that measures money, in whose units the result is.
            by_case: Give each case's own change, in place of their mean.
            interval: "delta", "fieller" or "krinsky-robb". The last two allow for skewness.
        """
        return welfare.consumer_surplus(
            self._fitted, data, baseline, cost=cost, by_case=by_case, alpha=alpha, interval=interval
        )

    def population_coefficients(self) -> pd.DataFrame:
        """Draws of the random coefficients over the population, at the estimate: one to a row."""
        return individual.population_coefficients(self._fitted)

    def person_coefficients(
        self, data: ChoiceData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each person's own coefficients and effects given their choices, by person and name.

        The columns are the conditional mean (`estimate`), the standard deviation (`bse`), and the
        `lower` and `upper` ends of an interval, at the estimated parameters (Revelt and Train,
        2000). Without a panel, each case is a person.
        """
        return individual.person_coefficients(self._fitted, data, alpha)

    def transform(
        self, function: Callable[[pd.Series], Any], *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Any function of the parameters, with its standard error and interval.

        Args:
            function: From a Series like `params` to a number, or a list, dict or Series of them.
        """
        return uncertainty.transform(self._fitted, function, alpha)

    def wald_test(self, restrictions: hypotheses.Restrictions) -> hypotheses.Test:
        """Test that some parameters, or functions of them, are all zero.

        Args:
            restrictions: A name or a list of names; a mapping from names to the values to test; or
                a function of a Series like `params`, such as `lambda p: p["a"] - p["b"]`.
        """
        return hypotheses.wald_test(self._fitted, restrictions)

    def log_likelihood(
        self, data: ChoiceData | None = None, *, seed: int = 0
    ) -> held_out.LogLikelihood:
        """The weighted log-likelihood of some data, such as a held-out sample, at the estimate.

        For a posterior it is the log of the predictive probabilities. In a panel, each person is
        taken as a newcomer, with the probability of their whole sequence. The number also has a
        `simulation_error`, and the `contributions` of each case or person.
        """
        return held_out.log_likelihood(self._fitted, data, seed)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with the variables that it used, to a file that `load` reads."""
        storage.write(self._fitted, path)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the fit: a string, which Jupyter shows as HTML."""
        return summarize_maximum(
            self._fitted, self.tvalues, self.pvalues, self.conf_int(alpha), alpha
        )

    def __repr__(self) -> str:
        name = f"{type(self).__name__}: {type(self.model).__name__}"
        objective = "composite log-likelihood" if self.composite else "log-likelihood"
        state = "converged" if self.converged else "NOT converged"
        notes = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<{name}, {objective} {self.llf:,.3f}, {state}{notes}; see .summary()>"
